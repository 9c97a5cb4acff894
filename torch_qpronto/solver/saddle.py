"""Tell a minimum from a saddle point, and leave the saddle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import Engine, Feedback, LQModel, Quadratic
from torch_qpronto.linalg.batch import dot, is_empty, members_where, per_member, put, take
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.pulses.random import random_pulses
from torch_qpronto.solver.direction import SHIFT_GROWTH, Direction, newton_direction
from torch_qpronto.solver.ledger import STEADY_DAMPING, Ledger, Settings
from torch_qpronto.solver.line_search import LineSearch
from torch_qpronto.solver.tolerances import PLATEAU, PLATEAU_PROBES, UNRESOLVABLE

INVERSE_ITERATIONS = 6
SHIFT_ATTEMPTS = 30
PROBE_GROWTH = 3.0
SLOPE_SHARE = 2.0
CLOSING = 1e-2  # of the last −Dg: below it, Newton steps converge quickly


def probe_size(line: LineSearch, size: Array, ledger: Ledger, model: LQModel) -> Array:
    """The first trial, where `size` is too short to reach the edge of a plateau.

    Without an infidelity, only a cost that does not feel the probe tells a plateau from a minimum.
    """
    escapes, origin = ledger["escapes"], line.origin.trajectory
    size = np.where(escapes & ledger["on_plateau"] & (ledger["probes"] > 0), 1, size)
    flat, least = escapes & np.isnan(ledger["infidelity"]), (1 - PLATEAU) * model.cost_scale
    for _ in range(PLATEAU_PROBES - 1):
        if not flat.any():
            break
        step = per_member(to_device(size, line.step), line.step) * line.step
        trial = line.engine.rollout(origin.controls + step)
        flat = flat & (to_host((trial.cost - origin.cost).abs() - least)[0] < 0)
        size = np.where(flat, PROBE_GROWTH * size, size)
    return size


def check_stationary(
    direction: Direction,
    engine: Engine,
    model: LQModel,
    feedback: Feedback,
    ledger: Ledger,
    settings: Settings,
    seed: int,
) -> Direction:
    """A small −Dg proves nothing under damping or at a saddle, so look at the exact Hessian."""
    small = (direction.decrement < ledger["small"]) & ledger["may_end"] & ~ledger["at_floor"]
    if not small.any():
        return direction
    # A damping λ hides gains up to about λ times the cost's scale.
    negligible = np.maximum(ledger["small"] / to_host(model.cost_scale)[0], settings.least_damping)
    flat = ledger["on_plateau"]
    stuck = flat | ((ledger["iterations"] == 0) & ~(ledger["infidelity"] < 0.5))
    proven = direction.newton & (direction.damping <= negligible) & ~stuck
    if is_empty(members := members_where(small & ~proven)):
        return direction
    known_shift, angle = (
        direction.newton * direction.damping,
        PROBE_GROWTH ** (ledger["probes"] * flat),
    )
    closing = direction.newton & (direction.decrement < CLOSING * ledger["dg"]) & ~stuck
    closing &= (direction.decrement > UNRESOLVABLE * ledger["noise"]) & (not settings.has_barrier)
    whole = model, feedback, ledger, negligible, known_shift, stuck, closing, angle
    examined = _examine(*take((*whole, engine.instance.limits), members), seed)
    examined = put(direction, members, examined)
    # Beside a flat minimum H is slightly indefinite. The damped step comes first, then a new look.
    waiting = closing & ~examined.found & ~examined.escapes
    ledger["may_end"] &= ~waiting
    # Where the gradient's own error leads the undamped step, its search would fail for ever.
    failed = (ledger["step_size"] == 0) & ledger["newton"] & direction.newton & ~examined.escapes
    repeats = failed & np.isclose(examined.decrement, ledger["dg"], rtol=1e-6, atol=0)
    damped = members_where(waiting | (repeats & (not settings.has_barrier)))
    return examined if is_empty(damped) else put(examined, damped, take(direction, damped))


def _examine(
    model: LQModel,
    feedback: Feedback,
    ledger: Ledger,
    negligible: Array,
    known_shift: Array,
    stuck: Array,
    closing: Array,
    angle: Array,
    limits: Limits | None,
    seed: int,
) -> Direction:
    """At a nearly stationary point: the undamped Newton step, or else a way out.

    A plateau, where even the Hessian vanishes, is probed like a saddle. Members that are `closing`
    in on a point get no direction in place of a way out.
    """
    quadratic = model.newton(feedback)
    direction = newton_direction(quadratic, model.gradient, negligible, attempts=1)
    ends = (direction.decrement < ledger["small"]) & (negligible < STEADY_DAMPING)
    if not is_empty(last := members_where(ends)):
        part = take((quadratic, model.gradient, np.full_like(negligible, STEADY_DAMPING)), last)
        direction = put(direction, last, newton_direction(*part, attempts=1))
    escapes = ~direction.found & ~closing | stuck
    if is_empty(saddles := members_where(escapes)):
        return direction
    pattern = random_pulses(
        seed, [0], np.linspace(0, 1, model.gradient.shape[1]), model.metric.shape[1]
    )
    probe = pattern.to(model.metric) * model.metric.rsqrt()[:, None]
    probe = probe if limits is None else limits.unpinned(probe)
    shift = np.maximum(negligible, known_shift / SHIFT_GROWTH**2)
    scale = model.cost_scale * to_device(angle**2, probe)
    share = SLOPE_SHARE * (ledger["creeping"] & ~stuck)
    saddle = take(
        (quadratic.coarse, model.gradient, model.metric, scale, probe, shift, share), saddles
    )
    return put(direction, saddles, _most_negative_curvature(*saddle))


def _most_negative_curvature(
    quadratic: Quadratic,
    gradient: Tensor,
    metric: Tensor,
    scale: Tensor,
    step: Tensor,
    shift: Array,
    share: Array,
) -> Direction:
    """Inverse iteration on the barely definite model, for a step whose squared norm is `scale`.

    In a flat valley the slope may offer more than the curvature. So, as in a trust region's step,
    a `share` of the damped Newton step is added, which the same iteration frees of its stiff parts.
    """
    shifted = newton_direction(quadratic, gradient, shift, SHIFT_ATTEMPTS)
    factors = quadratic.factorise(to_device(shifted.damping, gradient))

    def scaled(step: Tensor) -> Tensor:
        return step * per_member((scale / dot(step * metric[:, None], step)).sqrt(), step)

    def softest(step: Tensor) -> Tensor:
        for _ in range(INVERSE_ITERATIONS):
            step = scaled(factors.solve(step * metric[:, None]))
        step = step.nan_to_num(0.0, 0.0, 0.0)
        return torch.where(per_member(dot(gradient, step) > 0, step), -step, step)

    downhill = softest(step)
    if share.any():
        shares = per_member(to_device(share, step), step)
        mixed = scaled(downhill + shares * softest(shifted.step))
        downhill = torch.where(shares > 0, mixed.nan_to_num(0.0), downhill)
    (rise,), yes = to_host(dot(gradient, downhill)), np.ones_like(shifted.newton)
    return replace(shifted, step=downhill, decrement=abs(rise), newton=~yes, escapes=yes)
