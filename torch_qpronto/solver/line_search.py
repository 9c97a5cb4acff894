"""The Armijo search along the projected step: g(σ) ≤ g + α σ Dg."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import is_empty, members_where, per_member, put, take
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
    response = None if ray.response is None else ray.response * per_member(size, ray.response)
    trial = ray.engine.project(
        ray.origin, ray.step * per_member(size, ray.step), response, ray.regulator
    )
    landing = Landing(trial, size, merit(ray.engine, ray.barrier, trial))
    failed = ~(landing.merit.isfinite() & (landing.merit <= ray.ceiling - size * ray.slope))
    if not failed.any():
        return landing

    size = size * shrink
    hopeful = size >= ray.shortest
    if not is_empty(lost := members_where(failed & ~hopeful)):
        stay = Landing(ray.origin, torch.zeros_like(size), ray.ceiling)
        landing = put(landing, lost, take(stay, lost))
    if not is_empty(again := members_where(failed & hopeful)):
        landing = put(landing, again, search(*take((ray, size), again), shrink))
    return landing
