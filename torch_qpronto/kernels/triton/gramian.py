"""The small system of `linalg.lq.gramian`. A program has one member."""

import triton
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch, strides, tile
from torch_qpronto.kernels.triton.tiles import load_tile, product, store_tile, transposed_times

ROWS = tl.constexpr(16)  # of B, in one product


def gramian(inputs: Tensor, inverse: Tensor) -> Tensor:
    """G = Σ B_jᵀ R_j⁻¹ B_j, for R⁻¹ (members, N or 1, m, m) or its diagonal (members, 1, m)."""
    members, samples, count, size = inputs.shape
    inverse = inverse.contiguous().expand(members, samples, *[count] * (inverse.ndim - 2))
    out = inputs.new_empty(members, size, size)
    launch(
        _gramian,
        members,
        _warps(size),
        *(out, inputs.contiguous(), inverse, *strides(inverse, 2), samples * count, count, size),
        STATES=tile(size),
        DIAGONAL=inverse.ndim == 3,
    )
    return out


def solve(matrix: Tensor, terminal: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
    """The row x with `matrix` xᵀ = (`gradient` + `reach` `terminal`)ᵀ: (members, 1, D)."""
    members, size, _ = matrix.shape
    squares = [each.expand(members, size, size).contiguous() for each in (matrix, terminal)]
    rows = [each.expand(members, 1, size).contiguous() for each in (gradient, reach)]
    out, states = matrix.new_empty(members, 1, size), max(4, triton.next_power_of_2(size))
    launch(_solve, members, _warps(size), out, *squares, *rows, size, STATES=states)
    return out


def _warps(size: int) -> int:
    return {16: 1, 32: 2, 64: 4}[tile(size)]


@kernel
def _gramian(
    out, inputs, inverse, inverse_member, inverse_sample, total, count, size,
    STATES: tl.constexpr, DIAGONAL: tl.constexpr,
):  # fmt: skip
    member, column = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)[None, :]
    inputs += member * total * size
    inverse += member * inverse_member
    sums, first = tl.zeros([STATES, STATES], out.dtype.element_ty), 0
    coming = load_tile(inputs, total, size, ROWS, STATES)
    while first < total:
        row, effects, after = first + tl.arange(0, ROWS)[:, None], coming, first + ROWS
        coming = load_tile(inputs + after * size, total - after, size, ROWS, STATES)  # meanwhile
        inside, a = (row < total) & (column < size), row % count
        if DIAGONAL:
            scaled = effects * tl.load(inverse + a)
        else:
            scaled, b = tl.zeros_like(effects), 0
            while b < count:
                own = inverse + row // count * inverse_sample + a * count + b
                other = tl.load(inputs + (row - a + b) * size + column, inside, 0.0)
                scaled += other * tl.load(own, row < total, 0.0)
                b += 1
        sums += product(tl.trans(effects), scaled)
        first += ROWS
    store_tile(out + member * size * size, sums, size, size)


@kernel
def _solve(out, matrices, terminal, gradient, reach, size, STATES: tl.constexpr):  # fmt: skip
    """Gauss–Jordan elimination with partial pivoting. Each row stays, and notes its unknown."""
    member, index = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    weights = load_tile(terminal + member * size * size, size, size, STATES, STATES)
    right = transposed_times(weights, tl.load(reach + member * size + index, index < size, 0.0))
    right += tl.load(gradient + member * size + index, index < size, 0.0)
    matrix = load_tile(matrices + member * size * size, size, size, STATES, STATES)
    unknowns, pivots, k = tl.where(index < size, STATES, -1), right, 0
    while k < size:
        column = tl.gather(matrix, tl.full([STATES, 1], k, tl.int32), 1).reshape(STATES)
        sizes = tl.where(unknowns == STATES, tl.where(column == column, tl.abs(column), 0.0), -1.0)
        _, best, pivot, own = tl.reduce((sizes, index, column, right), 0, _larger)
        chosen = index == best
        shares = tl.where(chosen, 0.0, column * (1 / pivot))
        matrix -= shares[:, None] * tl.gather(matrix, tl.full([1, STATES], best, tl.int32), 0)
        right -= shares * own
        unknowns, pivots = tl.where(chosen, k, unknowns), tl.where(chosen, column, pivots)
        k += 1
    tl.store(out + member * size + unknowns, right / pivots, index < size)


@triton.jit
def _larger(size, index, entry, right, other_size, other_index, other_entry, other_right):
    first = (size > other_size) | ((size == other_size) & (index < other_index))
    return (
        tl.where(first, size, other_size),
        tl.where(first, index, other_index),
        tl.where(first, entry, other_entry),
        tl.where(first, right, other_right),
    )
