"""The quadratic model of the cost in a parametrised pulse's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torch_qpronto.engines.interface import Engine, Feedback, Quadratic
from torch_qpronto.engines.parametrised.factors import (
    BandedQuadratic,
    DenseQuadratic,
    IterativeQuadratic,
)
from torch_qpronto.engines.parametrised.hessian import ReducedHessian, running_gradient, symmetric
from torch_qpronto.engines.sampled.model import SampledModel
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.condense import transport
from torch_qpronto.linalg.corrector import Corrector
from torch_qpronto.linalg.frame import Frame
from torch_qpronto.linalg.lq import Dynamics, Factorisation
from torch_qpronto.linalg.real import as_real
from torch_qpronto.linalg.scan import suffix_products
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.pulses.binding import ParametrisedProblem
from torch_qpronto.model.pulses.parametrisation import Jacobian, Point, Signals
from torch_qpronto.model.pulses.plant import Wiring
from torch_qpronto.model.pulses.sources import Pointwise

LARGEST_DENSE = 256  # raw samples and constants. A basis is dense whatever its size
NO_TRACKING = (
    "needs feedback on each sample by itself, which a problem with a basis, a line or Free "
    "constants does not allow"
)


@dataclass(frozen=True)
class ParametrisedTrajectory(Trajectory):
    """Its states are on the fine nodes, so that the last are those after any padding."""

    point: Point
    inner: Any  # the plant's trajectory

    @property
    def frame(self) -> Frame:
        return self.inner.frame


@dataclass(frozen=True)
class ReducedModel:
    inner: Any  # the plant's model: a `SampledModel` or a `ContinuousModel`
    jacobian: Jacobian
    wiring: Wiring
    running: Expansion  # on the generator's grid
    pulls: Signals  # the gradient in the parametrisation's signals
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor

    @classmethod
    def about(
        cls,
        problem: ParametrisedProblem,
        plant: Engine,
        trajectory: ParametrisedTrajectory,
        running: Expansion,
    ) -> ReducedModel:
        wiring, grid = problem.wiring, problem.plant.grid
        extra = _on_plant(running, wiring, trajectory.states.shape[1], grid.smooth)
        inner = plant.linearise(trajectory.inner, extra)
        jacobian = problem.parametrisation.jacobian(trajectory.point)
        pulls = wiring.lower(jacobian, inner.gradient[:, None]) + running_gradient(
            jacobian, running
        )
        # A variable stands for 1 / count of the pulse, where an input of the plant does for 1 / N.
        share = inner.gradient.shape[1] / max(problem.parametrisation.source.count, 1)
        metric = share * inner.metric[:, :1] * plant.instance.unit[:, :1].square()
        gradient = jacobian.vjp(pulls).mT
        return cls(inner, jacobian, wiring, running, pulls, gradient, metric, inner.cost_scale)

    def response(self, step: Tensor) -> Tensor:
        return self.inner.response(self.wiring.lift(self.jacobian.jvp(step.mT))[:, 0])

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        running, convex = self.running.convex, self._convex()
        if running.weighs_states:
            path = symmetric(self.inner.convex().condensed)
            return self._quadratic(replace(convex, reach=None, path=path), True).factorise(damping)
        return self._factorised(convex, damping)

    def newton(self, feedback: Feedback) -> Quadratic:
        costates, pulls = self.inner.costates, self.pulls
        if isinstance(feedback.quasi_newton, Corrector):
            shift = feedback.quasi_newton.costate_shift(self.gradient)
            pulled = self.inner.dynamics.gradient(shift)[:, None]
            costates, pulls = costates + shift, pulls + self.wiring.lower(self.jacobian, pulled)
        path = symmetric(self.inner.newton(ClosedLoop(None, costates)).coarse.condensed)
        parts = self.jacobian, self.wiring, self.running, self.metric
        curvature = self.jacobian.curvature(pulls)
        return self._quadratic(ReducedHessian(*parts, path=path, curvature=curvature), False)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        factors, inner = self.quasi_newton(damping), self.inner
        if not isinstance(inner, SampledModel):
            return Feedback(factors)
        state = inner.running.convex.state
        state = None if state is None else inner.trajectory.frame.blocks(state)
        plant = inner.dynamics
        dynamics = _ReducedDynamics(plant.inputs, plant.transitions, self.jacobian, self.wiring)
        return _Correcting(Corrector(factors, dynamics, inner.terminal.convex, state), self.wiring)

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        raise ValueError(f"This regulator {NO_TRACKING}.")

    @property
    def _is_dense(self) -> bool:
        raw = isinstance(self.jacobian.parametrisation.source, Pointwise)
        return not raw or self.gradient.shape[1] <= LARGEST_DENSE

    def _factorised(self, convex: ReducedHessian, damping: Tensor) -> Factorisation:
        border = convex.running.border
        if self._is_dense or (border is not None and border.rows[0] is not None):
            return self._quadratic(convex, True).factorise(damping)
        return BandedQuadratic.of(convex).factorise(damping)

    def _quadratic(self, hessian: ReducedHessian, convex: bool) -> Quadratic:
        if self._is_dense:
            return DenseQuadratic(hessian.dense(), self.metric)
        banded = BandedQuadratic.of(self._convex() if hessian.reach is None else hessian)
        return IterativeQuadratic(hessian, banded, self.gradient, convex)

    def _convex(self) -> ReducedHessian:
        """Without any weight on the states along the way."""
        inner = self.inner
        if isinstance(inner, SampledModel):
            inputs, transitions = inner.dynamics.inputs, inner.dynamics.transitions
        else:
            inputs = inner.flow.inputs * inner.flow.shares[..., None, None]
            transitions = inner.flow.transitions
        if transitions is not None:
            inputs = transport(inputs, suffix_products(transitions)[:, -inputs.shape[1] :])
        reach = self.jacobian.vjp(self.wiring.lower(self.jacobian, inputs.movedim(3, 1)))
        parts = self.jacobian, self.wiring, self.running.convex, self.metric
        return ReducedHessian(*parts, reach, inner.terminal.convex)


@dataclass(frozen=True)
class ClosedLoop(Feedback):
    """It hands on costates that are known."""

    closed_loop: Tensor

    def costates(self, model: Any) -> Tensor:
        return self.closed_loop


@dataclass(frozen=True)
class _ReducedDynamics(Dynamics):
    """The plant's, with the variables for its inputs."""

    jacobian: Any = None
    wiring: Any = None

    def response(self, step: Tensor) -> Tensor:
        return super().response(self.wiring.lift(self.jacobian.jvp(step.mT))[:, 0])

    def final_response(self, step: Tensor) -> Tensor:
        return self.response(step)[:, -1:]

    def gradient(self, costates: Tensor) -> Tensor:
        pulled = super().gradient(costates)[:, None]
        return self.jacobian.vjp(self.wiring.lower(self.jacobian, pulled)).mT


