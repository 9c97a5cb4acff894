"""exp(X) on rows that stay in registers, as a product of real quadratic factors.

Taylor's polynomial of degree 2q has q pairs of conjugate roots, so it is Π (1 + b X (c + X)).
Unlike Horner's rule, that need not keep the row that it began with. Long pieces are cut into parts.
"""

from fractions import Fraction
from functools import cache
from math import factorial

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_qpronto.kernels.triton.launch import strides
from torch_qpronto.kernels.triton.terms import Terms

LONGEST_PART = tl.constexpr(4.0)  # the norm of its exponent
MOST_FACTORS = tl.constexpr(17)  # enough for second derivatives over the longest part
MOST_PARTS = tl.constexpr(2500)  # a piece that needs more gives NaN
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)
NAN = tl.constexpr(float("nan"))


# By the precision that a launch works in, the relative error that each member can bear. A launch
# leaves out those whose error is negative.
Precisions = dict[torch.dtype, Tensor]


def shared_arguments(terms: Terms, dtype: torch.dtype, errors: Tensor) -> list[object]:
    """The table of factors, the errors and the terms' values, with their strides."""
    values = terms.single if dtype == torch.float32 else terms.values
    table = factor_table(dtype, values.device)
    return [table, errors, *strides(errors, 1), values, *strides(values, 2)]


@cache
def factor_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(c, b) of each factor of each count of factors. Past the count, b = 0 makes a factor one."""
    table = np.zeros((MOST_FACTORS.value + 1, MOST_FACTORS.value, 2))
    for count in range(1, len(table)):
        powers = range(2 * count, -1, -1)  # of z / count, which balances the coefficients
        roots = count * np.roots([count**power / factorial(power) for power in powers])
        table[count, :count] = [_factor(root, 2 * count) for root in roots[roots.imag > 0]]
    with torch.inference_mode(False):  # the cached tensor outlives the mode it was made in
        return torch.from_numpy(table).to(device, dtype)


def _factor(root: complex, degree: int) -> tuple[float, float]:
    """The roots are ill-conditioned, so Newton's steps polish them with an exact residual."""
    for _ in range(2):
        x, y, real, imaginary = Fraction(root.real), Fraction(root.imag), Fraction(1), Fraction(0)
        for d in range(degree, 0, -1):
            real, imaginary = 1 + (real * x - imaginary * y) / d, (real * y + imaginary * x) / d
        residual = complex(real, imaginary)
        root -= residual / (residual - root**degree / factorial(degree))
    return -2 * root.real, 1 / (root.real**2 + root.imag**2)


@triton.jit
def own_rows(count, BLOCK: tl.constexpr):
    """Each thread's number, and whether it has one. Those that have none repeat the last."""
    number = tl.program_id(0).to(count.dtype) * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(number, count - 1), number < count


@triton.jit
def read(place):
    """`tl.load`, hidden from the pass that merges loads: on so long a kernel it takes 7 seconds."""
    if INTERPRETED:
        value = tl.load(place)
    else:
        wide: tl.constexpr = place.dtype.element_ty.primitive_bitwidth == 64
        value = tl.inline_asm_elementwise(
            "ld.global.nc.b64 $0, [$1];" if wide else "ld.global.nc.b32 $0, [$1];",
            "=d,l" if wide else "=r,l",
            [place],
            place.dtype.element_ty,
            is_pure=False,
            pack=1,
        )
    return value


@triton.jit
def loaded(place, COUNT: tl.constexpr, table):
    """In the precision of the `table` of factors, which is the one that a launch works in."""
    row = ()
    for i in tl.static_range(COUNT):
        row += (read(place + i).to(table.dtype.element_ty),)
    return row


