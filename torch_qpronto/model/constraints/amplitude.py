"""A limit on the norm of an I/Q pair."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.constraints.base import (
    Limit,
    ScheduledConstraint,
    bounds_meet,
    reciprocal,
    rounding,
)
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.operators import as_pair, check_indices
from torch_qpronto.model.time_function import TimeFunction, not_negative


class AmplitudeLimit(ScheduledConstraint):
    """√(u_a² + u_b²) ≤ limit for an I/Q pair of inputs. Add one for each pair.

    Args:
        limit: A number or `(..., 1)`.
        pair: The inputs (a, b).
    """

    reads_states = False

    def __init__(self, limit: Any, pair: tuple[int, int] = (0, 1)) -> None:
        self.limit = TimeFunction(limit, "AmplitudeLimit's limit", not_negative, infinite=True)
        self.pair = as_pair(pair)

    def bind(self, layout: Layout) -> Limit:
        check_indices(self.pair, layout.inputs, "AmplitudeLimit's pair", "input")
        limit = self.limit.limits(layout, 1).expand(-1, layout.grid.intervals, -1)
        chosen = torch.from_numpy(np.isin(np.arange(layout.inputs), self.pair)).to(limit.device)
        roomy = chosen & ~bounds_meet(-limit, limit, layout.unit)
        scale = reciprocal(torch.where(roomy, limit, 0))
        return Disc(
            limit, chosen[None, None], scale, tuple(self.pair), bool(scale[..., self.pair].all())
        )


@dataclass(frozen=True)
class Disc(Limit):
    """c = (‖u / limit‖² − 1) / 2."""

    limit: Tensor  # (members, N, 1)
    chosen: Tensor  # (1, 1, m)
    scale: Tensor  # (members, N, m)
    pair: tuple[int, ...]
    everywhere: bool  # whether no scale of the pair is zero

    projects = True

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        scaled = controls * self.scale
        scaled = scaled if self.everywhere else torch.where(self.scale > 0, scaled, 0)
        first, second = scaled.select(-1, self.pair[0]), scaled.select(-1, self.pair[1])
        values = torch.full_like(first, rounding(controls) - 0.5)
        return values.addcmul(first, first, value=0.5).addcmul(second, second, value=0.5)

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        curvature = self.scale.square()
        gradient = controls * curvature
        outer = (weights[..., None] * gradient).unsqueeze(-1) * gradient.unsqueeze(-2)
        hessian = outer + torch.diag_embed(multipliers[..., None] * curvature)
        return Expansion(control_gradient=pulls[..., None] * gradient, control=hessian)

    def box(self) -> tuple[Tensor, Tensor]:
        reach = torch.where(self.chosen, self.limit, math.inf)
        return -reach, reach

    def admits(self, lower: Tensor, upper: Tensor) -> bool:
        weakest = torch.zeros_like(lower).clamp(lower, upper)
        return not (self.values(weakest, weakest) > 2 * rounding(lower)).any()

    def implied(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Where the bounds only touch the disc, that point is all that is left."""
        weakest = torch.zeros_like(lower).clamp(lower, upper)
        touches = (
            self.chosen & (self.values(weakest, weakest).abs() <= 2 * rounding(lower))[..., None]
        )
        return torch.where(touches, weakest, lower), torch.where(touches, weakest, upper)

    def retract(self, controls: Tensor, lower: Tensor, upper: Tensor, margin: Tensor) -> Tensor:
        radius = (controls * self.scale).norm(dim=-1, keepdim=True)
        shrink = ((1 - 2 * margin).sqrt() / radius).clamp(max=1)
        return torch.where(self.chosen, shrink * controls, controls)

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        return {f"amplitude {self.pair[0]} {self.pair[1]}": self.limit[..., 0]}
