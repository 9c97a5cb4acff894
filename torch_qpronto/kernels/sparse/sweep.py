"""The linear recurrence behind rollouts, costates, Jacobians and Hessian-vector products:

    z_0 = start + source_0,    readout_j = ⟨probe_j, z_j⟩,
    z_{j+1} = U_j z_j + Σ_a step_ja push_ja + source_{j+1},

or the same from the last node to the first. Each case has its own start, steps and sources.
Column q is row q // cases of case q % cases.
"""

from typing import NamedTuple

from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.sparse.exponential import Exponents, Room, exponential, turn
from torch_qpronto.kernels.sparse.numbering import Integers, Reals
from torch_qpronto.kernels.sparse.packs import (
    FLUSH_TO_ZERO,
    flush_subnormals,
    lanes_of,
    load,
    store,
    zeros,
)
from torch_qpronto.kernels.sparse.storage import Stored


class SweepArrays(NamedTuple):
    """What is absent or not wanted is empty."""

    start: Reals  # (cases, 1, systems, rows, w)
    sources: Reals  # (cases, N + 1, systems, rows, w)
    steps: Reals  # (cases, N, m)
    pushes: Reals  # (N, m, systems, rows, w)
    probes: Reals  # (N, count, systems, rows, w)
    final: Reals  # (cases, 1, systems, rows, w)
    nodes: Reals  # (cases, N + 1, systems, rows, w)
    readouts: Reals  # (cases, N, count, systems, rows), which come as zeros


class _Block(NamedTuple):
    """The columns that are swept together."""

    system: int
    first: int
    end: int
    cases: int
    places: Integers


@kernel(_nrt=False)
def sweep_blocks(
    arrays: SweepArrays,
    backward: bool,
    stored: Stored,
    pieces: Exponents,
    tolerance: float,
    room: Room,
    thread: int,
    threads: int,
) -> None:
    """Sweep one thread's share of the systems and of their blocks of columns."""
    cases, _, systems, rows, _ = arrays.final.shape
    samples, count, own, terms = pieces.weights.shape
    columns, states, uncoupled = room.packing.columns, room.states, stored.recipe[:0]
    blocks, flushing = -(-cases * rows // columns), flush_subnormals(FLUSH_TO_ZERO)
    for task in range(thread, systems * blocks, threads):
        system, first = task // blocks, task % blocks * columns
        block = _Block(system, first, min(first + columns, cases * rows), cases, stored.places)
        for at in range(len(states)):
            states[at] = 0
        z = 0  # where the states begin
        moving = len(arrays.start) + len(arrays.sources) > 0  # zeros need no propagating
        _add(arrays.start, 0, block, states)
        for step in range(samples + 1):
            node = samples - step if backward else step
            _add(arrays.sources, node, block, states[z:])
            _write(arrays.nodes, node, block, states[z:])
            if step == samples:
                break
            j = node - backward
            if moving:
                _read(arrays.probes, j, block, states[z:], room.pack, arrays.readouts)
                for index in range(count):
                    piece = j, count - 1 - index if backward else index, system % own
                    for term in range(terms):
                        room.weights[term, 0] = pieces.weights[piece][term]
                    bounds = pieces.bounds[piece][0], pieces.bounds[piece][1]
                    z = exponential(stored, system, uncoupled, room, z, bounds, tolerance, 0)
                turn(room, z, 0, 1, pieces.angles[j, system % own])
            moving |= _push(arrays.pushes, j, block, states[z:], room.pack, arrays.steps)
        _write(arrays.final, 0, block, states[z:])
    flush_subnormals(flushing)


@subroutine
def _add(given: Reals, node: int, block: _Block, z: Reals) -> None:
    system, first, end, cases, places = block
    for q in range(first, end if len(given) else first):
        state, lane = given[q % cases, node, system, q // cases], z[q - first :]
        for i in range(len(state)):
            lane[places[i]] += state[i]


@subroutine
def _write(out: Reals, node: int, block: _Block, z: Reals) -> None:
    system, first, end, cases, places = block
    for q in range(first, end if len(out) else first):
        state, lane = out[q % cases, node, system, q // cases], z[q - first :]
        for i in range(len(state)):
            state[i] = lane[places[i]]


@subroutine
def _push(pushes: Reals, j: int, block: _Block, z: Reals, sizes: Reals, steps: Reals) -> bool:
    """Whether any step is not zero. The columns of one row share a push."""
    (system, first, end, cases, places), lanes, moved = block, lanes_of(z, 1), False
    for row in range(first // cases, (end - 1) // cases + 1):
        low, high = max(first, row * cases), min(end, (row + 1) * cases)
        for a in range(pushes.shape[1]):
            push = pushes[j, a, system, row]
            for lead in range(low - (low - first) % lanes, high, lanes):  # one vector of columns
                pushed, own = False, z[lead - first :]
                for q in range(lanes):
                    sizes[q] = steps[(lead + q) % cases, j, a] if low <= lead + q < high else 0
                    pushed |= sizes[q] != 0
                moved, size = moved | pushed, load(sizes, 0, 1)
                for i in range(len(push) * pushed):
                    if end - first == 1:
                        own[places[i]] += push[i] * sizes[0]
                    else:
                        store(own, places[i], load(own, places[i], 1) + push[i] * size)
    return moved


@subroutine
def _read(probes: Reals, j: int, block: _Block, z: Reals, sums: Reals, out: Reals) -> None:
    """The columns of one row share a probe. Lanes that hold no such column are passed over."""
    (system, first, end, cases, places), lanes = block, lanes_of(z, 1)
    for row in range(first // cases, (end - 1) // cases + 1):
        low, high = max(first, row * cases), min(end, (row + 1) * cases)
        for index in range(probes.shape[1]):
            probe = probes[j, index, system, row]
            for lead in range(low - (low - first) % lanes, high, lanes):
                own, even, odd = z[lead - first :], zeros(z, 1), zeros(z, 1)
                for i in range(len(probe)):  # two sums hide the latency
                    even, odd = odd, even + probe[i] * load(own, places[i], 1)
                store(sums, 0, even + odd)
                for q in range(max(low, lead), min(high, lead + lanes)):
                    out[q % cases, j, index, system, row] = sums[q - lead]
