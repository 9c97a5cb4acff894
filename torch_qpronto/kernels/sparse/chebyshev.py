"""exp(G) x by the Chebyshev series for a spectrum along the imaginary axis:

    exp(rA) = J_0(r) + 2 Σ J_k(r) P_k,    P_0 = 1,  P_1 = A,  P_{k+1} = 2 A P_k + P_{k−1},

with r ≥ ‖G‖ and the Bessel functions J. Its degree is about r + 10 ∛r, where Taylor's is 8r.
"""

import math

import numpy as np

from torch_qpronto.kernels.jit import subroutine
from torch_qpronto.kernels.sparse.numbering import Reals

LEAST_RADIUS = 0.05  # derivatives need a series even where G vanishes
WIDEST_PART = 64.0  # in radians
LARGEST_RADIUS = 1e6  # beyond it the result is NaN, rather than hours away
MOST_GROWTH = 3.0  # the log of the largest term, whose rounding remains
MOST_TERMS = 136  # since r g < 67.1 in a part


@subroutine
def fit(
    radius: float, loss: float, tolerance: float, derivatives: int, coefficients: Reals
) -> tuple[int, int, float]:
    """The series for ‖G‖ ≤ radius and ‖G + Gᵀ‖ ≤ 2 loss, with a term more for each derivative.

    Returns:
        The parts p in exp(G) = exp(G / p)^p, the degree, and the scale s in 2A = s G.
    """
    if not (radius <= LARGEST_RADIUS and loss <= LARGEST_RADIUS):
        coefficients[0] = coefficients[1] = np.nan
        return 1, 1, 0.0
    radius = max(radius, loss, LEAST_RADIUS)
    # Off the axis P_k grows like g^k. The ellipse with foci ±1 through the spectrum's corner
    # (1, height) has the semi-axes (g ± 1/g) / 2.
    height = max(loss, 0.0) / radius
    major = (height + math.sqrt(4 + height * height)) / 2
    minor = math.sqrt(major * height)
    parts = math.ceil(radius * max(1 / WIDEST_PART, minor / MOST_GROWTH))
    r, g = radius / parts, major + minor
    top = int(r * g + 12 * (r * g) ** (1 / 3)) + 16

    # Miller's downward recurrence, normalised by J_0 + 2 Σ J_2k = 1.
    own, above, total, power = 1e-150, 0.0, 0.0, 1.0
    for k in range(top, 0, -1):
        coefficients[k], total, power = own, total + (1 - (k & 1)) * own, power * g
        own, above = k * (2 / r) * own - above, own
    coefficients[0], coefficients[top + 1], coefficients[top + 2] = own / 2, 0.0, 0.0
    for k in range(top + 1):
        coefficients[k] *= 1 / (total + own / 2)

    while top > r and abs(coefficients[top]) * power < tolerance:
        top, power = top - 1, power * (1 / g)
    return parts, max(top, 1) + derivatives, 2 / radius
