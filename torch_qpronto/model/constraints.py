"""Hard limits. Each gives values c ≤ 0, free of units, and their derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.expansion import Expansion, difference_expansion
from torch_qpronto.model.layout import Layout, Part
from torch_qpronto.model.operators import Subspace, as_indices, check_indices
from torch_qpronto.model.schedule import Schedule, any_values, not_negative, positive
from torch_qpronto.model.space import Observable, for_all_rows

SAFETY = 8  # limits are tightened by this many roundings, so that any way of checking them agrees
WIDEST = 4  # input units: slack is measured against no more, however far apart the bounds are


class Limit:
    """A constraint on a flat batch. Limits on the inputs alone must be convex."""

    on_states: ClassVar[bool] = False

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        """c: (members, ...). Limits on the inputs alone do not read `states`."""
        return controls[:, :0]

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        """The gradient Σ pull ∇c and the Hessian Σ (weight ∇c ∇cᵀ + multiplier ∇²c)."""
        return Expansion()

    def box(self) -> tuple[Tensor, Tensor] | None:
        """Bounds (members, N, m) that the limit implies. Where they meet, the input is pinned."""
        return None

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        """False if no pulse within these bounds can meet the limit, for a reason beside its box."""
        return True

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        """A nearby pulse with c ≤ −margin, if a formula gives one. It only saves Newton steps."""
        return controls

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        """What plots show of the limit. `index` tells constraints of one kind apart."""
        return {}


class Constraint(Part, ABC):
    @abstractmethod
    def bind(self, layout: Layout) -> Limit: ...


class _ScheduledConstraint(Constraint):
    limit: Schedule

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.limit.tensors(time)


def _rounding(like: Tensor) -> float:
    return SAFETY * torch.finfo(like.dtype).eps


def _reciprocal(values: Tensor) -> Tensor:
    """1 / values, and zero for a limit that is zero (a pin) or infinite (absent)."""
    usable = (values > 0) & values.isfinite()
    return torch.where(usable, 1 / torch.where(usable, values, 1), 0)


def bounds_meet(lower: Tensor, upper: Tensor, unit: Tensor) -> Tensor:
    """Bounds that meet to rounding, as in the tail of an envelope, leave a barrier no room."""
    size = lower.abs().minimum(upper.abs()).maximum(unit[:, None])
    return upper - lower < SAFETY * _rounding(unit) * size


class Bounds(Constraint):
    """lower ≤ u ≤ upper for each input. `None` or an infinite entry leaves that side open."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise TypeError("Bounds needs lower, upper or both. Pass at least one.")
        self.lower, self.upper = (
            Schedule(absent if value is None else value, name, any_values, infinite=True)
            for value, name, absent in (
                (lower, "Bounds' lower", -math.inf),
                (upper, "Bounds' upper", math.inf),
            )
        )
        lower, upper = self.lower.constant, self.upper.constant
        if lower is not None and upper is not None and lower.shape == upper.shape:
            _check_order(lower, upper.to(lower.device))

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.lower.tensors(time) | self.upper.tensors(time)

    def bind(self, layout: Layout) -> Limit:
        tables = [side.table(layout, layout.inputs) for side in (self.lower, self.upper)]
        shape = (-1, layout.grid.intervals, -1)
        lower, upper = (table.expand(shape) for table in torch.broadcast_tensors(*tables))
        _check_order(lower, upper)
        scale = _reciprocal(((upper - lower).detach() / 2).minimum(WIDEST * layout.unit[:, None]))
        edges = torch.stack([-lower, upper], 1)
        present = edges.isfinite()
        edges = torch.where(present, edges, 0)
        edges = edges - _rounding(edges) * edges.detach().abs()
        scale = torch.where(bounds_meet(lower, upper, layout.unit), 0, scale)
        return _Box(lower, upper, edges, scale[:, None] * present)


def _check_order(lower: Tensor, upper: Tensor) -> None:
    if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ValueError("Bounds contradict themselves: lower exceeds upper. Swap or widen them.")


