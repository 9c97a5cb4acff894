"""Move blocks of numbers between rows of doubles and the lanes of vectors, within the registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_qpronto.kernels.vectors import INDEX, LANES, shuffled

BLOCK = 4


def _lane_rows(context: Any, builder: Any, kind: Any, rows: Any, first: Any) -> list[Any]:
    """The address of `BLOCK` doubles from column `first` in each lane's row, or in the last row."""
    array, blocks = context.make_array(kind)(context, builder, rows), []
    last = builder.sub(builder.extract_value(array.shape, 0), first.type(1))
    for lane in map(first.type, range(LANES)):
        row = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        at = cgutils.get_item_pointer(context, builder, kind, array, [row, first], boundscheck=True)
        blocks.append(builder.bitcast(at, ir.VectorType(ir.DoubleType(), BLOCK).as_pointer()))
    return blocks


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        both = ir.Constant(ir.VectorType(INDEX, len(order)), list(order))
        parts = [builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)]
    return parts[0]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of four vectors of four."""

    def mixed(first: Any, second: Any, *order: int) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INDEX, 4), order))

    even, odd = ([mixed(*rows[i : i + 2], k, k + 4, k + 2, k + 6) for i in (0, 2)] for k in (0, 1))
    return [mixed(*pair, k, k + 1, k + 4, k + 5) for k in (0, 2) for pair in (even, odd)]


def _slots(context: Any, builder: Any, kind: Any, vectors: Any, first: Any) -> list[Any]:
    array = context.make_array(kind)(context, builder, vectors)
    places = ([builder.add(first, first.type(i))] for i in range(BLOCK))
    return [
        cgutils.get_item_pointer(context, builder, kind, array, at, boundscheck=True)
        for at in places
    ]


@intrinsic
def read_block(typing: Any, vectors: Any, rows: Any, first: Any) -> Any:
    """vectors[c][lane] = rows[lane, c], for `BLOCK` columns c from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blocks = [
            builder.load(at, align=8) for at in _lane_rows(context, builder, rows, *values[1:])
        ]
        if vectors.dtype.real == types.float32:
            blocks = [
                builder.fptrunc(each, ir.VectorType(ir.FloatType(), BLOCK)) for each in blocks
            ]
        squares = [_transposed(builder, blocks[i : i + BLOCK]) for i in range(0, LANES, BLOCK)]
        for slot, *parts in zip(
            _slots(context, builder, vectors, values[0], values[2]), *squares, strict=True
        ):
            builder.store(_joined(builder, parts), slot)
        return context.get_dummy_value()

    return types.none(vectors, rows, types.intp), emit


@intrinsic
def write_block(typing: Any, vectors: Any, rows: Any, first: Any) -> Any:
    """Undo `read_block`. Spare lanes go to the last row first, so that its own overwrites them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns = map(builder.load, _slots(context, builder, vectors, values[0], values[2]))
        pieces = [
            [shuffled(builder, each, range(i, i + BLOCK)) for i in range(0, LANES, BLOCK)]
            for each in columns
        ]
        blocks = [
            row for square in zip(*pieces, strict=True) for row in _transposed(builder, [*square])
        ]
        pairs = zip(blocks, _lane_rows(context, builder, rows, *values[1:]), strict=True)
        for block, at in reversed([*pairs]):
            single = vectors.dtype.real == types.float32
            builder.store(
                builder.fpext(block, ir.VectorType(ir.DoubleType(), BLOCK)) if single else block,
                at,
                align=8,
            )
        return context.get_dummy_value()

    return types.none(vectors, rows, types.intp), emit
