"""The engine for each grid of a problem: a sampled one has one, and a continuous one several."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_qpronto.driver.refinement import Refinement
from torch_qpronto.engines.continuous import resolution
from torch_qpronto.engines.continuous.engine import ContinuousEngine
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.resolution import MOST_FOR_SHAPE, MOST_INTERVALS
from torch_qpronto.engines.ensemble.engine import EnsembleEngine
from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.sampled.held import HeldEngine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import take
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.scans.system import SMOOTH_CELLS, system_timing
from torch_qpronto.model.systems.scales import total_angles
from torch_qpronto.results.status import Status
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState

GridKey = tuple[int, bool]  # the number of intervals, and whether the pulse is smooth

CARRIER_ERROR = 100  # times what a replay allows: the pulse will have its own say on the grid

Made = TypeVar("Made")
_ENGINES: WeakKeyDictionary[Problem, dict[tuple[bool, bool], Any]] = WeakKeyDictionary()


class Grids:
    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        integrator: Integrator,
        compiled: bool = False,
        lean: bool = False,
    ) -> None:
        self.problem, self.batch, self.integrator = problem, batch, integrator
        self.compiled = compiled  # whether sampled pulses run on the kernels
        self.lean = lean  # whether they are a large ensemble's, whose final states alone are kept
        self.problems = problem.batch_shape.numel()
        self._engines: dict[GridKey, Engine] = {}
        self._records_gradients = torch.is_grad_enabled()  # the caller's mode, not the loop's

    @classmethod
    def of(cls, problem: Problem, options: Options) -> Grids:
        batch = problem.batch(options.dtype, options.device, options.is_matrix_free(problem))
        compiled = options.uses_kernels(problem)
        return cls(problem, batch, options.integrator, compiled, options.is_lean(problem))

    @property
    def backend(self) -> str:
        compiled = self.compiled and self.problem.samples is not None
        if compiled and self.batch.device.type != "cpu":  # a card's kernels have limits
            plants = [getattr(engine, "inner", engine) for engine in self._engines.values()]
            compiled = all(getattr(plant, "is_compiled", False) for plant in plants)
        return "compiled" if compiled else "torch"

    def in_double_precision(self) -> Grids:
        if self.batch.dtype == torch.float64:
            return self
        return Grids(self.problem, self.batch.precise, self.integrator, self.compiled, self.lean)

    @cached_property
    def with_states(self) -> Grids:
        """With engines that keep every state, and that autograd can follow."""
        if not self.lean:
            return self
        with torch.set_grad_enabled(self._records_gradients):
            return type(self)(self.problem, self.batch, self.integrator, self.compiled)

    def engine(self, grid: GridKey, members: Tensor | None = None) -> Engine:
        """For the given members, or else with one row for each problem."""
        if grid not in self._engines:
            with torch.set_grad_enabled(self._records_gradients):
                self._engines[grid] = self._new_engine(grid)
        if members is None or self.problems == 1:
            return self._engines[grid]
        return take(self._engines[grid], members % self.problems)

    def _new_engine(self, grid: GridKey) -> Engine:
        instance = self.problem.bind(*grid, self.batch)
        return self._kept(instance, partial(self._engine_of, instance, grid[1]))

    def _kept(self, bound: object, make: Callable[[], Made]) -> Made:
        """A constant problem gives the same binding every time, and so needs only one engine."""
        if not self.problem.keeps(bound):
            return make()
        engines = _ENGINES.setdefault(self.problem, {})
        if (kind := (self.compiled, self.lean)) not in engines:
            engines[kind] = make()
        return engines[kind]

    def _engine_of(self, instance: BoundProblem, smooth: bool) -> Engine:
        if smooth:
            return ContinuousEngine.of(instance, self.integrator)
        if self.lean:
            return EnsembleEngine.of(instance, self.problem.substeps, self.problems)
        engine_of = partial(_sampled_engine, self.batch.matrix_free, self.compiled)
        if instance.grid.nodes > 1:
            return HeldEngine.of(instance, self.problem.substeps, engine_of)
        return engine_of(instance, self.problem.substeps)

    def values(self, grid: GridKey) -> int:
        """The length of the controls' axis of values."""
        return sum(grid)

    def grid_of(self, controls: Tensor) -> GridKey:
        """That of final controls."""
        smooth = self.problem.samples is None
        return controls.shape[1] - smooth, smooth

    @cached_property
    def first_intervals(self) -> int:
        if self.problem.samples is not None:
            return self.problem.samples
        resolvable = torch.where(self._angles <= MOST_INTERVALS, self._angles, 0)
        seeing = SMOOTH_CELLS << system_timing(self.problem).halvings
        intervals = resolution.intervals_for(max(float(resolvable.max()), seeing))
        while intervals < MOST_FOR_SHAPE and self._misses_carrier(intervals):
            intervals *= 2
        return intervals

    @torch.no_grad()
    def _misses_carrier(self, intervals: int) -> bool:
        """Whether H changes in time too fast for the grid, even under a constant pulse."""
        if self.problem.plant.function is None:
            return False
        controls, _ = self.engine((intervals, True)).instance.at_rest(self.problems)
        problems = torch.arange(self.problems, device=controls.device)
        return bool((self._refinement.replay_errors(problems, controls) > CARRIER_ERROR).any())

    def too_fast(self, members: Tensor) -> Tensor:
        """Which members have a free evolution that is too fast for any smooth grid."""
        beyond = self._angles > MOST_INTERVALS
        beyond = beyond | beyond.new_tensor(system_timing(self.problem).too_fast)
        return beyond.expand(self.problems)[members % self.problems]

    @cached_property
    def _angles(self) -> Tensor:
        engine = cast(ContinuousEngine, self.engine((resolution.FEWEST_INTERVALS, True)))
        return total_angles(engine.centred.generator, engine.instance.grid.duration)

    def review(
        self, grid: GridKey, members: Tensor, trajectory: Trajectory, state: SolverState
    ) -> SolverState:
        """Move to the next grid the members that have ended their sampled search, or need one."""
        if self.problem.samples is not None:
            return state
        if not grid[1]:
            return self._refinement.review_search(members, trajectory, state)
        return self._refinement.review(members, trajectory, state, self.first_intervals)

    def needs_finer(self, intervals: int, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Which members miss the integrator's tolerance on their smooth grid."""
        return self._refinement.errors(members, trajectory) > 1

    def final_controls(self, state: SolverState) -> Tensor:
        """Every member's pulse on one grid, which resolves those that were cut short too."""
        if self.problem.samples is not None:
            return self._settled(state.controls) if self.widens_limits else state.controls
        finest = int(state.intervals.max())
        controls = state.with_values(finest + 1).controls.clone()
        for (intervals, smooth), members in by_grid(state):
            own = state.controls[members, : intervals + smooth]
            own = own if smooth else resolution.smoothed(own)
            controls[members] = resolution.on_nodes(own, True, finest)
        abandoned = ~state.smooth | (state.status == Status.UNRESOLVED)
        cut_short = (state.status == Status.RUNNING) | abandoned & (state.iterations > 0)
        members = cut_short.nonzero()[:, 0]
        while len(members) and finest < MOST_INTERVALS:
            members = members[self._refinement.replay_errors(members, controls[members]) > 1]
            finest *= 2 if len(members) else 1
            controls = resolution.on_nodes(controls, True, finest)
        return controls

    @property
    def widens_limits(self) -> bool:
        if not self.problem.constraints or self.problem.is_parametrised:
            return False
        limits = self.engine((self.first_intervals, False)).instance.limits
        return limits is not None and limits.widened

    def _settled(self, controls: Tensor) -> Tensor:
        members = torch.arange(len(controls), device=controls.device)
        limits = self.engine((self.first_intervals, False), members).instance.limits
        assert limits is not None
        return limits.settled(controls)

    @property
    def _refinement(self) -> Refinement:
        def engine(intervals: int, members: Tensor) -> ContinuousEngine:
            return cast(ContinuousEngine, self.engine((intervals, True), members))

        return Refinement(engine, self.integrator.tolerance)


def _sampled_engine(
    matrix_free: bool, compiled: bool, instance: BoundProblem, substeps: int
) -> Engine:
    if matrix_free:  # whose kernels are the CPU's alone
        return MatrixFreeEngine.of(instance, substeps, compiled and instance.unit.is_cpu)
    return SampledEngine.of(instance, substeps, compiled)


def by_grid(state: SolverState, members: Tensor | None = None) -> list[tuple[GridKey, Tensor]]:
    """These `members`, or else all, sorted by their grids."""
    if members is None:
        members = torch.arange(len(state.status), device=state.status.device)
    keys = (2 * state.intervals + state.smooth)[members]
    return [((key // 2, bool(key % 2)), members[keys == key]) for key in keys.unique().tolist()]
