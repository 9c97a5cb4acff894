"""One member's quasi-Newton or Newton model, made only as precisely as its damping needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.hessian import DynamicsCurvature, SweptHessian
from torch_qpronto.engines.matrix_free.interface import EXACT
from torch_qpronto.engines.matrix_free.no_jump import NoJump
from torch_qpronto.engines.matrix_free.routes import Route
from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.lq.conjugate_gradients import ConjugateGradients
from torch_qpronto.linalg.lq.dynamics import Factorisation

ROUGH, FINE = 1e-7, 1e-12  # tolerances of the propagators. The kernels take floats for the first
# The least damping at which each will do. Gauss–Newton stays convex whatever its errors.
ROUGH_FROM, ROUGH_GAUSS_NEWTON_FROM, FINE_FROM = 1e-8, 1e-10, 1e-11
ROUGH_ERROR = 1e-6  # a damping that outweighs all errors of a rough Hessian
NEARLY_STATIONARY = {torch.float64: 1e-6, torch.float32: 3e-5}  # −Dg, of the cost's scale
LOOSEST_SHARE = 1e-3  # of its gain, that a step by conjugate gradients may leave
# CG tolerances with the no-jump preconditioner. Gauss–Newton's is tighter, since it gives costates.
GUIDED_SHARE, GUIDED_GAUSS_NEWTON_SHARE = 1e-2, 1e-4
LEAST_SHIFT = 1e-10  # of a preconditioner, which must be definite even if H is not
SHIFT_GROWTH, LARGEST_SHIFT = 4.0, 1e3  # in the search for a definite matrix of the kets
INVERSE_ITERATIONS = 10  # towards its most negative curvature


@dataclass(frozen=True)
class Parts:
    costs: SweptHessian
    dynamics: DynamicsCurvature | None
    convex: Tensor  # an R with no negative curvature
    gradient: Tensor
    metric: Tensor
    scale: Tensor  # of the cost


class DampedHessian:
    """It keeps the matrix of its finest tolerance so far, which all dampings then share."""

    def __init__(self, parts: Parts, kets: NoJump) -> None:
        self.parts, self.shape = parts, parts.costs.shape(parts.dynamics is not None)
        self.route, self.kets = self.shape.route(), kets
        self.tolerance = 1.0
        self._latest = 1.0, parts.costs
        self._guide: _Guide | None = None
        self._too_little = 0.0  # a shift that leaves the kets' matrix indefinite
        self._factorise: Callable[[Tensor], Factorisation] | None = None

    def factorise(self, damping: float) -> Factorisation:
        parts, iterates = self.parts, self.route is Route.CONJUGATE_GRADIENTS
        if (guided := self._guided(damping)) is not None:
            return guided
        self._refine(min(self._tolerance_for(damping), FINE if iterates else ROUGH))
        if self._factorise is None:
            return self._iterative(damping)
        factors = self._factorise(damping * parts.metric)
        if factors.definite or self.tolerance < ROUGH or damping >= ROUGH_ERROR:
            return factors
        # Rounding may be all that makes it indefinite, which would pass a minimum for a saddle.
        safe = self._factorise((damping + ROUGH_ERROR) * parts.metric)
        if not (safe.definite and self._is_nearly_stationary(safe.solve(parts.gradient))):
            return factors
        self._refine(FINE)
        return self.factorise(damping)

    def product(self, steps: Tensor) -> Tensor:
        """vH for each v of `steps` (cases, N, m), without damping."""
        return self._hessian(FINE).product(steps, FINE)

    def effects(self, steps: Tensor, damping: float) -> Tensor:
        return self.parts.costs.effects(steps, self._tolerance_for(damping))

    def _hessian(self, tolerance: float) -> SweptHessian:
        if self.parts.dynamics is not None and tolerance < self._latest[0]:
            self._latest = tolerance, self.parts.dynamics.added_to(self.parts.costs, tolerance)
        return self._latest[1]

    def _tolerance_for(self, damping: float) -> float:
        if damping >= (ROUGH_FROM if self.parts.costs.final is None else ROUGH_GAUSS_NEWTON_FROM):
            return ROUGH
        return FINE if damping >= FINE_FROM else EXACT

    def _refine(self, tolerance: float) -> None:
        if tolerance >= self.tolerance:
            return
        self.tolerance, self._factorise = tolerance, None
        if self.route is not Route.CONJUGATE_GRADIENTS:
            self._factorise = self._hessian(tolerance).factoriser(self.route, tolerance)

    def _is_nearly_stationary(self, step: Tensor) -> bool:
        small = NEARLY_STATIONARY[step.dtype] * self.parts.scale
        return bool(-dot(self.parts.gradient, step) < small)

    def _guided(self, damping: float) -> Factorisation | None:
        """The step from a few products, if the kets' matrix preconditions them well enough.

        It also points to negative curvature. Only the true matrix can prove a minimum.
        """
        if self.tolerance < 1 or damping < FINE_FROM or not (guide := self._guide_at(damping)):
            return None
        gradient = self.parts.gradient
        if self._is_nearly_stationary(guide.factors.solve(gradient)):
            return None
        iterates = self.route is Route.CONJUGATE_GRADIENTS  # then there is nothing to fall back on
        most = math.inf if iterates else self.shape.products_worth_trying
        share = GUIDED_GAUSS_NEWTON_SHARE if self.parts.dynamics is None else GUIDED_SHARE
        solver = self._solver(damping, self._tolerance_for(damping), guide.factors, share, most)
        solver.definite &= guide.shift == damping or damping > self._least_damping
        step = solver.solve(gradient)
        if solver.products >= most or (solver.definite and self._is_nearly_stationary(step)):
            return None
        return _Iterative.of(solver)

    @cached_property
    def _least_damping(self) -> float:
        """Minus the true curvature where the kets' is most negative.

        Along a valley both are as small as the decay, so the kets' may have the wrong sign.
        """
        assert self._guide is not None
        step, metric = self.parts.gradient, self.parts.metric
        for _ in range(INVERSE_ITERATIONS):
            step = self._guide.factors.solve(step * metric)
            step = step * dot(step * metric, step).rsqrt()
        return -float(dot(step, self._hessian(ROUGH).product(step, ROUGH)))

    def _guide_at(self, damping: float) -> _Guide | None:
        """The kets' matrix with `damping`, or with as much more as makes it definite."""
        shift = damping
        while self._factorise_kets is not None and shift < LARGEST_SHIFT:
            if self._guide is not None and self._guide.shift == shift:
                return self._guide
            if shift > self._too_little:
                if (factors := self._factorise_kets(shift * self.parts.metric)).definite:
                    self._guide = _Guide(shift, factors)
                    return self._guide
                self._too_little = shift
            shift *= SHIFT_GROWTH
        return None

    @cached_property
    def _factorise_kets(self) -> Callable[[Tensor], Factorisation] | None:
        costs, dynamics = self.parts.costs, self.parts.dynamics
        if not ((shape := self.shape.guide()) and self.kets.stands_for(costs)):
            return None
        return self.kets.hessian(costs, dynamics, ROUGH).factoriser(shape.matrix_route(), ROUGH)

    def _solver(
        self, damping: float, tolerance: float, near: Factorisation, share: float, most: float
    ) -> ConjugateGradients:
        """With the matrix that is `near` as the preconditioner."""
        gradient, shift = self.parts.gradient, damping * self.parts.metric

        def product(step: Tensor) -> Tensor:
            return self._hessian(tolerance).product(step, tolerance) + shift * step

        return ConjugateGradients(product, near, gradient, share, most)

    def _iterative(self, damping: float) -> Factorisation:
        parts, shift = self.parts, max(damping, LEAST_SHIFT)
        gradient = parts.gradient
        if guide := self._guide_at(shift):
            near = guide.factors
        else:
            near = parts.costs.preconditioner(parts.convex, shift * parts.metric)
        share = min(max(damping, torch.finfo(gradient.dtype).eps), LOOSEST_SHARE)
        solver = self._solver(damping, self.tolerance, near, share, math.inf)
        step = solver.solve(gradient)
        if parts.dynamics is not None and self._is_nearly_stationary(step):
            # At a saddle the gradient has no part in the way out, so try one that has.
            counts = torch.arange(gradient.numel(), device=gradient.device).to(gradient)
            solver.solve(counts.square().sin().view_as(gradient) * parts.metric.sqrt())
        return _Iterative.of(solver)


@dataclass(frozen=True)
class _Guide:
    shift: float  # that made it definite
    factors: Factorisation


@dataclass(frozen=True)
class _Iterative:
    solver: ConjugateGradients
    definite: Tensor

    @classmethod
    def of(cls, solver: ConjugateGradients) -> _Iterative:
        return cls(solver, solver.definite)

    def solve(self, gradient: Tensor) -> Tensor:
        return self.solver.solve(gradient)
