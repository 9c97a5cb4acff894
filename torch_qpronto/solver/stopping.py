"""When a member is done."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.solver.engine import Engine, Model
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import State

CLOSING_IN = 1e-5  # of the infidelity: a member that gains more than this may yet reach its goal
FINAL_GAP = 1e-2  # of the tolerance


@dataclass(frozen=True)
class Thresholds:
    noise: Tensor  # the rounding error of the cost
    slope: Tensor  # −Dg below this is small
    damping: Tensor  # below this it hides no gain that the tolerance would notice
    at_floor: Tensor  # the cost is within tolerance of zero, which no pulse can beat
    gap: Tensor  # what the barrier must shrink to
    gap_closed: Tensor

    @classmethod
    def at(cls, engine: Engine, model: Model, state: State, options: Options) -> Thresholds:
        instance, cost = engine.instance, state.cost.abs()
        # States are off by `drift`. A cost that is a squared distance feels that the less, the
        # smaller it is.
        drift = 2 * torch.finfo(cost.dtype).eps * instance.grid.intervals**0.5
        squared = instance.space.unitary and not instance.space.mixed
        exposure = (cost * model.cost_scale).sqrt() + drift if squared else model.cost_scale
        noise = drift * (cost + exposure)
        tolerance = torch.full_like(cost, options.tol)
        if options.goal is not None:
            tolerance = tolerance.minimum(CLOSING_IN * state.infidelity.abs())
        slope = tolerance.maximum(noise)
        bounded = all(term.never_negative for term in instance.costs)
        at_floor = (cost < slope) & ~state.infidelity.isnan() & bounded
        gap = (FINAL_GAP * tolerance).maximum(noise)
        gap_closed = torch.ones_like(at_floor)
        if instance.limits is not None and state.barrier is not None:
            gap_closed = state.barrier.gap(instance.limits) <= 2 * gap
        damping = (slope / model.cost_scale).clamp(min=engine.least_damping)
        return cls(noise, slope, damping, at_floor, gap, gap_closed)

    @property
    def unresolvable(self) -> Tensor:
        """A search may fail on rounding alone when −Dg is below this."""
        return 30 * self.noise
