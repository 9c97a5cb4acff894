"""Give the figures of a solve the gradient of the optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torch_qpronto.driver.scoring import Metrics, Scorer
from torch_qpronto.engines.continuous.resolution import on_nodes
from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import is_empty, join, map_tensors, members_where, take, tensors_of
from torch_qpronto.linalg.graphs import FirstOrderOnly, change_of, deferred, leaves, zero_from
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.results.warnings import GradientWarning, warn
from torch_qpronto.sensitivity.implicit import Minimum, held
from torch_qpronto.sensitivity.polish import polish
from torch_qpronto.sensitivity.ties import Ties
from torch_qpronto.solver.options import Options, default_regulator
from torch_qpronto.solver.state import SolverState

SAMPLES_PER_INTERVAL = 4  # a smooth pulse is differentiated as this many constant pieces each
EXACT_FIT, NEAR_FIT = 1e-7, 1e-5  # infidelities


@dataclass(frozen=True)
class _Engines:
    own: Engine
    stand_in: SampledEngine | None  # for a smooth pulse, whose optimum moves as that of pieces does

    @property
    def sampled(self) -> SampledEngine:
        return self.stand_in or cast(SampledEngine, self.own)


@dataclass(frozen=True)
class _Group:
    """Members that get their gradients in one way."""

    members: Tensor
    moves: bool  # whether their pulses have gradients
    trajectory: Callable[[_Engines], Trajectory]  # with gradients


def with_optimum_gradients(
    scorer: Scorer, figures: Metrics, state: SolverState, options: Options
) -> Metrics:
    """`figures` with the same values. `state` holds their pulses, in double precision."""
    tracker = _Tracker(scorer, figures, state, options)
    moving, parts = torch.zeros_like(state.fresh), []
    for group in tracker.groups():
        moving[group.members] = group.moves
        parts.append((group.members, tracker.changes(group)))
    _check_gradients(state.status, moving)

    tracked = tracker.values
    if parts:
        members, changes = join(parts)
        tracked = {name: tracked[name].index_add(0, members, changes[name]) for name in tracked}
    if not moving.any():  # a gradient of zero, so that one bad batch cannot end a training run
        zero = tracker.zero()
        tracked = {name: value + zero for name, value in tracked.items()}
    figures = figures | {name: FirstOrderOnly.apply(value) for name, value in tracked.items()}
    problem, problems = scorer.grids.problem, scorer.grids.problems
    durations = scorer.grids.batch.rows(problem.duration, 0).expand(problems)
    fixed = durations.repeat(len(moving) // problems)
    return figures | {"durations": figures.get("variables.duration", fixed), "optimal": moving}


class _Tracker:
    def __init__(
        self, scorer: Scorer, figures: Metrics, state: SolverState, options: Options
    ) -> None:
        self.scorer, self.state = scorer, state
        self.costs = bool(scorer.grids.problem.costs)
        self.reached = state.status == Status.REACHED
        if not self.costs:  # a pulse that meets the goal is then all but optimal
            self.state = replace(state, status=decide_status(state.status, converged=self.reached))
        regulator = default_regulator("damped", scorer.grids.problem)
        self.options = replace(options, method="damped", regulator=regulator, goal=None)
        self.grid, self.instance = scorer.grid(state.controls), scorer.instance(state.controls)
        self.values = {name: value for name, value in figures.items() if _follows_pulse(name)}
        # A graph takes about twice the memory of an iteration.
        self.chunks = scorer.chunks(state.controls, 1 if scorer.budget.memory is None else 2)
        # One chunk's graph is all that fits, so the backward pass builds each in its turn. It
        # cannot hand a gradient to a tensor that only a user's function knows.
        self.defers = len(self.chunks) > 1 and not self._closed_over()

    def groups(self) -> Iterator[_Group]:
        """Members that are not finite are in none: their NaN would reach what all share."""
        for chunk in self.chunks:
            status = self.state.status[chunk]
            converged = status == Status.CONVERGED
            if len(members := chunk[converged]):
                yield from self._converged_groups(members)
            if len(members := chunk[~converged & (status != Status.NOT_FINITE)]):
                yield _Group(
                    members, False, partial(_held, self.state.controls[members], None, None)
                )

    def changes(self, group: _Group) -> Metrics:
        """Zeros, with the gradients of the group's figures."""

        def track(engines: _Engines) -> Metrics:
            if self.defers:
                self._check_unchanged(engines.own, group.members)
            figures = self.scorer.describe(engines.own.instance, group.trajectory(engines))
            return {name: change_of(figures[name]) for name in self.values}

        engines, count = self._engines(group.members), len(group.members)
        if not self.defers:
            return track(engines)
        zeros = {name: v.new_zeros(count, *v.shape[1:]) for name, v in self.values.items()}
        return deferred(track, engines, zeros)

    def zero(self) -> Tensor:
        own = [tensor for tensor in tensors_of(self.instance) if tensor.requires_grad]
        # Even a zero turns to NaN on its way back through a function that failed, so go around.
        return zero_from(own + leaves(self._closed_over()), self.instance.unit)

    def _converged_groups(self, members: Tensor) -> Iterator[_Group]:
        intervals, smooth, solved = self.grid[0], self._stands_in, take(self.state, members)
        state, engine = solved, self._engines(members).sampled
        with torch.no_grad():
            if smooth:
                pulse = Pulse(solved.controls, solved.controls.new_ones(()), smooth=True)
                pieces = pulse.resample(SAMPLES_PER_INTERVAL * intervals).controls
                state = replace(solved, controls=pieces)
            same_model = not self.grid[1] and self.options.dtype == torch.float64
            reached = self.reached[members]
            fits = self._fits(engine, state.infidelity, reached)
            trajectory, state = polish(engine, state, self.options, same_model, fits)
            failed = state.status != Status.CONVERGED
            fits = fits | self._fits(engine, trajectory.infidelity, failed)
            state = replace(state, status=decide_status(state.status, reached=reached & failed))
            controls, groups = solved.controls if smooth else state.controls, list[_Group]()
            for exact_fit in True, False:  # each has its own model
                if not is_empty(rows := members_where(fits == exact_fit)):
                    own = take((members, engine, trajectory, state, controls), rows)
                    groups += self._split(*own, exact_fit)
        yield from groups

    def _fits(self, engine: Engine, infidelity: Tensor | None, short: Tensor) -> Tensor:
        """Whose cost all but vanishes. Those `short` of a minimum may have more of it left."""
        if self.costs or infidelity is None or not engine.instance.space.unitary:
            return torch.zeros_like(short)
        return infidelity < torch.where(short, NEAR_FIT, EXACT_FIT)

    def _split(
        self,
        members: Tensor,
        engine: Engine,
        trajectory: Trajectory,
        state: SolverState,
        controls: Tensor,
        exact_fit: bool,
    ) -> Iterator[_Group]:
        """Polished members, by whether their minimum moves smoothly."""
        minimum_at = partial(Minimum.at, costs=self.costs, exact_fit=exact_fit)
        minimum = minimum_at(engine, trajectory, state)
        if not is_empty(rows := members_where(minimum.moves)):
            own = take((controls, state, None if self.defers else minimum), rows)
            yield _Group(take(members, rows), True, partial(_moving, minimum_at, *own))
        if not is_empty(rows := members_where(~minimum.moves)):
            still = partial(_held, *take((controls, minimum.multipliers, minimum.ties), rows))
            yield _Group(take(members, rows), False, still)

    @property
    def _stands_in(self) -> bool:
        return self.grid[1] and not self.scorer.grids.problem.is_parametrised

    def _engines(self, members: Tensor) -> _Engines:
        intervals, smooth, grids = self.grid[0], self._stands_in, self.scorer.grids
        pieces = (SAMPLES_PER_INTERVAL * intervals, False)
        rows = None if len(members) == len(self.state.status) == grids.problems else members
        stand_in = cast(SampledEngine, grids.engine(pieces, rows)) if smooth else None
        return _Engines(grids.engine(self.grid, rows), stand_in)

    def _closed_over(self) -> list[Tensor]:
        return map_tensors(Tensor.detach, self.instance).tracked_tensors()

    @torch.no_grad()
    def _check_unchanged(self, engine: Engine, members: Tensor) -> None:
        cost = engine.rollout(self.state.controls[members]).cost
        if not torch.allclose(cost, self.values["cost"][members], rtol=1e-7, atol=1e-12):
            raise RuntimeError(
                "A function of the problem has changed since solve, and a solve in several chunks "
                "calls it again for the gradient. Hand it its values with parameters=, or call "
                "backward() before they change."
            )


