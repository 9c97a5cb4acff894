"""The problem of `lq` when only the final state costs anything, and A = I: no sweep is needed.

With P = F Fᵀ and the Gramian G = Σ B_jᵀ R_j⁻¹ B_j, Woodbury's identity gives

    v = −R⁻¹ (γ − B F (I + Fᵀ G F)⁻¹ Fᵀ Bᵀ R⁻¹ γ).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import cholesky_ex

from torch_qpronto.linalg.real import identity


@dataclass(frozen=True)
class Gramian:
    inverse: Tensor  # R⁻¹: (members, N or 1, m, m)
    scaled: Tensor  # R⁻¹B: (members, N·m, D)
    factor: Tensor  # F
    root: Tensor  # the Cholesky factor of I + FᵀGF
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        reach = (gradient.reshape(len(gradient), 1, -1) @ self.scaled @ self.factor).mT
        pull = self.factor @ torch.cholesky_solve(reach, self.root)
        free = (self.inverse * gradient.unsqueeze(-2)).sum(-1)
        return (self.scaled @ pull).view(gradient.shape) - free


def factorise_gramian(inputs: Tensor, control: Tensor, terminal: Tensor) -> Gramian:
    """For B (members, N, m, D), a positive definite R and a dense, semidefinite P."""
    size = terminal.shape[-1]
    unit = identity(size, terminal)
    largest = terminal.diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
    limits = torch.finfo(terminal.dtype)
    factor, _ = cholesky_ex(terminal + (8 * size * limits.eps * largest + limits.tiny) * unit)
    inverse, _ = torch.linalg.inv_ex(control)
    scaled = (inverse @ inputs).flatten(1, 2)
    root, failure = cholesky_ex(factor.mT @ (inputs.flatten(1, 2).mT @ scaled) @ factor + unit)
    return Gramian(inverse, scaled, factor, root, failure == 0)
