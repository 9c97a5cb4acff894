"""The engine for each grid, and the moves of members between grids.

A sampled problem has one grid. A continuous one is searched on a sampled grid, if the method is
"damped", and each member then doubles its own smooth grid until that resolves its pulse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from torch_qpronto.continuous import resolution
from torch_qpronto.continuous.engine import ContinuousEngine
from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.continuous.resolution import MOST_FOR_SHAPE, MOST_INTERVALS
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

REVIEW_PERIOD = 4  # iterations between checks of a running member's grid
SEARCH_ERROR = 0.05  # in the final states, between a sampled pulse and its smooth version
FEW = 8  # members to propagate at once outside the loop, which alone knows the memory budget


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
                    ContinuousEngine.of(instance, self.integrator)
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
        resolvable = torch.where(self._angles <= MOST_INTERVALS, self._angles, 0)
        intervals = resolution.intervals_for(float(resolvable.max()))
        while intervals < MOST_FOR_SHAPE and self._misses_carrier(intervals):
            intervals *= 2
        return intervals

    @torch.no_grad()
    def _misses_carrier(self, intervals: int) -> bool:
        """Whether H changes in time too fast for the grid, even under a constant pulse."""
        if self.problem.plant.function is None:
            return False
        instance = self.engine((intervals, True)).instance
        controls = instance.unit[:, None].expand(self.problems, intervals + 1, -1)
        problems = torch.arange(self.problems, device=controls.device)
        return bool(self._misses_replay(problems, controls, 100 * self.integrator.tolerance).any())

    def too_fast(self, members: Tensor) -> Tensor:
        """Whose free motion no smooth grid resolves."""
        beyond = self._angles > MOST_INTERVALS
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
        ended = alive & (state.status != Status.RUNNING)
        periodic = alive & (state.iterations % REVIEW_PERIOD == 0)
        if not smooth:
            due = (ended | periodic & (state.iterations > 0)) & (intervals < MOST_FOR_SHAPE)
            coarse = _among(due, self._misleads, members, trajectory)
            state = _moved(state, ended & ~coarse, grid, (intervals, True))
            return _moved(state, coarse, grid, (2 * intervals, False))

        # A search can fail because the grid's error outweighs the gradient.
        strict = ended | alive & (state.step_size == 0)
        coarse = _among(strict, partial(self.needs_finer, intervals), members, trajectory)
        coarse |= _among(periodic & ~strict, self._misses_grossly, members, trajectory)
        coarse |= _among(state.status == Status.REACHED, self._owes_to_grid, members, trajectory)
        stalled = state.status == Status.STALLED
        if intervals < MOST_FOR_SHAPE:
            coarse |= stalled
        lost = stalled & state.dg.isnan() & ~coarse | coarse & (intervals >= MOST_INTERVALS)
        state = replace(state, status=torch.where(lost, Status.UNRESOLVED, state.status))
        return _moved(state, coarse & ~lost, grid, (2 * intervals, True))

    def needs_finer(self, intervals: int, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Whom the grid fails at the integrator's tolerance."""
        tolerance, engine = self.integrator.tolerance, self._smooth_engine(intervals, members)
        allowed = resolution.allowed_replay_error(tolerance, trajectory.controls)
        coarse = engine.replay_errors(trajectory) > allowed
        if intervals >= MOST_FOR_SHAPE:
            return coarse
        fine = self._refined(members, trajectory.controls)
        return coarse | resolution.misses_shape(trajectory, fine, engine.instance.unit, tolerance)

    def final_controls(self, state: State) -> Tensor:
        """Every member's pulse on one grid, which resolves those that were cut short too."""
        if self.problem.samples is not None:
            return state.controls
        finest = int(state.intervals.max())
        controls = state.with_values(finest + 1).controls.clone()
        for (intervals, smooth), members in by_grid(state, torch.ones_like(state.smooth)):
            own = state.controls[members, : intervals + smooth]
            own = own if smooth else resolution.smoothed(own)
            controls[members] = resolution.on_nodes(own, True, finest)
        unfinished = (state.status == Status.RUNNING).nonzero()[:, 0]
        while len(unfinished) and finest < MOST_INTERVALS:
            coarse = self._misses_replay(
                unfinished, controls[unfinished], self.integrator.tolerance
            )
            unfinished = unfinished[coarse]
            finest *= 2 if len(unfinished) else 1
            controls = resolution.on_nodes(controls, True, finest)
        return controls

    def _misleads(self, members: Tensor, search: Trajectory) -> Tensor:
        """Whether a sampled pulse does what no smooth one on its grid would."""
        engine = self._smooth_engine(search.controls.shape[1], members)
        smooth = engine.rollout(resolution.smoothed(search.controls))
        return resolution.distance(smooth.states[:, -1], search.states[:, -1]) > SEARCH_ERROR

    def _misses_grossly(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        """On the way, the grid need only be good enough to steer by."""
        engine = self._smooth_engine(trajectory.controls.shape[1] - 1, members)
        return engine.replay_errors(trajectory) > self.integrator.tolerance**0.5 / 10

    def _owes_to_grid(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Whether a goal could be lost when the pulse joins others on a finer grid."""
        if trajectory.infidelity is None or trajectory.controls.shape[1] > MOST_FOR_SHAPE:
            return torch.zeros_like(members, dtype=torch.bool)
        fine = self._refined(members, trajectory.controls).infidelity
        rounding = 10 * torch.finfo(trajectory.cost.dtype).eps
        return 1.01 * trajectory.infidelity + rounding < fine  # type: ignore[operator]

    @torch.no_grad()
    def _misses_replay(self, members: Tensor, controls: Tensor, tolerance: float) -> Tensor:
        errors = []
        for few, pulses in zip(members.split(FEW), controls.split(FEW), strict=True):
            engine = self._smooth_engine(controls.shape[1] - 1, few)
            errors.append(engine.replay_errors(engine.rollout(pulses)))
        return torch.cat(errors) > resolution.allowed_replay_error(tolerance, controls)

    def _refined(self, members: Tensor, controls: Tensor) -> Trajectory:
        intervals = 2 * (controls.shape[1] - 1)
        finer = self._smooth_engine(intervals, members)
        return finer.rollout(resolution.on_nodes(controls, True, intervals))

    def _smooth_engine(self, intervals: int, members: Tensor) -> ContinuousEngine:
        return cast(ContinuousEngine, self.engine((intervals, True), members))


def _among(
    mask: Tensor, test: Callable[[Tensor, Trajectory], Tensor], members: Tensor, curve: Trajectory
) -> Tensor:
    """`test` for those in `mask`, and false for the rest."""
    if is_empty(due := members_where(mask)):
        return mask
    return put(mask, due, test(*take((members, curve), due)))


def by_grid(state: State, mask: Tensor) -> list[tuple[Grid, Tensor]]:
    """The members in `mask`, sorted by their grids."""
    keys = torch.where(mask, 2 * state.intervals + state.smooth, 0)
    found = [key for key in keys.unique().tolist() if key]
    return [((key // 2, bool(key % 2)), (keys == key).nonzero()[:, 0]) for key in found]


def _moved(state: State, mask: Tensor, old: Grid, new: Grid) -> State:
    if is_empty(members := members_where(mask)):
        return state
    part, (intervals, smooth) = take(state, members), new
    controls = part.controls[:, : sum(old)]
    controls = controls if old[1] else resolution.smoothed(controls)
    controls = resolution.on_nodes(controls, True, intervals if smooth else 2 * intervals)
    moved = replace(
        part,
        controls=controls if smooth else controls[:, 1::2],
        intervals=torch.full_like(part.intervals, intervals),
        smooth=torch.full_like(part.smooth, smooth),
        fresh=torch.ones_like(part.fresh),
        status=torch.full_like(part.status, Status.RUNNING),
        damping=part.damping.clamp(max=1),  # a search that stalled has driven it up
    )
    return put(state.with_values(sum(new)), members, moved)
