"""A Hessian that is small enough to hold as one matrix."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

ROUNDING = 4  # times the precision: what a diagonal gains, so that a semidefinite sum stays so


@dataclass(frozen=True)
class DenseQuadratic:
    matrix: Tensor  # (members, N·m, N·m). Only the lower triangle counts
    metric: Tensor  # (members, m)

    @property
    def coarse(self) -> DenseQuadratic:
        return self

    def factorise(self, damping: Tensor) -> Cholesky:
        matrix = self.matrix.clone()
        diagonal = matrix.diagonal(dim1=1, dim2=2).unflatten(1, (-1, self.metric.shape[1]))
        diagonal.mul_(1 + ROUNDING * torch.finfo(matrix.dtype).eps)
        diagonal.addcmul_(damping.view(-1, 1, 1), self.metric.unsqueeze(1))
        root, failure = cholesky_ex(matrix)
        return Cholesky(root, (failure == 0) & (root[:, -1, -1] < torch.inf))


@dataclass(frozen=True)
class Cholesky:
    root: Tensor
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        half = solve_triangular(self.root, gradient.reshape(len(gradient), -1, 1), upper=False)
        return solve_triangular(self.root.mT, half, upper=True).neg_().view(gradient.shape)
