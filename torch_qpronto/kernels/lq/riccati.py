"""The Riccati sweep of `linalg.lq.riccati`.

With links, the last input rides along as m more states: B gains an identity, and S the links.
"""

from typing import Any

from torch_qpronto.kernels.jit import kernel, subroutine
from torch_qpronto.kernels.lq.recurrences import carry, carry_back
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
from torch_qpronto.kernels.vectors import row_of


@kernel(_nrt=False)
def factorise(dynamics: Any, hessian: Any, shift: Array, room: Any, factors: Any) -> None:
    """`dynamics` is (B, A), `hessian` (R, P, Q, S, l) and `factors` (L, Y, definite).

    Only the lower triangle of R counts. `room` has two matrices like P, and one like a block of A.
    The rows of those two and of the gains may be padded.
    """
    (inputs, transitions), (control, terminal, state, cross, link) = dynamics, hessian
    (roots, gains, definite), (value, spare, turned) = factors, room
    _, samples, count, size = inputs.shape
    core = value[:size, :size]
    for member in range(len(definite)):
        for r in range(len(value)):
            clear(value[r])
        _add_blocks(core, row_of(terminal, member))
        for j in range(samples - 1, -1, -1):
            if len(state):
                _add_blocks(core, row_of(state, member)[j + 1])
            pushes, matrix, gain = inputs[member, j], roots[member, j], gains[member, j]
            multiply(gain, 0, 1, pushes, value[:size])
            for a in range(count):
                if len(link):
                    add(gain[a], 1.0, value[size + a])
                own = row_of(row_of(control, member), j)[a]
                for b in range(a + 1):
                    matrix[a, b] = own[b] + dot(pushes[b], gain[a, :size])
                    matrix[a, b] += gain[a, size + b] if len(link) else 0.0
                matrix[a, a] += row_of(shift, member)[a]
            for a in range(count if len(link) else 0):
                clear(gain[a, size:])
                gain[a, size + a] = row_of(link, member)[j - 1, a] if j else 0.0
                clear(value[size + a])
            for r in range(size if len(link) else 0):
                clear(value[r, size:])
            if len(transitions):
                _carry_back(transitions[member, j], gain[:, :size], core, spare, turned)
            for a in range(count if len(cross) else 0):
                add(gain[a, :size], 1.0, cross[member, j, a])
            definite[member] = whiten(matrix, gain)
            if not definite[member]:
                break
            multiply(value, 1, -1, gain.T, gain)


@subroutine
def _add_blocks(matrix: Array, blocks: Array) -> None:
    width = blocks.shape[1]
    for group in range(len(blocks)):
        top = group * width
        for r in range(width):
            add(matrix[top + r, top : top + width], 1.0, blocks[group, r])


@subroutine
def _carry_back(transitions: Array, gain: Array, value: Array, spare: Array, turned: Array) -> None:
    """gain ← gain Aᵀ, and value ← A value Aᵀ."""
    size, width = len(value), len(turned)
    each = size // len(transitions)
    for a in range(len(gain)):
        assign(spare[0, :size], 1.0, gain[a])
        carry_back(transitions, spare[0, :size], gain[a])
    for top in range(0, size, width):
        rows = slice(top, top + width)
        multiply(spare[rows, :size], 0, 1, transitions[top // each], value[rows])
    for top in range(0, size, width):
        for r in range(width if top % each == 0 else 0):
            for q in range(width):
                turned[r, q] = transitions[top // each, q, r]
        multiply(value[:, top : top + width], 0, 1, spare[:size, top : top + width], turned)


@kernel(_nrt=False)
def solve(
    dynamics: Any, factors: Any, wide: int, gradient: Array, room: Array, results: Any
) -> None:
    """`results` are the offsets y and the step v, which are NaN without a minimum.

    `room` has two rows as wide as the gains. `wide` counts the states and those of any links.
    """
    (inputs, transitions), (roots, gains, definite), (offsets, steps) = dynamics, factors, results
    _, samples, count, size = inputs.shape
    vector, spare = room[0], room[1, :size]
    core, tail = vector[:size], vector[size:wide]
    for member in range(len(steps)):
        clear(vector)  # p
        for j in range(samples - 1, -1, -1):
            y = offsets[member, j]
            for a in range(count):
                y[a] = gradient[member, j, a] + dot(core, inputs[member, j, a])
                y[a] = (y[a] + tail[a] if len(tail) else y[a]) if definite[member] else float("nan")
            solve_lower(roots[member, j], y)
            clear(tail)
            if len(transitions):
                assign(spare, 1.0, core)
                carry_back(transitions[member, j], spare, core)
            for a in range(count):
                add(vector, -y[a], gains[member, j, a])
        clear(vector)  # z
        for j in range(samples):
            v = steps[member, j]
            for a in range(count):
                v[a] = -offsets[member, j, a] - dot(vector, gains[member, j, a])
            solve_upper(roots[member, j], v)
            assign(tail, 1.0, v)
            if len(transitions):
                assign(spare, 1.0, core)
                carry(transitions[member, j], spare, core)
            for a in range(count):
                add(core, v[a], inputs[member, j, a])
