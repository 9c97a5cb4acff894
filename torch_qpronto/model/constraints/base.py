"""What every constraint provides: values c ≤ 0, free of units, and their derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.layout import Layout, Part
from torch_qpronto.model.time_function import TimeFunction

SAFETY = 8  # limits are tightened by this many roundings, so that any way of checking them agrees


class Limit:
    """A constraint on a flat batch. Limits on the inputs alone must be convex."""

    on_states: ClassVar[bool] = False
    affine: ClassVar[bool] = False  # in the inputs, which spares each iteration two evaluations
    projects: ClassVar[bool] = False  # whether `retract` gives the nearest pulse, or nearly
    spans: ClassVar[bool] = False  # whether its equal c couple all samples, in `Expansion.outer`

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        """c: (members, ...). Limits on the inputs alone do not read `states`."""
        return controls[:, :0]

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        """The gradient Σ pull ∇c and the Hessian Σ (weight ∇c ∇cᵀ + multiplier ∇²c)."""
        return Expansion()

    def state_gradient(self, controls: Tensor, states: Tensor, pulls: Tensor) -> Tensor:
        """That of `expand` alone, for a limit on the states."""
        gradient = self.expand(controls, states, pulls, pulls, pulls).state_gradient
        assert gradient is not None
        return gradient

    def box(self) -> tuple[Tensor, Tensor] | None:
        """Bounds (members, N, m) that the limit implies. Where they meet, the input is pinned."""
        return None

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        """False if no pulse within these bounds can meet the limit, for a reason beside its box."""
        return True

    def implied(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """These bounds, narrowed by the limit. Where they then meet, the input is pinned."""
        return lower, upper

    def with_room(self, unit: Tensor, allowed: bool) -> Limit:
        """A barrier needs an interior. With next to none, a slightly wider limit if `allowed`."""
        return self

    def settled(self, controls: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """A pulse within the room that `with_room` added, moved into the limit as it was given."""
        return controls

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        """A nearby pulse with c ≤ −margin, if a formula gives one. It only saves Newton steps."""
        return controls

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        """What plots show of the limit. `index` tells constraints of one kind apart."""
        return {}


class Constraint(Part, ABC):
    reads_states = True  # as of a `Cost`

    @abstractmethod
    def bind(self, layout: Layout) -> Limit: ...


class ScheduledConstraint(Constraint):
    limit: TimeFunction

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.limit.tensors(time)


def rounding(like: Tensor) -> float:
    return SAFETY * torch.finfo(like.dtype).eps


def reciprocal(values: Tensor) -> Tensor:
    """1 / values, and zero for a limit that is zero (a pin) or infinite (absent)."""
    usable = (values > 0) & values.isfinite()
    return torch.where(usable, 1 / torch.where(usable, values, 1), 0)


def bounds_meet(lower: Tensor, upper: Tensor, unit: Tensor) -> Tensor:
    """Bounds that meet to rounding, as in the tail of an envelope, leave a barrier no room."""
    size = lower.abs().minimum(upper.abs()).maximum(unit[:, None])
    return upper - lower < SAFETY * rounding(unit) * size
