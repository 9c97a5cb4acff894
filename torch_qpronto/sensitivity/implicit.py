"""The gradient of the optimum, by implicit differentiation.

At a strict minimum ∇L(u, θ) = 0, so du = −H⁻¹ ∂∇L/∂θ dθ with H the exact Newton Hessian. The pulse
gets that derivative from a term whose value is zero. No iteration is recorded, so memory does not
depend on their number. With limits, L and H are those of the last interior-point system.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.functional import jvp

from torch_qpronto.engines.interface import OPEN_LOOP, Engine, LQModel
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.outer import linearised
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import dot, irregular
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.graphs import change_of
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.results.status import Status
from torch_qpronto.sensitivity.hessian import FLATNESS, MARGIN, NEGLIGIBLE, InverseHessian
from torch_qpronto.sensitivity.ties import Ties
from torch_qpronto.solver.barrier.primal_dual import InteriorPoint, barrier_at
from torch_qpronto.solver.state import SolverState

# Active constraints add (λ/s) ∇c ∇cᵀ to H. This floor on s caps λ/s: less would not hold them,
# and more would leave H ill-conditioned.
LEAST_SLACK = 1e-8
BALANCING = 1e-5  # a damping that is small beside λ/s
BLUR = 0.01  # of the error that an exact fit has left: the ε below which its model is flat
SLOPING = 2e-5  # the least ε of a pulse in a valley whose floor still falls, within the tolerance
FAR_OFF = 0.01  # of the multipliers: after a larger correction, they get another


@dataclass(frozen=True)
class Minimum:
    """Polished members, with their exact Newton model."""

    trajectory: Trajectory
    model: LQModel | None  # kept only where autograd cannot follow the engine's rollouts twice
    inverse: InverseHessian
    multipliers: Tensor | None = None  # λ
    stiffness: Tensor | None = None  # ∂λ/∂c
    ties: Ties | None = None

    @classmethod
    @torch.no_grad()
    def at(
        cls,
        engine: Engine,
        trajectory: Trajectory,
        state: SolverState,
        costs: bool,
        exact_fit: bool,
    ) -> Minimum:
        """Without running `costs`, what is left of the target's error blurs the flat directions.

        In an `exact_fit` the cost all but vanishes. Then no limit pulls, and the convex model is
        exact but for terms of the size of the error, below which it counts as flat.
        """
        limits, barrier = engine.instance.limits, state.barrier
        sloping = (state.status == Status.STALLED) & (not costs)  # converged, but not polished
        converged = (state.status == Status.CONVERGED) | sloping
        dampings = FLATNESS[: 1 if costs and barrier is None else None]
        extra, pulls, stiffness = Expansion(), None, None
        ties = Ties.of(engine.instance, trajectory, barrier)
        if limits is not None and barrier is not None and not exact_fit:
            interior = cast(InteriorPoint, barrier_at(limits, barrier))
            pulls, ties = _balanced(engine, trajectory, interior, ties)
            if ((pulls - interior.multipliers).abs().sum(1) > FAR_OFF * pulls.sum(1)).any():
                interior = replace(interior, multipliers=pulls)
                pulls, ties = _balanced(engine, trajectory, interior, ties)
            stiffness = _stiffness(trajectory, replace(interior, multipliers=pulls))
            extra = limits.expand(trajectory.controls, trajectory.states, pulls, pulls, stiffness)
        elif ties is not None:
            ties = _balancing_step(engine, trajectory, extra, ties)[2]
        model = linearised(engine, trajectory, _with_ties(engine, extra, ties))
        factorise = model.quasi_newton if exact_fit else model.newton(OPEN_LOOP).factorise
        margin = 1 if costs or exact_fit else MARGIN
        rounding = _rounding(engine, trajectory, model, stiffness, ties)
        rounding = rounding + sloping * SLOPING / NEGLIGIBLE
        if exact_fit and trajectory.infidelity is not None:
            rounding = rounding + BLUR * trajectory.infidelity.clamp(min=0).sqrt() / NEGLIGIBLE
        trials = dampings, rounding, margin
        inverse = InverseHessian.of(factorise, model.metric, converged, *trials, exact_fit)
        kept = model if isinstance(engine, MatrixFreeEngine) else None
        return cls(trajectory, kept, inverse, pulls, stiffness, ties)

    @property
    def moves(self) -> Tensor:
        """Which members have a minimum that is differentiable in the problem."""
        return self.inverse.strict | self.inverse.flat

    def moving(self, engine: Engine) -> Trajectory:
        """The trajectory, with the gradient that it has as it stays optimal."""
        instance, origin = engine.instance, self.trajectory
        if isinstance(engine, SampledEngine):
            return self._moving_by_autograd(instance, partial(engine.tracked, known=origin.states))
        if not isinstance(engine, MatrixFreeEngine):
            return self._moving_by_autograd(instance, engine.rollout)
        assert self.model is not None
        pinned = _pinned(instance, origin.controls)
        varied = engine.variation(pinned.clone().requires_grad_())
        controls, states = pinned.clone().requires_grad_(), varied.states
        # This is the Lagrangian. It is stationary, so the optimal cost's gradient needs no step.
        cost = instance.score(controls, states)[0] + self._terms(instance, controls, states)
        direct, by_states = torch.autograd.grad(
            cost.sum(), (controls, states), create_graph=True, materialize_grads=True
        )
        step = self._step(instance, direct + varied.through_states(by_states))
        controls, states = pinned + step, states + _response(self.model, origin, step)
        infidelity = None if origin.infidelity is None else instance.score(controls, states)[1]
        return replace(origin, controls=controls, states=states, cost=cost, infidelity=infidelity)

    def _moving_by_autograd(self, instance: BoundProblem, rollout: Callable[[Tensor], Any]) -> Any:
        """Autograd follows the whole chain, from the unknowns to the Lagrangian."""
        pinned = _pinned(instance, self.trajectory.controls)
        held = rollout(pinned.clone().requires_grad_())
        cost = held.cost + self._terms(instance, held.controls, held.states)
        (gradient,) = torch.autograd.grad(cost.sum(), held.controls, create_graph=True)
        return replace(rollout(pinned + self._step(instance, gradient)), cost=cost)

    def _terms(self, instance: BoundProblem, controls: Tensor, states: Tensor) -> Tensor | float:
        """What turns the cost into the Lagrangian."""
        terms = _constraint_terms(instance, controls, states, self.multipliers, self.stiffness)
        return terms if self.ties is None else terms + self.ties.terms(instance, states)

    def _step(self, instance: BoundProblem, gradient: Tensor) -> Tensor:
        return self.inverse.step(instance.unpinned(gradient))


def held(
    engine: Engine, controls: Tensor, multipliers: Tensor | None = None, ties: Ties | None = None
) -> Trajectory:
    """The trajectory of a pulse that does not move. Its cost's gradient is the Lagrangian's."""
    if multipliers is None and ties is None:
        return engine.rollout(controls)
    trajectory = engine.rollout(_pinned(engine.instance, controls))
    terms = _constraint_terms(engine.instance, trajectory.controls, trajectory.states, multipliers)
    if ties is not None:
        terms = terms + ties.terms(engine.instance, trajectory.states)
    return replace(trajectory, controls=controls, cost=trajectory.cost + terms)


def _stiffness(trajectory: Trajectory, barrier: InteriorPoint) -> Tensor:
    pulls = barrier.multipliers
    stiffest = pulls.amax(1, keepdim=True) / LEAST_SLACK if pulls.numel() else pulls
    return barrier.factors(barrier.values(trajectory))[1].minimum(stiffest)


def _rounding(
    engine: Engine,
    trajectory: Trajectory,
    model: LQModel,
    stiffness: Tensor | None,
    ties: Ties | None,
) -> Tensor:
    """That of H's eigenvalues: the precision times the mean stiffness of the limits and the ties,
    which is what an irregular step of norm one meets."""
    mean, limits = torch.zeros_like(trajectory.cost), engine.instance.limits
    if stiffness is None and ties is None:
        return mean
    step = irregular(model.gradient) / model.metric[:, None].sqrt()
    step = step * (2 / step[0].numel()) ** 0.5
    response = _response(model, trajectory, step)
    if limits is not None and stiffness is not None:
        change = jvp(limits.values, (trajectory.controls, trajectory.states), (step, response))[1]
        mean = mean + dot(stiffness, change.square())
    if ties is not None:
        mean = mean + ties.curvature(engine.instance, trajectory, _at_end(response))
    return torch.finfo(mean.dtype).eps * mean


def _balanced(
    engine: Engine, trajectory: Trajectory, barrier: InteriorPoint, ties: Ties | None
) -> tuple[Tensor, Ties | None]:
    """Multipliers that cancel the cost's gradient: the barrier's have the rounding of its slacks.

    They are the estimates λ + (λ/s) δc after one step. That is a quasi-Newton step, because
    wrong multipliers can make the exact model indefinite.
    """
    pulls, stiffness = barrier.multipliers, _stiffness(trajectory, barrier)
    limits, point = barrier.limits, (trajectory.controls, trajectory.states)
    extra = limits.expand(*point, pulls, pulls, stiffness)
    step, response, ties = _balancing_step(engine, trajectory, extra, ties)
    return (pulls + stiffness * jvp(limits.values, point, (step, response))[1]).clamp(min=0), ties


def _balancing_step(
    engine: Engine, trajectory: Trajectory, extra: Expansion, ties: Ties | None
) -> tuple[Tensor, Tensor, Ties | None]:
    """The step, which is zero if its model has no minimum, its response, and the ties after it."""
    model = linearised(engine, trajectory, _with_ties(engine, extra, ties))
    factors = model.quasi_newton(torch.full_like(trajectory.cost, BALANCING))
    step = factors.solve(model.gradient).where(factors.definite[:, None, None], 0)
    response = _response(model, trajectory, step)
    return step, response, ties and ties.after(engine.instance, trajectory, _at_end(response))


def _at_end(response: Tensor) -> Tensor:
    return as_real(response[:, -1]).flatten(1)


def _with_ties(engine: Engine, extra: Expansion, ties: Ties | None) -> Expansion:
    return extra if ties is None else replace(extra, aggregate=ties.aggregate(engine.instance))


def _response(model: LQModel, origin: Trajectory, step: Tensor) -> Tensor:
    """How the states change with `step`, to first order."""
    return states_as_native(model.in_laboratory(model.response(step)), origin.states)


def _pinned(instance: BoundProblem, controls: Tensor) -> Tensor:
    return controls if instance.limits is None else instance.limits.pin(controls)


def _constraint_terms(
    instance: BoundProblem,
    controls: Tensor,
    states: Tensor,
    multipliers: Tensor | None,
    stiffness: Tensor | None = None,
) -> Tensor | float:
    """What the limits add to the Lagrangian: zero, but not its derivatives."""
    if instance.limits is None or multipliers is None:
        return 0.0
    change = change_of(instance.limits.values(controls, states))
    return dot(multipliers if stiffness is None else multipliers + stiffness * change / 2, change)
