"""The terms G_c of a generator, in the form that the kernels read."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """Sparse matrices that act on rows: X first, then its derivative in each input.

    An entry is a sum of products, each of one number in the terms and one factor of the piece.
    Factor 0 is one, the next are the weights w_c, and any others are the slopes ∂w_c/∂u_a.
    """

    starts: np.ndarray  # (matrices, w + 1): the entries that add to each component of the result
    reads: np.ndarray  # (entries,): the component that each multiplies
    first: np.ndarray  # (entries + 1,): the products of each
    source: np.ndarray  # (products,): a place in the flattened terms
    factor: np.ndarray  # (products,)


class Terms(NamedTuple):
    """The first axes count problems and systems, and have length one where those share a term."""

    values: np.ndarray  # (problems, systems, (1 + C) · w · w)
    sizes: np.ndarray  # (problems, systems, 1 + C, 2, w): row sums of |skew| and |symmetric| parts
    angles: np.ndarray  # (problems, systems): a phase per piece that was taken out of G₀
    pieces: int  # in each sample
    complex: bool  # whether a row holds complex numbers, as pairs of reals


def real_terms(matrices: np.ndarray, pieces: int) -> Terms:
    """From (problems, systems, 1 + C, d, d), which is overwritten."""
    angles, is_complex = np.zeros(matrices.shape[:2]), np.iscomplexobj(matrices)
    if is_complex:  # centring the spectrum shortens every series
        diagonal = np.einsum("psii->psi", matrices[:, :, 0])
        angles = (diagonal.imag.min(2) + diagonal.imag.max(2)) / 2
        diagonal -= 1j * angles[..., None]
        both = np.stack([matrices, 1j * matrices], -2)
        matrices = both.view(float).reshape(*both.shape[:3], -1, 2 * both.shape[-1])
    turned = matrices.swapaxes(-1, -2)
    sizes = abs(np.stack([matrices - turned, matrices + turned], -3)).sum(-1) / 2
    values = np.ascontiguousarray(matrices).reshape(*angles.shape, -1)
    return Terms(values, sizes, angles, pieces, is_complex)


def patterns(terms: Terms, inputs: int | None) -> tuple[Pattern, Pattern]:
    """For x ↦ x X and for χ ↦ χ Xᵀ. Without a count of `inputs`, they are the weights."""
    present = terms.values.any((0, 1))
    return _patterns(present.tobytes(), terms.sizes.shape[-1], inputs)


@lru_cache(32)
def _patterns(present: bytes, width: int, inputs: int | None) -> tuple[Pattern, Pattern]:
    mask = np.frombuffer(present, bool).reshape(-1, width, width)
    count, (term, row, column) = len(mask) - 1, mask.nonzero()
    driven = term.nonzero()[0]
    if inputs is None:  # ∂X/∂u_a is the term G_a itself
        products = np.concatenate([np.arange(len(term)), driven])
        matrix, factor = np.append(0 * term, term[driven]), np.append(term, 0 * driven)
    else:
        products = np.concatenate([np.arange(len(term)), *[driven] * inputs])
        matrix = np.repeat(np.arange(1 + inputs), [len(term), *[len(driven)] * inputs])
        factor = term[products] + count * matrix
    source, matrices = np.flatnonzero(mask)[products], 1 + (count if inputs is None else inputs)

    def pattern(read: np.ndarray, written: np.ndarray) -> Pattern:
        keys = (matrix * width + written[products]) * width + read[products]
        order = keys.argsort(kind="stable")
        entries, first = np.unique(keys[order], return_index=True)
        rows = np.arange(matrices)[:, None] * width + np.arange(width + 1)
        starts, first = np.searchsorted(entries // width, rows), np.append(first, len(keys))
        tables = starts, entries % width, first, source[order], factor[order]
        return Pattern(*(table.astype(np.uint32) for table in tables))

    return pattern(row, column), pattern(column, row)
