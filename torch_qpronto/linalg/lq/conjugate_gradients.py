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

from torch_qpronto.linalg.lq.dynamics import Factorisation

MOST_DIRECTIONS = 600


class ConjugateGradients:
    """Each member is `definite` until one of its directions has no positive curvature."""

    def __init__(
        self,
        product: Callable[[Tensor], Tensor],
        near: Factorisation,
        like: Tensor,
        share: float,
        most: float = math.inf,
    ) -> None:
        """A solve ends when less than `share` of its gain is left, or after `most` products.

        The factors of a matrix that is `near` H precondition it.
        """
        self.product, self.near, self.share, self.most = product, near, share, most
        self.directions = self.images = like.flatten(1)[:, None][:, :0]  # P and PH, with PHPᵀ = I
        self.definite = like.new_ones(len(like), dtype=torch.bool)

    @property
    def products(self) -> int:
        """How many the member with the most has taken."""
        return self.directions.shape[1]

    def solve(self, gradient: Tensor) -> Tensor:
        shape, row = gradient.shape, gradient.flatten(1)[:, None]
        weights = -row @ self.directions.mT
        step, residual = weights @ self.directions, row + weights @ self.images
        gain, going = weights @ weights.mT, self.definite.view(-1, 1, 1)
        most = min(self.products + self.most, MOST_DIRECTIONS, row.shape[2])
        while self.products < most and going.any():
            direction = self.near.solve(residual.view(shape)).reshape(row.shape)
            going = going & ~(-residual @ direction.mT <= self.share * gain)
            if not going.any():
                break
            for _ in range(2):  # once leaves the rounding of what it removed
                direction = direction - (direction @ self.images.mT) @ self.directions
            image = self.product(direction.view(shape)).reshape(row.shape)
            scale = (direction @ image.mT).rsqrt()
            positive = (scale > 0) & (scale < math.inf)
            self.definite, going = self.definite & (positive | ~going).flatten(), going & positive
            direction, image = (torch.where(going, scale * each, 0) for each in (direction, image))
            self.directions = torch.cat([self.directions, direction], 1)
            self.images = torch.cat([self.images, image], 1)
            weight = torch.where(going, -residual @ direction.mT, 0)
            step, residual = step + weight * direction, residual + weight * image
            gain = gain + weight.square()
        return step.view(shape)
