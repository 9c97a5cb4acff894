"""Products with the inputs' effects B (members, N, m, D), each in one pass over them.

As batched matrix products they would have a side of length one, which cuBLAS does slowly.
"""

import triton
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch, strides

ENTRIES, WIDEST = 1024, 64  # of a tile


def read_out(inputs: Tensor, costates: Tensor | None) -> Tensor:
    """χ_{j+1} B_jᵀ for χ (members, N + 1 or 1, D). Without costates, the squares of B's rows."""
    (members, samples, count, size), steps = inputs.shape, [0, 0]
    if costates is not None:
        costates = costates.contiguous().expand(members, samples + 1, size)[:, 1:]
        steps = strides(costates, 2)
    out, (height, width) = inputs.new_empty(members, samples, count), tile_shape(size)
    launch(
        _read_out,
        triton.cdiv(out.numel(), height),
        4,
        *(out, inputs.contiguous(), costates, *steps, samples, count, size, out.numel()),
        HEIGHT=height,
        WIDTH=width,
    )
    return out


def respond(inputs: Tensor, step: Tensor, every: bool) -> Tensor:
    """z_j = Σ_{i<j} v_i B_i on `every` node, or on the last: (members, N + 1 or 1, D)."""
    members, samples, count, size = inputs.shape
    out, (height, width) = inputs.new_empty(members, 1 + every * samples, size), tile_shape(size)
    step = step.expand(members, samples, count).contiguous()
    launch(
        _respond,
        members * triton.cdiv(size, width),
        4,
        *(out, inputs.contiguous(), step, samples, count, size),
        HEIGHT=height,
        WIDTH=width,
        EVERY=every,
    )
    return out


def tile_shape(size: int) -> tuple[int, int]:
    width = min(max(4, triton.next_power_of_2(size)), WIDEST)
    return ENTRIES // width, width


@kernel
def _read_out(
    out, inputs, costates, costates_member, costates_node, samples, count, size, rows,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(rows.dtype) * HEIGHT + tl.arange(0, HEIGHT)
    member, sample = (row // count // samples).to(tl.int64), row // count % samples
    sums, first = tl.zeros([HEIGHT, WIDTH], out.dtype.element_ty), 0
    while first < size:
        column = first + tl.arange(0, WIDTH)[None, :]
        inside = (row < rows)[:, None] & (column < size)
        effects = tl.load(inputs + row.to(tl.int64)[:, None] * size + column, inside, 0.0)
        if costates is None:
            sums += effects * effects
        else:
            own = costates + member * costates_member + sample * costates_node
            sums += effects * tl.load(own[:, None] + column, inside, 0.0)
        first += WIDTH
    tl.store(out + row, tl.sum(sums, 1), row < rows)


@kernel
def _respond(
    out, inputs, step, samples, count, size,
    HEIGHT: tl.constexpr, WIDTH: tl.constexpr, EVERY: tl.constexpr,
):  # fmt: skip
    strips = (size + WIDTH - 1) // WIDTH
    member = (tl.program_id(0) // strips).to(tl.int64)
    column = tl.program_id(0) % strips * WIDTH + tl.arange(0, WIDTH)
    out += member * (1 + EVERY * samples) * size
    total, first = tl.zeros([WIDTH], out.dtype.element_ty), 0
    if EVERY:
        tl.store(out + column, total, column < size)
    while first < samples:
        sample = first + tl.arange(0, HEIGHT)[:, None]
        inside = (sample < samples) & (column < size)[None, :]
        pushes, a = tl.zeros([HEIGHT, WIDTH], total.dtype), 0
        while a < count:
            row = (member * samples + sample) * count + a
            effects = tl.load(inputs + row * size + column[None, :], inside, 0.0)
            pushes += effects * tl.load(step + row, sample < samples, 0.0)
            a += 1
        if EVERY:
            states = total[None, :] + tl.cumsum(pushes, 0)
            tl.store(out + (sample + 1) * size + column[None, :], states, inside)
        total += tl.sum(pushes, 0)
        first += HEIGHT
    if not EVERY:
        tl.store(out + column, total, column < size)