@dataclass(frozen=True)
class _Correcting(Feedback):
    quasi_newton: Corrector
    wiring: Wiring
    corrects = True

    def correction(
        self, origin: ParametrisedTrajectory, trial: ParametrisedTrajectory, pull: Tensor | None
    ) -> Tensor:
        frame, nodes = origin.frame, self.quasi_newton.nodes
        change = frame.at(nodes).native(trial.states[:, nodes] - origin.states[:, nodes])
        if pull is not None:
            pull = frame.states(on_fine_nodes(pull, self.wiring, origin.states.shape[1]))
        step = trial.controls - origin.controls
        return self.quasi_newton.correction(step, as_real(change).flatten(2), pull)


def _on_plant(running: Expansion, wiring: Wiring, nodes: int, smooth: bool) -> Expansion:
    """The terms that involve the states, on the plant's grid and in its inputs."""
    to_fine_nodes = partial(on_fine_nodes, wiring=wiring, nodes=nodes)
    gradient, state = (
        None if part is None else to_fine_nodes(part)
        for part in (running.state_gradient, running.state)
    )
    convex = running.convexified
    return Expansion(
        state_gradient=gradient,
        state=state,
        cross=_cross_on_plant(running, wiring, nodes, smooth),
        convexified=None if convex is None else _on_plant(convex, wiring, nodes, smooth),
        aggregate=running.aggregate,
        state_terms=tuple(term.moved(to_fine_nodes) for term in running.state_terms),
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
            first = hold.before + side * (hold.oversample - 1)
            cross[:, first : values - hold.after : hold.oversample, side, inputs] = own[:, :, side]
    if rows is not None:
        inputs = slice(wiring.first_offset, wiring.first_offset + len(wiring.seen))
        cross[:, :, 0, inputs] = rows[:, :values]
        if not smooth:
            cross[:, -1, 1, inputs] = rows[:, -1]
    return cross
