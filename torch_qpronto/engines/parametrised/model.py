"""The quadratic model of the cost in a parametrised pulse's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torch_qpronto.engines.corrections import Corrections, ErrorModel
from torch_qpronto.engines.interface import ClosedLoop, Engine, Feedback, Quadratic
from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.engines.parametrised.factors import BandedQuadratic, IterativeQuadratic
from torch_qpronto.engines.parametrised.hessian import (
    ReducedHessian,
    map_curvature,
    running_gradient,
)
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.cholesky import DenseQuadratic
from torch_qpronto.linalg.lq.dynamics import Factorisation
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.expansion import NOTHING, Expansion
from torch_qpronto.model.pulses.parametrisation import ChainPoint
from torch_qpronto.model.pulses.plant import Wiring
from torch_qpronto.model.pulses.sources import Pointwise

LEAST_BANDED = 64  # raw samples, from which a quasi-Newton step is quicker by a Riccati sweep
NO_TRACKING = (
    "needs feedback on each sample by itself, which a problem with a basis, a line or Free "
    "constants does not allow"
)


@dataclass(frozen=True)
class ParametrisedTrajectory(Trajectory):
    """Its states are on the fine nodes, so that the last are those after any padding."""

    point: ChainPoint
    inner: Any  # the plant's trajectory


@dataclass(frozen=True)
class ReducedModel:
    inner: Any  # the plant's model, which is `Reducible`
    chain: Chain
    running: Expansion  # in the generator's samples, and the states on the fine nodes
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor

    @classmethod
    def about(
        cls,
        plant: Engine,
        chain: Chain,
        trajectory: ParametrisedTrajectory,
        running: Expansion,
        errors: Array | None,
    ) -> ReducedModel:
        jacobian, instance = chain.jacobian, plant.instance
        extra = _on_plant(
            running, chain.wiring.narrow, trajectory.states.shape[1], instance.grid.smooth
        )
        inner = plant.linearise(trajectory.inner, extra, errors)
        gradient = chain.lower(inner.gradient.unsqueeze(1))
        if running.control_gradient is not None or running.border is not None:
            gradient = gradient + jacobian.vjp(running_gradient(jacobian, running))
        # A variable stands for 1 / count of the pulse, where an input of the plant does for 1 / N.
        share = inner.gradient.shape[1] / max(jacobian.parametrisation.source.count, 1)
        metric = share * inner.metric[:, :1] * instance.unit[:, :1].square()
        return cls(inner, chain, running, gradient.mT, metric, inner.cost_scale)

    def response(self, step: Tensor) -> Tensor:
        return self.inner.response(self.chain.lift(step))

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.inner.in_laboratory(response)

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        running, parametrisation = self.running.convex, self.chain.jacobian.parametrisation
        if running.weighs_states:
            hessian = ReducedHessian(self.chain, running, self.metric, path=self.inner.convex())
            return self._quadratic(hessian, True).factorise(damping)
        coupled = running.border is not None and running.border.rows[0] is not None
        raw = isinstance(parametrisation.source, Pointwise) and parametrisation.size >= LEAST_BANDED
        if raw and not coupled:
            return BandedQuadratic.of(self._convex(damping), self.inner.algebra).factorise(damping)
        return self._quadratic(self._convex(damping), True).factorise(damping)

    def newton(self, feedback: Feedback) -> Quadratic:
        costates, in_plant = self.inner.costates, self.inner.gradient
        if isinstance(feedback, Corrections) and isinstance(errors := feedback.errors, _ErrorModel):
            response = errors.predicted(feedback.quasi_newton.solve(self.gradient))
            shift, pulled = errors.plant.answer(response, None)
            costates, in_plant = costates + shift, in_plant + pulled
        path = self.inner.newton(ClosedLoop(None, costates)).coarse
        curvature = map_curvature(self.chain, self.running, in_plant)
        parts = self.chain, self.running, self.metric
        return self._quadratic(ReducedHessian(*parts, path=path, curvature=curvature), False)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        factors, plant = self.quasi_newton(damping), self.inner.error_model()
        return (
            Feedback(factors)
            if plant is None
            else Corrections(factors, _ErrorModel(plant, self.chain))
        )

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        raise ValueError(f"This regulator {NO_TRACKING}.")

    def _quadratic(self, hessian: ReducedHessian, convex: bool) -> Quadratic:
        if self.chain.is_dense:
            return DenseQuadratic(hessian.dense(), self.metric)
        near = self._convex(None) if hessian.reach is None else hessian
        return IterativeQuadratic(
            hessian, BandedQuadratic.of(near, self.inner.algebra), self.gradient, convex
        )

    def _convex(self, damping: Tensor | None) -> ReducedHessian:
        """Without any weight on the states along the way."""
        final = self.inner.reach(self.chain, damping)
        return ReducedHessian(self.chain, self.running.convex, self.metric, *final)


@dataclass(frozen=True)
class _ErrorModel:
    """The plant's, with the variables for its inputs."""

    plant: ErrorModel
    chain: Chain

    def predicted(self, step: Tensor) -> Tensor:
        return self.plant.predicted(self.chain.lift(step))

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        return self.plant.observed(before, after)

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        pull = None if pull is None else on_fine_nodes(pull, self.chain.wiring, errors.shape[1])
        costates, gradient = self.plant.answer(errors, pull)
        return costates, self.chain.lower(gradient.unsqueeze(1)).mT