def _held(
    controls: Tensor, multipliers: Tensor | None, ties: Ties | None, engines: _Engines
) -> Trajectory:
    return held(engines.own, controls, multipliers, ties)


def _moving(
    minimum_at: Callable[..., Minimum],
    controls: Tensor,
    state: SolverState,
    minimum: Minimum | None,
    engines: _Engines,
) -> Trajectory:
    engine = engines.sampled
    if minimum is None:
        with torch.no_grad():
            minimum = minimum_at(engine, engine.rollout(state.controls), state)
    trajectory = minimum.moving(engine)
    if engines.stand_in is None:
        return trajectory
    # The smooth pulse is optimal only to the integration's tolerance. That will do for the cost's
    # gradient, but not for that of a small infidelity, so the pieces give all the others.
    return replace(
        trajectory,
        controls=on_nodes(trajectory.controls, False, controls.shape[1] - 1),
        states=trajectory.states[:, ::SAMPLES_PER_INTERVAL],
        cost=engines.own.rollout(controls).cost,
    )


def _follows_pulse(name: str) -> bool:
    return name not in ("durations", "feasible") and not name.startswith("limits.")


def _check_gradients(status: Tensor, moving: Tensor) -> None:
    if moving.all():
        return
    converged, lost = status == Status.CONVERGED, status == Status.NOT_FINITE
    causes = {
        "stopped at the goal, short of a minimum (drop infidelity=)": (status == Status.REACHED)
        & ~moving,
        "did not converge (see status, or raise max_iterations)": (
            ~converged & ~lost & (status != Status.REACHED)
        ),
        "became NaN or infinite (check the problem's functions)": lost,
        "ended where the cost is nearly flat, short of a minimum (lower tol, or add an Effort)": (
            converged & ~moving
        ),
    }
    counted = [f"{count} {cause}" for cause, mask in causes.items() if (count := int(mask.sum()))]
    warn(
        f"{int((~moving).sum())} of {len(status)} members give no gradient through the pulse: "
        f"{'; '.join(counted)}.",
        GradientWarning,
    )
