"""When a member of a continuous problem moves to another grid.

The damped method searches on a sampled grid first. Each member then refines its own smooth grid
until that resolves its pulse, so that its path does not depend on its companions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.continuous import resolution
from torch_qpronto.engines.continuous.engine import ContinuousEngine
from torch_qpronto.engines.continuous.pieces import entries_at_once
from torch_qpronto.engines.continuous.resolution import MOST_FOR_SHAPE, MOST_INTERVALS
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.solver.state import SolverState

REVIEW_PERIOD = 4  # iterations between checks of a running member's grid
SEARCH_ERROR = 0.05  # in the final states, between a sampled pulse and its smooth version
PATIENCE = 50  # iterations before a running search is checked: early spikes often go again
OUTGROWN = 16  # times the first grid: a pulse that needs more is tending to delta functions
FEW = 8  # large members to propagate at once outside the loop, which alone knows the memory budget
REPLAY_MATRICES = 8  # a bound on the generators that a replay holds for each interval


@dataclass(frozen=True)
class Refinement:
    engine: Callable[[int, Tensor], ContinuousEngine]  # for a number of intervals, and members
    tolerance: float

    def review_search(self, members: Tensor, search: Trajectory, state: SolverState) -> SolverState:
        """Ended searches go to a smooth grid. Those that rely on their steps get more samples."""
        intervals, alive = search.controls.shape[1], state.status != Status.NOT_FINITE
        ended = alive & (state.status != Status.RUNNING)
        due = ended | alive & (state.iterations >= PATIENCE)
        if not due.any():
            return state
        due &= resolution.is_abrupt(search.controls, self.engine(intervals, members).instance.unit)
        stepped = _among(due, self._relies_on_steps, members, search)
        state = _moved(state, ended & ~stepped, (intervals, False), (intervals, True))
        if intervals < MOST_FOR_SHAPE:
            return _moved(state, stepped, (intervals, False), (2 * intervals, False))
        # The pulse has no smooth limit. The finest grid at least keeps what it does.
        state = _moved(state, stepped, (intervals, False), (MOST_INTERVALS, False))
        return replace(state, status=decide_status(state.status, unresolved=stepped))

    def review(
        self, members: Tensor, trajectory: Trajectory, state: SolverState, first: int
    ) -> SolverState:
        """Double each grid until its errors are within tolerance, or mark it as unresolved."""
        intervals, alive = trajectory.controls.shape[1] - 1, state.status != Status.NOT_FINITE
        # A search can fail because the grid's error outweighs the gradient.
        strict = alive & ((state.status != Status.RUNNING) | (state.step_size == 0))
        periodic = alive & ~strict & (state.iterations % REVIEW_PERIOD == 0)
        errors = _among(strict, self.errors, members, trajectory, trajectory.cost)
        errors = errors + _among(periodic, self._gross_errors, members, trajectory, errors)
        coarse = errors > 1
        # A Riccati equation that is too stiff for the intervals leaves no direction at all.
        stiff = (state.status == Status.STALLED) & state.dg.isnan()
        if intervals < MOST_FOR_SHAPE:
            reached = state.status == Status.REACHED
            coarse |= _among(reached, self._worse_if_finer, members, trajectory)
            coarse, errors = coarse | stiff, torch.where(stiff, torch.inf, errors)
        unresolved = coarse & (intervals >= MOST_INTERVALS) | stiff & ~coarse
        if intervals >= OUTGROWN * first:
            unresolved |= coarse & periodic & (state.iterations > 0)  # a guess gets its grid
        state = replace(state, status=decide_status(state.status, unresolved=unresolved))

        most = MOST_FOR_SHAPE if intervals < MOST_FOR_SHAPE else MOST_INTERVALS
        wanted = (intervals * 2 ** resolution.doublings(errors).clamp(min=1)).clamp(max=most)
        moving = coarse & ~unresolved
        for count in wanted[moving].unique().tolist():
            state = _moved(state, moving & (wanted == count), (intervals, True), (count, True))
        return state

    def errors(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Those of the grid, as multiples of what the tolerance allows."""
        errors = self._replay_errors(members, trajectory)
        has_shape = trajectory.controls.shape[1] > MOST_FOR_SHAPE
        if has_shape and not self.engine(trajectory.controls.shape[1] - 1, members).instance.costs:
            return errors
        engine, fine = self._refined(members, trajectory.controls)
        if has_shape:
            return errors.maximum(resolution.cost_errors(trajectory, fine))
        shape = resolution.shape_errors(trajectory, fine, engine.instance.unit, self.tolerance)
        return errors.maximum(shape)

    @torch.no_grad()
    def replay_errors(self, members: Tensor, controls: Tensor) -> Tensor:
        """The part of `errors` that would show in a replay, for any number of members."""
        errors, intervals = [], controls.shape[1] - 1
        drift = self.engine(intervals, members[:1]).instance.generator.drift
        each = REPLAY_MATRICES * intervals * drift.numel()
        count = max(FEW, entries_at_once(controls) // each)
        for few, pulses in zip(members.split(count), controls.split(count), strict=True):
            errors.append(self._replay_errors(few, self.engine(intervals, few).rollout(pulses)))
        return torch.cat(errors)

    def _replay_errors(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        engine = self.engine(trajectory.controls.shape[1] - 1, members)
        allowed = resolution.allowed_replay_error(self.tolerance, trajectory.controls)
        return engine.replay_errors(trajectory) / allowed

    def _gross_errors(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Before the end, a grid is held to the root of the tolerance only."""
        return self._replay_errors(members, trajectory) * self.tolerance**0.5

    def _relies_on_steps(self, members: Tensor, search: Trajectory) -> Tensor:
        """Whether smoothing a sampled pulse moves its final states by more than `SEARCH_ERROR`."""
        engine = self.engine(search.controls.shape[1], members)
        smooth = engine.rollout(resolution.smoothed(search.controls))
        return resolution.distance(smooth.states[:, -1], search.states[:, -1]) > SEARCH_ERROR

    def _worse_if_finer(self, members: Tensor, trajectory: Trajectory) -> Tensor:
        """Whether the infidelity rises by 1% on a finer grid, where the result may be scored."""
        own, fine = trajectory.infidelity, self._refined(members, trajectory.controls)[1].infidelity
        assert own is not None and fine is not None
        return fine > 1.01 * own + 10 * torch.finfo(own.dtype).eps

    def _refined(self, members: Tensor, controls: Tensor) -> tuple[ContinuousEngine, Trajectory]:
        intervals = 2 * (controls.shape[1] - 1)
        engine = self.engine(intervals, members)
        return engine, engine.rollout(resolution.on_nodes(controls, True, intervals))


def _among(
    mask: Tensor,
    test: Callable[[Tensor, Trajectory], Tensor],
    members: Tensor,
    trajectory: Trajectory,
    like: Tensor | None = None,
) -> Tensor:
    """`test` for those in `mask`. The others get false, or a zero `like` the results."""
    results = torch.zeros_like(mask if like is None else like)
    if is_empty(due := members_where(mask)):
        return results
    return put(results, due, test(*take((members, trajectory), due)))


def _moved(
    state: SolverState, mask: Tensor, old: tuple[int, bool], new: tuple[int, bool]
) -> SolverState:
    """Grids are a number of intervals, and whether the pulse is smooth."""
    if is_empty(members := members_where(mask)):
        return state
    part, (intervals, smooth) = take(state, members), new
    controls = part.controls[:, : sum(old)]
    if smooth:
        controls = controls if old[1] else resolution.smoothed(controls)
        controls = resolution.on_nodes(controls, True, intervals)
    else:
        controls = controls.repeat_interleave(intervals // old[0], 1)
    state = state.with_values(max(sum(new), state.controls.shape[1]))
    moved = replace(
        part,
        controls=controls,
        intervals=torch.full_like(part.intervals, intervals),
        smooth=torch.full_like(part.smooth, smooth),
        fresh=torch.ones_like(part.fresh),
        status=torch.full_like(part.status, Status.RUNNING),
        damping=part.damping.clamp(max=1),  # a search that stalled has driven it up
    )
    return put(state, members, moved.with_values(state.controls.shape[1]))
