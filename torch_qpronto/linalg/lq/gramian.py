"""The LQ problem when only the final state costs anything, and A = I: no sweep is needed.

With the Gramian G = Σ B_jᵀ R_j⁻¹ B_j and γ = B g + r, Woodbury's identity gives

    v = −R⁻¹ (r + B (I + P G)⁻¹ (g − P Bᵀ R⁻¹ r)).

That holds for any g. With the terminal gradient for it, nothing cancels however small R is.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity
from torch_qpronto.linalg.square import Square


@dataclass(frozen=True)
class FinalCost:
    hessian: Tensor  # P: (members, D, D), semidefinite
    gradient: Tensor  # g: (members, 1, D)
    in_inputs: Tensor  # B g: (members, N, m)


@dataclass(frozen=True)
class Gramian:
    final: FinalCost
    inverse: Tensor  # R⁻¹: (members, N or 1, m, m), or its diagonal (members, 1, m)
    scaled: Tensor  # R⁻¹B: (members, N·m, D)
    factors: Square  # of I + PG

    @classmethod
    def of(cls, inputs: Tensor, control: Tensor | None, shift: Tensor, final: FinalCost) -> Gramian:
        """For B (members, N, m, D) and a positive definite R = `control` + diag(`shift`)."""
        if control is None:
            inverse = shift.reciprocal().unsqueeze(1)
            scaled = (inverse.unsqueeze(-1) * inputs).flatten(1, 2)
        else:
            inverse = Square.of(control + torch.diag_embed(shift).unsqueeze(1)).inverse()
            scaled = (inverse @ inputs).flatten(1, 2)
        gramian = torch.bmm(inputs.flatten(1, 2).mT, scaled)
        matrix = identity(gramian.shape[-1], gramian) + final.hessian @ gramian
        return cls(final, inverse, scaled, Square.of(matrix))

    @property
    def definite(self) -> Tensor:
        return self.scaled.new_ones(self.scaled.shape[0], dtype=torch.bool)

    def solve(self, gradient: Tensor) -> Tensor:
        rest = self.final.in_inputs - gradient  # −r
        reach = torch.bmm(rest.reshape(rest.shape[0], 1, -1), self.scaled)
        pull = self.factors.solve((self.final.gradient + reach @ self.final.hessian).mT)
        if self.inverse.ndim == 3:
            free = self.inverse * rest
        else:
            free = (self.inverse * rest.unsqueeze(-2)).sum(-1)
        return free - torch.bmm(pull.mT, self.scaled.mT).view(rest.shape)
