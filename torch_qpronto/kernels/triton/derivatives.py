"""Derivatives of each sample's propagator U_j. A thread has one ket, sample and direction.

`directions` (members, N · pieces, systems, count, C) hold a change of the weights of each piece,
and any of the first three axes may have length one. `rows` and `costates` are reals on the axes
(members, N + 1, systems, r, w).
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch_rows, strides
from torch_qpronto.kernels.triton.series import (
    Precisions,
    as_tile,
    loaded,
    own_rows,
    read,
    scaled,
    shared_arguments,
    store_rows,
    through_piece,
    turned,
)
from torch_qpronto.kernels.triton.terms import Terms


class Linearised(NamedTuple):
    """Where, and in which directions, the propagators are differentiated."""

    terms: Terms
    weights: Tensor
    directions: Tensor
    errors: Precisions


class Projection(NamedTuple):
    """How a change δx of the kets becomes coordinates: entry i of δx W† adds to `place[i]`."""

    rows: Tensor  # whose last `levels` are the frame's matrix W
    levels: int  # or zero, in the laboratory
    kets: int
    place: Tensor
    weight: Tensor  # by which it is multiplied
    size: int
    overlaps: bool  # whether two entries with a weight share a place


def tangents(about: Linearised, kets: Tensor, frame: Projection, backward: bool) -> Tensor:
    """x_j ∂U_j in the frame of node j + 1, or else χ_{j+1} ∂U_jᵀ in that of node j.

    The result is (members, N, count, systems · size).
    """
    members, samples, systems = about.terms.sizes(about.weights)
    shape = members, samples, about.directions.shape[3], systems * frame.size
    out = kets.new_zeros(shape) if frame.overlaps else kets.new_empty(shape)
    ends = frame.rows[:, :, :, -frame.levels :]
    mode = {"FRAMED": frame.levels > 0, "ADDS": frame.overlaps, "BACKWARD": backward}
    near, far = (kets[:, 1:], ends[:, :-1]) if backward else (kets[:, :-1], ends[:, 1:])
    more = frame.place, frame.weight, frame.size
    _run(about, out, near[:, :, :, : frame.kets], far, more, ORDER=1, PAIRS=False, **mode)
    return out


def pairings(about: Linearised, rows: Tensor, costates: Tensor, order: int) -> Tensor:
    """The coefficient of ε^order in ⟨χ_{j+1}, x_j U_j(w + ε s)⟩: (members, N, systems, count)."""
    kets, sizes = costates.shape[3], about.terms.sizes(about.weights)
    out = rows.new_empty(*sizes, about.directions.shape[3], kets)
    mode = {"FRAMED": False, "ADDS": False, "BACKWARD": False}
    near, unused = rows[:, :-1, :, :kets], (out, out, 0)
    _run(about, out, near, costates[:, 1:], unused, ORDER=order, PAIRS=True, **mode)
    return out.sum(4)


def _run(
    about: Linearised, out: Tensor, near: Tensor, far: Tensor, more: tuple[object, ...], **mode: int
) -> None:
    terms, weights, directions = about.terms, about.weights.contiguous(), about.directions
    (members, samples, systems), directions = terms.sizes(weights), directions.contiguous()
    count, kets = directions.shape[3], near.shape[3]
    directions.expand(members, weights.shape[1], systems, count, terms.count)  # or it raises
    near, far = (each.expand(members, samples, systems, -1, terms.width) for each in (near, far))
    packed = terms.width, 1
    near, far = (each if each.stride()[3:] == packed else each.contiguous() for each in (near, far))
    whole, driven = terms.backward if mode["BACKWARD"] else terms.forward
    for dtype, bearable in about.errors.items():
        launch_rows(
            _differentiate,
            members * samples * systems * count * kets,
            *(out, *shared_arguments(terms, dtype, bearable), weights, *strides(weights, 3)),
            *(directions, *strides(directions, 3), near, *strides(near, 3), far, *strides(far, 3)),
            *(*more, samples, terms.pieces, systems, count, kets),
            X=whole,
            D=driven,
            WIDTH=terms.width,
            PADDED=triton.next_power_of_2(terms.width),
            WEIGHTS=terms.count,
            COMPLEX=terms.is_complex,
            **mode,
        )


@kernel
def _differentiate(
    out, table, errors, errors_member,
    values, values_member, values_system, weights, weights_member, weights_piece, weights_system,
    slopes, slopes_member, slopes_piece, slopes_system,
    near, near_member, near_node, near_system, far, far_member, far_node, far_system,
    place, weight, size, samples, pieces, systems, directions, kets, count,
    X: tl.constexpr, D: tl.constexpr, WIDTH: tl.constexpr, WEIGHTS: tl.constexpr,
    COMPLEX: tl.constexpr, ORDER: tl.constexpr, PAIRS: tl.constexpr, FRAMED: tl.constexpr,
    ADDS: tl.constexpr, BACKWARD: tl.constexpr, PADDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The `near` rows cross their sample. At its other end they meet the `far` ones."""
    number, live = own_rows(count, BLOCK)
    ket, direction, rest = number % kets, number // kets % directions, number // kets // directions
    system, interval = rest % systems, rest // systems
    member, sample = (interval // samples).to(tl.int64), (interval % samples).to(tl.int64)
    error = read(errors + member * errors_member)
    if tl.max(error, 0) < 0:
        return
    live &= error > 0
    values += member * values_member + system * values_system
    weights += member * weights_member + sample * pieces * weights_piece + system * weights_system
    slopes += member * slopes_member + sample * pieces * slopes_piece + system * slopes_system
    slopes += direction * WEIGHTS
    x = loaded(
        near + member * near_member + sample * near_node + system * near_system + ket * WIDTH,
        WIDTH,
        table,
    )
    if COMPLEX:
        x = turned(x, values, 1 - 2 * BACKWARD)
    dx = scaled(0.0, x)
    ddx, done = dx, 0
    while done < pieces:
        piece = pieces - 1 - done if BACKWARD else done
        own = loaded(weights + piece * weights_piece, WEIGHTS, table)
        change = loaded(slopes + piece * slopes_piece, WEIGHTS, table)
        x, dx, ddx = through_piece(x, dx, ddx, values, own, change, error, table, X, D, ORDER)
        done += 1

    far += member * far_member + sample * far_node + system * far_system
    if PAIRS:
        tl.store(
            out + number,
            _dot(ddx if ORDER == 2 else dx, loaded(far + ket * WIDTH, WIDTH, table)),
            live,
        )
    else:
        out += ((interval.to(tl.int64) * directions + direction) * systems + system) * size
        if FRAMED:
            STRIP: tl.constexpr = 8 if PADDED > 8 else PADDED  # more entries at a time would spill
            first = 0
            while first < WIDTH:
                framed = ()
                for i in tl.static_range(0, STRIP, 1 + COMPLEX):
                    level = tl.minimum(first + i, WIDTH - 1) // (1 + COMPLEX)
                    row = loaded(far + level * WIDTH, WIDTH, table)
                    framed += (_dot(dx, row),)
                    if COMPLEX:
                        framed += (_wedge(dx, row),)
                entry = ket * WIDTH + first
                _scatter(out, place + entry, weight + entry, framed, WIDTH - first, live, ADDS)
                first += STRIP
        else:
            store_rows(out + ket * WIDTH, dx, live, PADDED)


@triton.jit
def _dot(x, y):
    """Re x y†."""
    total = x[0] * y[0]
    for i in tl.static_range(1, len(x)):
        total += x[i] * y[i]
    return total


@triton.jit
def _wedge(x, y):
    """Im x y†."""
    total = tl.zeros_like(x[0])
    for i in tl.static_range(0, len(x), 2):
        total = total + x[i + 1] * y[i] - x[i] * y[i + 1]
    return total


@triton.jit
def _scatter(out, place, weight, row, used, live, ADDS: tl.constexpr):
    """At most two numbers are added to a zero, so their order changes no bit."""
    column = tl.arange(0, len(row))[None, :]
    inside = live[:, None] & (column < used)
    factor = tl.load(weight[:, None] + column, inside, 0.0)
    target = out[:, None] + tl.load(place[:, None] + column, inside, 0)
    if ADDS:
        tl.atomic_add(target, factor * as_tile(row, len(row)), factor != 0, sem="relaxed")
    else:
        tl.store(target, factor * as_tile(row, len(row)), factor != 0)
