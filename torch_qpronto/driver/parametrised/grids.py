"""The engine for each grid of a parametrised problem, and how variables move between grids."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from torch_qpronto.driver.grids import GridKey, Grids, by_grid
from torch_qpronto.driver.refinement import Refinement
from torch_qpronto.engines.continuous import resolution
from torch_qpronto.engines.continuous.engine import ContinuousEngine
from torch_qpronto.engines.parametrised.engine import ParametrisedEngine
from torch_qpronto.engines.parametrised.model import ParametrisedTrajectory
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.bases import Combination
from torch_qpronto.model.pulses.binding import bind_parametrised
from torch_qpronto.model.pulses.parametrisation import Parametrisation
from torch_qpronto.results.status import Status
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState


def grids_for(problem: Problem, options: Options, as_given: bool = False) -> Grids:
    """`as_given` is for scoring samples that need not belong to the problem's basis."""
    if problem.nodes > 1 and not as_given and options.is_matrix_free(problem):
        problem = problem.with_grid(is_parametrised=True)  # only that engine holds its inputs
    if not problem.is_parametrised:
        return Grids.of(problem, options)
    return (GivenGrids if as_given else ParametrisedGrids).of(problem, options)


class ParametrisedGrids(Grids):
    as_given = False
    final_intervals = 0  # of the variables that `final_controls` has returned

    @cached_property
    def plain(self) -> Grids:
        """For the problem without its basis and line, at the initial values of its constants."""
        return Grids(self.problem, self.batch, self.integrator, self.compiled)

    def in_double_precision(self) -> ParametrisedGrids:
        return self if self.batch.dtype == torch.float64 else self._precise

    @cached_property
    def _precise(self) -> ParametrisedGrids:
        with torch.set_grad_enabled(self._records_gradients):
            return type(self)(
                self.problem, self.batch.precise, self.integrator, self.compiled, self.lean
            )

    def engine(self, grid: GridKey, members: Tensor | None = None) -> ParametrisedEngine:
        return cast(ParametrisedEngine, super().engine(grid, members))

    def _new_engine(self, grid: GridKey) -> ParametrisedEngine:
        whole = bind_parametrised(self.problem, *grid, self.batch, self.as_given)
        plant = partial(self._engine_of, smooth=grid[1])
        return self._kept(whole, partial(ParametrisedEngine.of, whole, plant))

    def values(self, grid: GridKey) -> int:
        return self.engine(grid).problem.parametrisation.size

    def grid_of(self, controls: Tensor) -> GridKey:
        samples = self.problem.samples
        return (self.final_intervals, True) if samples is None else (samples, False)

    @cached_property
    def first_intervals(self) -> int:
        basis, longest = self.problem.basis, float(self.problem.duration.detach().max())
        if self.problem.samples is not None or basis is None:
            return self.plain.first_intervals
        own = resolution.intervals_for(basis.least_intervals(longest))
        return max(self.plain.first_intervals, own)

    def too_fast(self, members: Tensor) -> Tensor:
        return self.plain.too_fast(members)

    def review(
        self, grid: GridKey, members: Tensor, trajectory: Trajectory, state: SolverState
    ) -> SolverState:
        """The plant's inputs are a smooth pulse like any other, and decide on the grid."""
        if self.problem.samples is not None:
            return state
        inner = cast(ParametrisedTrajectory, trajectory).inner
        as_plant = replace(state, controls=inner.controls)
        reviewed = self._refinement.review(members, inner, as_plant, self.first_intervals)
        reviewed = replace(reviewed, controls=state.controls)
        for finer, rows in by_grid(reviewed, reviewed.fresh.nonzero()[:, 0]):
            moved = self._regridded(state.controls[rows], members[rows], grid, self, finer)
            reviewed = reviewed.with_values(max(moved.shape[1], reviewed.controls.shape[1]))
            controls = reviewed.controls.clone()
            controls[rows, : moved.shape[1]] = moved
            reviewed = replace(reviewed, controls=controls)
        return reviewed

    def needs_finer(self, intervals: int, members: Tensor, trajectory: Trajectory) -> Tensor:
        inner = cast(ParametrisedTrajectory, trajectory).inner
        return self._refinement.errors(members, inner) > 1

    @torch.no_grad()
    def final_controls(self, state: SolverState) -> Tensor:
        """Every member's variables on one grid, and in double precision."""
        precise, smooth = self.in_double_precision(), self.problem.samples is None
        if precise is self and not smooth:
            return state.controls
        finest = int(state.intervals.max())
        cut_short = (state.status == Status.RUNNING).nonzero()[:, 0].to(precise.batch.device)
        while True:
            controls = precise._gathered(state, self, (finest, smooth))
            precise.final_intervals = finest
            if not (smooth and len(cut_short)) or finest >= resolution.MOST_INTERVALS:
                return controls
            whole = precise.engine((finest, True), cut_short).problem
            inputs = whole.wiring.lift(whole.parametrisation.samples(controls[cut_short, :, 0]))
            cut_short = cut_short[precise._refinement.replay_errors(cut_short, inputs[:, 0]) > 1]
            finest *= 2 if len(cut_short) else 1

    def _gathered(self, state: SolverState, source: ParametrisedGrids, grid: GridKey) -> Tensor:
        shape = len(state.status), self.values(grid), 1
        controls = torch.empty(shape, dtype=self.batch.dtype, device=self.batch.device)
        for own, members in by_grid(state):
            variables = state.controls[members, : source.values(own)]
            if (source, own) != (self, grid):
                variables = source._regridded(variables, members, own, self, grid)
            controls[members.to(controls.device)] = variables
        return controls

    def _regridded(
        self,
        controls: Tensor,
        members: Tensor,
        grid: GridKey,
        other: ParametrisedGrids,
        new: GridKey,
    ) -> Tensor:
        """The variables that stand for the same pulses on the `new` grid of `other`."""
        before: Parametrisation = self.engine(grid, members).problem.parametrisation
        after = other.engine(new, members.to(other.batch.device)).problem.parametrisation
        point = before.samples(controls[..., 0], played_only=True)
        offsets, samples = other.batch.cast(point.offsets[:, 0]), point.played[:, 0]
        if isinstance(before.source, Combination) and isinstance(after.source, Combination):
            matrix = after.source.functions.matrix(after.constants.setting(offsets).stretch)
            samples = matrix @ other.batch.cast(before.source.weights(point.signals[0]))
        elif new != grid:
            samples = resolution.on_nodes(samples, True, new[0])
        return after.fit(offsets, other.batch.cast(samples))[..., None]

    @property
    def _refinement(self) -> Refinement:
        def engine(intervals: int, members: Tensor) -> ContinuousEngine:
            return cast(ContinuousEngine, self.engine((intervals, True), members).inner)

        return Refinement(engine, self.integrator.tolerance)


class GivenGrids(ParametrisedGrids):
    as_given = True

    def grid_of(self, controls: Tensor) -> GridKey:
        constants, smooth = len(set(self.problem.free.values())), self.problem.samples is None
        return (controls.shape[1] - constants) // self.problem.inputs - smooth, smooth
