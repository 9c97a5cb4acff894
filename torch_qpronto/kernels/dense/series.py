"""x exp(X) by Chebyshev's series, for one sample in each lane.

If the skew part of X is at most f, let Y = X / r and β = (f / 2r)², with any scale r. Then

    exp(X) = Σ c_i φ_i,   φ_{i+1} = φ_i Y + β φ_{i−1},   c_i = (i + 1) J_{i+1}(f) (2r/f)^{i+1}/r,

with Bessel's functions J. For f = 0 this is Taylor's series. Clenshaw's rule sums
it as b_i = c_i x + b_{i+1} Y + β b_{i+2}, whose derivative along E only adds b_{i+1} E / r.

All rows live in the slots of one array `v` (slots, w), and functions name them by their numbers.
"""

import math
from typing import Any, NamedTuple

from torch_qpronto.kernels.dense.terms import Pattern, Terms
from torch_qpronto.kernels.jit import inlined, subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, row_of, zero

LONGEST_PART = 32.0  # radians. A longer piece is split in equal parts
LARGEST_GROWTH = 2.0  # decay lets the terms of a part's series grow to e to this power
MOST_PARTS = 8  # past this, scaling and squaring is quicker
MOST_TERMS = 100
EXACT = 1e-16


class Series(NamedTuple):
    parts: int  # zero if there would be too many
    degree: int
    beta: float
    scale: float  # from a piece's X to a part's Y
    cos: float  # of the phase of a part
    sin: float
    coefficients: Any


@inlined
def plan(
    terms: Terms, weights: Array, member: int, system: int, error: float, slopes: bool, room: Array
) -> Series:
    """The degree and the parts for the largest of a member's weights.

    The coefficients go in `room`. The result, or else its `slopes`, may be off by about `error`.
    """
    parts, degree, beta, scale, cos, sin = _plan(
        terms, weights, member, system, error, slopes, room
    )
    return Series(parts, degree, beta, scale, cos, sin, room)


@subroutine
def _plan(
    terms: Terms, weights: Array, member: int, system: int, error: float, slopes: bool, room: Array
) -> tuple[int, int, float, float, float, float]:
    sizes, own = row_of(row_of(terms.sizes, member), system), weights[member]
    place, peaks = min(system, own.shape[1] - 1), room[MOST_TERMS:]
    for c in range(len(sizes)):
        peak = 0.0 if c else 1.0
        for piece in range(len(own) if c else 0):
            size = abs(own[piece, place, c - 1])
            peak = size if size > peak else peak
        peaks[c] = peak
    turn = decay = 0.0
    for r in range(sizes.shape[2]):  # Gershgorin's bounds
        skew = symmetric = 0.0
        for c in range(len(sizes)):
            skew += peaks[c] * sizes[c, 0, r]
            symmetric += peaks[c] * sizes[c, 1, r]
        turn = turn if turn >= skew else skew
        decay = decay if decay >= symmetric else symmetric

    # The spectrum lies in the ellipse with the foci ±i·turn and these half-axes.
    major = (decay + math.sqrt(decay * decay + 4 * turn * turn)) / 2
    minor = math.sqrt(major * decay)
    needed = major / LONGEST_PART + minor / LARGEST_GROWTH
    if not needed < MOST_PARTS:
        return 0, 0, 0.0, 0.0, 0.0, 0.0
    parts = 1 + int(needed)
    growth, half = (major + minor) / (2 * parts), turn / (2 * parts)
    degree, term = 2, growth * growth / 2
    allowed = max(error, EXACT) / parts
    while term * (1 if slopes else 2 * growth / (degree + 1)) > allowed and degree < MOST_TERMS - 4:
        degree += 1
        term *= growth / degree

    scale = max(half, 1.0)  # r
    beta = (half / scale) * (half / scale)
    room[degree + 3], room[degree + 2], at_zero = 0.0, 1.0, 0.0
    for i in range(degree + 2, 0, -1):  # Miller's recurrence, which needs no first value
        room[i - 1] = (i + 1) * room[i] / scale - beta * room[i + 1]
    for i in range(degree - degree % 2, -1, -2):
        at_zero = at_zero * beta + (i + 1) * room[i]
    for i in range(degree + 1):
        room[i] *= (i + 1) / at_zero
    angle = row_of(row_of(terms.angles, member), system) / parts
    return parts, degree, beta, 1 / (scale * parts), math.cos(angle), math.sin(angle)


@subroutine
def read_factors(
    table: Array, system: int, pieces: int, piece: int, first: int, stride: int, factors: Array
) -> None:
    """From a member's `table`, that `piece` of the samples first + lane · stride."""
    numbers, place = by_lane(factors), min(system, table.shape[1] - 1)
    for lane in range(LANES):
        own = table[min((first + lane * stride) * pieces, len(table) - pieces) + piece, place]
        numbers[0, lane] = 1
        for c in range(len(own)):
            numbers[c + 1, lane] = own[c]


