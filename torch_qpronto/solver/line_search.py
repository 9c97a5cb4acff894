"""The Armijo search along the projected step: g(σ) ≤ g + α σ Dg."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.trajectory import Trajectory
from torch_qpronto.solver.barrier import Barrier
from torch_qpronto.solver.engine import Engine


@dataclass(frozen=True)
class Ray:
    """Where to search, and what counts as good enough."""

    engine: Engine
    origin: Trajectory
    regulator: Factors | None
    barrier: Barrier | None
    step: Tensor
    response: Tensor | None
    ceiling: Tensor  # the merit to beat at σ = 0
    slope: Tensor  # α times −Dg
    shortest: Tensor  # the least σ worth trying


@dataclass(frozen=True)
class Landing:
    """Where the search ended. If no trial passed, that is the origin, and `size` is zero."""

    trajectory: Trajectory
    size: Tensor
    merit: Tensor


def merit(engine: Engine, barrier: Barrier | None, trajectory: Trajectory) -> Tensor:
    limits = engine.instance.limits
    if barrier is None or limits is None:
        return trajectory.cost
    return trajectory.cost + barrier.merit(limits, trajectory)


def search(ray: Ray, size: Tensor, shrink: float) -> Landing:
    """Only the members that fail a trial are projected again."""
    scale = size.view(-1, 1, 1)
    response = None if ray.response is None else ray.response * scale
    trial = ray.engine.project(ray.origin, ray.step * scale, response, ray.regulator)
    landing = Landing(trial, size, merit(ray.engine, ray.barrier, trial))
    required = torch.addcmul(ray.ceiling, size, ray.slope, value=-1)
    passed = landing.merit.nan_to_num(math.nan, math.nan, math.nan) <= required
    if passed.all():
        return landing

    size, failed = size * shrink, ~passed
    hopeful = size >= ray.shortest.clamp(min=torch.finfo(size.dtype).eps)
    if not is_empty(lost := members_where(failed & ~hopeful)):
        stay = Landing(ray.origin, torch.zeros_like(size), ray.ceiling)
        landing = put(landing, lost, take(stay, lost))
    if not is_empty(again := members_where(failed & hopeful)):
        landing = put(landing, again, search(*take((ray, size), again), shrink))
    return landing
