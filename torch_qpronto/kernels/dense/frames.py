"""Between the laboratory and the coordinates of a unitary frame W_j.

`rows` (members, N + 1, systems, r, w) ends with the `size` rows of W_j, as reals.
"""

from typing import Any

import numpy as np

from torch_qpronto.kernels.dense.layout import Coordinates
from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.small import Array, add, assign, clear, dot, multiply
from torch_qpronto.kernels.vectors import row_of


@kernel(_nrt=False)
def convert(
    rows: Array, size: int, coordinates: Coordinates, how: Any, spare: Array, lab: Array, z: Array
) -> None:
    """With `how` = (first, inward): z = lab W† from that node on, or else the transposed map.

    lab is (members, nodes, count, systems, k, w), and z (members, nodes, count, systems, D).
    `spare` is (2, w).
    """
    (members, nodes, count, systems, kets, width), (first, inward) = lab.shape, how
    place, weight, step, turned = coordinates.place, coordinates.weight, width // size, spare[0]
    for member in range(members):
        for node in range(nodes):
            for system in range(systems):
                frame = rows[member, first + node, system, rows.shape[3] - size :]
                for c in range(count):
                    own = z[member, node, c, system]
                    if inward:
                        clear(own)
                    for ket in range(kets):
                        row, top = lab[member, node, c, system, ket], ket * width
                        if inward:
                            _times_i(row, -1.0, turned, step)
                            for r in range(width):
                                entry = dot(frame[r // step], turned if r % step else row)
                                own[place[top + r]] += weight[top + r] * entry
                            continue
                        clear(row)
                        clear(turned)
                        for r in range(width):
                            entry = weight[top + r] * own[place[top + r]]
                            add(turned if r % step else row, entry, frame[r // step])
                        _times_i(turned, 1.0, spare[1], step)
                        if step == 2:
                            add(row, 1.0, spare[1])


@subroutine
def _times_i(row: Array, sign: float, out: Array, step: int) -> None:
    for r in range(0, len(row) if step == 2 else 0, 2):
        out[r], out[r + 1] = -sign * row[r + 1], sign * row[r]


@kernel
def convert_blocks(
    rows: Array, size: int, coordinates: Coordinates, blocks: Array, out: Array
) -> None:
    """The last nodes' Hessians (members, nodes, groups, g, g) to (members, nodes, systems, D, D).

    A group is one or more whole rows of a system.
    """
    members, nodes, systems, _, _ = out.shape
    width, place, weight = rows.shape[4], coordinates.place, coordinates.weight
    step, span = width // size, blocks.shape[3] // width
    room = np.empty((4, width, width))
    frame, turned, half, framed = room[0], room[1], room[2], room[3]
    for member in range(members):
        for node in range(nodes):
            given = row_of(row_of(blocks, member), node)
            for system in range(systems):
                own = rows[member, rows.shape[1] - nodes + node, system, rows.shape[3] - size :]
                for r in range(size):
                    assign(frame[r * step], 1.0, own[r])
                    _times_i(own[r], 1.0, frame[r * step + step - 1], step)
                for r in range(width):
                    for q in range(width):
                        turned[r, q] = frame[q, r]
                result, kets = out[member, node, system], len(place) // width
                for r in range(len(result)):
                    clear(result[r])
                for ket in range(kets):
                    block, top = row_of(given, (system * kets + ket) // span), ket % span * width
                    for other in range(ket - ket % span, ket + 1):
                        left = other % span * width
                        multiply(half, 0, 1, block[top : top + width, left : left + width], turned)
                        multiply(framed, 0, 1, frame, half)
                        _spread(framed, place, weight, ket * width, other * width, result)


@subroutine
def _spread(block: Array, place: Array, weight: Array, top: int, left: int, out: Array) -> None:
    """Add a block of a symmetric matrix, and its mirror image, at their coordinates."""
    for r in range(len(block)):
        row, factor = place[top + r], weight[top + r]
        for q in range(len(block) if factor else 0):
            entry = factor * weight[left + q] * block[r, q]
            out[row, place[left + q]] += entry
            if top != left:
                out[place[left + q], row] += entry
