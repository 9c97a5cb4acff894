"""Woodbury's identity of `linalg.lq.gramian`, with R_j = L_j L_jᵀ and the whitened L_j⁻¹B_j."""

from typing import Any

from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.small import (
    Array,
    add,
    assign,
    clear,
    dot,
    multiply,
    solve_lower,
    solve_upper,
    whiten,
)
from torch_qpronto.kernels.vectors import STRIP, row_of

ROWS_AT_ONCE = 48  # of B, which then stay in the first cache
ILL_CONDITIONED = 1e4  # a pivot of I + PG, above which a step's rounding passes 1e-8


@kernel(_nrt=False)
def factorise(
    inputs: Array, control: Array, shift: Array, terminal: Array, room: Any, factors: Any
) -> None:
    """`factors` are L (members, N or 1, m, m), the LU factors of I + PG, and their pivots.

    `room` holds a matrix like G, and some samples' worth of rows of B, both in whole strips.
    """
    (gramian, whitened), (roots, matrices, pivots) = room, factors
    _, samples, count, size = inputs.shape
    for member in range(len(inputs)):
        filled = 0
        for r in range(size):
            clear(gramian[r])
        for j in range(samples):
            root, rows = row_of(roots[member], j), whitened[filled : filled + count]
            if j < roots.shape[1]:
                own = row_of(row_of(control, member), j)
                for a in range(count):
                    for b in range(a + 1):
                        root[a, b] = own[a, b]
                    root[a, a] += row_of(shift, member)[a]
                if not whiten(root, rows[:, :0]):
                    root[0, 0] = float("nan")
            for a in range(count):
                assign(rows[a], root[a, a], inputs[member, j, a])
                for b in range(a):
                    if root[a, b]:
                        add(rows[a], -root[a, a] * root[a, b], rows[b])
            filled += count
            if filled == len(whitened) or j == samples - 1:
                for top in range(0, size, STRIP):  # the upper triangle
                    left, right = whitened[:filled, top : top + STRIP], whitened[:filled, top:]
                    multiply(gramian[top : top + STRIP, top:], 1, 1, left.T, right)
                filled = 0
        for r in range(size):
            for c in range(r):
                gramian[r, c] = gramian[c, r]
        _multiply_blocks(matrices[member], row_of(terminal, member), gramian)
        for r in range(size):
            matrices[member, r, r] += 1
        _eliminate(matrices[member], pivots[member], gramian[0, :size])


@subroutine
def _multiply_blocks(c: Array, a: Array, b: Array) -> None:
    """c ← a b, without the zeros beside the blocks of an ensemble's a."""
    for top in range(0, len(a), 4):
        rows, first, last = a[top : top + 4], len(a), 0
        for r in range(len(rows)):
            for q in range(len(a)):
                if rows[r, q] != 0:
                    first, last = min(first, q), max(last, q + 1)
        multiply(c[top : top + 4], 0, 1, rows[:, first:last], b[first:last])


@subroutine
def _eliminate(matrix: Array, pivots: Array, spare: Array) -> None:
    """LU in place, with partial pivoting."""
    for c in range(len(matrix)):
        best = c
        for r in range(c + 1, len(matrix)):
            best = r if abs(matrix[r, c]) > abs(matrix[best, c]) else best
        pivots[c] = best
        assign(spare, 1.0, matrix[best])
        assign(matrix[best], 1.0, matrix[c])
        assign(matrix[c], 1.0, spare)
        for r in range(c + 1, len(matrix)):
            factor = matrix[r, c] / spare[c]
            first = c - c % STRIP  # whole strips are quicker, and take zeros where L stands
            for q in range(first, c if r == c + 1 else first):
                spare[q] = 0
            add(matrix[r, first:], -factor, spare[first:])
            matrix[r, c] = factor


@kernel(_nrt=False)
def solve(
    inputs: Array, final: Any, factors: Any, gradient: Array, room: Array, steps: Array
) -> None:
    """`final` is (P, g, Bg). `room` has three rows of D or m numbers, in whole strips."""
    (terminal, pulls, in_inputs), (roots, matrices, pivots) = final, factors
    _, samples, count, size = inputs.shape
    reach, y, unmet = room[0], room[1, :size], room[2, :size]
    for member in range(len(steps)):
        clear(reach)
        moved = False
        for j in range(samples):
            root, v = row_of(roots[member], j), steps[member, j]
            for a in range(count):
                v[a] = in_inputs[member, j, a] - gradient[member, j, a]
                moved |= v[a] != 0
            if moved:
                solve_lower(root, v)
                solve_upper(root, v)
                for a in range(count):
                    add(reach, v[a], inputs[member, j, a])
        for r in range(size):
            y[r] = pulls[member, r] + dot(row_of(terminal, member)[r], reach)
        _substitute(matrices[member], pivots[member], y)
        for j in range(samples):
            root, v = row_of(roots[member], j), steps[member, j]
            for a in range(count):
                v[a] = (
                    in_inputs[member, j, a] - gradient[member, j, a] - dot(y, inputs[member, j, a])
                )
            solve_lower(root, v)
            solve_upper(root, v)
        largest = 0.0
        for r in range(size):
            largest = max(largest, abs(matrices[member, r, r]))
        if largest > ILL_CONDITIONED:
            for r in range(size):
                unmet[r] = pulls[member, r] - y[r]
            own = roots[member], matrices[member], pivots[member]
            _refine(inputs[member], row_of(terminal, member), own, reach, unmet, steps[member])


@subroutine
def _refine(
    inputs: Array, terminal: Array, factors: Any, reach: Array, unmet: Array, step: Array
) -> None:
    """v ← v − R⁻¹B (I + PG)⁻¹ (g − y + P Bᵀv), where `unmet` is g − y."""
    (roots, matrix, pivots), (samples, count, size) = factors, inputs.shape
    clear(reach)
    for j in range(samples):
        for a in range(count):
            add(reach, step[j, a], inputs[j, a])
    for r in range(size):
        unmet[r] += dot(terminal[r], reach)
    _substitute(matrix, pivots, unmet)
    change = reach[:count]
    for j in range(samples):
        for a in range(count):
            change[a] = dot(unmet, inputs[j, a])
        solve_lower(row_of(roots, j), change)
        solve_upper(row_of(roots, j), change)
        for a in range(count):
            step[j, a] -= change[a]


@subroutine
def _substitute(matrix: Array, pivots: Array, y: Array) -> None:
    for r in range(len(y)):
        y[r], y[pivots[r]] = y[pivots[r]], y[r]
    for r in range(len(y)):
        y[r] -= dot(matrix[r, :r], y[:r])
    for r in range(len(y) - 1, -1, -1):
        y[r] = (y[r] - dot(matrix[r, r + 1 :], y[r + 1 :])) / matrix[r, r]
