"""Lower and upper bounds on each input."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.model.constraints.base import (
    Constraint,
    Limit,
    bounds_meet,
    reciprocal,
    rounding,
)
from torch_qpronto.model.convert import is_function
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.time_function import TimeFunction, any_values

WIDEST = 4  # input units: slack is measured against no more, however far apart the bounds are


class Bounds(Constraint):
    """lower ≤ u ≤ upper for each input. `Problem` says how functions of t are read.

    Args:
        lower: A number or `(..., m)`. `None` leaves this side open, for all inputs or as one entry
            of a list.
        upper: The same. Equal bounds pin an input.
    """

    reads_states = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        if lower is None and upper is None:
            raise TypeError("Bounds needs lower, upper or both. Pass at least one.")
        self.lower, self.upper = (
            TimeFunction(_opened(value, absent), name, any_values, infinite=True)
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
        inputs = layout.inputs
        tables = self.lower.limits(layout, inputs, -1), self.upper.limits(layout, inputs)
        shape = (-1, layout.grid.intervals, -1)
        lower, upper = (table.expand(shape) for table in torch.broadcast_tensors(*tables))
        if (lower > upper).any():
            lower, upper = self._pinned_at_middles(layout, lower, upper)
        _check_order(lower, upper)
        scale = reciprocal(((upper - lower).detach() / 2).minimum(WIDEST * layout.unit[:, None]))
        edges = torch.stack([-lower, upper], 1)
        present = edges.isfinite()
        edges = torch.where(present, edges, 0)
        edges = edges - rounding(edges) * edges.detach().abs()
        scale = torch.where(bounds_meet(lower, upper, layout.unit), 0, scale)
        scale = scale[:, None] * present
        return Box(lower, upper, edges, scale, bool(scale.all()))

    def _pinned_at_middles(self, layout: Layout, *strictest: Tensor) -> tuple[Tensor, Tensor]:
        """No constant follows a pinned shape through a jump, so there the middles stand."""
        lower, upper = (side.table(layout, layout.inputs) for side in (self.lower, self.upper))
        _check_order(lower, upper)
        crossed = strictest[0] > strictest[1]
        pinned = pad(bounds_meet(lower, upper, layout.unit).expand_as(crossed), (0, 0, 1, 1))
        if (crossed & ~pinned.unfold(1, 3, 1).any(3)).any():
            raise ValueError(
                "Bounds contradict themselves: within one sample they change so much that no "
                "constant keeps both. Let them jump where two samples meet, or pass qp.PerSample."
            )
        return lower.where(crossed, strictest[0]), upper.where(crossed, strictest[1])


def _opened(value: Any, absent: float) -> Any:
    """With `absent` for each `None`, in lists and in what a function of t returns."""
    if is_function(value):
        return partial(_opened_at, value, absent)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_opened(item, absent) for item in value]
    return absent if value is None else value


def _opened_at(function: Callable[[float], Any], absent: float, time: float) -> Any:
    return _opened(function(time), absent)


def _check_order(lower: Tensor, upper: Tensor) -> None:
    if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ValueError("Bounds contradict themselves: lower exceeds upper. Swap or widen them.")


@dataclass(frozen=True)
class Box(Limit):
    lower: Tensor
    upper: Tensor
    edges: Tensor  # (members, 2, N, m): the limits of −u and u
    scale: Tensor
    everywhere: bool  # whether no scale is zero
    affine = True
    projects = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        values = (torch.stack([-controls, controls], 1) - self.edges) * self.scale
        return values if self.everywhere else torch.where(self.scale > 0, values, -1)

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
