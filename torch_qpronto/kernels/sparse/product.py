"""out ← out + c x + factor · M source: the loop in which the sparse kernels spend their time."""

from typing import Any

import numpy as np

from torch_qpronto.kernels.jit import inlined, subroutine
from torch_qpronto.kernels.sparse.numbering import Integers, Reals
from torch_qpronto.kernels.sparse.packs import (
    gather,
    lanes_of,
    load,
    spread,
    store,
    zeros,
)

# How a run is read: its values as a pack or as one number, and the state whole or gathered.
PACKED, SPREAD, GATHERED = 0, 1, 2


@subroutine
def add_product(
    starts: Integers,
    runs: Integers,
    table: Reals,
    states: Reals,
    places: tuple[int, int, int],
    c: float,
    factor: Reals,
    reading: int,
    size: int,
) -> None:
    """For the states that begin at the `places` of out, x and source.

    A pack has `size` vectors, which may be two only for SPREAD, and `factor` is one pack.
    Each branch is a loop of its own.
    """
    given, single = (starts, runs, table, states, places, c, factor), zeros(states, 1)
    if reading == GATHERED:
        _loop(given, GATHERED, single)
    elif reading == PACKED:
        _loop(given, PACKED, single)
    elif size == 1:
        _loop(given, SPREAD, single)
    else:
        _loop(given, SPREAD, zeros(states, 2))


@inlined(_nrt=False)
def _loop(given: Any, reading: int, zero: Any) -> None:
    starts, runs, table, states, (out, x, source), c, factors = given
    lanes, factor, state = lanes_of(states, zero), load(factors, 0, zero), states[source:]
    step, run, at = 1 + lanes if reading == GATHERED else 2, np.int64(starts[0]), lanes
    for group in range(1, len(starts)):
        end = np.int64(starts[group])
        even = odd = zero  # two sums hide the latency
        while run + step < end:
            even = _run(runs, run, table, state, even, reading)
            odd = _run(runs, run + step, table, state, odd, reading)
            run += 2 * step
        if run < end:
            even, run = _run(runs, run, table, state, even, reading), end
        own = load(states, out + at, zero) + c * load(states, x + at, zero)
        store(states, out + at, own + factor * (even + odd))
        at += lanes


@inlined(_nrt=False)
def _run(runs: Integers, run: int, table: Reals, state: Reals, total: Any, reading: int) -> Any:
    at, first = runs[np.uint64(run)], runs[np.uint64(run + 1)]
    value = spread(table, at, total) if reading == SPREAD else load(table, at, total)
    part = gather(state, runs, run + 1, total) if reading == GATHERED else load(state, first, total)
    return total + value * part
