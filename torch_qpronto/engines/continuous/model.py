"""The linear-quadratic model of a continuous problem about a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.pieces import entries_at_once
from torch_qpronto.engines.continuous.riccati import FASTEST_FEEDBACK, Gains, RiccatiSweep, Solved
from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.metric import damping_metric
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.batch import is_empty, members_where, per_member, put, take
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.frame import inputs_as_reals, states_as_native
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.condense import transport
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra
from torch_qpronto.linalg.real import as_real, identity
from torch_qpronto.linalg.scan import suffix_products
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion, TerminalExpansion

MOST_SIZES = 4  # of a step, in one batch of trials


@dataclass(frozen=True)
class ContinuousQuadratic:
    flow: Flow
    hessian: Hessian  # of densities
    gradient: Tensor
    coarse: LQProblem  # the same problem with an impulse on each node

    def factorise(self, damping: Tensor) -> Solved:
        # An indefinite model's Riccati solution escapes to infinity, and takes many small steps on
        # the way. A Cholesky sweep finds those members at once, and spares the batch their steps.
        hopeful = members_where(self.coarse.factorise(damping).definite)
        problem = self.flow, _damped(self.hessian, self.coarse.metric, damping), self.gradient
        step = torch.full_like(self.gradient, torch.nan)
        if not is_empty(hopeful):
            step = put(step, hopeful, RiccatiSweep(*take(problem, hopeful)).step())
        return Solved(*problem, step)


@dataclass(frozen=True)
class ContinuousFeedback(Feedback):
    riccati: Gains
    tracks = True

    @property
    def sizes_at_once(self) -> int:  # type: ignore[override]
        """Several, while torchdiffeq's calls take longer than their arithmetic."""
        costates = self.riccati.costates
        return max(1, min(MOST_SIZES, entries_at_once(costates) // (4 * costates.numel())))

    def project(
        self,
        engine: Any,
        origin: DenseTrajectory,
        step: Tensor,
        response: Tensor | None,
        errors: Array | None = None,
    ) -> DenseTrajectory:
        return engine.project(origin, step, response, self.riccati.gains)

    def costates(self, model: ContinuousModel) -> Tensor:
        return model.costates + self.riccati.costates


@dataclass(frozen=True)
class ContinuousModel:
    instance: BoundProblem
    trajectory: DenseTrajectory
    running: Expansion
    terminal: TerminalExpansion
    flow: Flow
    costates: Tensor  # λ (members, nodes, D), of the open loop
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor
    algebra = TorchAlgebra

    @classmethod
    def about(
        cls,
        instance: BoundProblem,
        integrator: Integrator,
        trajectory: DenseTrajectory,
        extra: Expansion,
    ) -> ContinuousModel:
        running = instance.expand_running(trajectory.controls, trajectory.states, extra)
        terminal = instance.terminal.expand(trajectory.states[:, -1], extra.aggregate)
        flow, frame = Flow.about(instance, integrator, trajectory), trajectory.frame

        # The final costate is carried back by the propagators, which are exact.
        final = terminal.gradient[:, None]
        sources = pad(final, (0, 0, instance.grid.intervals, 0))
        costates = Dynamics(flow.inputs, flow.transitions).costates(sources)
        if running.state_gradient is not None:
            densities = flow.density(frame.states(running.state_gradient))
            costates = costates + flow.costates(densities)

        weighted = flow.inputs * flow.shares[..., None, None]
        gradient = (weighted @ costates[..., None])[..., 0]
        if running.control_gradient is not None:
            gradient = gradient + running.control_gradient
        scales = damping_metric(instance, Dynamics(weighted), terminal.metric)
        return cls(instance, trajectory, running, terminal, flow, costates, gradient, *scales)

    def response(self, step: Tensor) -> Tensor:
        return self.flow.response(step)

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.trajectory.frame.at(slice(-response.shape[1], None)).inverse().states(response)

    def reach(self, chain: Any, damping: Tensor | None) -> tuple[Tensor, Curvature]:
        inputs, transitions = (
            self.flow.inputs * self.flow.shares[..., None, None],
            self.flow.transitions,
        )
        if transitions is not None:
            inputs = transport(inputs, suffix_products(transitions))
        return chain.lower(inputs.movedim(3, 1)), self.terminal.convex

    def error_model(self) -> None:
        """Its feedback is causal."""

    def quasi_newton(self, damping: Tensor) -> Solved:
        return self._quasi_newton(damping)[0]

    def optimal_feedback(self, damping: Tensor) -> ContinuousFeedback:
        solved, sweep = self._quasi_newton(damping)
        return ContinuousFeedback(solved, sweep.feedback())

    def tracking_feedback(self, tracking: Tracking) -> ContinuousFeedback:
        hessian = tracking.about(self.instance, self.trajectory)
        return ContinuousFeedback(None, track(self.flow, hessian, self.gradient))

    def newton(self, feedback: Feedback) -> ContinuousQuadratic:
        """Add S̃ = χ ∂G† and R̃ = ⟨χ, x ∂²G⟩ for the closed-loop costate χ."""
        generator, grid = self.instance.generator, self.instance.grid
        controls, states = self.trajectory.controls, self.trajectory.states
        frame = self.trajectory.frame
        costates = frame.inverse().native(states_as_native(feedback.costates(self), states))
        costates = costates * per_member(grid.step, costates)

        hessian = self._densities(self.running, self.terminal.exact)
        directions = generator.directions(generator.jacobian(controls, grid.times))
        mixed = (costates.unsqueeze(-3) @ directions.mH).transpose(-2, -3)
        cross = inputs_as_reals(frame.native(mixed))
        hessian = replace(hessian, cross=cross if hessian.cross is None else cross + hessian.cross)
        if (hessians := generator.hessian(controls, grid.times)) is not None:
            pairing = as_real(states.mH @ costates)[:, :, :, None, None]
            chain = (as_real(generator.drive(hessians)) * pairing).sum((2, -1, -2))
            hessian = replace(hessian, control=hessian.control + chain)
        return ContinuousQuadratic(self.flow, hessian, self.gradient, self._with_impulses(hessian))

    def convex(self) -> LQProblem:
        """The quasi-Newton model with an impulse on each node, for an engine that reduces it."""
        hessian = self._densities(self.running.convex, self.terminal.convex)
        cross = torch.zeros_like(self.flow.inputs) if hessian.cross is None else hessian.cross
        return self._with_impulses(replace(hessian, cross=cross))

    def _quasi_newton(self, damping: Tensor) -> tuple[Solved, RiccatiSweep]:
        hessian = self._densities(self.running.convex, self.terminal.convex)
        problem = self.flow, _damped(hessian, self.metric, damping), self.gradient
        sweep = RiccatiSweep(*problem)
        return Solved(*problem, sweep.step()), sweep

    def _densities(self, running: Expansion, terminal: Curvature) -> Hessian:
        frame, density, count = self.trajectory.frame, self.flow.density, self.gradient.shape[-1]
        control = self.gradient.new_zeros(1, 1, count, count)
        return Hessian(
            control=density(control if running.control is None else running.control),
            terminal=terminal,
            state=None if running.state is None else density(frame.blocks(running.state)),
            cross=None if running.cross is None else density(frame.states(running.cross[:, :, 0])),
        )

    def _with_impulses(self, hessian: Hessian) -> LQProblem:
        """The discrete problem whose input acts at each node. Costs see the middle of each jump."""
        assert hessian.cross is not None
        shares = self.flow.shares[..., None, None]
        inputs, cross = self.flow.inputs * shares, hessian.cross * shares
        coupling = cross @ inputs.mT
        control = hessian.control * shares + (coupling + coupling.mT) / 2
        state = hessian.state
        if state is not None:
            half = state * shares[..., None] / 2
            state = pad(half, (0,) * 6 + (0, 1)) + pad(half, (0,) * 6 + (1, 0))
        transitions = self.flow.transitions
        if transitions is not None:
            last = identity(transitions.shape[-1], transitions).expand_as(transitions[:, :1])
            transitions = torch.cat([transitions, last], 1)
            inputs = transport(inputs, transitions)
        discrete = Hessian(control, hessian.terminal, state, cross)
        return LQProblem(TorchAlgebra(inputs, transitions), discrete, self.metric)


def track(flow: Flow, weighted: Hessian, gradient: Tensor) -> Gains:
    """The gains of a regulator whose cost carries quadrature weights."""
    assert weighted.state is not None
    control, state = flow.density(weighted.control), flow.density(weighted.state)
    # Feedback acts at the rate √(B Q Bᵀ / R), and is eased to what the nodes can follow.
    reach = (flow.inputs.square().sum(-1) / control.diagonal(dim1=-2, dim2=-1)).sum(-1)
    squared_rates = (reach * state.flatten(2).amax(2)).amax(1)
    state = state * per_member((FASTEST_FEEDBACK**2 / squared_rates).clamp(max=1), state)
    return RiccatiSweep(flow, Hessian(control, weighted.terminal, state), gradient).feedback()


def _damped(hessian: Hessian, metric: Tensor, damping: Tensor) -> Hessian:
    shift = damping[:, None] * metric
    return replace(hessian, control=hessian.control + torch.diag_embed(shift)[:, None])
