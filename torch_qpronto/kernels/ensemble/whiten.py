"""Cholesky's factors of the systems' small Hessians, and of a banded Hessian in the samples."""

import math

import numpy as np

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.small import Array


@kernel
def split_hessians(hessians: Array, least: Array, rows: Array, owners: Array) -> int:
    """Write each system's M = Σ ℓᵀℓ as `rows` ℓ, by diagonal pivoting, and return their number.

    `hessians` (systems, t, t + q) are overwritten, and their last q columns are carried along.
    Pivots below the system's `least` are dropped. `owners` gets the system of each row.
    """
    count, size = 0, hessians.shape[1]
    for system in range(len(hessians)):
        matrix = hessians[system]
        for _ in range(size):
            best = 0
            for i in range(size):
                best = i if matrix[i, i] > matrix[best, best] else best
            if not matrix[best, best] > least[system]:
                break
            scale = 1 / math.sqrt(matrix[best, best])
            for k in range(matrix.shape[1]):
                rows[count, k] = scale * matrix[best, k]
            for i in range(size):
                for k in range(matrix.shape[1]):
                    matrix[i, k] -= rows[count, i] * rows[count, k]
            owners[count] = system
            count += 1
    return count


@kernel
def banded_root(blocks: Array, link: Array) -> Array:
    """L with LLᵀ = R, as band[i, k] = L[i, i − k], but with 1 / L[i, i]. It has NaN if R has none.

    R has `blocks` (N, m, m) on its diagonal, and `link` (N − 1 or 0, m) ties an input to its next.
    """
    samples, width = blocks.shape[:2]
    band = np.zeros((samples * width, width + 1))
    for i in range(len(band)):
        j, a = divmod(i, width)
        reach = width if j and len(link) else a
        for k in range(reach, -1, -1):
            entry = blocks[j, a, a - k] if k <= a else link[j - 1, a] if k == width else 0.0
            for q in range(k + 1, reach + 1):
                entry -= band[i, q] * band[i - k, q - k]
            band[i, k] = entry * band[i - k, 0] if k else 1 / math.sqrt(entry)
    return band


@kernel
def solve_banded(band: Array, columns: Array, transposed: bool, out: Array) -> None:
    """out = L⁻¹ columns, or L⁻ᵀ columns."""
    size, number = len(band), out.dtype.type
    for place in range(size):
        i = size - 1 - place if transposed else place
        scale, source, target = band[i, 0], columns[i], out[i]
        for c in range(len(target)):
            target[c] = number(scale) * source[c]
        for k in range(1, min(band.shape[1], place + 1)):
            factor = number(scale * (band[i + k, k] if transposed else band[i, k]))
            known = out[i + k if transposed else i - k]
            for c in range(len(target) if factor else 0):
                target[c] -= factor * known[c]