def _on_plant(running: Expansion, wiring: Wiring, nodes: int, smooth: bool) -> Expansion:
    """The terms that involve the states, on the plant's grid and in its inputs."""
    if running.state_gradient is None and running.aggregate is None and running.border is None:
        return NOTHING
    convex = running.convexified
    return Expansion(
        state_gradient=running.state_gradient,
        state=running.state,
        cross=_cross_on_plant(running, wiring, nodes, smooth),
        convexified=None if convex is None else _on_plant(convex, wiring, nodes, smooth),
        aggregate=running.aggregate,
        state_terms=running.state_terms,
    )


def with_fine_nodes(running: Expansion, wiring: Wiring, nodes: int) -> Expansion:
    """With its terms in the states alone on all of the plant's `nodes`."""
    if running.state_gradient is None and not running.weighs_states:
        return running
    moved, convex = partial(on_fine_nodes, wiring=wiring, nodes=nodes), running.convexified
    return replace(
        running,
        state_gradient=None if running.state_gradient is None else moved(running.state_gradient),
        state=None if running.state is None else moved(running.state),
        state_terms=tuple(term.moved(moved) for term in running.state_terms),
        convexified=None if convex is None else with_fine_nodes(convex, wiring, nodes),
    )


def on_fine_nodes(tensor: Tensor, wiring: Wiring, nodes: int) -> Tensor:
    if tensor.shape[1] == nodes:
        return tensor
    fine = tensor.new_zeros(len(tensor), nodes, *tensor.shape[2:])
    fine[:, wiring.hold.nodes] = tensor
    return fine


def _cross_on_plant(running: Expansion, wiring: Wiring, nodes: int, smooth: bool) -> Tensor | None:
    """A node's term goes to the piece that starts or ends there."""
    own, rows = running.cross, None if running.border is None else running.border.rows[1]
    rows = None if rows is None else as_real(rows).flatten(3)[:, wiring.seen].transpose(1, 2)
    if (like := rows if own is None else own) is None:
        return None
    values, sides = (nodes, 1) if smooth else (nodes - 1, 2)
    cross = like.new_zeros(len(like), values, sides, wiring.width, like.shape[-1])
    if own is not None:
        hold, count = wiring.hold, wiring.inputs
        inputs = slice(-count, None) if wiring.copies_played else slice(count)
        for side in range(sides):
            first = hold.before + side * (hold.stride - 1)
            cross[:, first : values - hold.after : hold.stride, side, inputs] = own[:, :, side]
    if rows is not None:
        inputs = slice(wiring.first_offset, wiring.first_offset + len(wiring.seen))
        cross[:, :, 0, inputs] = rows[:, :values]
        if not smooth:
            cross[:, -1, 1, inputs] = rows[:, -1]
    return cross
