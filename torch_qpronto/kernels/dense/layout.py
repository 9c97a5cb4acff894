"""Between arrays with a row for each node, and vectors with a lane for each sample.

Lane l stands for the node first + l · stride. A lane past the end repeats the last, and is dropped.
"""

from typing import Any, NamedTuple

from torch_qpronto.kernels.dense.transpose import BLOCK, read_block, write_block
from torch_qpronto.kernels.jit import subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, strided, zero


class Coordinates(NamedTuple):
    """Entry i of a system's rows, written in the frame, adds weight[i] of itself to place[i]."""

    place: Any
    weight: Any
    size: int


@subroutine
def read_lanes(vectors: Array, rows: Array) -> None:
    """vectors[c][lane] = rows[lane, c]. The rows are contiguous, and lie any distance apart."""
    count, numbers = len(vectors), by_lane(vectors)
    for c in range(0, count if count >= BLOCK else 0, BLOCK):
        read_block(vectors, rows, min(c, count - BLOCK))
    for c in range(count if count < BLOCK else 0):
        for lane in range(LANES):
            numbers[c, lane] = rows[min(lane, len(rows) - 1), c]


@subroutine
def write_lanes(vectors: Array, rows: Array) -> None:
    count, numbers = len(vectors), by_lane(vectors)
    for c in range(0, count if count >= BLOCK else 0, BLOCK):
        write_block(vectors, rows, min(c, count - BLOCK))
    for c in range(count if count < BLOCK else 0):
        for lane in range(min(LANES, len(rows))):
            rows[lane, c] = numbers[c, lane]


@subroutine
def gather(rows: Array, system: int, top: int, first: int, count: int, step: int, v: Array) -> None:
    """Put `count` of the rows (nodes, systems, ·, w), from `top` on, in every `step`th slot."""
    for i in range(count):
        read_lanes(v[i * step], rows[first:, system, top + i])


@subroutine
def scatter(v: Array, first: int, stride: int, system: int, rows: Array) -> None:
    """To rows (nodes, systems, count, w)."""
    own = rows[first::stride, system]
    for i in range(own.shape[1] if len(own) else 0):
        write_lanes(v[i], own[:, i])


@subroutine
def real_form(rows: Array, matrix: Array, transposed: bool) -> None:
    """The real (w, w) matrix of w real rows, or of w / 2 complex ones: each, and i times it."""
    width, target = len(matrix), strided(matrix.T) if transposed else strided(matrix)
    for i in range(len(rows)):
        row = rows[i]
        for r in range(width if len(rows) == width else 0):
            target[i, r] = row[r]
        for r in range(0, width if len(rows) < width else 0, 2):
            target[2 * i, r], target[2 * i, r + 1] = row[r], row[r + 1]
            target[2 * i + 1, r], target[2 * i + 1, r + 1] = -1.0 * row[r + 1], row[r]


@subroutine
def dots(a: Array, b: Array, out: Array) -> None:
    """out = a bᵀ in every lane, two rows by two at a time."""
    for i in range(0, len(a), 2):
        i1 = min(i + 1, len(a) - 1)
        a0, a1 = a[i], a[i1]
        for j in range(0, len(b), 2):
            j1 = min(j + 1, len(b) - 1)
            b0, b1 = b[j], b[j1]
            s00 = s01 = s10 = s11 = zero(a)
            for q in range(len(a0)):
                s00, s01 = s00 + a0[q] * b0[q], s01 + a0[q] * b1[q]
                s10, s11 = s10 + a1[q] * b0[q], s11 + a1[q] * b1[q]
            out[i, j], out[i, j1], out[i1, j], out[i1, j1] = s00, s01, s10, s11


@subroutine
def write_tangents(
    v: Array, rows: Array, at: Any, coordinates: Coordinates, room: Any, out: Array
) -> None:
    """Write the tangents in v, which follow each of their rows, to out (N, m, systems, size).

    `at` is the system, the first sample and its node. If `room` has a frame, that is the last rows
    of `rows` at the node, and the tangents are written in it.
    """
    (system, first, node), (frame, matrix, framed, sums) = at, room
    inputs, width = out.shape[1], v.shape[1]
    kets = len(coordinates.place) // width
    if len(frame):
        gather(rows, system, rows.shape[2] - len(frame), node, len(frame), 1, frame)
        real_form(frame, matrix, False)
    for ket in range(kets if len(frame) else 0):
        top = ket * (1 + inputs) + 1
        dots(v[top : top + inputs], matrix, framed[top : top + inputs])
    tangents = framed if len(frame) else v
    for a in range(inputs):
        for c in range(len(sums)):
            sums[c] = zero(sums)
        for ket in range(kets):
            row = tangents[ket * (1 + inputs) + 1 + a]
            for r in range(width):
                i = ket * width + r
                sums[coordinates.place[i]] += coordinates.weight[i] * row[r]
        write_lanes(sums, out[first:, a, system])
