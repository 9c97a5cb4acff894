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
POLISHING_STEPS = 12
POLISHED = 1e-11  # −Dg. Any tighter, and a barrier's stiffness would swamp the rest of H.
# H must stay definite with this much damping taken away. Otherwise rounding would decide whether a
# minimum that a symmetry leaves flat counts as strict.
STRICTNESS = 1e-9


@dataclass(frozen=True)
class Sensitivity:
    shift: Tensor  # zero: added to the controls, it gives them the gradient of the optimum
    multipliers: Tensor | None  # what the limits charge; zero for members that did not converge
    strict: Tensor


def sensitivity(state: State, grids: Grids, options: Options) -> Sensitivity:
    """For double-precision members whose pulses share one grid."""
    shift, strict = torch.zeros_like(state.controls), torch.zeros_like(state.fresh)
    multipliers = None if state.barrier is None else torch.zeros_like(state.barrier.multipliers)
    members = (state.status == Status.CONVERGED).nonzero()[:, 0]
    if len(members) == 0:
        return Sensitivity(shift, multipliers, strict)

    state, smooth = take(state, members), grids.problem.samples is None
    intervals = state.controls.shape[1] - smooth
    if smooth:
        pulse = Pulse(state.controls, shift.new_ones(()), smooth=True)
        state = replace(state, controls=pulse.resample(SAMPLES_PER_INTERVAL * intervals).controls)
    engine = grids.engine((state.controls.shape[1], False), members)
    with torch.no_grad():
        trajectory, state = _polish(engine, state, options)
        factors, stiffness, definite = _exact_factors(engine, trajectory, state)
    if multipliers is not None and state.barrier is not None:
        multipliers = put(multipliers, members, state.barrier.multipliers)

    if not is_empty(good := members_where(definite)):
        engine, state, stiffness, factors = take((engine, state, stiffness, factors), good)
        own = _NewtonStep.apply(_lagrangian_gradient(engine, state, stiffness), factors)
        own = on_nodes(own, False, intervals) if smooth else own
        shift = put(shift, take(members, good), own)
    return Sensitivity(shift, multipliers, put(strict, members, definite))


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
        stiffness, pulls = barrier.factors(limits, trajectory)[1], barrier.multipliers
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


class FirstOrderOnly(torch.autograd.Function):
    """The identity. Differentiating it twice raises, because the optimum's Hessian is not known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return incoming
        return _Refusal.apply(incoming, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        raise RuntimeError(
            "solve has first derivatives only. For a second one, take finite differences of the "
            "first, or use qp.evaluate on a fixed pulse."
        )
