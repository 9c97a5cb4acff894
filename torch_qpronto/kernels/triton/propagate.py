"""Rows through the samples' propagators. A thread carries one row from the first to the last."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch_rows, strides
from torch_qpronto.kernels.triton.series import (
    Precisions,
    loaded,
    own_rows,
    read,
    shared_arguments,
    store_rows,
    through_piece,
    turned,
)
from torch_qpronto.kernels.triton.terms import Terms


def propagate(terms: Terms, weights: Tensor, start: Tensor, errors: Precisions) -> Tensor:
    """The real rows (members, N + 1, systems, r, w) that begin as `start` (·, ·, r, w)."""
    return _run(terms, weights, start, errors, stretches=1, first=1)


def exponentials(terms: Terms, weights: Tensor, errors: Precisions) -> Tensor:
    """U_j (members, N, systems, w, w): each sample is a stretch that begins as the identity."""
    ones = torch.eye(terms.width, dtype=weights.dtype, device=weights.device)[None, None]
    return _run(terms, weights, ones, errors, weights.shape[1] // terms.pieces, first=0)


def _run(
    terms: Terms, weights: Tensor, start: Tensor, errors: Precisions, stretches: int, first: int
) -> Tensor:
    members, samples, systems = terms.sizes(weights)
    weights, start, count = weights.contiguous(), start.contiguous(), start.shape[2]
    start.expand(members, systems, count, terms.width)  # raises unless it fits
    rows = weights.new_empty(members, first + samples, systems, count, terms.width)
    for dtype, bearable in errors.items():
        launch_rows(
            _propagate,
            members * stretches * systems * count,
            *(rows, *shared_arguments(terms, dtype, bearable), weights, *strides(weights, 3)),
            *(start, *strides(start, 2), stretches, samples // stretches, first),
            *(terms.pieces, systems, count),
            X=terms.forward[0],
            WIDTH=terms.width,
            PADDED=triton.next_power_of_2(terms.width),
            WEIGHTS=terms.count,
            COMPLEX=terms.is_complex,
        )
    return rows


@kernel
def _propagate(
    out, table, errors, errors_member,
    values, values_member, values_system, weights, weights_member, weights_piece, weights_system,
    start, start_member, start_system, stretches, length, first,
    pieces, systems, rows, count,
    X: tl.constexpr, WIDTH: tl.constexpr, WEIGHTS: tl.constexpr, COMPLEX: tl.constexpr,
    PADDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each of a member's `stretches` has `length` samples. If `first` is 1, its start is stored."""
    number, live = own_rows(count, BLOCK)
    row, system, stretch = number % rows, number // rows % systems, number // rows // systems
    member, sample = (stretch // stretches).to(tl.int64), (stretch % stretches).to(tl.int64)
    error = read(errors + member * errors_member)
    if tl.max(error, 0) < 0:
        return
    live &= error > 0
    values += member * values_member + system * values_system
    weights += member * weights_member + sample * length * pieces * weights_piece
    weights += system * weights_system
    out += ((stretch.to(tl.int64) * (first + length) * systems + system) * rows + row) * WIDTH
    x = loaded(start + member * start_member + system * start_system + row * WIDTH, WIDTH, table)
    node = 1 - first
    while node <= length:
        if node > 0:
            piece = 0
            while piece < pieces:
                own = loaded(weights, WEIGHTS, table)
                x = through_piece(x, x, x, values, own, own, error, table, X, X, 0)[0]
                weights += weights_piece
                piece += 1
            if COMPLEX:
                x = turned(x, values, 1)
        store_rows(out, x, live, PADDED)
        out += systems * rows * WIDTH
        node += 1
