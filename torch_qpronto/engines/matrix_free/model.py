"""The linear-quadratic model about a trajectory, in the laboratory frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.corrections import Corrections
from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.matrix_free.damped import DampedHessian, Parts
from torch_qpronto.engines.matrix_free.flow import SparseFlow, joined
from torch_qpronto.engines.matrix_free.gradients import tracked_nodes
from torch_qpronto.engines.matrix_free.hessian import DynamicsCurvature, SweptHessian
from torch_qpronto.engines.matrix_free.interface import Sweep
from torch_qpronto.engines.matrix_free.no_jump import NoJump
from torch_qpronto.engines.metric import damping_metric
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import PerMember, each_member, map_tensors
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.dynamics import Dynamics, Factorisation, Hessian, on_all_nodes
from torch_qpronto.linalg.lq.problem import TorchAlgebra
from torch_qpronto.linalg.real import as_real, identity
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion, TerminalExpansion

NO_TRACKING = "The paper's regulators weigh every pair of levels, which needs the dense engine."


@dataclass(frozen=True)
class MatrixFreeModel:
    instance: BoundProblem
    pieces: Pieces
    flow: SparseFlow
    trajectory: Trajectory
    running: Expansion
    terminal: TerminalExpansion
    jacobian: Tensor  # ∂c/∂u: (members, N, pieces, systems or 1, m, C)
    inputs: Tensor  # B: (members, N, m, systems, rows, w)
    costates: Tensor  # λ (members, N + 1, D), of the open loop
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor
    algebra = TorchAlgebra

    @classmethod
    def about(
        cls,
        instance: BoundProblem,
        pieces: Pieces,
        flow: SparseFlow,
        trajectory: Trajectory,
        extra: Expansion,
    ) -> MatrixFreeModel:
        controls, states = trajectory.controls, trajectory.states
        running = instance.expand_running(controls, states, extra)
        terminal = instance.terminal.expand(states[:, -1], extra.aggregate)
        jacobian = _amplitude_jacobian(instance, pieces, controls)
        inputs = instance.unpinned(flow.push(as_real(states)[:, :-1], jacobian))
        sources = on_all_nodes(terminal.gradient[:, None], running.state_gradient)
        costates, gradient = _pulled_back(flow, inputs, sources)
        if running.control_gradient is not None:
            gradient = gradient + instance.unpinned(running.control_gradient)
        scales = damping_metric(instance, Dynamics(inputs.flatten(3)), terminal.metric)
        parts = running, terminal, jacobian, inputs, costates, gradient
        return cls(instance, pieces, flow, trajectory, *parts, *scales)

    def response(self, step: Tensor) -> Tensor:
        if not (step.requires_grad and torch.is_grad_enabled()):
            return _response(self.flow, self.inputs, step)
        pushes = pad((step[..., None, None, None] * self.inputs).sum(2), (0, 0) * 3 + (1, 0))
        return tracked_nodes(map_tensors(Tensor.detach, self.flow), pushes).flatten(2)

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        return self.convex().factorise(damping)

    def convex(self) -> Quadratics:
        return self._quadratics(self._convex, None)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        return Corrections(self.quasi_newton(damping), self.error_model())

    def error_model(self) -> _ErrorModel:
        return _ErrorModel(self._convex)

    def reach(self, chain: Any, damping: Tensor | None) -> tuple[Tensor, Curvature]:
        effects = self.convex().effects(chain.steps.movedim(3, 1), damping)
        return effects.mT, self.terminal.convex

    def in_laboratory(self, response: Tensor) -> Tensor:
        return response

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        raise ValueError(NO_TRACKING)

    def newton(self, feedback: Feedback) -> Quadratics:
        states, generator = as_real(self.trajectory.states), self.instance.generator
        if generator.function is None:
            count = self.jacobian.shape[-1]
            second = self.jacobian.new_zeros(1, 1, 1, 1, count, count, count)
        else:
            second = self.pieces.read(generator.hessian, self.trajectory.controls)
            second = second.unflatten(1, (-1, self.pieces.count))
        costates = feedback.costates(self).view(states.shape)
        dynamics = DynamicsCurvature(states, costates, self.jacobian, second, self._free)
        return self._quadratics(self._hessian(self.running, self.terminal.exact), dynamics)

    @property
    def _free(self) -> Tensor:
        return self.instance.unpinned(torch.ones_like(self.gradient))

    @cached_property
    def _kets(self) -> list[NoJump]:
        """Each is propagated only if its member's Hessians ask for it."""
        whole = NoJump(self.flow, self.trajectory.states, self.jacobian, self._free)
        return list(each_member(whole, len(self.gradient)))

    @cached_property
    def _convex(self) -> SweptHessian:
        hessian = self._hessian(self.running.convex, self.terminal.convex)
        if self.running.state_gradient is not None:
            return hessian
        own = self.running.control_gradient
        through_states = self.gradient - (0 if own is None else self.instance.unpinned(own))
        return replace(hessian, final=(self.terminal.gradient, through_states))

    def _hessian(self, running: Expansion, terminal: Curvature) -> SweptHessian:
        """Of the costs alone."""
        count, control = self.gradient.shape[-1], running.control
        control = self.gradient.new_zeros(1, 1, count, count) if control is None else control
        banded = Hessian(control, terminal, link=running.link)
        if (limits := self.instance.limits) is not None:
            banded = limits.decouple(banded, self.metric)
            if running.cross is not None:
                sides = limits.unpinned(running.cross.transpose(2, 3)).transpose(2, 3)
                running = replace(running, cross=sides)
        parts = banded.control, banded.link, terminal, replace(running, convexified=None)
        return SweptHessian(self.flow, self.inputs, *parts)

    def _quadratics(self, costs: SweptHessian, dynamics: DynamicsCurvature | None) -> Quadratics:
        scales = self.metric, self.cost_scale
        whole = Parts(costs, dynamics, self._convex.control, self.gradient, *scales)
        members = list(map(DampedHessian, each_member(whole, len(self.gradient)), self._kets))
        return Quadratics(torch.arange(len(members), device=self.gradient.device), members)


