"""Real SIMD vectors of a fixed length, with ordinary arithmetic. Only kernels can use them.

Every operation acts on each lane by itself, so a lane's result does not depend on the CPU's width.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, impl_ret_new_ref
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # of the vectors in which kernels hold one number for each of several samples
STRIP = 8  # of those in which they hold neighbouring entries of a row

INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, real: types.Float, lanes: int) -> None:
        self.real, self.lanes = real, lanes
        super().__init__(f"Vector({real}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        real = manager.lookup(kind.real).get_value_type()
        super().__init__(manager, kind, ir.VectorType(real, kind.lanes))


def shuffled(builder: Any, vector: Any, lanes: Any) -> Any:
    order = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def repeated(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, 1), None)
    return shuffled(builder, builder.insert_element(blank, value, INDEX(0)), [0] * lanes)


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Between two vectors, or a number and a vector. Products and sums may be fused."""

    def typer(context: Any) -> Any:
        return lambda first, second: second if isinstance(second, Vector) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (left, kind), (first, second) = signature.args, values
        if not isinstance(left, Vector):
            first = repeated(builder, context.cast(builder, first, left, kind.real), kind.lanes)
        return getattr(builder, instruction)(first, second, flags=("contract",))

    for each in operators:
        type_callable(each)(typer)
        for left in Vector, types.Number:
            lower_builtin(each, left, Vector)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """The zero of an array of vectors, or a strip of zeros for an array of numbers."""
    kind = array.dtype if isinstance(array.dtype, Vector) else Vector(array.dtype, STRIP)
    return kind(array), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        while (count := value.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            value = builder.fadd(*(shuffled(builder, value, half) for half in halves))
        return builder.extract_element(value, INDEX(0))

    return vector.real(vector), emit


def _array(
    context: Any, builder: Any, kind: Any, shape: list[Any], memory: Callable[[Any], Any]
) -> Any:
    """A contiguous array, on the data and owner that `memory` gives for its size in bytes."""
    array = context.make_array(kind)(context, builder)
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    data, owner = memory(strides[0])
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=owner
    )
    return array._getvalue()


@intrinsic
def empty(typing: Any, like: Any, shape: Any) -> Any:
    """An array of vectors of `LANES` numbers, each of the type of `like`."""
    kind = types.Array(Vector(like, LANES), len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def memory(size: Any) -> tuple[Any, Any]:
            owner = context.nrt.meminfo_alloc_aligned(builder, size, 128)
            return context.nrt.meminfo_data(builder, owner), owner

        given = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        lengths = [context.cast(builder, value, own, types.intp) for value, own in given]
        array = _array(context, builder, kind, lengths, memory)
        return impl_ret_new_ref(context, builder, kind, array)

    return kind(like, shape), emit


@intrinsic
def by_lane(typing: Any, array: Any) -> Any:
    """View a contiguous array of vectors as numbers, with the lanes as one more axis."""
    kind = types.Array(array.dtype.real, array.ndim + 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        shape = [*cgutils.unpack_tuple(builder, old.shape), cgutils.intp_t(LANES)]
        view = _array(context, builder, kind, shape, lambda _: (old.data, old.meminfo))
        return impl_ret_borrowed(context, builder, kind, view)

    return kind(array) if array.layout == "C" else None, emit


@intrinsic
def strided(typing: Any, array: Any) -> Any:
    """The array under the type that fits any strides, so that one compilation serves all."""
    kind = array.copy(layout="A")
    return kind(array), lambda context, builder, _, values: impl_ret_borrowed(
        context, builder, kind, values[0]
    )


@intrinsic
def row_of(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, or its only row if all share one."""
    kind = array.copy(ndim=array.ndim - 1) if array.ndim > 1 else array.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = builder.extract_value(
            context.make_array(array)(context, builder, values[0]).shape, 0
        )
        shared = builder.icmp_signed("==", length, length.type(1))
        at = builder.select(shared, length.type(0), values[1])
        return context.get_function(operator.getitem, signature)(builder, (values[0], at))

    return kind(array, types.intp), emit


def _strip(context: Any, builder: Any, kind: Any, row: Any, first: Any) -> tuple[Any, Any]:
    """The address of `row[first]`, and how many entries the row has from there."""
    array = context.make_array(kind)(context, builder, row)
    address = cgutils.get_item_pointer(context, builder, kind, array, [first], boundscheck=True)
    return address, builder.sub(builder.extract_value(array.shape, 0), first)


def _masked(builder: Any, name: str, count: Any, result: Any, before: Any, after: Any) -> Any:
    """LLVM's load or store of the first `count` lanes."""
    lanes = ir.Constant(ir.VectorType(INDEX, STRIP), list(range(STRIP)))
    mask = builder.icmp_signed("<", lanes, repeated(builder, builder.trunc(count, INDEX), STRIP))
    given = [*before, INDEX(8), mask, *after]
    signature = ir.FunctionType(result, [each.type for each in given])
    name = f"llvm.masked.{name}.v{STRIP}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), given)


@intrinsic
def load(typing: Any, row: Any, first: Any) -> Any:
    """The strip of a contiguous row of doubles from `first` on, with zeros past the row's end."""
    kind = Vector(types.float64, STRIP)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, count = _strip(context, builder, row, *values)
        blank = context.get_constant_null(kind)
        address = builder.bitcast(address, blank.type.as_pointer())
        slot = cgutils.alloca_once(builder, blank.type)
        with builder.if_else(builder.icmp_signed(">=", count, count.type(STRIP))) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=8), slot)
            with part:
                builder.store(_masked(builder, "load", count, blank.type, [address], [blank]), slot)
        return builder.load(slot)

    return kind(row, types.intp), emit


@intrinsic
def store(typing: Any, row: Any, first: Any, strip: Any) -> Any:
    """Undo `load`. Masked stores are slow on some CPUs, so whole and half strips avoid them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, count = _strip(context, builder, row, *values[:2])
        whole, half = values[2], shuffled(builder, values[2], range(STRIP // 2))
        wide, narrow = (builder.bitcast(address, each.type.as_pointer()) for each in (whole, half))
        with builder.if_else(builder.icmp_signed(">=", count, count.type(STRIP))) as (fits, rest):
            with fits:
                builder.store(whole, wide, align=8)
            is_half = count.type(STRIP // 2)
            with rest, builder.if_else(builder.icmp_signed("==", count, is_half)) as (yes, no):
                with yes:
                    builder.store(half, narrow, align=8)
                with no:
                    _masked(builder, "store", count, ir.VoidType(), [whole, wide], [])
        return context.get_dummy_value()

    return types.none(row, types.intp, strip), emit
