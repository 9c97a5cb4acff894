"""The sweep of `linalg.lq.riccati` over blocks of samples. A program has one member.

M = R + B P Bᵀ = L Lᵀ        Y = L⁻¹ (S + B P Aᵀ)        y = L⁻¹ (γ + B p)
P ← A P Aᵀ + Q − YᵀY         p ← A p − Yᵀy               v = −L⁻ᵀ (y + Y z)
"""

from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch, strides, tile
from torch_qpronto.kernels.triton.tiles import (
    inverse_root,
    load_tile,
    product,
    store_tile,
    times,
    transposed_times,
)

BLOCK = tl.constexpr(16)  # the most inputs of a block
INFINITY = tl.constexpr(float("inf"))


class Stages(NamedTuple):
    """On the axes (members, stages, ·, ·). With no Q and A = I, a block takes several stages."""

    inputs: Tensor  # B
    control: Tensor  # R, of which the lower triangle counts
    cross: Tensor | None  # S
    state: Tensor | None = None  # Q
    transitions: Tensor | None = None  # A, or `None` for the identity


def factorise(stages: Stages, terminal: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L⁻¹, Y and whether each member is definite, with `shift` (members, m) on R's diagonal."""
    members, length, own, size = stages.inputs.shape
    shapes = (own, size), (own, own), (own, size), (size, size), (size, size)
    given = [
        None if each is None else each.expand(members, length, *shape).contiguous()
        for each, shape in zip(stages, shapes, strict=True)
    ]
    merged = BLOCK.value // own if stages.state is None and stages.transitions is None else 1
    blocks, count = -(-length // merged), merged * own
    roots, gains = (shift.new_empty(members, blocks, count, last) for last in (count, size))
    definite, terminal = shift.new_empty(members, dtype=torch.int8), terminal.contiguous()
    launch(
        _factorise,
        members,
        _warps(size),
        *(
            roots,
            gains,
            definite,
            *given,
            terminal.expand(members, size, size),
            *strides(terminal, 1),
        ),
        *(
            shift.expand(members, -1).contiguous(),
            shift.shape[1],
            blocks,
            count,
            own,
            length * own,
            size,
        ),
        STATES=tile(size),
    )
    return roots, gains, definite.view(torch.bool)


def solve(
    inputs: Tensor, transitions: Tensor | None, roots: Tensor, gains: Tensor, gradient: Tensor
) -> Tensor:
    """The minimiser v (members, N, m) for the `gradient` γ."""
    members, blocks, count, size = gains.shape
    gradient = gradient.expand(members, -1, -1).contiguous()
    inputs = inputs.expand(members, -1, -1, size).contiguous()
    step, offsets = torch.empty_like(gradient), gradient.new_empty(members, blocks, count)
    if transitions is not None:
        transitions = transitions.expand(members, blocks, size, size).contiguous()
    launch(
        _solve,
        members,
        _warps(size),
        *(step, offsets, gradient, roots, gains, inputs, transitions, inputs.shape[1:3].numel()),
        *(gradient.shape[1:].numel(), blocks, count, size),
        STATES=tile(size),
    )
    return step


def _warps(size: int) -> int:
    return {16: 1, 32: 2, 64: 8}[tile(size)]


@kernel
def _factorise(
    roots, gains, definite, inputs, control, cross, state, transitions, terminal, terminal_member,
    shift, period, blocks, count, own, total, size, STATES: tl.constexpr,
):  # fmt: skip
    """A member has `total` inputs, a block `count` and a stage `own`. W and Y are transposed."""
    member, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    rows, columns = index[:, None], index[None, :]
    value = load_tile(terminal + member * terminal_member, size, size, STATES, STATES)
    left, fine = blocks, 1
    while (left > 0) & (fine > 0):
        left -= 1
        block, first = member * blocks + left, member * total + left * count
        used = tl.minimum(count, total - left * count)
        later, earlier = tl.maximum(rows, columns), tl.minimum(rows, columns)
        same_stage = (later < used) & (rows // own == columns // own)
        matrix = tl.load(control + first * own + later * own + earlier % own, same_stage, 0.0)
        diagonal = tl.load(shift + member * period + index % period, index < used, 1.0)
        matrix += tl.where(rows == columns, diagonal[:, None], 0.0)
        effects = load_tile(inputs + first * size, used, size, BLOCK, STATES)
        weighted = product(value, tl.trans(effects))
        matrix += product(effects, weighted)
        if transitions is not None:
            step = load_tile(transitions + block * size * size, size, size, STATES, STATES)
            weighted = product(step, weighted)
            value = product(step, product(value, tl.trans(step)))
        if cross is not None:
            coupled = tl.trans(load_tile(cross + first * size, used, size, BLOCK, STATES))
            within = tl.where(rows // own < columns // own, product(effects, coupled), 0.0)
            matrix += within + tl.trans(within)
            weighted += coupled
        if state is not None:
            value += load_tile(state + block * size * size, size, size, STATES, STATES)
        root = inverse_root(matrix, used)
        fine = (tl.sum(tl.sum(tl.abs(root), 1), 0) < INFINITY).to(tl.int32)
        store_tile(roots + block * count * count, root, count, count)
        gain = product(weighted, tl.trans(root))
        store_tile(gains + block * count * size, gain, size, count)
        value -= product(gain, tl.trans(gain))
    tl.store(definite + member, fine.to(tl.int8))


@kernel
def _solve(
    step, offsets, gradient, roots, gains, inputs, transitions, stored, total, blocks, count, size,
    STATES: tl.constexpr,
):  # fmt: skip
    """B has `stored` rows for each member, of which the first `total` are not padding."""
    member, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    costate = tl.zeros([STATES], step.dtype.element_ty)
    state, left = costate, blocks
    inputs += member * stored * size
    while left > 0:
        left -= 1
        block, used = member * blocks + left, tl.minimum(count, total - left * count)
        effects = load_tile(inputs + left * count * size, used, size, BLOCK, STATES)
        root = load_tile(roots + block * count * count, count, count, BLOCK, BLOCK)
        gain = load_tile(gains + block * count * size, size, count, STATES, BLOCK)
        slope = tl.load(gradient + member * total + left * count + index, index < used, 0.0)
        offset = times(root, slope + times(effects, costate))
        tl.store(offsets + block * count + index, offset, index < count)
        if transitions is not None:
            moves = load_tile(transitions + block * size * size, size, size, STATES, STATES)
            costate = times(moves, costate)
        costate -= times(gain, offset)
    tl.debug_barrier()  # other threads read the offsets back
    while left < blocks:
        block, used = member * blocks + left, tl.minimum(count, total - left * count)
        effects = load_tile(inputs + left * count * size, used, size, BLOCK, STATES)
        root = load_tile(roots + block * count * count, count, count, BLOCK, BLOCK)
        gain = load_tile(gains + block * count * size, size, count, STATES, BLOCK)
        offset = tl.load(offsets + block * count + index, index < count, 0.0)
        change = -transposed_times(root, offset + transposed_times(gain, state))
        tl.store(step + member * total + left * count + index, change, index < used)
        if transitions is not None:
            moves = load_tile(transitions + block * size * size, size, size, STATES, STATES)
            state = transposed_times(moves, state)
        state += transposed_times(effects, change)
        left += 1
