"""The solver's interface to the dynamics: rollouts, LQ models and regulators.

Everything here is a tree of `linalg.batch`: a frozen dataclass whose tensors have one row for each
member, or one that all share. The solver selects members with `take` and merges them with `put`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.dynamics import Factorisation
from torch_qpronto.linalg.lq.problem import TorchAlgebra
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion

Own = Any  # an engine's own subclass of `Trajectory` or `LQModel`, which only it looks into


class Prices(NamedTuple):
    """Rough ratios of operations, by which the solver chooses its kind of step."""

    quasi_newton: float = 3.0  # gradients that such an iteration costs
    newton: float = 1.0  # quasi-Newton iterations that one of Newton's costs


class Engine(Protocol):
    @property
    def instance(self) -> BoundProblem: ...

    @property
    def least_damping(self) -> float:
        """Below it, the engine's own errors would decide the step."""

    @property
    def cost_precision(self) -> float:
        """A relative gain below this may be no more than the error of the gradient."""

    @property
    def roughness(self) -> float | Array:
        """The error of states in single precision, or zero for a member that it would not speed."""

    @property
    def prices(self) -> Prices: ...

    def rollout(self, controls: Tensor, errors: Array | None = None) -> Trajectory:
        """`errors` are the relative errors that the members can bear. An engine may do better."""

    def linearise(self, trajectory: Own, extra: Expansion, errors: Array | None = None) -> LQModel:
        """The model of the problem's costs plus `extra`, with such `errors` in its derivatives."""

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        """The controls that project a curve which need not be a trajectory."""


class LQModel(Protocol):
    """The linear-quadratic model of the cost about a trajectory."""

    @property
    def gradient(self) -> Tensor:
        """γ (members, values, m), with Dg = γ·v."""

    @property
    def metric(self) -> Tensor:
        """W (members, m): a damping λ adds ½ λ Σ_j v_j W v_jᵀ to the model."""

    @property
    def cost_scale(self) -> Tensor:
        """(members,): the terminal cost's curvature, or about its change over one radian."""

    def response(self, step: Tensor) -> Tensor:
        """The first-order change z (members, nodes, D) of the states, in the model's coordinates.

        Those are orthonormal, and keep the systems apart.
        """

    def in_laboratory(self, response: Tensor) -> Tensor:
        """Such a change on the last nodes, as the reals of the states."""

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        """The convex part of the costs' Hessian, without the curvature of the dynamics."""

    def newton(self, feedback: Feedback) -> Quadratic:
        """The exact Hessian of the cost after projection with `feedback`."""

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        """The paper's regulator, for these weights."""

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        """The regulator whose weights are those of the quasi-Newton model."""


class Reducible(LQModel, Protocol):
    """A model that an engine with fewer unknowns can be built on."""

    @property
    def costates(self) -> Tensor:
        """Of the open loop."""

    @property
    def algebra(self) -> type[TorchAlgebra]:
        """What solves LQ problems on its backend."""

    def reach(self, chain: Any, damping: Tensor | None) -> tuple[Tensor, Curvature]:
        """What each of the `chain`'s P variables does to the final state, (members, D, P), as
        precisely as `damping` needs; and the convex terminal Hessian in those coordinates."""

    def convex(self) -> Any:
        """The quasi-Newton model, with `product` and `reduced` as in `linalg.lq.problem`."""

    def error_model(self) -> Any:
        """That of `engines.corrections`, if the engine corrects its trials so."""


class Quadratic(Protocol):
    @property
    def coarse(self) -> Quadratic:
        """A version that is quick to solve many times, and close enough to find its curvature."""

    def factorise(self, damping: Tensor) -> Factorisation:
        """With `damping` (members,) times the model's metric added to the Hessian."""


@dataclass(frozen=True)
class Feedback:
    """The regulator K of the projection u = μ − K (x − α). This base is the open loop, K = 0."""

    quasi_newton: Factorisation | None  # those factors, if designing the regulator has made them

    tracks: ClassVar[bool] = False  # whether `project` reads the response
    corrects: ClassVar[bool] = False  # whether a projected step may be improved by `correction`
    sizes_at_once: ClassVar[int] = 1  # how many step sizes are as quick to project as one

    def project(
        self,
        engine: Any,
        origin: Own,
        step: Tensor,
        response: Tensor | None,
        errors: Array | None = None,
    ) -> Trajectory:
        """The trajectory that follows the curve (α, μ) = `origin` + (`response`, `step`)."""
        return engine.rollout(origin.controls + step, errors)

    def costates(self, model: Own) -> Tensor:
        """The closed loop's costate χ, with which the dynamics' curvature enters the Hessian."""
        return model.costates

    def correction(self, origin: Own, trial: Own, pull: Tensor | None) -> Tensor:
        """The change of the inputs that answers the error of `trial` against its linear prediction.

        `pull` (members, nodes, D) is a further gradient in the states.
        """
        return trial.controls.new_zeros(())


OPEN_LOOP = Feedback(None)


@dataclass(frozen=True)
class ClosedLoop(Feedback):
    """It hands on costates that are known."""

    closed_loop: Tensor

    def costates(self, model: Own) -> Tensor:
        return self.closed_loop


class ExactEngine:
    """The precision of an `Engine` whose derivatives are exact but for rounding."""

    instance: BoundProblem

    @property
    def least_damping(self) -> float:
        return max(50 * torch.finfo(self.instance.unit.dtype).eps, 2e-13)

    @property
    def cost_precision(self) -> float:
        return 0.0

    @property
    def roughness(self) -> float | Array:
        return 0.0

    @property
    def prices(self) -> Prices:
        return Prices()
