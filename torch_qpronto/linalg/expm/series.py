"""First and second derivatives of x ↦ x exp(X): from Taylor's series, and squarings of it.

Shapes: exponents X are (members, steps, systems, d, d) and rows x are (..., k, d). The m directions
A_a stand side by side, as (members or 1, steps or 1, systems, d, m, d). Derivatives of rows are
(..., k, m, d). The inner product is ⟨a, b⟩ = Re Σ conj(a) b.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.expm.taylor import (
    count_squarings,
    exponential,
    radius_bounds,
    taylor_degree,
)
from torch_qpronto.linalg.real import as_real, identity

LEAST_DEGREE = 4
SERIES_RADIUS = 4.0  # beyond it the series loses digits to cancellation


def exponential_derivatives(
    exponents: Tensor, directions: Tensor, skew: bool
) -> HornerDerivatives | Squaring:
    """`skew` promises that X† = −X."""
    radii = radius_bounds(exponents, None)
    if (largest := float(radii.nan_to_num(0.0).max())) <= SERIES_RADIUS:
        return HornerDerivatives(exponents, directions, series_degree(largest, radii.dtype))
    return Squaring.of(exponents, directions, count_squarings(radii, 1.0), skew)


@dataclass(frozen=True)
class SecondOrder:
    """Derivatives of f(x, X) = ⟨χ, x exp(X)⟩."""

    mixed: Tensor  # (..., k, m, d): in x and along A_a
    hessian: Tensor  # (..., m, m): along A_a and A_b
    gradient: Tensor | None  # (..., d, d): in X, if it was asked for


def series_degree(radius: float, dtype: torch.dtype) -> int:
    return max(LEAST_DEGREE, 1 + taylor_degree(radius, 64 * torch.finfo(dtype).eps))


def _along(directions: Tensor, leading: torch.Size) -> Callable[[Tensor], Tensor]:
    """Multiplies flat rows by every direction: one large product where the steps share them."""
    wide = directions.flatten(-2)
    if wide.shape[1:3] != (1, 1) or leading[2] > 1:
        wide = wide.expand(*leading, -1, -1)
    wide = wide.flatten(0, 2)
    return lambda rows: torch.bmm(rows.reshape(wide.shape[0], -1, wide.shape[1]), wide)


@dataclass(frozen=True)
class HornerDerivatives:
    """Differentiates Horner's rule on the rows, y_{i−1} = x + y_i X / i, and forms no matrix."""

    exponents: Tensor
    directions: Tensor
    degree: int

    def push(self, rows: Tensor) -> Tensor:
        """x ∂exp(X) along each direction."""
        for _, _, tangents in self._horner(rows):  # noqa: B007 - only the last stage is wanted
            pass
        return tangents.view(*rows.shape[:-1], -1, rows.shape[-1])

    def pull(self, rows: Tensor, costates: Tensor, with_gradient: bool) -> SecondOrder:
        adjoint = HornerDerivatives(
            self.exponents.mH.contiguous().resolve_conj(),
            self.directions.transpose(-1, -3).conj().resolve_conj(),
            self.degree,
        )
        size = rows.shape[-1]
        backward = adjoint.exponents.flatten(0, 2)
        weights = [costates.flatten(0, 2)]  # weights[i] multiplies what stage i + 1 adds
        for stage in range(2, self.degree + 1):
            weights.append(torch.bmm(weights[-1], backward) / stage)

        along = _along(adjoint.directions, rows.shape[:3])
        count = self.directions.shape[-2]
        hessian = as_real(rows).new_zeros(rows.numel() // size, count, count)
        gradient = torch.zeros_like(backward) if with_gradient else None
        for stage, partial, tangents in self._horner(rows):
            if stage == 0:
                break
            weight = weights[stage - 1]
            turned = as_real(along(weight).view(-1, count, size))
            hessian.baddbmm_(turned, as_real(tangents.view(-1, count, size)).mT)
            if gradient is not None:
                gradient.baddbmm_(partial.mH, weight)
        hessian = hessian.view(*rows.shape[:-1], count, count).sum(-3)
        gradient = None if gradient is None else gradient.view(self.exponents.shape)
        return SecondOrder(adjoint.push(costates), hessian + hessian.mT, gradient)

    def _horner(self, rows: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each stage i with y_i and its tangents, from the highest down to the result at zero."""
        exponents, along = self.exponents.flatten(0, 2), _along(self.directions, rows.shape[:3])
        start = partial = rows.flatten(0, 2)
        count = self.directions.shape[-2]
        tangents = start.new_zeros(len(start), start.shape[1] * count, start.shape[2])
        for stage in range(self.degree, 0, -1):
            yield stage, partial, tangents
            added = along(partial).view(tangents.shape)
            tangents = added.baddbmm_(tangents, exponents, beta=1 / stage, alpha=1 / stage)
            partial = torch.baddbmm(start, partial, exponents, alpha=1 / stage)
        yield 0, partial, tangents


@dataclass(frozen=True)
class Squaring:
    """The series on a fraction of X, then the product rule for each squaring."""

    base: HornerDerivatives
    scale: Tensor
    levels: tuple[tuple[Tensor, Tensor, Tensor], ...]  # a mask, the matrix and its tangents
    tangents: Tensor  # (..., m, d, d)

    @classmethod
    def of(cls, exponents: Tensor, directions: Tensor, squarings: Tensor, skew: bool) -> Squaring:
        scale, degree = 0.5**squarings, series_degree(1.0, exponents.dtype)
        scaled = (each * per_member(scale, each) for each in (exponents, directions))
        base = HornerDerivatives(next(scaled), next(scaled), degree)
        matrix = exponential(base.exponents, skew)
        tangents = base.push(_identities(exponents)).transpose(-2, -3)
        levels = []
        for level in range(int(squarings.max())):
            active = per_member(squarings > level, matrix)
            levels.append((active, matrix, tangents))
            beside = matrix.unsqueeze(-3)
            tangents = torch.where(
                active[..., None], tangents @ beside + beside @ tangents, tangents
            )
            matrix = torch.where(active, matrix @ matrix, matrix)
        return cls(base, per_member(scale, exponents), tuple(levels), tangents)

    def push(self, rows: Tensor) -> Tensor:
        return (rows.unsqueeze(-3) @ self.tangents).transpose(-2, -3)

    def pull(self, rows: Tensor, costates: Tensor, with_gradient: bool) -> SecondOrder:
        weight = rows.mH @ costates  # f = ⟨weight, exp(X)⟩
        half: Tensor | float = 0.0
        for active, matrix, tangents in reversed(self.levels):
            turned = as_real(tangents.mH @ weight.unsqueeze(-3)).flatten(-2)
            half = half + torch.where(active, turned @ as_real(tangents).flatten(-2).mT, 0)
            weight = torch.where(active, weight @ matrix.mH + matrix.mH @ weight, weight)
        base = self.base.pull(_identities(weight), weight, with_gradient)
        hessian = base.hessian + 2 * half
        return SecondOrder(
            (costates.unsqueeze(-3) @ self.tangents.mH).transpose(-2, -3),
            (hessian + hessian.mT) / 2,
            None if base.gradient is None else base.gradient * self.scale,
        )


def _identities(like: Tensor) -> Tensor:
    return identity(like.shape[-1], like).expand(like.shape)
