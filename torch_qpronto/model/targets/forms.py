"""The terminal cost of one system, with its derivatives.

Final states x are (members, systems, rows, d) and targets τ are (members, systems or 1, rows, d).
With k rows, o = Σ⟨τ_i|x_i⟩ / k. Hessians are (members, systems or 1, groups, width, width).
A `wide` form has blocks of width one, and gives the rest as terms with a group for each system.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_qpronto.linalg.blocks import Outer, Term, dense
from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.linalg.real import as_real, identity, squared_norm
from torch_qpronto.model.costs.user import StateFunction
from torch_qpronto.model.space import Observable
from torch_qpronto.model.systems.observables import hessian_terms

LEAST_CURVATURE = 0.1  # of a channel's convex model, relative to that at the target
TRACELESS = 2e-3  # of a matrix's norm: the trace that three typed decimals leave
LEAST_OVERLAP = 0.05  # keeps the aligned model definite where the overlap vanishes


@dataclass(frozen=True)
class Derivatives:
    gradient: Tensor  # (members, systems, rows, w)
    exact: Tensor
    convex: Tensor  # stands in for the Hessian in quasi-Newton steps
    exact_terms: tuple[Term, ...] = ()
    convex_terms: tuple[Term, ...] = ()

    def dense(self) -> Iterator[Tensor]:
        """The exact and the convex Hessian as matrices (members, systems or 1, size, size)."""
        for blocks, terms in ((self.exact, self.exact_terms), (self.convex, self.convex_terms)):
            matrix = dense(blocks)
            unit = identity(matrix.shape[-1], matrix).expand(*self.gradient.shape[:2], -1, -1)
            yield sum((t.weights[..., None, None] * t.matrix.apply(unit) for t in terms), matrix)


class Form(Protocol):
    def cost(self, x: Tensor) -> Tensor:
        """(members, systems)."""

    def infidelity(self, cost: Tensor) -> Tensor | None:
        """The infidelity at that cost, if the target has one."""

    def derivatives(self, x: Tensor) -> Derivatives: ...


def overlap(target: Tensor, x: Tensor) -> Tensor:
    return (target.conj() * x).sum((-1, -2), keepdim=True) / x.shape[-2]


def _identity_blocks(x: Tensor, wide: bool) -> Tensor:
    rows = as_real(x)
    if wide:
        return rows.new_ones(1, 1, rows.shape[-2:].numel(), 1, 1)
    return identity(rows.shape[-1], rows).expand(1, 1, rows.shape[-2], -1, -1)


@dataclass(frozen=True)
class FreePhase:
    """½ (‖x‖² − k|o|²) = ½ ‖x − oτ‖². If population can leak, k (1 − |o|²) / 2."""

    target: Tensor
    leaky: bool
    aligned: bool = False  # whether quasi-Newton steps aim at the target in its nearest phase
    wide: bool = False

    def cost(self, x: Tensor) -> Tensor:
        kets, target, x = x.shape[-2], self.target.flatten(-2), x.flatten(-2)
        total = vecdot(target, x).unsqueeze(-1)  # k o
        if self.leaky:
            return (kets - squared_norm(total, 1) / kets) / 2
        error = as_real(torch.addcmul(x, total, target, value=-1 / kets))
        return vecdot(error, error) * 0.5  # this form keeps its digits near zero

    def infidelity(self, cost: Tensor) -> Tensor:
        return cost * (2 / self.target.shape[-2])

    def gradient(self, x: Tensor) -> Tensor:
        along = overlap(self.target, x) * self.target
        return as_real(-along if self.leaky else x - along)

    def derivatives(self, x: Tensor) -> Derivatives:
        if self.wide:
            return self._wide_derivatives(x)
        exact, projector = self._hessians
        if self.leaky:
            return Derivatives(self.gradient(x), exact, projector)
        # The gradient x Π is taken as x Π Π, which also removes its rounding along the phase iτ.
        rows, size = as_real(x), projector.shape[-1]
        if projector.numel() == size**2:  # one product serves all
            matrix, by_target = projector.view(size, size), rows.reshape(-1, size)
        else:
            matrix = projector[:, :, 0]
            by_target = rows.flatten(2).unflatten(1, (matrix.shape[1], -1))
        gradient = (by_target @ matrix @ matrix).view(rows.shape)
        convex = _aligned(projector, rows - gradient) if self.aligned else projector
        return Derivatives(gradient, exact, convex)

    def _wide_derivatives(self, x: Tensor) -> Derivatives:
        plane = Outer(as_real(torch.stack([self.target, 1j * self.target], 2)).flatten(3))
        unit = _identity_blocks(x, wide=True)
        less = Term(unit.new_full((1, x.shape[1]), -1 / x.shape[2]), plane)
        if self.leaky:
            return Derivatives(self.gradient(x), 0 * unit, unit, (less,), (less,))
        along = overlap(self.target, x) * self.target
        gradient = self.gradient(x - along)  # projected twice, to keep rounding off the phase iτ
        if not self.aligned:
            return Derivatives(gradient, unit, unit, (less,), (less,))
        size = torch.linalg.vector_norm(as_real(along), dim=(2, 3))
        radial = Outer(as_real(along) / size.clamp(min=1e-6)[..., None, None])
        size = size.clamp(min=LEAST_OVERLAP)
        terms = Term(-size, plane), Term(size, radial)
        return Derivatives(gradient, unit, unit * size[..., None, None, None], (less,), terms)

    @cached_property
    def _hessians(self) -> tuple[Tensor, Tensor]:
        plane = as_real(torch.stack([self.target, 1j * self.target], 2)).flatten(3)
        onto_plane = (plane.mT @ plane / self.target.shape[-2])[:, :, None]
        projector = identity(plane.shape[-1], plane) - onto_plane
        return -onto_plane if self.leaky else projector, projector


def _aligned(projector: Tensor, along: Tensor) -> Tensor:
    """|o| times the Hessian of the distance to τ in its nearest phase, for one ket and `along` oτ.

    At an angle θ from the target, the projector alone steps by tan θ. This steps by sin θ.
    """
    size = torch.linalg.vector_norm(along, dim=-1, keepdim=True).unsqueeze(-1)
    radial = along.unsqueeze(-1) / size.clamp(min=1e-6)
    return torch.addcmul(projector, radial, radial.mT) * size.clamp(min=LEAST_OVERLAP)


@dataclass(frozen=True)
class FixedPhase:
    """½ ‖x − τ‖². If population can leak, k (1 − Re o)."""

    target: Tensor
    leaky: bool
    wide: bool = False

    def cost(self, x: Tensor) -> Tensor:
        if self.leaky:
            return x.shape[-2] * (1 - overlap(self.target, x).real[..., 0, 0])
        return squared_norm(x - self.target, 2) / 2

    def infidelity(self, cost: Tensor) -> Tensor:
        gap = (cost / self.target.shape[-2]).clamp(max=1)  # 1 − max(0, Re o)
        return gap * (2 - gap)

    def derivatives(self, x: Tensor) -> Derivatives:
        unit = _identity_blocks(x, self.wide)
        if self.leaky:
            return Derivatives(as_real(-self.target).expand_as(as_real(x)), 0 * unit, unit)
        return Derivatives(as_real(x - self.target), unit, unit)


@dataclass(frozen=True)
class ChannelFidelity:
    """k (1 − F) / 2 with F = Σ Tr(τ_i x_i) / k², over the k² rows of a channel."""

    target: Tensor
    kets: int
    wide: bool = False

    def cost(self, x: Tensor) -> Tensor:
        return self.kets * (1 - overlap(self.target, x)[..., 0, 0]) / 2

    def infidelity(self, cost: Tensor) -> Tensor:
        return 2 * cost / self.kets

    def gradient(self, x: Tensor) -> Tensor:
        return self.target / (-2 * self.kets) + torch.zeros_like(x)

    def derivatives(self, x: Tensor) -> Derivatives:
        # F is linear in x. Without decay the cost equals ‖x − τ‖² / 4k, whose Hessian is I / 2k.
        # The convex model is F I / 2k, with F at least 1 / k², its mean over random gates.
        unit, least = _identity_blocks(x, self.wide), max(LEAST_CURVATURE, 1 / self.kets**2)
        share = overlap(self.target, x).clamp(least, 1)[..., None]
        return Derivatives(self.gradient(x), 0 * unit, unit * (share / (2 * self.kets)))


@dataclass(frozen=True)
class DensityDistance:
    """‖ρ − τ‖² / (4‖τ‖²)."""

    target: Tensor
    wide: bool = False

    def cost(self, x: Tensor) -> Tensor:
        return squared_norm(x - self.target, 2) / (4 * squared_norm(self.target, 2))

    def infidelity(self, cost: Tensor) -> Tensor:
        return 2 * cost

    def derivatives(self, x: Tensor) -> Derivatives:
        stiffness = 1 / (2 * squared_norm(self.target, 2))[..., None, None]
        hessian = stiffness[..., None] * _identity_blocks(x, self.wide)
        return Derivatives(stiffness * (x - self.target), hessian, hessian)


@dataclass(frozen=True)
class OperatorOverlap:
    """(1 − Tr ρτ / ‖τ‖²) / 2 for a traceless τ. Any other τ of the batch keeps `DensityDistance`.

    That distance would reward a ρ that has only shrunk, where a spectrometer sees the overlap.
    """

    target: Tensor
    wide: bool = False

    def cost(self, x: Tensor) -> Tensor:
        size = squared_norm(self.target, 2)
        missing = 2 * (size - (x * self.target).sum((-2, -1)))
        return missing.where(self._traceless(), squared_norm(x - self.target, 2)) / (4 * size)

    def infidelity(self, cost: Tensor) -> Tensor:
        return 2 * cost

    def derivatives(self, x: Tensor) -> Derivatives:
        size, linear = (
            squared_norm(self.target, 2)[..., None, None],
            self._traceless()[..., None, None],
        )
        unit = _identity_blocks(x, self.wide) / (2 * size[..., None])
        gradient = (x * ~linear - self.target) / (2 * size)
        return Derivatives(gradient, unit * ~linear[..., None], unit)

    def _traceless(self) -> Tensor:
        trace = self.target[..., 0, :: math.isqrt(self.target.shape[-1]) + 1].sum(-1)
        return trace.square() <= TRACELESS**2 * squared_norm(self.target, 2)


@dataclass(frozen=True)
class ExpectationValue:
    """Σ_i ⟨O⟩_i."""

    observable: Observable
    spectrum: Tensor  # (members, count), ascending. Only its ends are read

    def cost(self, x: Tensor) -> Tensor:
        return self.observable.values(x[:, None])[:, 0].sum(-1)

    def infidelity(self, cost: Tensor) -> None:
        return None

    def derivatives(self, x: Tensor) -> Derivatives:
        gradient = self.observable.gradients(x[:, None])[:, 0]
        unit = _identity_blocks(x, self.observable.wide)
        lowest, highest = (self.spectrum[:, end].reshape(-1, 1, 1, 1, 1) for end in (0, -1))
        if self.observable.wide and x.is_complex():
            terms = hessian_terms(self.observable, unit.new_ones(1, x.shape[1]))
            return Derivatives(gradient, 0 * unit, -2 * lowest * unit, terms, terms)
        hessian = self.observable.hessian()
        if hessian is None:
            return Derivatives(gradient, 0 * unit, (highest - lowest) * unit)
        exact = hessian[:, None, None].expand(-1, 1, x.shape[-2], -1, -1)
        return Derivatives(gradient, exact, exact - 2 * lowest * unit)


@dataclass(frozen=True)
class UserForm:
    function: StateFunction

    def cost(self, x: Tensor) -> Tensor:
        return self.function.values(as_real(x).flatten(2)[:, None])[:, 0]

    def infidelity(self, cost: Tensor) -> None:
        return None

    def derivatives(self, x: Tensor) -> Derivatives:
        points = as_real(x).flatten(2)
        gradient, hessian = (part[:, 0] for part in self.function.derivatives(points[:, None]))
        # ‖x‖ is constant, so H + σI models the same cost. σ is the least that makes it convex, with
        # a largest eigenvalue of at least ‖∇‖ / ‖x‖, the curvature of a linear cost on the sphere.
        spectrum = eigvalsh(hessian.nan_to_num(0.0, 0.0, 0.0))
        sphere = gradient.norm(dim=-1) / x.shape[-2] ** 0.5
        shift = torch.maximum(-spectrum[..., 0], sphere - spectrum[..., -1]).clamp(min=0)
        convex = hessian + shift[..., None, None] * identity(points.shape[-1], points)
        return Derivatives(gradient.view(as_real(x).shape), hessian[:, :, None], convex[:, :, None])
