"""The gradient of the optimum, by implicit differentiation.

At a strict minimum ∇L(u, θ) = 0, so du = −H⁻¹ ∂∇L/∂θ dθ with H the exact Newton Hessian. The pulse
gets that derivative from a term whose value is zero. No iteration is recorded, so memory does not
depend on their number. With limits, L and H are those of the last interior-point system.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.continuous.resolution import on_nodes
from torch_qpronto.linalg.batch import (
    dot,
    is_empty,
    map_tensors,
    members_where,
    put,
    take,
    tensors_of,
)
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.regulator import Regulator
from torch_qpronto.model.trajectory import Trajectory
from torch_qpronto.pulse import Pulse
from torch_qpronto.solver.engine import Engine
from torch_qpronto.solver.grids import Grids
from torch_qpronto.solver.iteration import assess, iterate
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import State
from torch_qpronto.solver.status import Status

SAMPLES_PER_INTERVAL = 4  # a smooth pulse is differentiated as this many constant pieces each
POLISHING_STEPS = 25
POLISHED = 1e-11  # −Dg before a last Newton step. Any tighter, and slacks drown in rounding.
# An active limit is a spring, at most as stiff as if it had this slack. A softer one gives way,
# and a stiffer one swamps the rest of H.
LEAST_SLACK = 1e-9
# H must stay definite with this much damping taken away. Otherwise rounding would decide whether a
# minimum that a symmetry leaves flat counts as strict.
STRICTNESS = 1e-9


@dataclass(frozen=True)
class Optimum:
    """Where to differentiate the figures of each member."""

    controls: Tensor  # with the gradient of the optimum, where that is strict
    multipliers: Tensor | None  # what the limits charge; zero for members that did not converge
    strict: Tensor


def differentiate(state: State, grids: Grids, options: Options) -> Optimum:
    """For double-precision members whose pulses share one grid."""
    multipliers = None if state.barrier is None else torch.zeros_like(state.barrier.multipliers)
    optimum = Optimum(state.controls, multipliers, torch.zeros_like(state.fresh))
    members = (state.status == Status.CONVERGED).nonzero()[:, 0]
    if len(members) == 0:
        return optimum
    method = _smooth_optimum if grids.problem.samples is None else _sampled_optimum
    return put(optimum, members, method(take(state, members), grids, members, options))


def _smooth_optimum(state: State, grids: Grids, members: Tensor, options: Options) -> Optimum:
    """A smooth pulse moves as the optimum of many constant pieces does."""
    intervals = state.controls.shape[1] - 1
    pulse = Pulse(state.controls, state.controls.new_ones(()), smooth=True)
    pieces = pulse.resample(SAMPLES_PER_INTERVAL * intervals).controls
    sampled = _sampled_optimum(replace(state, controls=pieces), grids, members, options)
    shift = on_nodes(sampled.controls - sampled.controls.detach(), False, intervals)
    return replace(sampled, controls=state.controls + shift)


def _sampled_optimum(state: State, grids: Grids, members: Tensor, options: Options) -> Optimum:
    engine = grids.engine((state.controls.shape[1], False), members)
    with torch.no_grad():
        trajectory, state = _polish(engine, state, options)
        factors, stiffness, strict = _exact_factors(engine, trajectory, state)
    controls = state.controls
    multipliers = None if state.barrier is None else state.barrier.multipliers
    if not is_empty(good := members_where(strict)):
        engine, state, stiffness, factors = take((engine, state, stiffness, factors), good)
        step = _NewtonStep.apply(_lagrangian_gradient(engine, state, stiffness), factors)
        controls = put(controls, good, state.controls + step)
    return Optimum(controls, multipliers, strict)


def _polish(engine: Engine, state: State, options: Options) -> tuple[Trajectory, State]:
    """Newton steps to the exact minimum, whose Hessian is the one that counts."""
    regulator = Regulator("optimal" if engine.instance.costs else "none")
    options = replace(options, method="damped", regulator=regulator, tol=POLISHED, goal=None)
    trajectory = engine.rollout(state.controls)
    running = torch.full_like(state.status, Status.RUNNING)
    state = replace(
        assess(engine, trajectory, replace(state, status=running), options),
        barrier=state.barrier,
        damping=torch.zeros_like(state.damping),
        wants_newton=torch.ones_like(state.wants_newton),
    )
    for _ in range(POLISHING_STEPS):
        if is_empty(members := members_where(state.status == Status.RUNNING)):
            break
        stepped = iterate(*take((engine, trajectory, state), members), options)
        trajectory, state = put((trajectory, state), members, stepped)
    return trajectory, state


def _exact_factors(
    engine: Engine, trajectory: Trajectory, state: State
) -> tuple[Factors, Tensor | None, Tensor]:
    """H factorised, the barrier's stiffness in each limit, and whose minimum is strict."""
    limits, barrier = engine.instance.limits, state.barrier
    extra, stiffness = Expansion(), None
    if limits is not None and barrier is not None:
        pulls = barrier.multipliers
        stiffest = pulls.amax(1, keepdim=True) / LEAST_SLACK if pulls.numel() else pulls
        stiffness = barrier.factors(limits, trajectory)[1].minimum(stiffest)
        extra = limits.expand(trajectory.controls, trajectory.states, pulls, pulls, stiffness)
    quadratic = engine.linearise(trajectory, extra).newton(None)
    none = torch.zeros_like(state.damping)
    strict = quadratic.factorise(none - STRICTNESS).definite & (state.status == Status.CONVERGED)
    return quadratic.factorise(none), stiffness, strict


def _lagrangian_gradient(engine: Engine, state: State, stiffness: Tensor | None) -> Tensor:
    """∇L as a function of the problem's tensors."""
    controls, limits = state.controls.clone().requires_grad_(), engine.instance.limits
    trajectory = engine.rollout(controls if limits is None else limits.pin(controls))
    lagrangian = trajectory.cost
    if limits is not None and state.barrier is not None and stiffness is not None:
        values = limits.values(trajectory.controls, trajectory.states)
        change = values - values.detach()
        lagrangian = lagrangian + dot(state.barrier.multipliers + stiffness * change / 2, change)
    return torch.autograd.grad(lagrangian.sum(), controls, create_graph=True)[0]


class _NewtonStep(torch.autograd.Function):
    """−H⁻¹∇L at a minimum: zero, but not its derivative."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, factors: Factors) -> Tensor:
        # Saved rather than kept on ctx, so that the factors go when the graph's buffers do.
        ctx.skeleton = map_tensors(lambda tensor: tensor.new_empty(0), factors)
        ctx.save_for_backward(*tensors_of(factors))
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None]:
        saved = iter(ctx.saved_tensors)
        return map_tensors(lambda _: next(saved), ctx.skeleton).solve(incoming), None
