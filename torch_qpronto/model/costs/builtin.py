"""The built-in running costs. Each description stands beside its value and derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.model.expansion import Expansion, RunningTerm, difference_expansion
from torch_qpronto.model.layout import Layout, Part
from torch_qpronto.model.operators import Subspace, as_indices, check_indices, hermitian_part
from torch_qpronto.model.space import Observable, for_all_rows
from torch_qpronto.model.systems.observables import hessian_terms, projector_on
from torch_qpronto.model.time_function import TimeFunction, not_negative


class Cost(Part, ABC):
    needs_samples = False
    reads_states = True  # a large ensemble computes them only if a cost or a limit does

    @abstractmethod
    def bind(self, layout: Layout) -> RunningTerm: ...


class Effort(Cost):
    """½ ∫ uᵀRu dt, which prefers a weak pulse.

    Args:
        weight: The diagonal of R: a number, `(..., m)`, a function of t or a `PerSample`.
        matrix: Or else R itself, a positive semidefinite `(..., m, m)`, which may depend on t.
    """

    reads_states = False

    def __init__(self, weight: Any = None, *, matrix: Any = None) -> None:
        if (weight is None) == (matrix is None):
            raise TypeError("Effort takes either weight or matrix. Pass exactly one of them.")
        self.weight = (
            TimeFunction(weight, "Effort's weight", not_negative)
            if matrix is None
            else TimeFunction(matrix, "Effort's matrix", semidefinite, trailing=2)
        )

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.weight.tensors(time)

    def bind(self, layout: Layout) -> RunningTerm:
        table = self.weight.weights(layout, layout.inputs)
        if self.weight.trailing == 2:
            return EffortTerm(table * layout.grid.weights[..., None, None])
        diagonal = table * layout.grid.weights[..., None]
        return EffortTerm(torch.diag_embed(diagonal), diagonal)


def semidefinite(matrices: Tensor, name: str) -> Tensor:
    if matrices.ndim < 3 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"{name} must be (..., m, m), but has shape {tuple(matrices.shape[1:])}. "
            "For a diagonal, use np.diag."
        )
    matrices = hermitian_part(matrices, name, "Make it symmetric.")
    eigenvalues = eigvalsh(matrices.detach())
    if (eigenvalues[..., 0] < -1e-12 * eigenvalues[..., -1]).any():
        raise ValueError(f"{name} has a negative eigenvalue. Make it positive semidefinite.")
    return matrices


@dataclass(frozen=True)
class EffortTerm:
    matrices: Tensor
    diagonal: Tensor | None = None  # if they have nothing else
    never_negative = True

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        return dot(controls, self._gradient(controls)) / 2

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        return Expansion(control_gradient=self._gradient(controls), control=self.matrices)

    def _gradient(self, controls: Tensor) -> Tensor:
        if self.diagonal is not None:
            return self.diagonal * controls
        return (self.matrices * controls.unsqueeze(-2)).sum(-1)


class Population(Cost):
    """½ ∫ weight Σ_i ⟨ψ_i|Γ|ψ_i⟩ dt, which keeps the state out of some levels on its way.

    Args:
        states: The levels or kets on which Γ projects.
        weight: A number, `(..., 1)` or a function of t.
        columns: The initial kets i that count, by default all.
    """

    def __init__(self, states: Any, weight: Any, columns: Any = None) -> None:
        self.states = Subspace(states, "Population's states")
        self.weight = TimeFunction(weight, "Population's weight", not_negative)
        self.columns = None if columns is None else as_indices(columns)
        if self.columns is not None:
            check_indices(self.columns, None, "Population's columns", "column")
        elif columns is not None:
            raise TypeError(
                f"Population's columns must be a list of integers, but got {columns!r}. Count the "
                "columns of the initial state from 0."
            )

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.states.tensors | self.weight.tensors(time)

    def bind(self, layout: Layout) -> RunningTerm:
        space, batch = layout.space, layout.batch
        columns = range(space.kets) if self.columns is None else self.columns
        check_indices(columns, space.kets, "Population's columns", "column")
        counted = batch.cast(torch.from_numpy(np.isin(np.arange(space.kets), columns)))
        in_time = self.weight.node_weights(layout)
        weights = in_time[:, :, None, None] * layout.mixture[:, None, :, None] * counted / 2
        return PopulationTerm(projector_on(self.states, layout), weights)


@dataclass(frozen=True)
class PopulationTerm:
    observable: Observable
    weights: Tensor  # (members, nodes, systems, k)
    never_negative = True

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        return dot(self.weights, self.observable.values(states))

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        weights = for_all_rows(self.weights, states)[..., None]
        gradient = (weights * self.observable.gradients(states)).flatten(2)
        if self.observable.wide:
            terms = hessian_terms(self.observable, weights.flatten(2))
            return Expansion(state_gradient=gradient, state_terms=terms)
        hessian = self.observable.hessian()
        if hessian is not None:
            hessian = weights.flatten(2, 3)[..., None] * hessian[:, None, None]
        return Expansion(state_gradient=gradient, state=hessian)


class Smoothness(Cost):
    """½ ∫ weight ‖du/dt‖² dt, from the differences of neighbouring samples.

    It does not see the jumps from and to zero at the ends, so combine it with `ZeroEnds`.

    Args:
        weight: A number, `(..., m)` or a function of t.
    """

    reads_states = False
    needs_samples = True

    def __init__(self, weight: Any) -> None:
        self.weight = TimeFunction(weight, "Smoothness's weight", not_negative)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.weight.tensors(time)

    def bind(self, layout: Layout) -> RunningTerm:
        weights = self.weight.between_samples(layout)
        return SmoothnessTerm(weights / layout.grid.step[:, None, None])


@dataclass(frozen=True)
class SmoothnessTerm:
    stiffness: Tensor  # (members, N − 1, m)
    never_negative = True

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        return dot(self.stiffness, controls.diff(dim=1).square()) / 2

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        return difference_expansion(self.stiffness * controls.diff(dim=1), self.stiffness)
