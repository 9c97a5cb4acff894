"""Recurrences through the transitions A (members, N, systems, w, w). A program has one system."""

import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import kernel, launch, tile
from torch_qpronto.kernels.triton.tiles import load_tile, product, store_tile


def accumulate(offsets: Tensor, transitions: Tensor, backward: bool) -> Tensor:
    """y_{j+1} = y_j A_j + o_{j+1} from y_0 = o_0, or y_j = y_{j+1} A_jᵀ + o_j from y_N = o_N.

    Both y and the `offsets` are (members, N + 1, systems, columns, w).
    """
    members, samples, systems, _, width = transitions.shape
    offsets = offsets.expand(members, samples + 1, systems, -1, width).contiguous()
    out, columns = offsets.new_empty(offsets.shape), offsets.shape[3]
    launch(
        _accumulate,
        members * systems,
        _warps(width),
        *(out, offsets, transitions.contiguous(), samples, systems, columns, width),
        COLUMNS=tile(columns),
        WIDTH=tile(width),
        BACKWARD=backward,
    )
    return out


def carry_to_end(inputs: Tensor, transitions: Tensor) -> Tensor:
    """B_j A_{j+1} … A_{N−1}, for B (members, N, m, systems, columns, w)."""
    members, samples, systems, _, width = transitions.shape
    inputs = inputs.expand(members, samples, -1, systems, -1, width).contiguous()
    out, count, columns = inputs.new_empty(inputs.shape), inputs.shape[2], inputs.shape[4]
    launch(
        _carry_to_end,
        members * systems,
        _warps(width),
        *(out, inputs, transitions.contiguous(), samples, count, systems, columns, width),
        COLUMNS=tile(columns),
        WIDTH=tile(width),
    )
    return out


def _warps(width: int) -> int:
    return {16: 1, 32: 4, 64: 8}[tile(width)]


@kernel
def _accumulate(
    out, offsets, transitions, samples, systems, columns, width,
    COLUMNS: tl.constexpr, WIDTH: tl.constexpr, BACKWARD: tl.constexpr,
):  # fmt: skip
    member, system = (tl.program_id(0) // systems).to(tl.int64), tl.program_id(0) % systems
    rows = tl.zeros([COLUMNS, WIDTH], out.dtype.element_ty)
    done = 0
    while done <= samples:
        node = samples - done if BACKWARD else done
        if done > 0:
            own = (member * samples + (node if BACKWARD else node - 1)) * systems + system
            step = load_tile(transitions + own * width * width, width, width, WIDTH, WIDTH)
            rows = product(rows, tl.trans(step) if BACKWARD else step)
        place = ((member * (samples + 1) + node) * systems + system) * columns * width
        rows += load_tile(offsets + place, columns, width, COLUMNS, WIDTH)
        store_tile(out + place, rows, columns, width)
        done += 1


@kernel
def _carry_to_end(
    out, inputs, transitions, samples, count, systems, columns, width,
    COLUMNS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    member, system = (tl.program_id(0) // systems).to(tl.int64), tl.program_id(0) % systems
    index = tl.arange(0, WIDTH)
    onward = (index[:, None] == index[None, :]).to(out.dtype.element_ty)
    left = samples
    while left > 0:
        left -= 1
        sample, a = member * samples + left, 0
        while a < count:
            place = ((sample * count + a) * systems + system) * columns * width
            rows = load_tile(inputs + place, columns, width, COLUMNS, WIDTH)
            store_tile(out + place, product(rows, onward), columns, width)
            a += 1
        own = transitions + (sample * systems + system) * width * width
        onward = product(load_tile(own, width, width, WIDTH, WIDTH), onward)
