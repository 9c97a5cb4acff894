"""Exact first and second derivatives of x ↦ x exp(X), along given directions of X.

Shapes: exponents X are (members, steps, systems, d, d) and rows x are (..., k, d). The m directions
A_a stand side by side, as (members or 1, steps or 1, systems, d, m, d). Derivatives of rows are
(..., k, m, d). The inner product is ⟨a, b⟩ = Re Σ conj(a) b.
"""

from __future__ import annotations

import math

from torch import Tensor

from torch_qpronto.linalg.exponential import count_squarings, radius_bounds
from torch_qpronto.linalg.series import Series, Squaring, series_degree
from torch_qpronto.linalg.spectral import Spectral

SERIES_RADIUS = 4.0  # beyond it the series loses digits to cancellation
USUAL_DEGREE = 10
EIGH_PRODUCTS = 20  # what a small eigendecomposition costs, in matrix products

Frechet = Series | Squaring | Spectral


def exponential_derivatives(
    exponents: Tensor, directions: Tensor, rows: int, skew: bool
) -> Frechet:
    """The cheapest way for that many `rows`. `skew` promises that X† = −X and A† = −A."""
    size, count = directions.shape[-3:-1]
    stage = (2 * count + 1) * rows / size + 0.5  # products in a stage of the series
    spectral = EIGH_PRODUCTS + 2 * count + stage if skew and exponents.is_complex() else math.inf
    if spectral < USUAL_DEGREE * stage:  # which spares finding the radius
        return Spectral.of(exponents, directions)
    square = exponents @ exponents if skew else None
    radii = radius_bounds(exponents, None if square is None else square @ square)
    largest = float(radii.max())
    if (
        largest <= SERIES_RADIUS
        and (degree := series_degree(largest, radii.dtype)) * stage < spectral
    ):
        return Series(exponents, directions, degree)
    if spectral < math.inf:
        return Spectral.of(exponents, directions)
    return Squaring.of(exponents, directions, count_squarings(radii, 1.0), skew)