@dataclass(frozen=True)
class _Box(Limit):
    lower: Tensor
    upper: Tensor
    edges: Tensor  # (members, 2, N, m): the limits of −u and u
    scale: Tensor

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        excess = torch.stack([-controls, controls], 1) - self.edges
        return torch.where(self.scale > 0, excess * self.scale, -1)

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        down, up = (pulls * self.scale).unbind(1)
        stiffness = (weights * self.scale.square()).sum(1)
        return Expansion(control_gradient=up - down, control=torch.diag_embed(stiffness))

    def box(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        edges = torch.where(self.scale > 0, self.edges - margin[:, None] / self.scale, math.inf)
        return controls.clamp(-edges[:, 0], edges[:, 1])

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        return {"lower": self.lower, "upper": self.upper}


class AmplitudeLimit(_ScheduledConstraint):
    """√(u_a² + u_b²) ≤ limit for the I/Q `pair` of inputs (a, b)."""

    def __init__(self, limit: Any, pair: tuple[int, int] = (0, 1)) -> None:
        self.limit = Schedule(limit, "AmplitudeLimit's limit", not_negative, infinite=True)
        self.pair = as_indices(pair) or []
        if len(self.pair) != 2 or self.pair[0] == self.pair[1]:
            raise ValueError(f"pair must be two different inputs, as in (0, 1), but got {pair!r}.")

    def bind(self, layout: Layout) -> Limit:
        check_indices(self.pair, layout.inputs, "AmplitudeLimit's pair", "input")
        limit = self.limit.table(layout, 1).expand(-1, layout.grid.intervals, -1)
        chosen = torch.from_numpy(np.isin(np.arange(layout.inputs), self.pair)).to(limit.device)
        roomy = chosen & ~bounds_meet(-limit, limit, layout.unit)
        scale = _reciprocal(torch.where(roomy, limit, 0))
        return _Disc(limit, chosen[None, None], scale, tuple(self.pair))


@dataclass(frozen=True)
class _Disc(Limit):
    """c = (‖u / limit‖² − 1) / 2."""

    limit: Tensor  # (members, N, 1)
    chosen: Tensor  # (1, 1, m)
    scale: Tensor  # (members, N, m)
    pair: tuple[int, ...]

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        scaled = torch.where(self.scale > 0, controls * self.scale, 0)
        return (scaled.square().sum(-1) - 1) / 2 + _rounding(controls)

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        bend = self.scale.square()
        slope = controls * bend
        outer = (weights[..., None] * slope).unsqueeze(-1) * slope.unsqueeze(-2)
        hessian = outer + torch.diag_embed(multipliers[..., None] * bend)
        return Expansion(control_gradient=pulls[..., None] * slope, control=hessian)

    def box(self) -> tuple[Tensor, Tensor]:
        reach = torch.where(self.chosen, self.limit, math.inf)
        return -reach, reach

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        weakest = torch.zeros_like(lower).clamp(lower, upper)
        return not (self.values(weakest, weakest) > 2 * _rounding(lower)).any()

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        radius = (controls * self.scale).norm(dim=-1, keepdim=True)
        shrink = ((1 - 2 * margin).sqrt() / radius).clamp(max=1)
        return torch.where(self.chosen, shrink * controls, controls)

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        return {f"amplitude {self.pair[0]} {self.pair[1]}": self.limit[..., 0]}


class SlewLimit(_ScheduledConstraint):
    """abs(u_{j+1} − u_j) / dt ≤ limit for each input."""

    def __init__(self, limit: Any) -> None:
        self.limit = Schedule(limit, "SlewLimit's limit", positive, infinite=True)

    def bind(self, layout: Layout) -> Limit:
        limit = self.limit.between_samples(layout)
        return _Slew(limit, _reciprocal(limit) / layout.grid.step[:, None, None])


@dataclass(frozen=True)
class _Slew(Limit):
    limit: Tensor  # (members, N − 1, m)
    scale: Tensor

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        rises = torch.where(self.scale > 0, controls.diff(dim=1) * self.scale, 0)
        return torch.stack([-rises, rises], 1) - 1 + _rounding(controls)

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        pull = (pulls[:, 1] - pulls[:, 0]) * self.scale
        return difference_expansion(pull, weights.sum(1) * self.scale.square())

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        reach = (1 + _rounding(lower)) / self.scale.detach()
        return not (-_ramps_below(-lower, reach) > _ramps_below(upper, reach)).any()

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        """The mean of the nearest slow pulses above and below, which cuts each jump in half."""
        reach = (1 - margin) / self.scale
        controls = controls.clamp(-_ramps_below(-lower, reach), _ramps_below(upper, reach))
        return (_ramps_below(controls, reach) - _ramps_below(-controls, reach)) / 2

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        return {"slew": self.limit}


def _ramps_below(ceiling: Tensor, reach: Tensor) -> Tensor:
    """The highest pulse below `ceiling` whose steps are within `reach`, over spans that double."""
    ceiling, span = ceiling + torch.zeros_like(reach.sum(1, keepdim=True)), 1
    while span < ceiling.shape[1]:
        ahead, behind = ceiling[:, span:] + reach, ceiling[:, :-span] + reach
        ceiling[:, span:] = ceiling[:, span:].minimum(behind)
        ceiling[:, :-span] = ceiling[:, :-span].minimum(ahead)
        reach, span = reach[:, span:] + reach[:, :-span], 2 * span
    return ceiling


class ZeroEnds(Constraint):
    """The first and last samples are zero."""

    def bind(self, layout: Layout) -> Limit:
        reach = layout.unit.new_full((1, layout.grid.intervals, layout.inputs), math.inf)
        reach[:, 0] = reach[:, -1] = 0
        return _Pins(reach)


@dataclass(frozen=True)
class _Pins(Limit):
    reach: Tensor

    def box(self) -> tuple[Tensor, Tensor]:
        return -self.reach, self.reach


class PopulationLimit(_ScheduledConstraint):
    """Each ket's population of the levels or kets `states` is at most `limit`, at every node."""

    def __init__(self, states: Any, limit: Any) -> None:
        self.states = Subspace(states, "PopulationLimit's states")
        self.limit = Schedule(limit, "PopulationLimit's limit", positive, infinite=True)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.states.tensors | super().tensors(time)

    def bind(self, layout: Layout) -> Limit:
        space, nodes = layout.space, layout.grid.intervals + 1
        observable = Observable(space, layout.batch.rows(self.states.projector(space.levels), 2))
        limit = self.limit.table(layout, 1, np.linspace(0, 1, nodes)).expand(-1, nodes, -1)
        start = observable.values(layout.initial[:, None])
        if (start > limit[:, :1, None] + _rounding(limit) + 1e-9).any():
            raise ValueError(
                "PopulationLimit contradicts the initial state, which already holds "
                f"{float(start.detach().max()):.6g} in those states. Raise the limit at t = 0."
            )
        return _Cap(observable, limit[..., 0], _reciprocal(limit[:, 1:, None]))


@dataclass(frozen=True)
class _Cap(Limit):
    """c = population / limit − 1, on every node after the first."""

    observable: Observable
    limit: Tensor  # (members, nodes)
    scale: Tensor  # (members, nodes − 1, 1, 1)
    on_states: ClassVar[bool] = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        return self.observable.values(states)[:, 1:] * self.scale - 1

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        def by_row(values: Tensor) -> Tensor:
            on_nodes = torch.nn.functional.pad(values * self.scale, (0, 0, 0, 0, 1, 0))
            return for_all_rows(on_nodes, states).flatten(2)[..., None]

        slopes = self.observable.gradients(states).flatten(2, 3)
        hessian = (by_row(weights * self.scale) * slopes).unsqueeze(-1) * slopes.unsqueeze(-2)
        if (bend := self.observable.hessian()) is not None:
            hessian = hessian + by_row(multipliers)[..., None] * bend[:, None, None]
        return Expansion(state_gradient=(by_row(pulls) * slopes).flatten(2), state=hessian)

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        occupied = self.observable.values(states).transpose(1, 2)
        return {f"population {index}": self.limit, f"occupied {index}": occupied}
