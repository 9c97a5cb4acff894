"""The linear-quadratic model of a sampled problem about a trajectory, in a moving frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_qpronto.engines.corrections import Corrections
from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.metric import damping_metric
from torch_qpronto.engines.sampled.feedback import BlockFeedback, regulator_weights, tracking_length
from torch_qpronto.engines.sampled.frame import MovingFrame
from torch_qpronto.engines.sampled.stepper import Errors, Weights
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.blocks import Curvature, apply_blocks
from torch_qpronto.linalg.borders import plus
from torch_qpronto.linalg.lq.condense import transport
from torch_qpronto.linalg.lq.dynamics import Factorisation, Hessian, on_all_nodes
from torch_qpronto.linalg.lq.gramian import FinalCost
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.expansion import Expansion, TerminalExpansion

SMALL_STATE = 80  # a Gramian of this size is quicker than one matrix, however few the inputs

Engine = Any  # the `SampledEngine`, which makes these models


@dataclass(frozen=True)
class FramedTrajectory(Trajectory):
    weights: Tensor  # of the terms in each piece
    frame: MovingFrame


@dataclass(frozen=True)
class SampledModel:
    engine: Engine
    trajectory: FramedTrajectory
    weights: Weights
    errors: Errors
    running: Expansion  # this and the next are the laboratory's
    terminal: TerminalExpansion
    dynamics: TorchAlgebra
    final: Tensor  # the terminal cost's gradient (members, 1, D)
    costates: Tensor  # λ (members, N + 1 or 1, ·) of the open loop, in the unreduced frame
    through_states: Tensor  # the part of the gradient that they give
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor

    @classmethod
    def about(
        cls,
        engine: Engine,
        trajectory: FramedTrajectory,
        weights: Weights,
        extra: Expansion,
        errors: Errors,
    ) -> SampledModel:
        instance, states, frame = engine.instance, trajectory.states, trajectory.frame
        running = instance.expand_running(trajectory.controls, states, extra)
        terminal = instance.terminal.expand(states[:, -1], extra.aggregate)
        dynamics = linear_dynamics(engine, weights, frame, errors)

        costates = _costates(
            dynamics, frame, terminal.gradient.unsqueeze(1), running.state_gradient
        )
        gradient = through_states = dynamics.gradient(tangent := frame.reduced(costates))
        if running.state_gradient is None:
            final = tangent[:, -1:]
        else:
            final = frame.inward(terminal.gradient[:, None, None])[:, 0]
        if running.control_gradient is not None:
            gradient = gradient + engine.instance.unpinned(running.control_gradient)
        scales = damping_metric(instance, dynamics, terminal.metric)
        parts = running, terminal, dynamics, final, costates, through_states, gradient
        return cls(engine, trajectory, weights, errors, *parts, *scales)

    def response(self, step: Tensor) -> Tensor:
        return self.dynamics.response(step)

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.trajectory.frame.outward(response)

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        plain = self.running.state_gradient is None
        known = self.through_states if plain else None, self.running.convex.control is not None
        return quasi_newton_factors(self.convex(), self.final, damping, *known)

    def convex(self) -> LQProblem:
        return LQProblem(self.dynamics, self._convex, self.metric)

    def reach(self, chain: Any, damping: Tensor | None) -> tuple[Tensor, Curvature]:
        return chain.lower(self.effects.movedim(3, 1)), self._convex.terminal

    @property
    def algebra(self) -> type[TorchAlgebra]:
        return type(self.dynamics)

    def error_model(self) -> _ErrorModel:
        weights = self.terminal.convex, self.running.convex.state
        return _ErrorModel(self.dynamics, self.trajectory.frame, *weights)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        return Corrections(self.quasi_newton(damping), self.error_model())

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        instance, states = self.engine.instance, self.trajectory.states
        hessian = regulator_weights(tracking, instance, states, self.running, self.metric)
        length = tracking_length(self.dynamics)
        return BlockFeedback.of(self.dynamics, self.trajectory.frame, hessian, length)

    def newton(self, feedback: Feedback) -> LQProblem:
        """Add S̃_j = χ_{j+1} ∂U_j† and R̃_j = ⟨χ_{j+1}, x_j ∂²U_j⟩ for the closed-loop costate χ."""
        frame, costates = self.trajectory.frame, self.in_full(feedback.costates(self))
        stepper = self.engine.stepper
        cross, control = stepper.curvature(self.with_bends(), frame, costates, self.errors)
        state = self._state if self.running.convexified is None else self._framed(self.running)
        hessian = self.hessian_of(self.running, self.terminal.exact, state, control, cross)
        return LQProblem(self.dynamics, hessian, self.metric)

    def with_bends(self) -> Weights:
        if self.weights.slopes is None:
            return self.weights
        engine, controls = self.engine, self.trajectory.controls
        return replace(
            self.weights, bends=engine.pieces.read(engine.instance.generator.hessian, controls)
        )

    def in_full(self, costates: Tensor) -> Tensor:
        """In the laboratory, on every node."""
        return self.trajectory.frame.unreduced.outward(costates.expand(-1, self.dynamics.nodes, -1))

    @cached_property
    def effects(self) -> Tensor:
        """Of each input on the final state."""
        return self.dynamics.effects()

    @cached_property
    def _convex(self) -> Hessian:
        return self.hessian_of(self.running.convex, self.terminal.convex, self._state)

    @cached_property
    def _state(self) -> Tensor | None:
        return self._framed(self.running.convex)

    def _framed(self, running: Expansion) -> Tensor | None:
        frame, nodes = self.trajectory.frame, self.dynamics.nodes
        return None if running.state is None else frame.blocks(running.state, nodes)

    def hessian_of(
        self,
        running: Expansion,
        terminal: Curvature,
        state: Tensor | None,
        control: Tensor | None = None,
        cross: Tensor | None = None,
    ) -> Hessian:
        """The costs' second derivatives in the frame, added to `control` and `cross`."""
        frame, count = self.trajectory.frame, self.gradient.shape[-1]
        if running.control is not None:
            control = running.control if control is None else control + running.control
        elif control is None:
            control = self.gradient.new_zeros(1, 1, count, count)
        if running.cross is not None:
            before, after = (frame.inward(running.cross[:, :, side], side) for side in (0, 1))
            # The trapezoid rule couples u_j with z_{j+1} = z_j A_j + v_j B_j.
            coupling = after @ self.dynamics.inputs.mT
            control = control + coupling + coupling.mT
            if self.dynamics.transitions is not None:
                after = transport(after, self.dynamics.transitions.mT)
            cross = before + after if cross is None else cross + before + after
        hessian = Hessian(control, frame.curvature(terminal), state, cross, running.link)
        limits = self.engine.instance.limits
        return hessian if limits is None else limits.decouple(hessian, self.metric)


