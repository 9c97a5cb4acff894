"""Tell a minimum from a saddle point, and leave the saddle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot, is_empty, members_where, per_member, put, take
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.limits import Limits
from torch_qpronto.solver.direction import SHIFT_GROWTH, Direction, newton_direction
from torch_qpronto.solver.engine import Model, Quadratic
from torch_qpronto.solver.random_pulses import random_pulses

INVERSE_ITERATIONS = 6
SHIFT_ATTEMPTS = 30


def examine(
    model: Model,
    regulator: Factors | None,
    negligible: Tensor,
    known_shift: Tensor,
    on_plateau: Tensor,
    limits: Limits | None,
    seed: int,
) -> tuple[Direction, Tensor]:
    """At a nearly stationary point: the undamped Newton step, or else a way out, and which it is.

    A plateau, where even the Hessian vanishes, is probed like a saddle.
    """
    quadratic = model.newton(regulator)
    direction = newton_direction(quadratic, model.gradient, negligible, attempts=1)
    leaving = ~direction.found | on_plateau
    if is_empty(saddles := members_where(leaving)):
        return direction, leaving
    pattern = random_pulses(
        seed, [0], np.linspace(0, 1, model.gradient.shape[1]), model.metric.shape[1]
    )
    probe = pattern.to(model.metric) * model.metric.rsqrt()[:, None]
    probe = probe if limits is None else limits.unpinned(probe)
    shift = torch.maximum(negligible, known_shift / SHIFT_GROWTH**2)
    part = take(
        (quadratic.coarse, model.gradient, model.metric, model.cost_scale, probe, shift), saddles
    )
    return put(direction, saddles, _most_negative_curvature(*part)), leaving


def _most_negative_curvature(
    quadratic: Quadratic,
    gradient: Tensor,
    metric: Tensor,
    scale: Tensor,
    step: Tensor,
    shift: Tensor,
) -> Direction:
    """Inverse iteration on the barely definite model, scaled to turn the state by a radian."""
    shifted = newton_direction(quadratic, gradient, shift, SHIFT_ATTEMPTS)
    factors = quadratic.factorise(shifted.damping)
    for _ in range(INVERSE_ITERATIONS):
        step = factors.solve(step * metric[:, None])
        step = step * per_member((scale / dot(step * metric[:, None], step)).sqrt(), step)
    step = step.nan_to_num(0.0, 0.0, 0.0)
    rise = dot(gradient, step)
    downhill = torch.where(per_member(rise > 0, step), -step, step)
    return replace(shifted, step=downhill, slope=rise.abs())
