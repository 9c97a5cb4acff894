"""The problem of `lq` when only the final state costs anything, and A = I: no sweep is needed.

With the Gramian G = Σ B_jᵀ R_j⁻¹ B_j, Woodbury's identity gives

    v = −R⁻¹ (γ − B (I + P G)⁻¹ P Bᵀ R⁻¹ γ).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import inv_ex, lu_factor_ex, lu_solve

from torch_qpronto.linalg.real import identity


@dataclass(frozen=True)
class Gramian:
    inverse: Tensor  # R⁻¹: (members, N or 1, m, m), or its diagonal (members, 1, m)
    scaled: Tensor  # R⁻¹B: (members, N·m, D)
    terminal: Tensor  # P
    factors: tuple[Tensor, Tensor]  # of I + PG
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        reach = torch.bmm(gradient.reshape(gradient.shape[0], 1, -1), self.scaled)
        pull = lu_solve(*self.factors, torch.bmm(self.terminal, reach.mT))
        if self.inverse.ndim == 3:
            free = self.inverse * gradient
        else:
            free = (self.inverse * gradient.unsqueeze(-2)).sum(-1)
        return torch.bmm(pull.mT, self.scaled.mT).view(gradient.shape) - free


def factorise_gramian(
    inputs: Tensor, control: Tensor | None, shift: Tensor, terminal: Tensor
) -> Gramian:
    """For B (members, N, m, D), a dense semidefinite P, and R = `control` + diag(`shift`) > 0."""
    if control is None:
        inverse = shift.reciprocal().unsqueeze(1)
        scaled = (inverse.unsqueeze(-1) * inputs).flatten(1, 2)
    else:
        inverse = inv_ex(control + torch.diag_embed(shift).unsqueeze(1)).inverse
        scaled = (inverse @ inputs).flatten(1, 2)
    gramian = torch.bmm(inputs.flatten(1, 2).mT, scaled)
    terminal = terminal.expand(gramian.shape)
    matrix = torch.baddbmm(identity(gramian.shape[-1], gramian), terminal, gramian)
    factors, pivots, failure = lu_factor_ex(matrix)
    return Gramian(inverse, scaled, terminal, (factors, pivots), failure.logical_not())
