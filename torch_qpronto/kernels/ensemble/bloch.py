"""Two levels with relaxation, as Bloch vectors: dr/dτ = M r + t b over a piece, with the trace t.

M is a constant matrix plus ω ×, where ω follows the amplitudes. This is the series of `taylor`
with all its numbers in registers, and the gradient in ω is Σ t_{k−1} × μ_k / k.
The slots of the terms are ω, then the rows of the constant matrix, then b.
"""

from typing import Any

from torch_qpronto.kernels.ensemble.terms import Terms, clear, gather, pull, scatter, slot
from torch_qpronto.kernels.jit import inlined, kernel
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, empty, zero


@inlined(_nrt=False)
def _matrix(terms: Terms, table: Array, amplitudes: Array, piece: int) -> Any:
    p = slot(terms, table, amplitudes, piece, 0)
    q = slot(terms, table, amplitudes, piece, 1)
    d = slot(terms, table, amplitudes, piece, 2)
    return (
        (table[3], table[4] - d, table[5] + q),
        (table[6] + d, table[7], table[8] - p),
        (table[9] - q, table[10] + p, table[11]),
    )


@inlined(_nrt=False)
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined(_nrt=False)
def _advance(m: Any, source: Any, r: Any, factors: Array, t: Array) -> Any:
    """r after one part. t gets the terms of the series."""
    x, y, z = r
    t[0, 0], t[0, 1], t[0, 2] = r
    r = _dot(m[0], r) + source[0], _dot(m[1], r) + source[1], _dot(m[2], r) + source[2]
    for k in range(1, len(factors)):
        r = factors[k] * r[0], factors[k] * r[1], factors[k] * r[2]
        t[k, 0], t[k, 1], t[k, 2] = r
        x, y, z = x + r[0], y + r[1], z + r[2]
        r = _dot(m[0], r), _dot(m[1], r), _dot(m[2], r)
    return x, y, z


@kernel
def sweep(
    terms: Terms,
    systems: Array,
    amplitudes: Array,
    factors: Array,
    parts: int,
    initial: Array,
    ends: Array,
    rows: Array,
    blocks: int,
) -> Any:
    """As `taylor.sweep`. Each row of a state is (t, r)."""
    like, size, steps = factors[0], initial.shape[1], len(amplitudes) * parts
    table, t = empty(like, (terms.table.shape[1],)), empty(like, (len(factors), 3))
    start, end = empty(like, (size,)), empty(like, (size,))
    states = empty(like, (steps if blocks else 1, 3))
    gradient = empty(like, (len(amplitudes), amplitudes.shape[1], blocks))
    clear(gradient)
    for block in range((len(systems) + LANES - 1) // LANES):
        gather(terms.table, systems, block, table)
        gather(initial, systems, block, start)
        gather(ends if blocks else initial, rows, block, end)
        for i in range(0, size, 4):
            r, trace = (start[i + 1], start[i + 2], start[i + 3]), start[i]
            source = trace * table[12], trace * table[13], trace * table[14]
            for j in range(len(amplitudes)):
                m = _matrix(terms, table, amplitudes, j)
                for part in range(parts):
                    step = j * parts + part if blocks else 0
                    states[step, 0], states[step, 1], states[step, 2] = r
                    r = _advance(m, source, r, factors, t)
            costate = end[i + 1], end[i + 2], end[i + 3]
            end[i + 1], end[i + 2], end[i + 3] = r
            for j in range(len(amplitudes) - 1 if blocks else -1, -1, -1):
                m = _matrix(terms, table, amplitudes, j)
                p = q = d = zero(table)
                for step in range((j + 1) * parts - 1, j * parts - 1, -1):
                    r = states[step, 0], states[step, 1], states[step, 2]
                    _advance(m, source, r, factors[:-1], t)
                    x, y, z = costate
                    for k in range(len(factors) - 1, 0, -1):
                        x, y, z = factors[k] * x, factors[k] * y, factors[k] * z
                        p += t[k - 1, 1] * z - t[k - 1, 2] * y
                        q += t[k - 1, 2] * x - t[k - 1, 0] * z
                        d += t[k - 1, 0] * y - t[k - 1, 1] * x
                        x, y, z = (
                            costate[0] + m[0][0] * x + m[1][0] * y + m[2][0] * z,
                            costate[1] + m[0][1] * x + m[1][1] * y + m[2][1] * z,
                            costate[2] + m[0][2] * x + m[1][2] * y + m[2][2] * z,
                        )
                    costate = x, y, z
                at = j, min(block, blocks - 1)
                pull(terms, table, 0, p, at, gradient)
                pull(terms, table, 1, q, at, gradient)
                pull(terms, table, 2, d, at, gradient)
        if not blocks:
            scatter(end, block, ends)
    return by_lane(gradient)