@triton.jit
def as_tile(row, PADDED: tl.constexpr):
    """(BLOCK, PADDED). A warp stores that a row at a time, and not at 32 places far apart."""
    parts = row
    for _ in tl.static_range(len(row), PADDED):
        parts += (row[0],)
    for _ in tl.static_range(6):
        if len(parts) > 1:
            pairs = ()
            for i in tl.static_range(len(parts) // 2):
                pairs += (tl.join(parts[i], parts[i + len(parts) // 2]),)
            parts = pairs
    return parts[0].reshape(row[0].shape[0], PADDED)


@triton.jit
def store_rows(places, row, live, PADDED: tl.constexpr):
    column = tl.arange(0, PADDED)[None, :]
    tl.store(places[:, None] + column, as_tile(row, PADDED), live[:, None] & (column < len(row)))


@triton.jit
def turned(row, values, SIGN: tl.constexpr):
    """Times the phase that was taken out of a sample's drift, or times its conjugate."""
    cosine, sine, result = read(values), SIGN * read(values + 1), ()
    for i in tl.static_range(0, len(row), 2):
        result += (cosine * row[i] - sine * row[i + 1], cosine * row[i + 1] + sine * row[i])
    return result


@triton.jit
def entries(values, weights, P: tl.constexpr):
    """The distinct entries of a matrix. Term 0 is the drift, whose weight is one."""
    found = ()
    for e in tl.static_range(len(P.sums)):
        entry = tl.zeros_like(weights[0])
        for t in tl.static_range(len(P.sums[e])):
            product = read(values + P.sums[e][t][0])
            if P.sums[e][t][1] > 0:
                product *= weights[P.sums[e][t][1] - 1]
            if P.sums[e][t][2] > 0:
                entry += product
            else:
                entry -= product
        found += (entry,)
    return found


@triton.jit
def plus_product(scale, start, row, matrix, P: tl.constexpr):
    """scale · start + row · matrix."""
    result = ()
    for i in tl.static_range(len(row)):
        total = scale * start[i]
        for t in tl.static_range(len(P.rows[i])):
            if P.rows[i][t][2] > 0:
                total += row[P.rows[i][t][0]] * matrix[P.rows[i][t][1]]
            else:
                total -= row[P.rows[i][t][0]] * matrix[P.rows[i][t][1]]
        result += (total,)
    return result


@triton.jit
def scaled(scale, row):
    result = ()
    for i in tl.static_range(len(row)):
        result += (scale * row[i],)
    return result


@triton.jit
def plan(values, weights, error, ORDER: tl.constexpr):
    """The parts of a piece and the factors of each, for a relative `error` of that derivative."""
    bound = read(values + 2)
    for c in tl.static_range(len(weights)):
        bound += read(values + 3 + c) * tl.abs(weights[c])
    norm = bound.to(tl.float32)
    fits = norm < LONGEST_PART * MOST_PARTS
    norm = tl.where(fits, norm, 0.0)
    parts = 1 + (norm / LONGEST_PART).to(tl.int32)
    norm /= parts
    term, count, error = norm, tl.zeros_like(parts) + 1, error.to(tl.float32)
    for power in tl.static_range(2, 2 * MOST_FACTORS + 1 - ORDER):
        term *= norm * (1 / power)
        if (power + ORDER) % 2 == 1:  # the first term that such a count would leave out
            count += (term > error).to(tl.int32)
    if ORDER == 2:
        count += (norm > error).to(tl.int32)
    return parts, count, tl.where(fits, 1 / parts.to(bound.dtype), NAN)


@triton.jit
def through_piece(
    x, dx, ddx, values, weights, direction, error, table,
    X: tl.constexpr, D: tl.constexpr, ORDER: tl.constexpr,
):  # fmt: skip
    """(x + ε dx + ε² ddx) exp(X + ε D), up to ε^ORDER. `weights` give X, and `direction` D."""
    parts, count, share = plan(values, weights, tl.where(error > 0, error, 1.0), ORDER)
    g, one = entries(values, weights, X), 1.0
    if ORDER > 0:
        d = entries(values, direction, D)
    parts_left, most = tl.max(parts, 0), tl.max(count, 0)
    while parts_left > 0:
        own = table + tl.where(parts >= parts_left, count, 0) * (2 * MOST_FACTORS)
        i = 0
        while i < most:
            b = read(own + 2 * i + 1) * share * share
            c = read(own + 2 * i) * parts
            if ORDER > 1:  # from the highest order down, so that few rows are alive at once
                ddt = scaled(b, plus_product(one, plus_product(c, ddx, ddx, g, X), dx, d, D))
                ddx = plus_product(one, ddx, ddt, g, X)
            if ORDER > 0:
                dt = scaled(b, plus_product(one, plus_product(c, dx, dx, g, X), x, d, D))
                dx = plus_product(one, dx, dt, g, X)
            if ORDER > 1:
                ddx = plus_product(one, ddx, dt, d, D)
            t = scaled(b, plus_product(c, x, x, g, X))
            x = plus_product(one, x, t, g, X)
            if ORDER > 0:
                dx = plus_product(one, dx, t, d, D)
            i += 1
        parts_left -= 1
    return x, dx, ddx
