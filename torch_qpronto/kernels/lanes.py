"""SIMD numbers for Numba, which by itself vectorises only simple inner loops.

A `Pack` holds `count` complex numbers, or one real number if `count` is 0, in each lane of a
512-bit vector. LLVM maps that to AVX-512, AVX2 or NEON. Only kernels can call these functions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64
_FUSED = ("contract",)


class Pack(types.Type):
    """Numba's type of `count` complex numbers in each lane, or of one real number if 0."""

    def __init__(self, real: types.Float, count: int, lanes: int | None = None) -> None:
        self.real, self.count = real, count
        self.lanes = lanes or 8 * VECTOR_BYTES // real.bitwidth
        super().__init__(f"Pack({real}, {count}, {self.lanes})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    """A pack is an array of vectors: real part, imaginary part, real part, and so on."""

    def __init__(self, manager: Any, kind: Pack) -> None:
        vector = ir.VectorType(manager.lookup(kind.real).get_value_type(), kind.lanes)
        super().__init__(manager, kind, ir.ArrayType(vector, max(1, 2 * kind.count)))


def vectors(context: Any, builder: Any, kind: Any, value: Any, like: Pack) -> list[Any]:
    """The vectors of a pack, or of a scalar that is the same in all the lanes of `like`."""
    if isinstance(kind, Pack):
        return cgutils.unpack_tuple(builder, value)
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, kind, value)
        parts = number.real, number.imag
        return [vectors(context, builder, kind.underlying_float, p, like)[0] for p in parts]
    blank, index = ir.Constant(context.get_value_type(like).element, None), ir.IntType(32)
    first = builder.insert_element(blank, context.cast(builder, value, kind, like.real), index(0))
    everywhere = ir.Constant(ir.VectorType(index, like.lanes), None)
    return [builder.shuffle_vector(first, blank, everywhere)]


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c. The single number `a`, real or complex, multiplies all the numbers of `b`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c = (
            vectors(context, builder, kind, value, signature.return_type)
            for kind, value in zip(signature.args, values, strict=True)
        )

        def fused(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=_FUSED), z, flags=_FUSED)

        total = [fused(a[0], y, z) for y, z in zip(b, c, strict=True)]
        if len(a) == 2:  # i (x + iy) = −y + ix
            signed = builder.fneg(a[1]), a[1]
            total = [fused(signed[i % 2], b[i ^ 1], z) for i, z in enumerate(total)]
        return cgutils.pack_array(builder, total)

    return c(a, b, c), emit


@intrinsic
def conj(typing: Any, a: Any) -> Any:
    """The complex conjugate of a pack."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        flipped = [builder.fneg(part) if i % 2 else part for i, part in enumerate(parts)]
        return cgutils.pack_array(builder, flipped)

    return a(a), emit


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """The zero of an array's packs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return array.dtype(array), emit


@intrinsic(prefer_literal=True)
def packs(typing: Any, array: Any, count: Any) -> Any:
    """View a contiguous real array as an array of packs, of a literal `count`.

    Its last axes are (lanes,) for a count of 0, (2, lanes) for 1, and else (count, 2, lanes). The
    view does not keep the array alive, so a kernel must use its own arrays again at its end.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    axes = array.ndim - 1 - min(2, count.literal_value)
    result = types.Array(Pack(array.dtype, count.literal_value), axes, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        new = context.make_array(result)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, t)[:axes] for t in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(
            new, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return new._getvalue()

    return result(array, count), emit
