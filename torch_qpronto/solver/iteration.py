"""One iteration of Q-PRONTO for a batch of members on one grid."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import is_empty, members_where, not_finite, put, take
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.regulator import TRACKING, Tracking
from torch_qpronto.model.trajectory import Trajectory
from torch_qpronto.solver import saddle
from torch_qpronto.solver.barrier import Barrier, is_feasible, step_to_boundary
from torch_qpronto.solver.direction import Direction
from torch_qpronto.solver.engine import Engine, Model
from torch_qpronto.solver.line_search import Landing, Ray, merit, search
from torch_qpronto.solver.methods import METHODS, capped_step_size
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import State
from torch_qpronto.solver.status import Status
from torch_qpronto.solver.stopping import Thresholds
from torch_qpronto.solver.tightening import tighten_barrier

SHORTEST_ESCAPE = 1e-3


def assess(engine: Engine, trajectory: Trajectory, state: State, options: Options) -> State:
    """Score a pulse that is new to its grid. It may meet the goal as it is."""
    limits = engine.instance.limits
    barrier = None if limits is None else Barrier.first(limits, trajectory)
    state = replace(state, fresh=torch.zeros_like(state.fresh), barrier=barrier)
    return _scored(engine, trajectory, state, options)


def iterate(
    engine: Engine, trajectory: Trajectory, state: State, options: Options
) -> tuple[Trajectory, State]:
    method, limits, barrier = METHODS[options.method], engine.instance.limits, state.barrier
    extra = Expansion() if limits is None or barrier is None else barrier.expand(limits, trajectory)
    model = engine.linearise(trajectory, extra)
    regulator, convex = _design_regulator(engine, model, state, options)
    direction = method.direction(model, regulator, convex, state, engine.least_damping)

    thresholds = Thresholds(engine, model, state, options)
    direction, leaving = _check_stationary(
        engine, model, regulator, direction, state, thresholds, options
    )
    stationary = (direction.slope < thresholds.slope) & ~leaving
    ray = _ray(engine, trajectory, model, regulator, direction, state, options)
    landing, fall, longest = _step(ray, thresholds, stationary, leaving, options)

    if not landing.size.all():
        stationary |= (landing.size == 0) & (leaving | (direction.slope < thresholds.unresolvable))
    adapted, stalled = method.adapt(state, model, direction, landing.size, longest, fall)
    state = replace(
        adapted,
        iterations=state.iterations + 1,
        dg=direction.slope,
        step_size=landing.size,
        newton=direction.newton,
        status=state.status.masked_fill(stalled, Status.STALLED),
    )
    state = _with_verdict(engine, model, trajectory, landing, state, stationary, thresholds)
    return landing.trajectory, _scored(engine, landing.trajectory, state, options)


def _design_regulator(
    engine: Engine, model: Model, state: State, options: Options
) -> tuple[Factors | None, Factors | None]:
    """The regulator, and the quasi-Newton factors if it is made of them."""
    if options.regulator.kind in TRACKING:
        return model.tracker(Tracking.of(options.regulator, engine.instance)), None
    if options.regulator.kind == "none":
        return None, None
    damping = METHODS[options.method].damping(state, engine.least_damping)
    convex = model.quasi_newton(damping, as_regulator=True)
    return convex, convex


def _check_stationary(
    engine: Engine,
    model: Model,
    regulator: Factors | None,
    direction: Direction,
    state: State,
    thresholds: Thresholds,
    options: Options,
) -> tuple[Direction, Tensor]:
    """A small −Dg proves nothing under damping or at a saddle. Also says who is leaving one."""
    if not (small := direction.slope < thresholds.slope).any():
        return direction, small
    on_plateau = (state.iterations == 0) & ~(state.infidelity < 0.5)
    proven = direction.newton & (direction.damping <= thresholds.damping) & ~on_plateau
    doubtful = small & ~proven & ~thresholds.at_floor & thresholds.gap_closed
    if is_empty(members := members_where(doubtful)):
        return direction, doubtful
    known_shift = torch.where(direction.newton, direction.damping, 0)
    whole = model, regulator, thresholds.damping, known_shift, on_plateau, engine.instance.limits
    return put((direction, doubtful), members, saddle.examine(*take(whole, members), options.seed))


def _ray(
    engine: Engine,
    trajectory: Trajectory,
    model: Model,
    regulator: Factors | None,
    direction: Direction,
    state: State,
    options: Options,
) -> Ray:
    method = METHODS[options.method]
    needs_response = regulator is not None or method.caps_steps
    return Ray(
        engine,
        trajectory,
        regulator,
        state.barrier,
        direction.step,
        model.response(direction.step) if needs_response else None,
        ceiling=merit(engine, state.barrier, trajectory),
        slope=method.armijo * direction.slope,
        shortest=torch.where(direction.found, method.shortest, 1.0),
    )


def _step(
    ray: Ray, thresholds: Thresholds, stationary: Tensor, leaving: Tensor, options: Options
) -> tuple[Landing, Tensor, Tensor]:
    """Search along `ray`: where it lands, how much the merit fell, and the first size tried."""
    method, instance, before = METHODS[options.method], ray.engine.instance, ray.ceiling
    size = torch.ones_like(before)
    if method.caps_steps and ray.response is not None:
        size = capped_step_size(instance, ray.response).nan_to_num(1.0)
    if instance.limits is not None:
        size = size.minimum(step_to_boundary(instance.limits, ray.origin.controls, ray.step))
    shortest, ceiling = ray.shortest, before + thresholds.noise
    if (stationary | leaving).any():
        # A last step only polishes, so it gets one trial. Leaving a saddle must gain more than tol.
        shortest = shortest.masked_fill(leaving, SHORTEST_ESCAPE).masked_fill(stationary, 1.0)
        ceiling = torch.where(leaving, before - thresholds.slope, ceiling)
    landing = search(replace(ray, ceiling=ceiling, shortest=shortest * size), size, method.shrink)
    return landing, before - landing.merit, size


def _with_verdict(
    engine: Engine,
    model: Model,
    origin: Trajectory,
    landing: Landing,
    state: State,
    stationary: Tensor,
    thresholds: Thresholds,
) -> State:
    status, limits = state.status, engine.instance.limits
    if limits is not None and state.barrier is not None:
        barrier = state.barrier.after_step(limits, origin, landing.trajectory, landing.size)
        feasible = is_feasible(limits, landing.trajectory)
        barrier, hopeless = tighten_barrier(
            barrier, limits, landing.trajectory, state, feasible, thresholds
        )
        stationary = stationary & (thresholds.gap_closed | thresholds.at_floor)
        status = torch.where(stationary & hopeless, Status.INFEASIBLE, status)
        state, stationary = replace(state, barrier=barrier), stationary & feasible
    lost = not_finite(model.gradient.sum((1, 2)))
    status = status.masked_fill(stationary, Status.CONVERGED).masked_fill(lost, Status.NOT_FINITE)
    return replace(state, status=status)


def _scored(engine: Engine, trajectory: Trajectory, state: State, options: Options) -> State:
    limits, status = engine.instance.limits, state.status
    feasible = state.feasible if limits is None else is_feasible(limits, trajectory)
    infidelity = state.infidelity if trajectory.infidelity is None else trajectory.infidelity
    if options.goal is not None:
        reached = feasible & (infidelity <= options.goal) & (status != Status.CONVERGED)
        status = status.masked_fill(reached, Status.REACHED)
    return replace(
        state,
        controls=trajectory.controls,
        cost=trajectory.cost,
        infidelity=infidelity,
        feasible=feasible,
        status=status.masked_fill(not_finite(trajectory.cost), Status.NOT_FINITE),
    )