@dataclass(frozen=True)
class _ErrorModel:
    """Errors are of second order, and so leave the tangent space. They stay in the laboratory."""

    dynamics: TorchAlgebra
    frame: MovingFrame
    terminal: Curvature  # P
    state: Tensor | None  # Q

    def predicted(self, step: Tensor) -> Tensor:
        respond = self.dynamics.final_response if self.state is None else self.dynamics.response
        return self.frame.outward(respond(step))

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        change = after[:, -1:] - before[:, -1:] if self.state is None else after - before
        return as_real(change).flatten(2)

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.state is not None:
            pull = plus(pull, apply_blocks(self.state, errors.unsqueeze(-2)).squeeze(-2))
        costates = _costates(self.dynamics, self.frame, self.terminal.apply(errors[:, -1:]), pull)
        return costates, self.dynamics.gradient(self.frame.reduced(costates))


def _costates(
    dynamics: TorchAlgebra, frame: MovingFrame, final: Tensor, along: Tensor | None
) -> Tensor:
    """For gradients in the laboratory. Their parts across the tangent space meet no change of
    first order, but Newton's model needs them for those of second order."""
    sources = on_all_nodes(final, along).unsqueeze(2)
    return dynamics.costates(frame.unreduced.inward(sources).squeeze(2))


def quasi_newton_factors(
    problem: LQProblem,
    final: Tensor,
    damping: Tensor,
    in_inputs: Tensor | None = None,
    weighs_inputs: bool = True,
) -> Factorisation:
    """`final` is the terminal cost's gradient, and `in_inputs` its part of γ, if that is known."""
    dynamics, hessian = problem.dynamics, problem.hessian
    if hessian.state is not None or hessian.cross is not None:
        return problem.factorise(damping)
    # Only the final state counts, so all that matters of an input is its effect there.
    dynamics = dynamics if dynamics.transitions is None else type(dynamics)(dynamics.effects())
    _, samples, count, size = dynamics.inputs.shape
    if size >= max(samples * count, SMALL_STATE) or hessian.link is not None:
        return LQProblem(dynamics, hessian, problem.metric).factorise(damping)
    in_inputs = dynamics.gradient(final) if in_inputs is None else in_inputs
    cost = FinalCost(hessian.terminal.dense(), final, in_inputs)
    control = hessian.control if weighs_inputs else None
    return dynamics.gramian(control, damping.unsqueeze(1) * problem.metric, cost)


def linear_dynamics(
    engine: Engine, weights: Weights, frame: MovingFrame, errors: Errors
) -> TorchAlgebra:
    stepper = engine.stepper
    inputs = engine.instance.unpinned(stepper.linearise(weights, frame, errors))
    return stepper.algebra(
        inputs, None if frame.layout.size else stepper.steps(weights.values, errors)
    )
