"""One member's steps: Gauss–Newton's from a subset of its systems, and Newton's from all of them,
by conjugate gradients that the subset preconditions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.ensemble.member import Linearisation
from torch_qpronto.engines.ensemble.subset import BandedRoot, JacobianRows, LowRank, Root, Subset
from torch_qpronto.linalg.batch import irregular
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import Array, as_array
from torch_qpronto.linalg.lq.dynamics import Hessian
from torch_qpronto.linalg.subspace import SearchSpace
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.expansion import Expansion

FIRST_SYSTEMS = 64  # of two levels. Those with more rows begin with a quarter of it
SINGLE_ABOVE = 1e-6  # the least damping at which the Gram matrix may be in float32
CENTRAL_BELOW = 1e-6  # the damping below which forward differences would be too rough
NEGLIGIBLE = 1e-7  # of the cost's scale: a Newton step with less gain may be the last
LEFT_OVER = 3e-5  # of its gain, that a step may leave. A barrier misreads a rougher one as the end
MOST_PRODUCTS = 40

NO_TERMINAL = Curvature(torch.zeros(1, 1, 1, 1))


class Unknowns(Protocol):
    """What one member's model is written in: P numbers, as a column."""

    @property
    def metric(self) -> Tensor: ...

    def lift(self, step: Tensor) -> Tensor:
        """The change (N, m) of the plant's inputs."""

    def pull(self, columns: Array) -> Array:
        """Gradients (N, m, count) in the plant's inputs, as (P, count)."""

    def root(self, damping: float) -> Root:
        """Of the convex terms in the unknowns alone, with the damping."""

    def product(self, step: Tensor) -> Tensor:
        """With all exact terms but the plant's."""


class Inputs:
    """The samples themselves. Pinned ones have no gradient, and no curvature but the metric."""

    def __init__(
        self, running: Expansion, limits: Limits | None, metric: Tensor, samples: int
    ) -> None:
        self.running, self.limits, self.weights = running, limits, metric.expand(samples, -1)

    @property
    def metric(self) -> Tensor:
        return self.weights.double().reshape(-1, 1)

    def lift(self, step: Tensor) -> Tensor:
        return step.view(self.weights.shape)

    def pull(self, columns: Array) -> Array:
        if self.limits is not None and self.limits.pinned is not None:
            columns = columns * ~self.limits.pinned[0, ..., None].numpy()
        return columns.reshape(self.weights.numel(), -1)

    def root(self, damping: float) -> Root:
        control, link = self._convex
        return BandedRoot(torch.diag_embed(damping * self.weights) + control, link)

    def product(self, step: Tensor) -> Tensor:
        step, (control, link) = self.lift(step), self._exact
        product = (control * step.unsqueeze(1)).sum(2)
        if link is not None:
            product[1:] += link * step[:-1]
            product[:-1] += link * step[1:]
        return product.view(-1, 1)

    @cached_property
    def _convex(self) -> tuple[Tensor, Tensor | None]:
        return self._decoupled(self.running.convex)

    @cached_property
    def _exact(self) -> tuple[Tensor, Tensor | None]:
        return self._decoupled(self.running)

    def _decoupled(self, running: Expansion) -> tuple[Tensor, Tensor | None]:
        (samples, count), control = self.weights.shape, running.control
        control = self.weights.new_zeros(1, 1, count, count) if control is None else control
        own = Hessian(control, NO_TERMINAL, link=running.link)
        own = own if self.limits is None else self.limits.decouple(own, self.weights[:1])
        return own.control[0], None if own.link is None else own.link[0].expand(samples - 1, count)


class Hessians:
    def __init__(
        self, plant: Linearisation, unknowns: Unknowns, gradient: Tensor, scale: float
    ) -> None:
        self.plant, self.unknowns, self.scale = plant, unknowns, scale
        self.gradient = gradient.double().reshape(-1, 1)
        self._subspaces: dict[bool, SearchSpace] = {}

    def response(self, step: Tensor) -> Array:
        return self.plant.response(as_array(self.unknowns.lift(step.reshape(-1, 1))))

    def pulled(self, gradient: Array) -> Tensor:
        """(P, 1), from one in the plant's inputs."""
        return torch.from_numpy(self.unknowns.pull(gradient[..., None]))

    def quasi_newton(self, damping: float) -> LowRank:
        dtype = np.float32 if self.plant.single and damping > SINGLE_ABOVE else np.float64
        return self._subset.factorise(self.unknowns.root(damping), dtype)

    def newton(self, damping: float) -> NewtonSolver:
        central = damping < CENTRAL_BELOW
        if central not in self._subspaces:
            product = partial(_product, self.plant, self.unknowns, central)
            self._subspaces[central] = SearchSpace(product, self.unknowns.metric)
        return NewtonSolver(self, self._subspaces[central], damping)

    @cached_property
    def _subset(self) -> Subset:
        plant = self.plant
        first = FIRST_SYSTEMS if plant.motion.sweeps.rank <= 4 else FIRST_SYSTEMS // 4
        return Subset(plant.weights, first, partial(_rows, plant, self.unknowns), plant.rest())


def _rows(plant: Linearisation, unknowns: Unknowns, systems: Array) -> JacobianRows:
    rows = plant.rows(systems)
    return replace(rows, columns=unknowns.pull(rows.columns))


def _product(plant: Linearisation, unknowns: Unknowns, central: bool, step: Tensor) -> Tensor:
    own = plant.product(as_array(unknowns.lift(step)), central)
    return torch.from_numpy(unknowns.pull(own[..., None])) + unknowns.product(step)


class NewtonSolver:
    """An indefinite model shows by negative curvature on the way to the step. A gradient with a
    symmetry would never meet a direction that breaks it, so the last step also solves for a probe.
    """

    def __init__(self, hessians: Hessians, subspace: SearchSpace, damping: float) -> None:
        self.hessians, self.subspace, self.damping = hessians, subspace, damping
        gradient = hessians.gradient
        self.step = self._solve(gradient)
        if self.step is not None:
            gain = -float(gradient.T @ self.step) / hessians.scale
            if gain < NEGLIGIBLE:
                probe = hessians.unknowns.metric.sqrt() * irregular(gradient[None])
                self.step = None if self._solve(probe) is None else self.step
        self.definite, self._count = self.step is not None, subspace.count

    def solve(self, gradient: Tensor) -> Tensor:
        """H⁻¹ `gradient`, or only the term of a barely negative eigenvalue that this reveals."""
        known = self._count == self.subspace.count and gradient.equal(self.hessians.gradient)
        step = self.step if known else self._solve(gradient)
        if step is not None:
            return -step
        softest = self.subspace.softest()
        return softest * (softest.T @ gradient) / -torch.finfo(softest.dtype).eps

    def _solve(self, gradient: Tensor) -> Tensor | None:
        plan = self._precondition, LEFT_OVER, MOST_PRODUCTS
        return self.subspace.solve(gradient, self.damping, *plan)

    def _precondition(self, residual: Tensor) -> Tensor:
        return self._factors.solve(residual)

    @cached_property
    def _factors(self) -> LowRank:
        return self.hessians.quasi_newton(self.damping)
