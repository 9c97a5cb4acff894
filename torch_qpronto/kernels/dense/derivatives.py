"""The derivatives of each sample's propagator U_j, applied to states and to costates.

The first arguments are those of `propagate`. `table` holds each piece's weights, and then any
slopes. `rows` has the states first and, if `framed`, the frame's matrix last.
"""

from typing import Any

import numpy as np

from torch_qpronto.kernels.dense.layout import Coordinates, dots, gather, write_tangents
from torch_qpronto.kernels.dense.propagate import through_sample
from torch_qpronto.kernels.dense.series import (
    MOST_TERMS,
    Series,
    advance,
    begin,
    copy_slots,
    descend,
    fill,
    plan,
    push,
    read_factors,
    recur,
)
from torch_qpronto.kernels.dense.terms import Pattern, Terms
from torch_qpronto.kernels.jit import inlined, kernel, subroutine
from torch_qpronto.kernels.small import Array
from torch_qpronto.kernels.vectors import LANES, by_lane, empty, row_of, total, zero


@kernel
def linearise(
    like: Any,
    members: Array,
    errors: Array,
    skipped: Array,
    terms: Terms,
    pattern: Pattern,
    table: Array,
    rows: Array,
    framed: bool,
    coordinates: Coordinates,
    effects: Array,
) -> None:
    """effects (members, N, m, systems, size): x_j ∂U_j, in the coordinates of node j + 1."""
    _, samples, inputs, systems, _ = effects.shape
    width, scratch = rows.shape[4], np.empty(MOST_TERMS + terms.sizes.shape[2])
    kets, group = len(coordinates.place) // width, 1 + inputs
    factors, g = empty(like, (table.shape[3] + 1,)), empty(like, (len(pattern.reads),))
    v, slots = empty(like, ((kets + 2) * group, width)), kets * group
    room = _room_to_write(like, terms, framed, coordinates, slots, width)
    for member in members:
        for system in range(systems):
            series = plan(terms, table, member, system, errors[member], True, scratch)
            if not series.parts:
                skipped[member] = True
                break
            values, own = row_of(row_of(terms.values, member), system), rows[member]
            for first in range(0, samples, LANES):
                _start_tangents(own, system, first, kets, group, v)
                at = system, first, 1, inputs, slots
                through_sample(
                    pattern, values, table[member], terms.pieces, series, at, factors, g, v
                )
                place = system, first, first + 1
                write_tangents(v, own, place, coordinates, room, effects[member])


@kernel
def pull_back(
    like: Any,
    members: Array,
    errors: Array,
    skipped: Array,
    terms: Terms,
    patterns: tuple[Pattern, Pattern],
    table: Array,
    rows: Array,
    framed: bool,
    coordinates: Coordinates,
    costates: Array,
    pairs: Array,
    results: tuple[Array, Array, Array, Array],
) -> None:
    """Derivatives of Σ_j ⟨χ_{j+1}, x_j U_j⟩, for costates χ (members, N + 1, systems, k, w).

    `results` are these four, of which any may be empty. All but the first are added to.

    - (members, N, m, systems, size): χ_{j+1} ∂U_jᵀ, in the coordinates of node j;
    - (members, N, m, m): the Hessian in the inputs, without the weights' own curvature;
    - (members, N · pieces, systems, C): the gradient in the weights;
    - (members, systems, 1 + C, w · w): the gradient in the terms.

    The gradients take in only the entries of X that `pairs` (count, 2) names.
    """
    (forward, backward), (cross, control, by_weights, by_terms) = patterns, results
    _, nodes, systems, kets, width = costates.shape
    inputs, pieces = cross.shape[2], terms.pieces
    group, scratch = 1 + inputs, np.empty(MOST_TERMS + terms.sizes.shape[2])
    factors, entries = empty(like, (table.shape[3] + 1,)), len(forward.reads)
    g, turned = empty(like, (entries,)), empty(like, (entries,))
    sums, outer = (
        empty(like, (2, inputs, inputs)),
        empty(like, (width * width if len(pairs) else 0,)),
    )
    slopes = empty(like, (terms.sizes.shape[2],))
    room = _room_to_write(like, terms, framed, coordinates, kets * group, width)
    for member in members:
        for system in range(systems):
            series = plan(terms, table, member, system, errors[member], True, scratch)
            if not series.parts:
                skipped[member] = True
                break
            # The slots: χ with its tangents, x before each part, the φ_i, and scratch.
            states, parts = kets * group, pieces * series.parts
            powers = states + parts * kets
            v = empty(like, (powers + series.degree + 1 + inputs + 2 * max(group, 2), width))
            values, own = row_of(row_of(terms.values, member), system), rows[member]
            for first in range(0, nodes - 1, LANES):
                lanes = min(LANES, nodes - 1 - first)
                gather(own, system, 0, first, kets, 1, v[states:])
                for part in range(parts - 1):
                    piece, x = part // series.parts, states + (part + 1) * kets
                    read_factors(table[member], system, pieces, piece, first, 1, factors)
                    fill(forward, values, series.scale, factors, 0, g)
                    copy_slots(v, kets, x, 1.0, x - kets)
                    advance(forward, g, series, v, 0, x, x + kets)
                _start_tangents(costates[member], system, first + 1, kets, group, v)
                _drop_lanes(v[:states], lanes)
                _clear(sums[0])
                for piece in range(pieces - 1, -1, -1):
                    read_factors(table[member], system, pieces, piece, first, 1, factors)
                    fill(forward, values, series.scale, factors, inputs, g)
                    fill(backward, values, series.scale, factors, inputs, turned)
                    for e in range(len(outer)):
                        outer[e] = zero(outer)
                    for part in range((piece + 1) * series.parts - 1, piece * series.parts - 1, -1):
                        for ket in range(kets):
                            at = ket * group, states + part * kets + ket, powers
                            _reverse(patterns, g, turned, series, v, at, sums, pairs, outer)
                    if len(by_weights):
                        own_weights = by_weights[member, first * pieces + piece :]
                        at = system, pieces, lanes
                        _in_weights(forward, values, series.scale, outer, slopes, at, own_weights)
                    if len(by_terms):
                        _in_terms(series.scale, factors, outer, by_terms[member, system])
                if inputs:
                    place = system, first, first
                    write_tangents(v, own, place, coordinates, room, cross[member])
                    _add_symmetric(sums[0], control[member, first:])


