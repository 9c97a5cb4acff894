"""Solve (H + λW) v = −γ for an H that is known by its products, and for one λ after another.

The step is the model's minimum in a subspace, which grows by the preconditioned residual. For one λ
that is the method of conjugate gradients. But the products are kept, so a λ that leaves the model
indefinite costs the next one nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigh

MOST_DIRECTIONS = 400

Map = Callable[[Tensor], Tensor]


class SearchSpace:
    """Vectors are columns (P, 1). W is the diagonal `metric`, and the directions have VᵀWV = 1."""

    def __init__(self, product: Map, metric: Tensor) -> None:
        self.product, self.metric, self.count = product, metric, 0
        most = min(MOST_DIRECTIONS, len(metric))
        self.directions, self.images = metric.new_empty(2, most, len(metric))  # Vᵀ and VᵀH
        self.matrix = metric.new_empty(most, most)  # the lower triangle of VᵀHV

    def solve(
        self, gradient: Tensor, shift: float, precondition: Map, share: float, most: int
    ) -> Tensor | None:
        """The step, or `None` if the model has no minimum.

        It ends when less than a `share` of the gain is left, or after `most` more products.
        """
        most = min(self.count + most, len(self.matrix))
        while True:
            directions, images = self.directions[: self.count], self.images[: self.count]
            matrix = self.matrix[: self.count, : self.count].clone()
            matrix.diagonal().add_(shift)
            root, failed = torch.linalg.cholesky_ex(matrix)
            if failed:
                return None
            slopes = directions @ gradient
            weights = -torch.cholesky_solve(slopes, root)
            step = directions.T @ weights
            residual = gradient + images.T @ weights + shift * self.metric * step
            direction = precondition(residual)
            left, gain = float(residual.T @ direction), -float(slopes.T @ weights)
            if self.count == most or not left > share * gain:
                return step
            for _ in range(2):  # once leaves the rounding of what it removed
                direction = direction - directions.T @ (directions @ (self.metric * direction))
            self._add(direction / (direction.T @ (self.metric * direction)).sqrt())

    def softest(self) -> Tensor:
        """The direction of the least curvature so far."""
        lower = self.matrix[: self.count, : self.count].tril().nan_to_num(0.0, 0.0, 0.0)
        return self.directions[: self.count].T @ eigh(lower + lower.tril(-1).T)[1][:, :1]

    def _add(self, direction: Tensor) -> None:
        image, self.count = self.product(direction), self.count + 1
        self.directions[self.count - 1], self.images[self.count - 1] = direction.T, image.T
        self.matrix[self.count - 1, : self.count] = (self.directions[: self.count] @ image).T
