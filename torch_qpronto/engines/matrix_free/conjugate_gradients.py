"""Preconditioned conjugate gradients for Hv = −γ, which keep their directions.

Each new direction is made conjugate to all earlier ones. Rounding then cannot bring back the large
eigenvalues, so the count stays near the rank of the dynamics' part of H, and a later gradient
starts from all that the earlier ones have found.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

MOST_DIRECTIONS = 600

LinearMap = Callable[[Tensor], Tensor]


class ConjugateGradients:
    """For flat vectors. `definite` holds until a direction has no positive curvature."""

    def __init__(
        self, product: LinearMap, precondition: LinearMap, like: Tensor, share: float, most: float
    ) -> None:
        """A solve ends when less than `share` of its gain is left, or after `most` products."""
        self.product, self.precondition, self.share, self.most = product, precondition, share, most
        self.directions = self.images = like.new_zeros(0, like.numel())  # P and PH, with PHPᵀ = I
        self.definite = True

    def solve(self, gradient: Tensor) -> Tensor:
        weights = -self.directions @ gradient
        step, residual = weights @ self.directions, -gradient - weights @ self.images
        gain = float(weights @ weights)
        most = min(len(self.directions) + self.most, MOST_DIRECTIONS, len(gradient))
        while self.definite and len(self.directions) < most:
            direction = self.precondition(residual)
            if float(residual @ direction) <= self.share * gain:
                break
            for _ in range(2):  # once leaves the rounding of what it removed
                direction = direction - (self.images @ direction) @ self.directions
            image = self.product(direction)
            curvature = float(direction @ image)
            self.definite = 0 < curvature < math.inf
            if self.definite:
                direction, image = direction * curvature**-0.5, image * curvature**-0.5
                self.directions = torch.cat([self.directions, direction[None]])
                self.images = torch.cat([self.images, image[None]])
                weight = float(direction @ residual)
                step, residual = step + weight * direction, residual - weight * image
                gain += weight**2
        return step
