"""One iteration of Q-PRONTO, for a batch of members on one grid.

`iterate` is the main loop of the paper's Algorithm 1, with damping and a barrier added. The
trajectory ξ = (x, u) moves along ζ = (z, v), and the projection P makes a trajectory of ξ + σζ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_qpronto.engines.interface import OPEN_LOOP, Engine, Feedback, LQModel
from torch_qpronto.engines.outer import linearised
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.damping import adapt_damping
from torch_qpronto.solver.direction import Direction, descent_direction
from torch_qpronto.solver.ledger import Ledger, Settings
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.saddle import check_stationary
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


def iterate(last: Iterate, settings: Settings, options: Options) -> Iterate:
    engine, origin, barrier, ledger = last.engine, last.point, last.barrier, last.ledger.copy()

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
        direction = check_stationary(direction, engine, model, feedback, ledger, options.seed)
    _note_direction(ledger, direction, model)

    # The Armijo step ξ ← P(ξ + σζ).
    trial = armijo_step(engine, origin, barrier, model, feedback, direction.step, ledger, settings)

    # The damping, the precision and the barrier of the next iteration.
    if settings.damped:
        adapt_damping(ledger, settings)
    point = scored(Iterate(engine, trial.point, barrier, ledger), settings)
    barrier = barrier.adapt(origin, point, model, direction.step, ledger)
    judge(ledger, settings)
    return Iterate(engine, point, barrier, ledger)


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
    ledger = last.ledger.copy()
    rough = chosen & ledger["rough"]
    ledger["error"][chosen] = ledger["rough"][chosen] = 0
    point = _sharpened(Iterate(last.engine, last.point, last.barrier, ledger), rough)
    return Iterate(last.engine, point, last.barrier, ledger)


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
    # Members that run together have had the same number of iterations.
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
