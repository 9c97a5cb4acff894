"""A limit on how fast each input changes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.model.constraints.base import Limit, ScheduledConstraint, reciprocal, rounding
from torch_qpronto.model.expansion import Expansion, difference_expansion
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.time_function import TimeFunction, not_negative

# Of an input's natural unit: a barrier on shorter steps is so stiff that rounding hides the cost.
LEAST_REACH = 1e-6
INSIDE = 1 - 1e-9


class SlewLimit(ScheduledConstraint):
    """abs(u_{j+1} − u_j) / dt ≤ limit for each input, read where two samples meet.

    A limit of zero holds an input constant, for the whole pulse or for a flat top. While the solver
    works, it may move in each sample by a millionth of the value that turns the state by a radian,
    and the returned pulse is exactly flat. The same goes for any limit below that. Zero needs
    float64, and no basis, line or `Free` constant.

    Args:
        limit: A number or `(..., m)`.
    """

    reads_states = False

    def __init__(self, limit: Any) -> None:
        self.limit = TimeFunction(limit, "SlewLimit's limit", not_negative, infinite=True)

    def bind(self, layout: Layout) -> Limit:
        limit = self.limit.between_samples(layout)
        step = layout.grid.step[:, None, None]
        scale = reciprocal(limit) / step
        return Slew(limit, scale, limit * step, bool(scale.all()))


@dataclass(frozen=True)
class Slew(Limit):
    limit: Tensor  # (members, N − 1, m)
    scale: Tensor  # 1 / reach, or of a wider reach
    reach: Tensor  # the largest step
    everywhere: bool  # whether no scale is zero
    affine = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        rises = controls.diff(dim=1) * self.scale
        rises = rises if self.everywhere else torch.where(self.scale > 0, rises, 0)
        return torch.stack([-rises, rises], 1).sub_(1 - rounding(controls))

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        pull = (pulls[:, 1] - pulls[:, 0]) * self.scale
        return difference_expansion(pull, weights.sum(1) * self.scale.square())

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        least, most = self.implied(lower, upper)
        return not (least - most > rounding(lower) * (least.abs() + most.abs())).any()

    def implied(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return -_ramps_below(-lower, self.reach), _ramps_below(upper, self.reach)

    def with_room(self, unit: Tensor, allowed: bool) -> Limit:
        least = LEAST_REACH * unit[:, None]
        if allowed and (tight := self.reach < least).any():
            return replace(self, scale=torch.where(tight, 1 / least, self.scale))
        if (self.reach == 0).any():
            raise ValueError(
                "A SlewLimit of zero needs float64, and no basis, line or Free constant. Make the "
                "constant input a qp.Free parameter of the system, or use a small positive limit."
            )
        return self

    def settled(self, controls: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The weakest pulse between the nearest slow ones, so that amplitudes keep their limits."""
        widened = self.reach * self.scale < INSIDE
        reach = torch.where(widened, 0, INSIDE * self.reach)
        controls = controls.clamp(*self.implied(lower, upper))
        below, above = _ramps_below(controls, reach), -_ramps_below(-controls, reach)
        return torch.zeros_like(controls).clamp(below, above)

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
        ahead = pad(ahead, (0, 0, 0, span), value=math.inf)
        ceiling = ceiling.minimum(ahead).minimum(pad(behind, (0, 0, span, 0), value=math.inf))
        reach, span = reach[:, span:] + reach[:, :-span], 2 * span
    return ceiling
