"""Exact first and second derivatives of x ↦ x exp(X), along given directions of X.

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
from torch_qpronto.linalg.exponential import (
    count_squarings,
    exponential,
    radius_bounds,
    taylor_degree,
)
from torch_qpronto.linalg.real import as_real, identity

SERIES_RADIUS = 4.0  # beyond it the series loses digits to cancellation
LEAST_DEGREE = 4


@dataclass(frozen=True)
class SecondOrder:
    """Derivatives of f(x, X) = ⟨χ, x exp(X)⟩."""

    mixed: Tensor  # (..., k, m, d): in x and along A_a
    hessian: Tensor  # (..., m, m): along A_a and A_b
    gradient: Tensor | None  # (..., d, d): in X, if it was asked for


def exponential_derivatives(exponents: Tensor, directions: Tensor, skew: bool) -> Series | Squaring:
    square = exponents @ exponents if skew else None
    radii = radius_bounds(exponents, None if square is None else square @ square)
    largest = float(radii.max())
    if largest <= SERIES_RADIUS:
        return Series(exponents, directions, largest)
    return Squaring(exponents, directions, count_squarings(radii, 1.0), skew)


class Series:
    """Differentiates Horner's rule on the rows, y_{i−1} = x + y_i X / i, and forms no matrix."""

    def __init__(self, exponents: Tensor, directions: Tensor, radius: float) -> None:
        self.exponents, self.directions, self.radius = exponents, directions, radius
        tolerance = 64 * torch.finfo(exponents.dtype).eps
        self.degree = max(LEAST_DEGREE, 1 + taylor_degree(radius, tolerance))

    def push(self, rows: Tensor) -> Tensor:
        """x ∂exp(X) along each direction."""
        for _, _, tangents in self._horner(rows):  # noqa: B007 - only the last stage is wanted
            pass
        return tangents.view(*rows.shape[:-1], -1, rows.shape[-1])

    def pull(self, rows: Tensor, costates: Tensor, with_gradient: bool) -> SecondOrder:
        adjoint = Series(
            self.exponents.mH.contiguous().resolve_conj(),
            self.directions.transpose(-1, -3).conj().resolve_conj(),
            self.radius,
        )
        size = rows.shape[-1]
        backward = adjoint.exponents.flatten(0, 2)
        weights = [costates.flatten(0, 2)]  # weights[i] multiplies what stage i + 1 adds
        for stage in range(2, self.degree + 1):
            weights.append(torch.bmm(weights[-1], backward) / stage)

        along = adjoint._along_directions()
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
        exponents, along = self.exponents.flatten(0, 2), self._along_directions()
        start = partial = rows.flatten(0, 2)
        count = self.directions.shape[-2]
        tangents = start.new_zeros(len(start), start.shape[1] * count, start.shape[2])
        for stage in range(self.degree, 0, -1):
            yield stage, partial, tangents
            added = along(partial).view(tangents.shape)
            tangents = added.baddbmm_(tangents, exponents, beta=1 / stage, alpha=1 / stage)
            partial = torch.baddbmm(start, partial, exponents, alpha=1 / stage)
        yield 0, partial, tangents

    def _along_directions(self) -> Callable[[Tensor], Tensor]:
        """Multiplies rows by every direction: one large product where the steps share them."""
        wide, size = self.directions.flatten(-2), self.exponents.shape[-1]
        if wide.shape[1:3] != (1, 1) or self.exponents.shape[2] > 1:
            wide = wide.expand(*self.exponents.shape[:3], -1, -1)
        wide = wide.flatten(0, 2)
        return lambda rows: torch.bmm(rows.reshape(len(wide), -1, size), wide)


class Squaring:
    """For long steps: the series on a fraction of X, then the product rule for each squaring."""

    def __init__(
        self, exponents: Tensor, directions: Tensor, squarings: Tensor, skew: bool
    ) -> None:
        scale = 0.5**squarings
        self.scale = per_member(scale, exponents)
        self.base = Series(exponents * self.scale, directions * per_member(scale, directions), 1.0)
        self.identity = identity(exponents.shape[-1], exponents).expand(exponents.shape)
        matrix = exponential(self.base.exponents, skew)
        tangents = self.base.push(self.identity).transpose(-2, -3)  # (..., m, d, d)
        self.levels: list[tuple[Tensor, Tensor, Tensor]] = []
        for level in range(int(squarings.max())):
            active = per_member(squarings > level, matrix)
            self.levels.append((active, matrix, tangents))
            beside = matrix.unsqueeze(-3)
            tangents = torch.where(
                active[..., None], tangents @ beside + beside @ tangents, tangents
            )
            matrix = torch.where(active, matrix @ matrix, matrix)
        self.tangents = tangents

    def push(self, rows: Tensor) -> Tensor:
        return (rows.unsqueeze(-3) @ self.tangents).transpose(-2, -3)

    def pull(self, rows: Tensor, costates: Tensor, with_gradient: bool) -> SecondOrder:
        weight = rows.mH @ costates  # f = ⟨weight, exp(X)⟩
        half: Tensor | float = 0.0
        for active, matrix, tangents in reversed(self.levels):
            turned = as_real(tangents.mH @ weight.unsqueeze(-3)).flatten(-2)
            half = half + torch.where(active, turned @ as_real(tangents).flatten(-2).mT, 0)
            weight = torch.where(active, weight @ matrix.mH + matrix.mH @ weight, weight)
        base = self.base.pull(self.identity, weight, with_gradient)
        hessian = base.hessian + 2 * half
        return SecondOrder(
            (costates.unsqueeze(-3) @ self.tangents.mH).transpose(-2, -3),
            (hessian + hessian.mT) / 2,
            None if base.gradient is None else base.gradient * self.scale,
        )