@inlined
def _room_to_write(
    like: Any, terms: Terms, framed: bool, coordinates: Coordinates, slots: int, width: int
) -> Any:
    size = width // (1 + terms.complex) if framed else 0
    frame, matrix = empty(like, (size, width)), empty(like, (width, width))
    return frame, matrix, empty(like, (slots, width)), empty(like, (coordinates.size,))


@subroutine
def _start_tangents(rows: Array, system: int, first: int, kets: int, group: int, v: Array) -> None:
    """Each of the first rows, followed by tangents of zero."""
    _clear(v[: kets * group])
    gather(rows, system, 0, first, kets, group, v)


@subroutine
def _clear(v: Array) -> None:
    for i in range(len(v)):
        for r in range(v.shape[1]):
            v[i, r] = zero(v)


@subroutine
def _drop_lanes(v: Array, lanes: int) -> None:
    numbers = by_lane(v)
    for lane in range(lanes, LANES):
        for i in range(len(v)):
            for r in range(v.shape[1]):
                numbers[i, r, lane] = 0


@subroutine
def _reverse(
    patterns: tuple[Pattern, Pattern],
    g: Array,
    turned: Array,
    series: Series,
    v: Array,
    at: Any,
    sums: Array,
    pairs: Array,
    outer: Array,
) -> None:
    """Take one costate and its tangents back through a part, beside the state x before that part.

    With Clenshaw's b_i for the costate, ⟨χ, x exp(X)⟩ changes by Σ_i ⟨b_{i+1}, x φ_i δY⟩. Half of
    the Hessian is the same sum with a tangent of b_{i+1}.
    """
    (forward, backward), (chi, x, powers) = patterns, at
    inputs, width = sums.shape[1], v.shape[1]
    count, pushes = 1 + inputs, powers + series.degree + 1
    b = pushes + inputs
    copy_slots(v, 1, powers, 0.0, x)  # φ_{−1}
    copy_slots(v, 1, powers + 1, 1.0, x)
    for i in range(powers + 1, powers + series.degree):
        recur(forward, g, v, 1, 0.0, series.beta, (i + 1, powers, i, i - 1))
    begin(series, -1.0, v, count, chi, b)
    for i in range(series.degree - 1, -1, -1):
        last, power = b + (1 - i % 2) * count, powers + 1 + i
        left, right = v[power], v[last]
        for pair in range(len(pairs)):
            row, column = pairs[pair, 0], pairs[pair, 1]
            outer[row * width + column] += left[row] * right[column]
        if inputs:
            copy_slots(v, inputs, pushes, 0.0, pushes)
            push(forward, g, v, inputs, pushes, power)
            dots(v[pushes:b], v[last + 1 : last + count], sums[1])
            for a in range(inputs):
                for c in range(inputs):
                    sums[0, a, c] += sums[1, a, c]
        descend(backward, turned, series, v, count, inputs, i, (chi, b))
    copy_slots(v, count, chi, 1.0, b)


@subroutine
def _in_weights(
    pattern: Pattern, values: Array, scale: float, outer: Array, slopes: Array, at: Any, out: Array
) -> None:
    (system, pieces, lanes), numbers = at, by_lane(slopes)
    for c in range(len(slopes)):
        slopes[c] = zero(slopes)
    for t in range(pattern.first[pattern.starts[0, -1]]):
        source, c = pattern.source[t], pattern.factor[t]
        slopes[c] += scale * values[source] * outer[source - c * len(outer)]
    for lane in range(lanes):
        for c in range(1, len(slopes)):
            out[lane * pieces, system, c - 1] += numbers[c, lane]


@subroutine
def _in_terms(scale: float, factors: Array, outer: Array, out: Array) -> None:
    for c in range(len(out)):
        for e in range(len(outer)):
            out[c, e] += scale * total(factors[c] * outer[e])


@subroutine
def _add_symmetric(half: Array, out: Array) -> None:
    numbers = by_lane(half)
    for lane in range(min(LANES, len(out))):
        for a in range(len(half)):
            for c in range(len(half)):
                out[lane, a, c] += numbers[a, c, lane] + numbers[c, a, lane]
