"""A limit on the energy of the whole pulse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot, per_member
from torch_qpronto.model.constraints.base import Constraint, Limit, reciprocal, rounding
from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.model.costs.builtin import semidefinite
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.time_function import TimeFunction, positive


class EnergyLimit(Constraint):
    """∫ uᵀRu dt ≤ limit. Give one for each channel, or for each matrix of specific absorption.

    Args:
        limit: A positive number. An array gives a batch of problems, and infinity is no limit.
        matrix: R (..., m, m), real, symmetric and positive semidefinite, which may depend on t.
            By default it is the identity. Zero rows leave inputs out.
    """

    reads_states = False

    def __init__(self, limit: Any, matrix: Any = None) -> None:
        name, of_matrix = "EnergyLimit's limit", "EnergyLimit's matrix"
        self.limit = positive(as_real_tensor(limit, name, infinite=True), name)
        self.matrix = None if matrix is None else TimeFunction(matrix, of_matrix, semidefinite, 2)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        own = {"EnergyLimit's limit": (self.limit, 0)}
        return own if self.matrix is None else own | self.matrix.tensors(time)

    def bind(self, layout: Layout) -> Limit:
        scale = reciprocal(layout.batch.rows(self.limit, 0)) * layout.grid.step
        if self.matrix is None:
            matrices = torch.diag_embed(torch.ones_like(layout.unit[:1, None]))
        else:
            matrices = self.matrix.weights(layout, layout.inputs)
        return Ellipsoid(matrices * per_member(scale, matrices))


@dataclass(frozen=True)
class Ellipsoid(Limit):
    """c = (Σ_j u_j M_j u_jᵀ − 1) / 2, once for each sample.

    A barrier gives each c the same share of its gap. Beside limits on every sample, a single one
    would be left so little slack that each step along its curve were cut short.
    """

    matrices: Tensor  # M: (members, N or 1, m, m)

    spans = True
    projects = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        energy = dot(controls, self._gradient(controls)).unsqueeze(1)
        return (energy / 2 - (0.5 - rounding(controls))).expand(-1, controls.shape[1])

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        gradient = self._gradient(controls)
        pulls, multipliers, weights = (
            f.sum(1, keepdim=True) for f in (pulls, multipliers, weights)
        )
        return Expansion(
            control_gradient=pulls.unsqueeze(2) * gradient,
            control=multipliers[..., None, None] * self.matrices,
            outer=(weights.sqrt().unsqueeze(2) * gradient).unsqueeze(1),
        )

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        """The inputs that count shrink by one factor, towards the weakest pulse in the bounds."""
        counts = self.matrices.diagonal(dim1=2, dim2=3) > 0
        excess = (controls - torch.zeros_like(controls).clamp(lower, upper)) * counts
        weakest = controls - excess
        pushed = self._gradient(excess)
        a, b = dot(excess, pushed), dot(weakest, pushed)
        room = (1 - 2 * margin.flatten() - dot(weakest, self._gradient(weakest))).clamp(min=0)
        factor = (room / (b + (b * b + a * room).sqrt())).nan_to_num(1.0).clamp(0, 1)
        return torch.addcmul(controls, per_member(factor - 1, excess), excess)

    def _gradient(self, controls: Tensor) -> Tensor:
        if self.matrices.shape[1] == 1:
            return controls @ self.matrices[:, 0]
        return (self.matrices * controls.unsqueeze(2)).sum(3)
