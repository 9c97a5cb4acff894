"""A sampled pulse whose states are weighed and limited on r nodes in each sample.

Another engine runs on the N·r pieces between those nodes, and each input is held over r of them.
Its LQ problems are tied into N stages, so the work stays linear in the number of nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_qpronto.engines.corrections import Corrections, ErrorModel
from torch_qpronto.engines.interface import ClosedLoop, Engine, ExactEngine, Feedback
from torch_qpronto.engines.sampled.feedback import BlockFeedback, regulator_weights, tracking_length
from torch_qpronto.engines.sampled.model import SampledModel, quasi_newton_factors
from torch_qpronto.engines.sampled.stepper import Errors
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import OftenShared
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.dynamics import Factorisation, Hessian
from torch_qpronto.linalg.lq.problem import LQProblem
from torch_qpronto.linalg.lq.ties import tie
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion


@dataclass(frozen=True)
class HeldTrajectory(Trajectory):
    """Its states are on all N·r + 1 nodes."""

    inner: Any


@dataclass(frozen=True)
class HeldEngine(ExactEngine, OftenShared):
    instance: BoundProblem
    inner: Any  # on the pieces, without running costs or limits
    substeps: int  # of one piece
    engine_of: Callable[[BoundProblem, int], Engine]  # for a problem and its substeps

    @classmethod
    def of(
        cls, instance: BoundProblem, substeps: int, engine_of: Callable[[BoundProblem, int], Engine]
    ) -> HeldEngine:
        pieces = replace(instance, grid=instance.grid.pieces, costs=(), limits=None)
        return cls(instance, engine_of(pieces, substeps), substeps, engine_of)

    @cached_property
    def by_samples(self) -> Any:
        """The engine of the same motion from sample to sample, for feedback."""
        grid = self.instance.grid
        instance = replace(self.instance, grid=replace(grid, nodes=1), costs=())
        return self.engine_of(instance, self.substeps * grid.nodes)

    @property
    def roughness(self) -> float | Array:
        return self.inner.roughness

    def rollout(self, controls: Tensor, errors: Errors = None) -> HeldTrajectory:
        inner = self.inner.rollout(self.instance.grid.held(controls), errors)
        cost = inner.cost
        for term in self.instance.costs:
            cost = cost + term.value(controls, inner.states)
        return HeldTrajectory(controls, inner.states, cost, inner.infidelity, inner)

    def linearise(
        self, trajectory: HeldTrajectory, extra: Expansion, errors: Errors = None
    ) -> HeldModel:
        instance = self.instance
        running = instance.expand_running(trajectory.controls, trajectory.states, extra)
        inner = self.inner.linearise(trajectory.inner, _on_states(running), errors)
        gradient = instance.grid.gathered(inner.gradient)
        if running.control_gradient is not None:
            gradient = gradient + running.control_gradient
        metric = instance.grid.nodes * inner.metric
        return HeldModel(instance, inner, running, instance.unpinned(gradient), metric)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        return self.by_samples.follow(states, controls, tracking)


@dataclass(frozen=True)
class HeldModel:
    instance: BoundProblem
    inner: SampledModel
    running: Expansion
    gradient: Tensor
    metric: Tensor

    @property
    def cost_scale(self) -> Tensor:
        return self.inner.cost_scale

    @property
    def costates(self) -> Tensor:
        return self.inner.costates

    def response(self, step: Tensor) -> Tensor:
        return self.inner.response(self.instance.grid.held(step))

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.inner.in_laboratory(response)

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        return quasi_newton_factors(self._convex, self.inner.final, damping)

    def newton(self, feedback: Feedback) -> LQProblem:
        return self._tied(
            self.inner.newton(ClosedLoop(None, feedback.costates(self))), self.running
        )

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        errors = _HeldErrors(self.instance, self.inner.error_model())
        return Corrections(self.quasi_newton(damping), errors)

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        nodes, dynamics = self.instance.grid.nodes, self._convex.dynamics
        frame = self.inner.trajectory.frame
        frame = replace(frame, rows=frame.rows[:, ::nodes].contiguous())
        weights = regulator_weights(
            tracking, self.instance, frame.states, self.running, self.metric
        )
        length = tracking_length(dynamics)
        return _HeldFeedback(None, BlockFeedback.of(dynamics, frame, weights, length), nodes)

    @cached_property
    def _convex(self) -> LQProblem:
        return self._tied(self.inner.convex(), self.running.convex)

    def _tied(self, problem: LQProblem, running: Expansion) -> LQProblem:
        """With the terms of `running` in the inputs alone, which the pieces know nothing of."""
        dynamics, hessian = tie(problem.dynamics, problem.hessian, self.instance.grid.nodes)
        control = hessian.control if running.control is None else hessian.control + running.control
        hessian = Hessian(control, hessian.terminal, hessian.state, hessian.cross, running.link)
        if (limits := self.instance.limits) is not None:
            dynamics = replace(dynamics, inputs=limits.unpinned(dynamics.inputs))
            hessian = limits.decouple(hessian, self.metric)
        return LQProblem(dynamics, hessian, self.metric)


@dataclass(frozen=True)
class _HeldErrors:
    instance: BoundProblem
    inner: ErrorModel

    def predicted(self, step: Tensor) -> Tensor:
        return self.inner.predicted(self.instance.grid.held(step))

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        return self.inner.observed(before, after)

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        costates, gradient = self.inner.answer(errors, pull)
        return costates, self.instance.unpinned(self.instance.grid.gathered(gradient))


@dataclass(frozen=True)
class _HeldFeedback(Feedback):
    """The paper's regulator, which reads the state at the edges of samples alone."""

    by_samples: BlockFeedback
    nodes: int
    tracks = True

    def project(
        self, engine: Any, origin: Any, step: Tensor, response: Tensor | None, errors: Errors = None
    ) -> Trajectory:
        assert response is not None
        change = states_as_native(origin.inner.frame.outward(response), origin.states)
        curve = (origin.states + change)[:, :: self.nodes]
        planned = origin.controls + step
        return engine.rollout(self.by_samples.closed_loop(engine.by_samples, planned, curve))

    def costates(self, model: Any) -> Tensor:
        return self.by_samples.costates_on(model.inner, model.gradient)


def _on_states(running: Expansion) -> Expansion:
    convex = None if running.convexified is None else _on_states(running.convexified)
    return replace(running, control_gradient=None, control=None, link=None, convexified=convex)
