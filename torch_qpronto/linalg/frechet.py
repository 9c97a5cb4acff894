"""Exact first and second derivatives of x ↦ x exp(X), along given directions of X.

Shapes: exponents X are (members, steps, systems, d, d) and rows x are (..., k, d). The m directions
A_a stand side by side, as (members or 1, steps or 1, systems, d, m, d). Derivatives of rows are
(..., k, m, d). The inner product is ⟨a, b⟩ = Re Σ conj(a) b.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.linalg.exponential import count_squarings, radius_bounds
from torch_qpronto.linalg.series import Series, Squaring, series_degree
from torch_qpronto.linalg.spectral import Spectral, Spectrum

SERIES_RADIUS = 4.0  # beyond it the series loses digits to cancellation
EIGH_PRODUCTS = 20  # what a small eigendecomposition costs, in matrix products
TAYLOR_PRODUCTS = 8  # and an exponential

Frechet = Series | Squaring | Spectral


def exponential_derivatives(
    exponents: Tensor, directions: Tensor, rows: int, skew: bool
) -> Frechet:
    """The cheapest way for that many `rows`. `skew` promises that X† = −X and A† = −A."""
    size, count = directions.shape[-3:-1]
    has_spectrum = skew and exponents.is_complex()
    if has_spectrum and spectrum_pays(size, count, rows, 0.1):  # which spares finding the radius
        return Spectral.of(Spectrum.of(exponents), directions)
    square = exponents @ exponents if skew else None
    radii = radius_bounds(exponents, None if square is None else square @ square)
    largest = float(radii.max())
    if has_spectrum and spectrum_pays(size, count, rows, largest):
        return Spectral.of(Spectrum.of(exponents), directions)
    if largest <= SERIES_RADIUS:
        return Series(exponents, directions, series_degree(largest, radii.dtype))
    return Squaring.of(exponents, directions, count_squarings(radii, 1.0), skew)


def spectrum_pays(size: int, count: int, rows: int, radius: float, reused: bool = False) -> bool:
    """By a count of matrix products. A spectrum that is `reused` gives the exponential too."""
    if not radius <= SERIES_RADIUS:
        return True
    stage = (2 * count + 1) * rows / size + 0.5
    by_series = series_degree(radius, torch.float64) * stage + reused * TAYLOR_PRODUCTS
    return EIGH_PRODUCTS + 2 * count + stage < by_series
