"""One iteration of Q-PRONTO, for a batch of members on one grid.

`iterate` is the main loop of the paper's Algorithm 1, with damping and a barrier added. The
trajectory ξ = (x, u) moves along ζ = (z, v), and the projection P makes a trajectory of ξ + σζ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torch_qpronto.engines.interface import OPEN_LOOP, Engine, Feedback, LQModel
from torch_qpronto.engines.outer import linearised
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.barrier.worst_case import first_term, term_at
from torch_qpronto.solver.damping import adapt_damping
from torch_qpronto.solver.direction import Direction, descent_direction
from torch_qpronto.solver.ledger import Ledger, Settings, copied
from torch_qpronto.solver.opening import cheap_step, offer_cheap_steps
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.saddle import check_stationary
from torch_qpronto.solver.shared_phase import with_shared_phases
from torch_qpronto.solver.step import armijo_step
from torch_qpronto.solver.tolerances import (
    UNRESOLVABLE,
    WARM_START,
    choose_precision,
    set_tolerances,
)
from torch_qpronto.solver.verdict import judge


@dataclass(frozen=True)
class Iterate:
    """All that some members carry from one iteration to the next."""

    engine: Engine
    point: Point
    barrier: BarrierTerm
    ledger: Ledger
    memory: Tensor | None = None  # of cheap steps


def iterate(last: Iterate, settings: Settings, options: Options) -> Iterate:
    if (late := last.ledger["iterations"] >= settings.patience).any() and not late.all():
        return _apart(last, late, settings, options)
    if last.memory is not None and (cheap := last.ledger["pace"] > 0).any():
        return _with_cheap_steps(last, cheap, settings, options)
    engine, origin, ledger = last.engine, last.point, copied(last.ledger)
    barrier = with_shared_phases(last.barrier, engine.instance, ledger)

    # The tangent space A, B and the linear terms q, r, π.
    model = linearised(engine, origin.trajectory, barrier.expand(origin), ledger["error"].copy())
    set_tolerances(ledger, settings, *to_host(model.cost_scale))

    # The regulator K.
    feedback = _design_feedback(engine, model, ledger, options)

    # ζ: Newton's step if its model has a minimum, or else quasi-Newton's. At a saddle, a way out.
    direction = descent_direction(model, feedback, ledger, settings.damped)
    if (inexact := _needs_exact_derivatives(ledger, direction.decrement)).any():
        return iterate(_exactly(last, inexact), settings, options)
    if not (direction.decrement > UNRESOLVABLE * ledger["small"]).all():
        at = engine, model, feedback, ledger, settings
        direction = check_stationary(direction, *at, options.seed)
    _note_direction(ledger, direction, model)

    # The Armijo step ξ ← P(ξ + σζ).
    trial = armijo_step(engine, origin, barrier, model, feedback, direction.step, ledger, settings)

    # The damping, the precision and the barrier of the next iteration.
    if settings.damped:
        adapt_damping(ledger, settings)
    point = scored(Iterate(engine, trial.point, barrier, ledger), settings)
    barrier = barrier.adapt(origin, point, model, direction.step, ledger)
    judge(ledger, settings)
    if last.memory is not None:
        offer_cheap_steps(ledger, origin.cost, engine.prices.quasi_newton)
    return Iterate(engine, point, barrier, ledger, last.memory)


def _apart(now: Iterate, late: Array, settings: Settings, options: Options) -> Iterate:
    """Members that creep get another regulator than those that do not yet.

    They meet after a move to a finer grid, or where Ctrl-C stopped a round between two chunks.
    """
    for members in members_where(late), members_where(~late):
        now = _merged(now, members, iterate(take(now, members), settings, options))
    return now


def _with_cheap_steps(last: Iterate, cheap: Array, settings: Settings, options: Options) -> Iterate:
    """A few first-order steps for the members that are `cheap`, and `iterate` for the others."""
    members, others = members_where(cheap), members_where(~cheap)
    now = _cheap_steps(take(last, members), settings, round(last.engine.prices.quasi_newton))
    barrier = first_term(now.engine.instance, now.point.trajectory)  # as for a new guess
    barrier.enter(now.ledger)
    judge(now.ledger, settings)
    now = replace(now, barrier=barrier)
    if members is None:
        return now
    return _merged(
        _merged(last, members, now), others, iterate(take(last, others), settings, options)
    )


def _cheap_steps(last: Iterate, settings: Settings, most: int) -> Iterate:
    assert last.memory is not None
    ledger = copied(last.ledger)
    point, memory = cheap_step(last.engine, last.point, last.memory, ledger, settings.goal)
    now = replace(last, point=point, ledger=ledger, memory=memory)
    now = replace(now, point=scored(now, settings))
    going = members_where((ledger["pace"] > 0) & ~(ledger["infidelity"] <= settings.goal))
    if most == 1 or is_empty(going):
        return now
    return _merged(now, going, _cheap_steps(take(now, going), settings, most - 1))


def _merged(whole: Iterate, members: Array | None, part: Iterate) -> Iterate:
    old, new = ((it.point, it.barrier.variables, it.ledger, it.memory) for it in (whole, part))
    point, variables, ledger, memory = put(old, members, new)
    return Iterate(whole.engine, point, term_at(whole.engine.instance, variables), ledger, memory)


def scored(now: Iterate, settings: Settings) -> Point:
    """Enter the point's figures in the ledger, in double precision once that is due."""
    ledger, sharpened = now.ledger, np.empty(len(now.ledger), bool)
    _note_point(ledger, now.point)
    choose_precision(ledger, settings, sharpened)
    return _sharpened(now, sharpened)


