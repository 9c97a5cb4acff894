"""Derivatives of U_j x_j in the inputs of sample j, for all samples, which share the lanes.

A jet is a state y_0 with its derivatives y_1, y_2, … Together they obey one linear equation,
y_target' = G y_target + Σ weight · G_term y_source, so the same series solves it. Column q is
row q % rows of sample q // rows.
"""

from typing import NamedTuple

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.sparse.exponential import Exponents, Room, exponential, turn
from torch_qpronto.kernels.sparse.numbering import Integers, Reals
from torch_qpronto.kernels.sparse.packs import FLUSH_TO_ZERO, flush_subnormals
from torch_qpronto.kernels.sparse.storage import Stored


class JetArrays(NamedTuple):
    start: Reals  # (N, systems, rows, w)
    probes: Reals  # the same, or empty
    couplings: Integers  # (count, 3): target, source and term
    weights: Reals  # (N, pieces, systems or 1, count)
    derivatives: Reals  # (N, m, systems, rows, w): y_1 to y_m
    readouts: Reals  # (N, size, systems, rows): ⟨probe, y⟩


@kernel(_nrt=False)
def jet_blocks(
    arrays: JetArrays,
    backward: bool,
    stored: Stored,
    pieces: Exponents,
    tolerance: float,
    room: Room,
    thread: int,
    threads: int,
) -> None:
    """Propagate one thread's share of the systems and of their blocks of columns."""
    samples, systems, rows, width = arrays.start.shape
    _, count, own, terms = pieces.weights.shape
    columns, states, places = room.packing.columns, room.states, stored.places
    blocks, flushing = -(-samples * rows // columns), flush_subnormals(FLUSH_TO_ZERO)
    order, stride = 1 + (len(arrays.probes) > 0), len(states) // (3 * room.size)
    for task in range(thread, systems * blocks, threads):
        system, first = task // blocks, task % blocks * columns
        y, used = 0, min(columns, samples * rows - first)
        for at in range(len(states)):
            states[at] = 0
        for q in range(used):
            j, row = divmod(first + q, rows)
            start, lane = arrays.start[j, system, row], states[q:]
            for i in range(width):
                lane[places[i]] = start[i]
            turn(room, y, q, columns, pieces.angles[j, system % own])

        for index in range(count):
            piece, radius, loss = count - 1 - index if backward else index, 0.0, 0.0
            for q in range(columns):
                j = min((first + q) // rows, samples - 1)
                bounds = pieces.bounds[j, piece, system % own]
                radius, loss = max(radius, bounds[0]), max(loss, bounds[1])
                for k in range(terms):
                    room.weights[k, q] = pieces.weights[j, piece, system % own, k]
                weights = arrays.weights[j, piece, system % arrays.weights.shape[2]]
                for k in range(len(weights)):
                    room.weights[terms + k, q] = weights[k]
            couplings = arrays.couplings
            y = exponential(stored, system, couplings, room, y, (radius, loss), tolerance, order)

        for part in range(room.size):
            for q in range(used):
                j, row = divmod(first + q, rows)
                lane = states[y + part * stride + q :]
                if 1 <= part <= arrays.derivatives.shape[1]:
                    derivative = arrays.derivatives[j, part - 1, system, row]
                    for i in range(width):
                        derivative[i] = lane[places[i]]
                if len(arrays.probes):
                    probe, total = arrays.probes[j, system, row], 0.0
                    for i in range(width):
                        total += probe[i] * lane[places[i]]
                    arrays.readouts[j, part, system, row] = total
    flush_subnormals(flushing)
