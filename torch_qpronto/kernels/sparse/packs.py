"""Packs: vectors at any index of a flat array. Only kernels can call these functions.

A `size` is a literal count of 512-bit registers, or else a pack of the size that is meant.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_qpronto.kernels.vectors import Vector, repeated

VECTOR_BYTES = 64
FLUSH_TO_ZERO = 0x8000  # a bit of x86's MXCSR register


@intrinsic(prefer_literal=True)
def lanes_of(typing: Any, array: Any, size: Any) -> Any:
    """How many of the array's numbers a pack holds."""
    lanes = _pack(array, size).lanes
    return types.intp(array, size), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, size: Any) -> Any:
    """A pack of zeros, in the precision of `array`."""
    kind = _pack(array, size)
    return kind(array, size), lambda context, *_: context.get_constant_null(kind)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, size: Any) -> Any:
    """The numbers from `index` on."""
    kind = _pack(array, size)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, array, values[0], values[1], kind.lanes)
        pointer = builder.bitcast(first, context.get_value_type(kind).as_pointer())
        return builder.load(pointer, align=1)

    return kind(array, types.intp, size), emit


@intrinsic(prefer_literal=True)
def spread(typing: Any, array: Any, index: Any, size: Any) -> Any:
    """The number at `index`, in all lanes."""
    kind = _pack(array, size)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = builder.load(_address(context, builder, array, values[0], values[1], 1))
        return repeated(builder, number, kind.lanes)

    return kind(array, types.intp, size), emit


@intrinsic(prefer_literal=True)
def gather(typing: Any, array: Any, indices: Any, first: Any, size: Any) -> Any:
    """The numbers at the unsigned `indices` from `first` on."""
    kind = _pack(array, size)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _address(context, builder, indices, values[1], values[2], kind.lanes)
        vector, word = ir.Constant(context.get_value_type(kind), None), values[2].type
        for k in range(kind.lanes):
            index = builder.zext(builder.load(builder.gep(places, [word(k)])), word)
            number = builder.load(_address(context, builder, array, values[0], index, 1))
            vector = builder.insert_element(vector, number, word(k))
        return vector

    return kind(array, indices, types.intp, size), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, array, values[0], values[1], pack.lanes)
        builder.store(values[2], builder.bitcast(first, values[2].type.as_pointer()), align=1)

    return types.none(array, types.intp, pack), emit


@intrinsic
def flush_subnormals(typing: Any, flag: Any) -> Any:
    """Set this thread's bit FLUSH_TO_ZERO to that of `flag`, and return what it was.

    The far tails of a state are subnormal, and x86 processors take a hundred cycles for those.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]
        word, pointer = ir.IntType(32), cgutils.voidptr_t
        slot, kind = cgutils.alloca_once(builder, word), ir.FunctionType(ir.VoidType(), [pointer])

        def call(name: str) -> None:
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(slot, pointer)])

        call("stmxcsr")
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, word(~FLUSH_TO_ZERO)), values[0]), slot)
        call("ldmxcsr")
        return builder.and_(before, word(FLUSH_TO_ZERO))

    return types.int32(types.int32), emit


def _pack(array: Any, size: Any) -> Vector:
    if isinstance(size, Vector):
        return size
    return Vector(array.dtype, size.literal_value * VECTOR_BYTES * 8 // array.dtype.bitwidth)


def _address(context: Any, builder: Any, kind: Any, value: Any, index: Any, count: int) -> Any:
    array = context.make_array(kind)(context, builder, value)
    if context.enable_boundscheck:
        for end in index, builder.add(index, index.type(count - 1)):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.gep(array.data, [index], inbounds=True)
