"""Products and triangular solves of matrices that are too small to repay a call to BLAS."""

import math
from typing import Any

from torch_qpronto.kernels.jit import inlined, subroutine
from torch_qpronto.kernels.vectors import STRIP, load, store, strided, total, zero

Array = Any  # as Numba sees it


def in_strips(width: int) -> int:
    """Scratch rows are this wide, since whole strips are the quickest to store."""
    return -(-width // STRIP) * STRIP


@inlined(_nrt=False)
def multiply(c: Array, keep: float, alpha: float, a: Array, b: Array) -> None:
    """c ← keep · c + alpha · a b. The rows of b and c are contiguous; a has any strides."""
    _multiply(strided(c), float(keep), float(alpha), strided(a), strided(b))


@subroutine
def _multiply(c: Array, keep: float, alpha: float, a: Array, b: Array) -> None:
    last = len(c) - 1
    for i in range(0, len(c), 4):  # four rows at once, with the last repeated where they run out
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a0, a1, a2, a3, c0, c1, c2, c3 = a[i], a[i1], a[i2], a[i3], c[i], c[i1], c[i2], c[i3]
        for j in range(0, c.shape[1], STRIP):
            s0 = s1 = s2 = s3 = zero(c)
            for q in range(len(b)):
                strip = load(b[q], j)
                s0, s1 = s0 + a0[q] * strip, s1 + a1[q] * strip
                s2, s3 = s2 + a2[q] * strip, s3 + a3[q] * strip
            s0, s1, s2, s3 = alpha * s0, alpha * s1, alpha * s2, alpha * s3
            if keep:
                s0, s1 = s0 + keep * load(c0, j), s1 + keep * load(c1, j)
                s2, s3 = s2 + keep * load(c2, j), s3 + keep * load(c3, j)
            store(c0, j, s0)
            store(c1, j, s1)
            store(c2, j, s2)
            store(c3, j, s3)


@inlined(_nrt=False)
def dot(x: Array, y: Array) -> float:
    """Of contiguous rows."""
    sums = zero(x)
    for j in range(0, len(x), STRIP):
        sums += load(x, j) * load(y, j)
    return total(sums)


@inlined(_nrt=False)
def add(y: Array, alpha: float, x: Array) -> None:
    """y ← y + alpha · x, for contiguous rows."""
    for j in range(0, len(y), STRIP):
        store(y, j, load(y, j) + alpha * load(x, j))


@inlined(_nrt=False)
def assign(y: Array, alpha: float, x: Array) -> None:
    """y ← alpha · x, for contiguous rows."""
    for j in range(0, len(y), STRIP):
        store(y, j, alpha * load(x, j))


@inlined(_nrt=False)
def clear(y: Array) -> None:
    for j in range(0, len(y), STRIP):
        store(y, j, zero(y))


@subroutine
def whiten(matrix: Array, rows: Array) -> bool:
    """With `matrix` = L Lᵀ, put L in its lower triangle and L⁻¹ `rows` in place of those.

    L's diagonal is stored inverted. It says whether the matrix was positive definite.
    """
    for a in range(len(matrix)):
        for b in range(a + 1):
            entry = matrix[a, b]
            for q in range(b):
                entry -= matrix[a, q] * matrix[b, q]
            if b < a:
                matrix[a, b] = entry * matrix[b, b]
                add(rows[a], -matrix[a, b], rows[b])
            elif 0 < entry < math.inf:
                matrix[a, a] = 1 / math.sqrt(entry)
                assign(rows[a], matrix[a, a], rows[a])
            else:
                return False
    return True


@inlined(_nrt=False)
def solve_lower(root: Array, x: Array) -> None:
    """x ← L⁻¹x."""
    for a in range(len(x)):
        entry = x[a]
        for b in range(a):
            entry -= root[a, b] * x[b]
        x[a] = entry * root[a, a]


@inlined(_nrt=False)
def solve_upper(root: Array, x: Array) -> None:
    """x ← L⁻ᵀx."""
    for a in range(len(x) - 1, -1, -1):
        entry = x[a]
        for b in range(a + 1, len(x)):
            entry -= root[b, a] * x[b]
        x[a] = entry * root[a, a]
