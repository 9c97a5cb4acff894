"""A limit on the population of some states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.blocks import Outer, Term
from torch_qpronto.model.constraints.base import Limit, ScheduledConstraint, reciprocal, rounding
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.operators import Subspace
from torch_qpronto.model.space import Observable, for_all_rows
from torch_qpronto.model.systems.observables import hessian_terms, projector_on
from torch_qpronto.model.time_function import TimeFunction, not_negative

LEAST_LIMIT = 5e-9  # at zero a population has no slope, and so its limit has no multiplier
LEAST_SCALE = 1e-3  # an excess counts relative to the limit, or to this if that is smaller


class PopulationLimit(ScheduledConstraint):
    """Each ket's population of some levels is at most `limit`, at all times.

    It may be broken while the solver works, which `feasible` tells. A member that has converged or
    reached its goal exceeds it on the nodes by at most 1e-9 (1e-4 in float32), and between them by
    at most 1%. If no nearby pulse keeps it, the member ends as `INFEASIBLE`. In a line's
    padding, the limit is that at the nearer end of the pulse.

    Args:
        states: The levels or kets.
        limit: A number or `(..., 1)`. One below 5e-9, such as zero, counts as 5e-9.
    """

    def __init__(self, states: Any, limit: Any) -> None:
        self.states = Subspace(states, "PopulationLimit's states")
        self.limit = TimeFunction(limit, "PopulationLimit's limit", not_negative, infinite=True)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.states.tensors | super().tensors(time)

    def bind(self, layout: Layout) -> Limit:
        observable, limit = projector_on(self.states, layout), self.limit.on_nodes(layout)
        start = observable.values(layout.initial[:, None])
        if (start > limit[:, :1, None] + rounding(limit) + 1e-9).any():
            raise ValueError(
                "PopulationLimit contradicts the initial state, which already holds "
                f"{float(start.detach().max()):.6g} in those states. Raise the limit at t = 0."
            )
        limit = pad(limit.clamp(min=LEAST_LIMIT).mT, layout.padding, "replicate").mT
        later = limit[:, 1:, None]
        small = later < LEAST_SCALE
        scale = reciprocal(torch.where(small, LEAST_SCALE, later))
        return Cap(observable, limit[..., 0], torch.where(small, later / LEAST_SCALE, 1), scale)


@dataclass(frozen=True)
class Cap(Limit):
    """c = (population − limit) · scale, on every node after the first."""

    observable: Observable
    limit: Tensor  # (members, nodes)
    scaled_limit: Tensor  # (members, nodes − 1, 1, 1)
    scale: Tensor
    on_states: ClassVar[bool] = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        return self.observable.values(states)[:, 1:] * self.scale - self.scaled_limit

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        by_row, jacobian = partial(self._by_row, states), self._jacobian(states)
        gradient, stiffness = (by_row(pulls) * jacobian).flatten(2), by_row(weights * self.scale)
        if self.observable.wide:
            springs = Term(stiffness[..., 0], Outer(jacobian.unsqueeze(-2)))
            curvature = hessian_terms(self.observable, by_row(multipliers)[..., 0])
            return Expansion(state_gradient=gradient, state_terms=(springs, *curvature))
        hessian = (stiffness * jacobian).unsqueeze(-1) * jacobian.unsqueeze(-2)
        if (second := self.observable.hessian()) is not None:
            hessian = hessian + by_row(multipliers)[..., None] * second[:, None, None]
        return Expansion(state_gradient=gradient, state=hessian)

    def state_gradient(self, controls: Tensor, states: Tensor, pulls: Tensor) -> Tensor:
        return (self._by_row(states, pulls) * self._jacobian(states)).flatten(2)

    def _jacobian(self, states: Tensor) -> Tensor:
        return self.observable.gradients(states).flatten(2, 3)

    def _by_row(self, states: Tensor, values: Tensor) -> Tensor:
        on_nodes = pad(values * self.scale, (0, 0, 0, 0, 1, 0))
        return for_all_rows(on_nodes, states).flatten(2)[..., None]

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        occupied = self.observable.values(states).transpose(1, 2)
        return {f"population {index}": self.limit, f"occupied {index}": occupied}
