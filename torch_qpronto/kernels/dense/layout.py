"""Between arrays with a row for each node, and vectors with a lane for each sample.

Lane l stands for the node first + l · stride. A lane past the end repeats the last, and is dropped.
"""

from typing import Any, NamedTuple

from torch_qpronto.kernels.jit import subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, zero


class Coordinates(NamedTuple):
    """Entry i of a system's rows, written in the frame, adds weight[i] of itself to place[i]."""

    place: Any
    weight: Any
    size: int


@subroutine
def gather(rows: Array, system: int, top: int, first: int, count: int, step: int, v: Array) -> None:
    """Put `count` of the rows (nodes, systems, ·, w), from `top` on, in every `step`th slot."""
    numbers = by_lane(v)
    for lane in range(LANES):
        own = rows[min(first + lane, len(rows) - 1), system]
        for i in range(count):
            source, target = own[top + i], numbers[i * step]
            for r in range(len(source)):
                target[r, lane] = source[r]


@subroutine
def scatter(v: Array, first: int, stride: int, system: int, rows: Array) -> None:
    """To rows (nodes, systems, count, w)."""
    numbers = by_lane(v)
    for lane in range(min(LANES, (len(rows) - first + stride - 1) // stride)):
        own = rows[first + lane * stride, system]
        for i in range(len(own)):
            source, target = numbers[i], own[i]
            for r in range(len(target)):
                target[r] = source[r, lane]


@subroutine
def real_form(rows: Array, matrix: Array, transposed: bool) -> None:
    """The real (w, w) matrix of w real rows, or of w / 2 complex ones: each, and i times it."""
    width = len(matrix)
    step = width // len(rows)
    for i in range(width):
        row = rows[i // step]
        for r in range(width):
            entry = row[r]
            if i % step:
                entry = row[r - 1] if r % 2 else zero(rows) - row[r + 1]
            if transposed:
                matrix[r, i] = entry
            else:
                matrix[i, r] = entry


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
    (system, first, node), (frame, matrix, framed, z) = at, room
    inputs, width = out.shape[1], v.shape[1]
    kets = len(coordinates.place) // width
    if len(frame):
        gather(rows, system, rows.shape[2] - len(frame), node, len(frame), 1, frame)
        real_form(frame, matrix, False)
    numbers, sums = by_lane(z), z[0]
    for ket in range(kets if len(frame) else 0):
        top = ket * (1 + inputs) + 1
        dots(v[top : top + inputs], matrix, framed[top : top + inputs])
    tangents = framed if len(frame) else v
    for a in range(inputs):
        for c in range(len(sums)):
            sums[c] = zero(z)
        for ket in range(kets):
            row = tangents[ket * (1 + inputs) + 1 + a]
            for r in range(width):
                i = ket * width + r
                sums[coordinates.place[i]] += coordinates.weight[i] * row[r]
        for lane in range(min(LANES, len(out) - first)):
            target = out[first + lane, a, system]
            for c in range(len(target)):
                target[c] = numbers[0, c, lane]
