"""Solve a reduced system that is too large for one matrix, by conjugate gradients.

Many unknowns are raw samples. The terms in those samples are banded, and the terminal cost has low
rank, so one Riccati sweep inverts their sum. The rest of the Hessian is a smoothing operator, which
conjugate gradients resolve in a number of steps that does not grow with the samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.parametrised.hessian import ReducedHessian
from torch_qpronto.linalg.batch import irregular
from torch_qpronto.linalg.lq.conjugate_gradients import ConjugateGradients
from torch_qpronto.linalg.lq.dynamics import Factorisation, Hessian
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra
from torch_qpronto.model.pulses.sources import Pointwise


@dataclass(frozen=True)
class BandedQuadratic:
    """The terms in the raw samples, the constants' own curvatures, and the terminal cost.

    The constants are appended as further samples.
    """

    problem: LQProblem
    constants: int

    @classmethod
    def of(cls, hessian: ReducedHessian, algebra: type[TorchAlgebra]) -> BandedQuadratic:
        parametrisation, (control, link) = hessian.jacobian.parametrisation, banded_terms(hessian)
        constants, count = parametrisation.constants.count, parametrisation.width
        assert hessian.reach is not None and hessian.terminal
        inputs = _by_sample(hessian.reach, constants, count).movedim(1, 3)
        banded, metric = Hessian(control, hessian.terminal, link=link), hessian.metric
        return cls(
            LQProblem(algebra(inputs.contiguous()), banded, metric.expand(-1, count)), constants
        )

    def factorise(self, damping: Tensor) -> _Banded:
        return _Banded(
            self.problem.factorise(damping), self.constants, self.problem.metric.shape[1]
        )


def banded_terms(hessian: ReducedHessian) -> tuple[Tensor, Tensor | None]:
    """The blocks and the links of the terms in the variables alone."""
    parametrisation, running = hessian.jacobian.parametrisation, hessian.running
    source, count = parametrisation.source, parametrisation.width
    assert isinstance(source, Pointwise)
    constants = parametrisation.constants.count
    scale = hessian.jacobian.rates
    diagonal = hessian.metric.new_zeros(len(hessian.metric), constants)
    if running.border is not None:
        diagonal = diagonal + running.border.corner.diagonal(dim1=1, dim2=2)
    diagonal = diagonal * parametrisation.scales.square()
    diagonal = torch.cat([diagonal, source.unused.flatten(1) * hessian.metric], 1)
    control = torch.diag_embed(_by_sample(diagonal, constants, count))
    front = control.shape[1] - source.count
    if running.control is not None:
        own = running.control * scale[..., None] * scale[..., None, :]
        control[:, front:] += source.gathered(source.gathered(own), -2)
    link = running.link
    if link is not None:
        link = pad(source.gathered(link * scale[:, 1:] * scale[:, :-1]), (0, 0, front, 0))
    return control, link


@dataclass(frozen=True)
class _Banded:
    riccati: Factorisation
    constants: int
    inputs: int

    @property
    def definite(self) -> Tensor:
        return self.riccati.definite

    def solve(self, gradient: Tensor) -> Tensor:
        step = self.riccati.solve(_by_sample(gradient[..., 0], self.constants, self.inputs))
        return step.flatten(1)[:, -self.constants % self.inputs :, None]


def _by_sample(variables: Tensor, constants: int, inputs: int) -> Tensor:
    return pad(variables, (-constants % inputs, 0)).unflatten(-1, (-1, inputs))


@dataclass(frozen=True)
class IterativeQuadratic:
    hessian: ReducedHessian
    banded: BandedQuadratic
    gradient: Tensor
    convex: bool

    @property
    def coarse(self) -> IterativeQuadratic:
        return self

    def factorise(self, damping: Tensor) -> Factorisation:
        """An indefinite model shows by a direction of negative curvature on the way to the step.

        A gradient with a symmetry would never meet one that breaks it, so it is not alone.
        """
        preconditioner = self.banded.factorise(damping.clamp(min=0) + _least(damping))
        shift = damping[:, None] * self.hessian.metric
        factors = _Iterative(self.hessian, shift, preconditioner, preconditioner.definite)
        if self.convex:
            return factors
        probe = irregular(self.gradient).expand_as(self.gradient)
        step, definite = factors.conjugate_gradients(self.gradient)
        definite = definite & preconditioner.definite
        if definite.any():
            definite = definite & factors.conjugate_gradients(probe, loose=True)[1]
        return _Iterative(self.hessian, shift, preconditioner, definite, self.gradient, step)


def _least(like: Tensor) -> float:
    return 1e3 * torch.finfo(like.dtype).eps


@dataclass(frozen=True)
class _Iterative:
    hessian: ReducedHessian
    shift: Tensor
    preconditioner: _Banded
    definite: Tensor
    gradient: Tensor | None = None  # one whose step is known
    step: Tensor | None = None

    def solve(self, gradient: Tensor) -> Tensor:
        if self.step is not None and self.gradient is not None and gradient.equal(self.gradient):
            return self.step
        return self.conjugate_gradients(gradient)[0]

    def conjugate_gradients(self, gradient: Tensor, loose: bool = False) -> tuple[Tensor, Tensor]:
        """The step, and whether all its directions had positive curvature."""

        def product(step: Tensor) -> Tensor:
            return self.hessian.apply(step.mT).mT + self.shift[..., None] * step

        share = torch.finfo(gradient.dtype).eps ** (0.5 if loose else 1.25)
        solver = ConjugateGradients(product, self.preconditioner, gradient, share)
        return solver.solve(gradient), solver.definite
