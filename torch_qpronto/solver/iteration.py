"""One iteration of Q-PRONTO for a batch of members on one grid."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import is_empty, members_where, put, take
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

    thresholds = Thresholds.at(engine, model, state, options)
    direction, leaving = _check_stationary(
        engine, model, regulator, direction, state, thresholds, options
    )
    stationary = direction.found & (direction.slope < thresholds.slope) & ~leaving
    ray = _ray(engine, trajectory, model, regulator, direction, state, options)
    landing, fall, longest = _step(ray, thresholds, stationary, leaving, options)

    stuck = landing.size == 0
    stationary |= stuck & (
        leaving | (direction.found & (direction.slope < thresholds.unresolvable))
    )
    adapted, stalled = method.adapt(state, model, direction, landing.size, longest, fall)
    state = replace(
        adapted,
        iterations=state.iterations + 1,
        dg=direction.slope,
        step_size=landing.size,
        newton=direction.newton,
        status=torch.where(stalled, Status.STALLED, state.status),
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
    on_plateau = (state.iterations == 0) & ~(state.infidelity < 0.5)
    proven = direction.newton & (direction.damping <= thresholds.damping) & ~on_plateau
    doubtful = (
        (direction.slope < thresholds.slope)
        & ~proven
        & ~thresholds.at_floor
        & thresholds.gap_closed
    )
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
    # A last step only polishes, so it gets one trial. Leaving a saddle must gain more than tol.
    shortest = torch.where(stationary, 1.0, torch.where(leaving, SHORTEST_ESCAPE, ray.shortest))
    ceiling = before + torch.where(leaving, -thresholds.slope, thresholds.noise)
    shortest = (shortest * size).clamp(min=torch.finfo(size.dtype).eps)
    landing = search(replace(ray, ceiling=ceiling, shortest=shortest), size, method.shrink)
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
    status = torch.where(stationary, Status.CONVERGED, status)
    finite = model.gradient.sum((1, 2)).isfinite()
    return replace(state, status=torch.where(finite, status, Status.NOT_FINITE))


def _scored(engine: Engine, trajectory: Trajectory, state: State, options: Options) -> State:
    limits, status = engine.instance.limits, state.status
    feasible = state.feasible if limits is None else is_feasible(limits, trajectory)
    infidelity = state.infidelity if trajectory.infidelity is None else trajectory.infidelity
    if options.goal is not None:
        reached = feasible & (infidelity <= options.goal) & (status != Status.CONVERGED)
        status = torch.where(reached, Status.REACHED, status)
    return replace(
        state,
        controls=trajectory.controls,
        cost=trajectory.cost,
        infidelity=infidelity,
        feasible=feasible,
        status=torch.where(trajectory.cost.isfinite(), status, Status.NOT_FINITE),
    )
