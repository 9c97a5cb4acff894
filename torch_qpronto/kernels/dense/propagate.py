"""States at every node, and the propagator of every sample.

The kernels work on the given `members`, in the precision of `like`, and mark in `skipped` those
whose pieces are too long for them. Weights are (members, N · pieces, systems or 1, C).
"""

from typing import Any

import numpy as np

from torch_qpronto.kernels.dense.layout import dots, gather, real_form, scatter
from torch_qpronto.kernels.dense.series import (
    MOST_TERMS,
    Series,
    advance,
    fill,
    plan,
    read_factors,
)
from torch_qpronto.kernels.dense.terms import Pattern, Terms
from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.small import Array, assign, multiply
from torch_qpronto.kernels.vectors import LANES, empty, row_of, zero


@kernel
def propagate(
    like: Any,
    members: Array,
    errors: Array,
    skipped: Array,
    terms: Terms,
    pattern: Pattern,
    weights: Array,
    start: Array,
    rows: Array,
) -> None:
    """rows (members, N + 1, systems, r, w), from `start` (members or 1, systems or 1, r, w).

    Each lane takes the identity through a stretch of the samples. The stretches are then joined.
    """
    _, nodes, systems, count, width = rows.shape
    size, length = width // (1 + terms.complex), (nodes - 2) // LANES + 1
    scratch = np.empty(MOST_TERMS + terms.sizes.shape[2])
    factors, g = empty(like, (weights.shape[3] + 1,)), empty(like, (len(pattern.reads),))
    v, path = empty(like, (size + 4, width)), empty(like, (length, size, width))
    matrix, before = empty(like, (width, width)), empty(like, (count, width))
    after, joints = empty(like, (count, width)), np.empty((LANES, 1, count, width))
    stretches = np.empty((LANES, 1, width, width))
    for member in members:
        for system in range(systems):
            series = plan(terms, weights, member, system, errors[member], False, scratch)
            if not series.parts:
                skipped[member] = True
                break
            values, table = row_of(row_of(terms.values, member), system), weights[member]
            _identity(v[:size])
            for j in range(length):
                at = system, j, length, 0, size
                through_sample(pattern, values, table, terms.pieces, series, at, factors, g, v)
                _copy(path[j], v)
            real_form(path[length - 1], matrix, False)
            first, own = row_of(row_of(start, member), system), rows[member]
            _join(first, matrix, stretches, joints, before, own[0, system])
            for j in range(length):
                real_form(path[j], matrix, True)
                dots(before, matrix, after)
                scatter(after, j + 1, length, system, own)


@kernel
def exponentials(
    like: Any,
    members: Array,
    errors: Array,
    skipped: Array,
    terms: Terms,
    pattern: Pattern,
    weights: Array,
    steps: Array,
) -> None:
    """steps (members, N, systems, w, w): the real matrix of each sample."""
    _, samples, systems, width, _ = steps.shape
    size, scratch = width // (1 + terms.complex), np.empty(MOST_TERMS + terms.sizes.shape[2])
    factors, g = empty(like, (weights.shape[3] + 1,)), empty(like, (len(pattern.reads),))
    v, matrix = empty(like, (size + 4, width)), empty(like, (width, width))
    for member in members:
        for system in range(systems):
            series = plan(terms, weights, member, system, errors[member], False, scratch)
            if not series.parts:
                skipped[member] = True
                break
            values, table = row_of(row_of(terms.values, member), system), weights[member]
            for first in range(0, samples, LANES):
                _identity(v[:size])
                at = system, first, 1, 0, size
                through_sample(pattern, values, table, terms.pieces, series, at, factors, g, v)
                real_form(v[:size], matrix, False)
                scatter(matrix, first, 1, system, steps[member])


@subroutine
def through_sample(
    pattern: Pattern,
    values: Array,
    table: Array,
    pieces: int,
    series: Series,
    at: Any,
    factors: Array,
    g: Array,
    v: Array,
) -> None:
    """`at` is the system, the first sample, the lanes' stride, the inputs and the slots in use."""
    system, first, stride, inputs, slots = at
    for piece in range(pieces):
        read_factors(table, system, pieces, piece, first, stride, factors)
        fill(pattern, values, series.scale, factors, inputs, g)
        for _ in range(series.parts):
            advance(pattern, g, series, v, inputs, 0, slots)


@subroutine
def _identity(rows: Array) -> None:
    step = rows.shape[1] // len(rows)
    for i in range(len(rows)):
        for r in range(rows.shape[1]):
            rows[i, r] = (1.0 if r == i * step else 0.0) + zero(rows)


@subroutine
def _copy(target: Array, source: Array) -> None:
    for i in range(len(target)):
        for r in range(target.shape[1]):
            target[i, r] = source[i, r]


@subroutine
def _join(
    start: Array, ends: Array, stretches: Array, joints: Array, before: Array, first: Array
) -> None:
    """The rows `before` each lane's stretch, from the stretches' whole propagators `ends`."""
    scatter(ends, 0, 1, 0, stretches)
    for i in range(len(start)):
        assign(joints[0, 0, i], 1.0, start[i])
        assign(first[i], 1.0, start[i])
    for lane in range(LANES - 1):
        multiply(joints[lane + 1, 0], 0, 1, joints[lane, 0], stretches[lane, 0])
    gather(joints, 0, 0, 0, len(start), 1, before)