@dataclass(frozen=True)
class Quadratics(PerMember[DampedHessian]):
    @property
    def coarse(self) -> Quadratics:
        return self

    def factorise(self, damping: Tensor) -> Factorisations:
        pairs = zip(self.chosen(), damping.expand(len(self.indices)).tolist(), strict=True)
        factors = [hessian.factorise(own) for hessian, own in pairs]
        return Factorisations(torch.arange(len(factors), device=damping.device), factors)

    def product(self, steps: Tensor) -> Tensor:
        """With the undamped Hessian, for (members, cases, N, m)."""
        pairs = zip(self.chosen(), steps.expand(len(self.indices), -1, -1, -1), strict=True)
        return joined([hessian.product(own)[None] for hessian, own in pairs])

    def reduced(self, steps: Tensor) -> Tensor:
        """VᵀHV, for V (members or 1, N, m, P)."""
        return self.product(steps.movedim(3, 1)).flatten(2) @ steps.flatten(1, 2)

    def effects(self, steps: Tensor, damping: Tensor | None) -> Tensor:
        """The change (members, cases, D) of the final state, as precisely as `damping` needs."""
        count = len(self.indices)
        dampings = [1.0] * count if damping is None else damping.expand(count).tolist()
        each = zip(self.chosen(), steps.expand(count, -1, -1, -1), dampings, strict=True)
        return joined([hessian.effects(own, least)[None] for hessian, own, least in each])


@dataclass(frozen=True)
class Factorisations(PerMember[Factorisation]):
    @property
    def definite(self) -> Tensor:
        return joined([factors.definite for factors in self.chosen()])

    def solve(self, gradient: Tensor) -> Tensor:
        pairs = zip(self.chosen(), gradient.split(1), strict=True)
        return joined([factors.solve(own) for factors, own in pairs])


@dataclass(frozen=True)
class _ErrorModel:
    """That of `engines.corrections`, with sweeps for its products."""

    convex: SweptHessian

    def predicted(self, step: Tensor) -> Tensor:
        return _response(self.convex.flow, self.convex.inputs, step)

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        return as_real(after - before).flatten(2)

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        """The costates and the gradient of ½‖errors‖² in the convex model's weights."""
        convex = self.convex
        if convex.running.weighs_states:
            along = convex.running.state_product(errors[:, :, None])[:, :, 0]
            pull = along if pull is None else along + pull
        sources = on_all_nodes(convex.terminal.apply(errors[:, -1:]), pull)
        return _pulled_back(convex.flow, convex.inputs, sources)


def _amplitude_jacobian(instance: BoundProblem, pieces: Pieces, controls: Tensor) -> Tensor:
    if instance.generator.function is None:
        return identity(controls.shape[-1], controls)[None, None, None, None]
    return pieces.slopes(instance.generator, controls).unflatten(1, (-1, pieces.count))


def _response(flow: SparseFlow, inputs: Tensor, step: Tensor) -> Tensor:
    nodes = [
        one.propagators.sweep(Sweep(steps=own, pushes=pushes[0], keeps_nodes=True)).nodes
        for one, (pushes, own) in flow.beside((inputs, step))
    ]
    return joined(nodes).flatten(2)


def _pulled_back(flow: SparseFlow, inputs: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
    """χ_j = χ_{j+1} U_jᵀ + q_j, and γ_j = χ_{j+1} B_jᵀ."""
    sources = sources.unflatten(2, inputs.shape[3:])
    swept = [one.carry(own, True, b[0]) for one, (own, b) in flow.beside((sources, inputs))]
    costates = joined([each.nodes for each in swept]).flatten(2)
    return costates, joined([each.readouts.sum((3, 4)) for each in swept])
