"""The numbers that define each system's exponent, as affine functions of shared amplitudes a:

slot_i = drift_i + Σ_t a[amplitude_t] · value_t,    over the terms t of slot i.
"""

import math
from typing import Any, NamedTuple

from torch_qpronto.kernels.jit import inlined, kernel, subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, zero


class Terms(NamedTuple):
    table: Any  # (systems, slots + terms): the drifts, then the values
    starts: Any  # (slots + 1,): each slot's terms, as columns of the table
    amplitude: Any  # (slots + terms,): by column of the table


@subroutine
def gather(table: Array, rows: Array, block: int, vectors: Array) -> None:
    """Put one block of the chosen `rows` in the lanes. Lanes past the last row get zeros."""
    numbers = by_lane(vectors)
    for lane in range(LANES):
        place = block * LANES + lane
        for column in range(len(vectors)):
            numbers[column, lane] = table[rows[place], column] if place < len(rows) else 0.0


@subroutine
def scatter(vectors: Array, block: int, table: Array) -> None:
    numbers = by_lane(vectors)
    for lane in range(min(LANES, len(table) - block * LANES)):
        for column in range(len(vectors)):
            table[block * LANES + lane, column] = numbers[column, lane]


@subroutine
def clear(vectors: Array) -> None:
    for i in range(vectors.shape[0]):
        for j in range(vectors.shape[1]):
            for k in range(vectors.shape[2]):
                vectors[i, j, k] = zero(vectors)


@inlined(_nrt=False)
def slot(terms: Terms, table: Array, amplitudes: Array, piece: int, index: int) -> Any:
    total = table[index]
    for t in range(terms.starts[index], terms.starts[index + 1]):
        total += amplitudes[piece, terms.amplitude[t]] * table[t]
    return total


@inlined(_nrt=False)
def pull(terms: Terms, table: Array, index: int, slope: Any, at: Any, gradient: Array) -> None:
    """The adjoint of `slot`, added to the `gradient` (pieces, C, blocks) `at` a piece and block."""
    for t in range(terms.starts[index], terms.starts[index + 1]):
        gradient[at[0], terms.amplitude[t], at[1]] += slope * table[t]


@kernel
def largest(sizes: Array, amplitudes: Array, euclidean: bool) -> float:
    """A bound over all pieces on some numbers, or on their vector's length. It is NaN with them.

    `sizes` (count, 1 + C) bound each number's drift and its factors of the amplitudes.
    """
    most = 0.0
    for piece in range(len(amplitudes)):
        own = 0.0
        for i in range(len(sizes)):
            size = sizes[i, 0]
            for c in range(amplitudes.shape[1]):
                size += abs(amplitudes[piece, c]) * sizes[i, 1 + c]
            own = own + size * size if euclidean else own if own >= size * size else size * size
        if math.isnan(own):
            return own
        most = max(most, own)
    return math.sqrt(most)