def _needs_exact_derivatives(ledger: Ledger, decrement: Array) -> Array:
    """Only those may end a solve. A guess may also be nearer a minimum than was assumed."""
    least = np.where(ledger["iterations"] == 0, WARM_START * abs(ledger["cost"]), 0)
    return (ledger["error"] > 0) & ~(decrement > np.maximum(least, UNRESOLVABLE * ledger["small"]))


def _exactly(last: Iterate, chosen: Array) -> Iterate:
    ledger = copied(last.ledger)
    rough = chosen & ledger["rough"]
    ledger["error"][chosen] = ledger["rough"][chosen] = 0
    point = _sharpened(Iterate(last.engine, last.point, last.barrier, ledger), rough)
    return replace(last, point=point, ledger=ledger)


def _sharpened(now: Iterate, chosen: Array) -> Point:
    if is_empty(members := members_where(chosen)):
        return now.point
    engine, barrier, controls = take(
        (now.engine, now.barrier, now.point.trajectory.controls), members
    )
    point = put(now.point, members, barrier.point(engine.rollout(controls)))
    _note_point(now.ledger, point)
    return point


def _design_feedback(engine: Engine, model: LQModel, ledger: Ledger, options: Options) -> Feedback:
    """The regulator K. Slow members get "optimal", since a straight step leaves a curved valley."""
    if options.regulator.kind in TRACKING:
        return model.tracking_feedback(Tracking.of(options.regulator, engine.instance))
    # Of members that iterate together, all creep or none does.
    creeping = not options.regulator_given and ledger["creeping"][0]
    if options.regulator.kind == "optimal" or creeping:
        return model.optimal_feedback(to_device(ledger["damping"], model.gradient))
    return OPEN_LOOP


def _note_direction(ledger: Ledger, direction: Direction, model: LQModel) -> None:
    ledger["dg"], ledger["shift"] = direction.decrement, direction.damping
    ledger["newton"], ledger["escapes"] = direction.newton, direction.escapes
    if not direction.found.all():
        ledger["bad_gradient"] = ~np.isfinite(*to_host(model.gradient.sum((1, 2))))


def _note_point(ledger: Ledger, point: Point) -> None:
    ledger["cost"] = point.cost
    if point.infidelity is not None:
        ledger["infidelity"] = point.infidelity
    if point.feasible is not None:
        ledger["feasible"] = point.feasible
