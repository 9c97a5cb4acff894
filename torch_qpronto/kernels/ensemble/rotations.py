"""Two levels without decay, in closed form.

A piece with the field f is U = c − i s f·σ, the unit quaternion (c, s f), where

    c = cos|f|,    s = sin|f| / |f|,    g = (c − s) / |f|².

A change δf turns the state by the further quaternion (0, D δf), and the gradient in f is

    Dᵀm = c s m + (c g + s²)(f·m) f − s² f × m,

for the gradient m in that turn. Going back in time m only rotates, so no state is stored.
Slot 0 of the terms is the global phase, and the others are f.
"""

from typing import Any

from torch_qpronto.kernels.ensemble.terms import Terms, clear, gather, pull, scatter, slot
from torch_qpronto.kernels.jit import inlined, kernel
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, empty, zero


@inlined(_nrt=False)
def _functions(r: Any, series: Array, doublings: int) -> Any:
    """c, s and g of r = |f|². `series` has the coefficients of c and g, highest first."""
    r = series[0, 0] * r  # that of the halved angle
    c, g = series[2, 0] + series[1, 0] * r, series[2, 1] + series[1, 1] * r
    for k in range(3, len(series)):
        c, g = series[k, 0] + c * r, series[k, 1] + g * r
    s = c - g * r
    for _ in range(doublings):
        c, s, g, r = c * c - r * s * s, s * c, 0.25 * (c * g - s * s), 4.0 * r
    return c, s, g


@kernel
def propagate(
    terms: Terms, systems: Array, amplitudes: Array, series: Array, doublings: int, out: Array
) -> None:
    """Each system's quaternion after all pieces, into `out` (systems, 4)."""
    like = series[0, 0]
    table, turn = empty(like, (terms.table.shape[1],)), empty(like, (4,))
    for block in range((len(systems) + LANES - 1) // LANES):
        gather(terms.table, systems, block, table)
        x = y = z = zero(table)
        w = 1.0 + x
        for j in range(len(amplitudes)):
            p = slot(terms, table, amplitudes, j, 1)
            q = slot(terms, table, amplitudes, j, 2)
            d = slot(terms, table, amplitudes, j, 3)
            c, s, _ = _functions(p * p + q * q + d * d, series, doublings)
            p, q, d = s * p, s * q, s * d
            w, x, y, z = (
                c * w - p * x - q * y - d * z,
                c * x + p * w + q * z - d * y,
                c * y - p * z + q * w + d * x,
                c * z + p * y - q * x + d * w,
            )
        turn[0], turn[1], turn[2], turn[3] = w, x, y, z
        scatter(turn, block, out)


@kernel
def adjoint(
    terms: Terms,
    systems: Array,
    amplitudes: Array,
    series: Array,
    doublings: int,
    torques: Array,
    rows: Array,
    blocks: int,
) -> Any:
    """The gradients (pieces, C, blocks, lanes) for the final m in those `rows` of `torques`.

    With one block, all blocks are summed.
    """
    like = series[0, 0]
    table, torque = empty(like, (terms.table.shape[1],)), empty(like, (4,))
    gradient = empty(like, (len(amplitudes), amplitudes.shape[1], blocks))
    clear(gradient)
    for block in range((len(systems) + LANES - 1) // LANES):
        gather(terms.table, systems, block, table)
        gather(torques, rows, block, torque)
        phase, x, y, z = torque[0], torque[1], torque[2], torque[3]
        for j in range(len(amplitudes) - 1, -1, -1):
            p = slot(terms, table, amplitudes, j, 1)
            q = slot(terms, table, amplitudes, j, 2)
            d = slot(terms, table, amplitudes, j, 3)
            r = p * p + q * q + d * d
            c, s, g = _functions(r, series, doublings)
            cs, ss, along = c * s, s * s, p * x + q * y + d * z
            i, k, n = q * z - d * y, d * x - p * z, p * y - q * x  # f × m
            radial, at = (c * g + ss) * along, (j, min(block, blocks - 1))
            pull(terms, table, 0, phase, at, gradient)
            pull(terms, table, 1, cs * x + radial * p - ss * i, at, gradient)
            pull(terms, table, 2, cs * y + radial * q - ss * k, at, gradient)
            pull(terms, table, 3, cs * z + radial * d - ss * n, at, gradient)
            cos, sin, radial = c * c - ss * r, cs + cs, (ss + ss) * along
            x, y = cos * x - sin * i + radial * p, cos * y - sin * k + radial * q
            z = cos * z - sin * n + radial * d
    return by_lane(gradient)