@subroutine
def fill(
    pattern: Pattern, values: Array, scale: float, factors: Array, inputs: int, g: Array
) -> None:
    """The entries g of Y and of its derivatives in so many `inputs`."""
    first, source, factor = pattern.first, pattern.source, pattern.factor
    for e in range(pattern.starts[inputs, -1]):
        entry = zero(g)
        for t in range(first[e], first[e + 1]):
            entry += scale * values[source[t]] * factors[factor[t]]
        g[e] = entry


@subroutine
def recur(
    pattern: Pattern, g: Array, v: Array, count: int, c: float, beta: float, slots: Any
) -> None:
    """z ← c x + y Y + β old, for `count` neighbouring slots from each of (z, x, y, old)."""
    starts, reads = pattern.starts[0], pattern.reads
    z, x, y, old = slots
    for i in range(0, count - 1, 2):  # two rows share each entry's load
        z0, x0, y0, old0 = v[z + i], v[x + i], v[y + i], v[old + i]
        z1, x1, y1, old1 = v[z + i + 1], v[x + i + 1], v[y + i + 1], v[old + i + 1]
        for r in range(len(z0)):
            s0, s1 = c * x0[r] + beta * old0[r], c * x1[r] + beta * old1[r]
            for e in range(starts[r], starts[r + 1]):
                s0, s1 = s0 + g[e] * y0[reads[e]], s1 + g[e] * y1[reads[e]]
            z0[r], z1[r] = s0, s1
    if count % 2:
        i = count - 1
        z0, x0, y0, old0 = v[z + i], v[x + i], v[y + i], v[old + i]
        for r in range(len(z0)):
            s0 = c * x0[r] + beta * old0[r]
            for e in range(starts[r], starts[r + 1]):
                s0 += g[e] * y0[reads[e]]
            z0[r] = s0


@subroutine
def push(pattern: Pattern, g: Array, v: Array, inputs: int, z: int, y: int) -> None:
    """Add y ∂Y/∂u_a to the slot z + a, for each input a."""
    reads, source = pattern.reads, v[y]
    for a in range(inputs):
        starts, target = pattern.starts[a + 1], v[z + a]
        for r in range(len(target)):
            s = target[r]
            for e in range(starts[r], starts[r + 1]):
                s += g[e] * source[reads[e]]
            target[r] = s


@subroutine
def copy_slots(v: Array, count: int, target: int, factor: float, source: int) -> None:
    """A factor of zero clears them."""
    for i in range(count):
        new, old = v[target + i], v[source + i]
        for r in range(len(new)):
            new[r] = factor * old[r] if factor else zero(v)


@subroutine
def begin(series: Series, sign: float, v: Array, count: int, x: int, b: int) -> None:
    """Turn x by the part's phase times `sign`, and set the two highest of Clenshaw's b_i.

    The even b_i take `count` slots from `b` on, and the odd ones the next.
    """
    cos, sin, odd = series.cos, sign * series.sin, series.degree % 2
    for i in range(count if sin or cos != 1 else 0):
        row = v[x + i]
        for r in range(0, len(row), 2):
            row[r], row[r + 1] = cos * row[r] - sin * row[r + 1], sin * row[r] + cos * row[r + 1]
    copy_slots(v, count, b + odd * count, series.coefficients[series.degree], x)
    copy_slots(v, count, b + (1 - odd) * count, 0.0, x)


@inlined(_nrt=False)
def descend(
    pattern: Pattern, g: Array, series: Series, v: Array, count: int, inputs: int, i: int, at: Any
) -> None:
    """b_i, for the slots `at` = (x, b). A row's tangents in so many `inputs` follow it."""
    x, b = at
    new, last = b + i % 2 * count, b + (1 - i % 2) * count
    recur(pattern, g, v, count, series.coefficients[i], series.beta, (new, x, last, new))
    if inputs:
        push(pattern, g, v, inputs, new + 1, last)


@subroutine
def advance(
    pattern: Pattern, g: Array, series: Series, v: Array, inputs: int, first: int, last: int
) -> None:
    """Take the slots from `first` to `last` through one part. The last slots of v are scratch."""
    group = 1 + inputs if inputs else 2
    b = len(v) - 2 * group
    for x in range(first, last, group):
        count = min(group, last - x)
        begin(series, 1.0, v, count, x, b)
        for i in range(series.degree - 1, -1, -1):
            descend(pattern, g, series, v, count, inputs, i, (x, b))
        copy_slots(v, count, x, 1.0, b)
