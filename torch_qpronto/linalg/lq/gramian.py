"""The LQ problem when only the final state costs anything, and A = I: no sweep is needed.

With the Gramian G = Σ B_jᵀ R_j⁻¹ B_j and γ = B g + r, Woodbury's identity gives

    v = −R⁻¹ (r + B (I + P G)⁻¹ (g − P Bᵀ R⁻¹ r)).

That holds for any g. With the terminal gradient for it, nothing cancels however small R is.

Rounding still leaves an error ε κ² in the directions that P does not weigh, for the condition κ of
I + PG. One step of iterative refinement brings it down to ε κ.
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
    inputs: Tensor  # B: (members, N·m, D)
    scaled: Tensor  # R⁻¹B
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
        inputs = inputs.flatten(1, 2)
        gramian = torch.bmm(inputs.mT, scaled)
        matrix = identity(gramian.shape[-1], gramian) + final.hessian @ gramian
        return cls(final, inverse, inputs, scaled, Square.of(matrix))

    @property
    def definite(self) -> Tensor:
        return self.scaled.new_ones(self.scaled.shape[0], dtype=torch.bool)

    def solve(self, gradient: Tensor) -> Tensor:
        rest = self.final.in_inputs - gradient  # −r
        if self.inverse.ndim == 3:
            step = self.inverse * rest
        else:
            step = (self.inverse * rest.unsqueeze(-2)).sum(-1)
        step, unmet = step.reshape(len(rest), 1, -1), self.final.gradient
        for _ in range(2):
            reach = torch.bmm(step, self.inputs)
            pull = self.factors.solve((unmet + reach @ self.final.hessian).mT).mT
            step, unmet = step - torch.bmm(pull, self.scaled.mT), unmet - pull
        return step.view(rest.shape)
