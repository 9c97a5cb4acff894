"""The line search of an iteration: its first step size, and what a trial must gain."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.linalg import vector_norm

from torch_qpronto.engines.interface import Engine, Feedback, LQModel
from torch_qpronto.kernels.jit import kernel
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.ledger import Ledger, Settings
from torch_qpronto.solver.line_search import LineSearch, Trial, extended, search
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.saddle import probe_size
from torch_qpronto.solver.tolerances import PLATEAU, UNRESOLVABLE

ARMIJO = {True: (1e-3, 0.5), False: (0.4, 0.7)}  # α and σ's shrinking, by whether it is damped
SHORTEST_DAMPED, SHORTEST_PAPER, SHORTEST_ESCAPE = 1e-2, 1e-8, 1e-3  # of the first size
PAPER_REACH = 0.6  # of their norm, that the paper lets the states move in a step
LONGEST_STEP = 30.0  # in natural units of the inputs, unless the pulse itself is larger
PLATEAU_STEP = 5.0
ROUNDING_GRACE = 10  # a last Newton step still mends the pulse where the cost can no longer tell
ROUGH_ERROR = 2e-7  # of a series in single precision


def armijo_step(
    engine: Engine,
    origin: Point,
    barrier: BarrierTerm,
    model: LQModel,
    feedback: Feedback,
    step: Tensor,
    ledger: Ledger,
    settings: Settings,
) -> Trial:
    """The ledger describes the direction `step`, and gets the first size and the first merit."""
    instance, controls = engine.instance, origin.trajectory.controls
    step = instance.unpinned(step)  # conjugate gradients leave a trace on pinned inputs
    # Each value of a constant has its own valleys, so its steps are as cautious as the paper's.
    cautious = instance.has_constants or not settings.damped
    needs_reach = cautious or ledger["newton"].any()
    response = model.response(step) if needs_reach or feedback.tracks else None
    *norms, metric, unit, motion, share, extra = to_host(
        vector_norm(step, dim=1),
        vector_norm(controls, dim=1),
        model.metric,
        instance.unit,
        _motion(engine, response) if needs_reach and response is not None else None,
        barrier.share_within(origin, step),
        barrier.terms(origin.trajectory, origin.values),
    )
    ledger["merit"] = origin.cost if extra is None else origin.cost + extra
    size, ceiling, shortest = np.empty((3, len(ledger)))
    measures = (*norms, metric, unit, _or_zeros(motion, size))
    _plan(ledger, settings, measures, (controls[0].numel(), cautious), size, ceiling, shortest)

    response, decrement = response if feedback.tracks else None, ledger["dg"].copy()
    plan = step, response, decrement, ceiling, shortest, *ARMIJO[settings.damped]
    line = LineSearch(engine, origin, feedback, barrier, rollout_errors(ledger), *plan)
    if ledger["escapes"].any():
        size = probe_size(line, size, ledger, model)
        longest = np.maximum(size, 1)
        (share,) = to_host(
            barrier.share_within(origin, step * to_device(longest, step).view(-1, 1, 1))
        )
        share = None if share is None else share * longest
    ledger["first_size"] = size = size if share is None else np.fmin(size, share)
    trial = search(replace(line, shortest=np.maximum(shortest * size, settings.eps)), size)

    fall = ledger["merit"] - trial.point.merit
    if not settings.has_barrier and ledger["creeping"].any():
        allowed = ledger["creeping"] & ledger["newton"] & (decrement >= ledger["small"])
        trial = extended(line, trial, fall, allowed)
    ledger["fall"], ledger["step_size"] = fall, trial.size
    return trial


def rollout_errors(ledger: Ledger) -> Array | None:
    return ledger["rough"] * ROUGH_ERROR if ledger["rough"].any() else None


def _motion(engine: Engine, response: Tensor) -> Tensor:
    """max‖z‖ / ‖x_0‖, for the system that moves most."""
    instance = engine.instance
    by_system = response.view(len(response), response.shape[1] * instance.mixture.shape[1], -1)
    return vector_norm(by_system, dim=2).amax(1) / instance.initial_norm


def _or_zeros(values: Array | None, like: Array) -> Array:
    return np.zeros_like(like) if values is None else values


@kernel(_nrt=False)
def _plan(
    ledger: Ledger,
    settings: Settings,
    measures: tuple[Array, ...],
    pulse: tuple[int, bool],
    size: Array,
    ceiling: Array,
    shortest: Array,
) -> None:
    """A barely definite Newton model would leap to another valley. On a plateau either model is
    flat, and any pulse passes the Armijo test, however absurd. Hence the two caps on the size."""
    (steps, controls, metric, unit, motion), (values, cautious) = measures, pulse
    for i in range(len(ledger)):
        m, length, own, damped = ledger[i], 0.0, 0.0, 0.0
        for a in range(steps.shape[1]):
            natural = unit[min(i, len(unit) - 1), a]
            length += (steps[i, a] / natural) ** 2
            own += (controls[i, a] / natural) ** 2
            damped += steps[i, a] ** 2 * metric[i, a]
        m.curvature = m.dg - m.shift * damped  # since vᵀ(H + λW)v = −Dg

        size[i], reach = 1.0, PAPER_REACH if cautious else 1.0
        if (cautious or m.newton) and motion[i] > reach:
            size[i] = reach / motion[i]
        allowed = (PLATEAU_STEP if m.infidelity > PLATEAU else LONGEST_STEP) ** 2 * values
        if settings.damped and length > max(own, allowed):
            size[i] = min(size[i], math.sqrt(max(own, allowed) / length))

        if m.escapes:  # leaving a saddle must gain more than the tolerance
            ceiling[i], shortest[i] = m.merit - m.small, SHORTEST_ESCAPE
        else:
            least = SHORTEST_DAMPED if settings.damped else SHORTEST_PAPER
            last = m.newton and m.dg < min(m.small, UNRESOLVABLE * m.noise)
            slack = m.noise * (ROUNDING_GRACE if last else 1)
            # A small gain is worth a search too, while the member must still follow its barrier.
            follows = settings.has_barrier and m.feasible and not m.may_end
            follows &= m.dg > UNRESOLVABLE * m.noise
            ceiling[i], shortest[i] = m.merit + slack, least if m.dg >= m.small or follows else 1.0
