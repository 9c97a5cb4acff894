"""The engine for each grid, and the moves of members between grids.

A sampled problem has one grid. A continuous one is searched on a sampled grid, if the method is
"damped", and each member then doubles its own smooth grid until that resolves its pulse.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_qpronto.continuous import resolution
from torch_qpronto.continuous.engine import ContinuousEngine
from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.model.convert import precise_device
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.scales import total_angles
from torch_qpronto.model.trajectory import Trajectory
from torch_qpronto.sampled.engine import SampledEngine
from torch_qpronto.solver.engine import Engine
from torch_qpronto.solver.state import State
from torch_qpronto.solver.status import Status

Grid = tuple[int, bool]  # the number of intervals, and whether the pulse is smooth


class Grids:
    def __init__(self, problem: Problem, batch: Batch, integrator: Integrator) -> None:
        self.problem, self.batch, self.integrator = problem, batch, integrator
        self.problems = problem.batch_shape.numel()
        self._engines: dict[Grid, Engine] = {}
        self._records_gradients = torch.is_grad_enabled()  # the caller's mode, not the loop's

    def in_double_precision(self) -> Grids:
        if self.batch.dtype == torch.float64:
            return self
        batch = self.problem.batch(torch.float64, precise_device(self.batch.device))
        return Grids(self.problem, batch, self.integrator)

    def engine(self, grid: Grid, members: Tensor | None = None) -> Engine:
        """For the given members, or else with one row for each problem."""
        if grid not in self._engines:
            with torch.set_grad_enabled(self._records_gradients):
                instance = self.problem.bind(*grid, self.batch)
                self._engines[grid] = (
                    ContinuousEngine(instance, self.integrator)
                    if grid[1]
                    else SampledEngine.of(instance, self.problem.substeps)
                )
        if members is None or self.problems == 1:
            return self._engines[grid]
        return take(self._engines[grid], members % self.problems)

    @cached_property
    def first_intervals(self) -> int:
        if self.problem.samples is not None:
            return self.problem.samples
        resolvable = torch.where(self._angles <= resolution.MOST_INTERVALS, self._angles, 0)
        return resolution.intervals_for(float(resolvable.max()))

    def too_fast(self, members: Tensor) -> Tensor:
        """Whose free motion no smooth grid resolves."""
        beyond = self._angles > resolution.MOST_INTERVALS
        return beyond.expand(self.problems)[members % self.problems]

    @cached_property
    def _angles(self) -> Tensor:
        instance = self.engine((resolution.FEWEST_INTERVALS, True)).instance
        return total_angles(instance.generator, instance.grid.duration)

    def review(self, grid: Grid, members: Tensor, trajectory: Trajectory, state: State) -> State:
        """Send on the members that have finished their search, or that need a finer grid."""
        if self.problem.samples is not None:
            return state
        intervals, smooth = grid
        alive = state.status != Status.NOT_FINITE
        if not smooth:
            return _moved(state, alive & (state.status != Status.RUNNING), False, intervals)

        coarse = self.needs_finer(intervals, members, trajectory)
        lost = (state.iterations > 0) & state.dg.isnan() & (state.status == Status.STALLED)
        lost |= coarse & (intervals >= resolution.MOST_INTERVALS)
        state = replace(state, status=torch.where(alive & lost, Status.UNRESOLVED, state.status))
        return _moved(state, alive & coarse & ~lost, True, 2 * intervals)

    def needs_finer(self, intervals: int, members: Tensor, trajectory: Trajectory) -> Tensor:
        finer = self.engine((2 * intervals, True), members)
        fine = finer.rollout(resolution.on_nodes(trajectory.controls, True, 2 * intervals))
        coarse = resolution.misses_replay(trajectory, fine, self.integrator.tolerance)
        if intervals < resolution.MOST_FOR_SHAPE:
            coarse |= resolution.misses_shape(trajectory, fine, self.integrator.tolerance)
        return coarse

    def final_controls(self, state: State) -> Tensor:
        """Every member's pulse on one grid."""
        if self.problem.samples is not None:
            return state.controls
        finest = int(state.intervals.max())
        controls = state.with_values(finest + 1).controls.clone()
        for (intervals, smooth), members in by_grid(state, torch.ones_like(state.smooth)):
            own = state.controls[members, : intervals + smooth]
            controls[members] = resolution.on_nodes(own, smooth, finest)
        return controls


def by_grid(state: State, mask: Tensor) -> list[tuple[Grid, Tensor]]:
    """The members in `mask`, sorted by their grids."""
    keys = torch.where(mask, 2 * state.intervals + state.smooth, 0)
    found = [key for key in keys.unique().tolist() if key]
    return [((key // 2, bool(key % 2)), (keys == key).nonzero()[:, 0]) for key in found]


def _moved(state: State, mask: Tensor, smooth: bool, intervals: int) -> State:
    if is_empty(members := members_where(mask)):
        return state
    part = take(state, members)
    moved = replace(
        part,
        controls=resolution.on_nodes(part.controls, smooth, intervals),
        intervals=torch.full_like(part.intervals, intervals),
        smooth=torch.ones_like(part.smooth),
        fresh=torch.ones_like(part.fresh),
        status=torch.full_like(part.status, Status.RUNNING),
        damping=part.damping.clamp(max=1),  # a search that stalled has driven it up
    )
    return put(state.with_values(intervals + 1), members, moved)
