"""Gershgorin's discs of G = Σ w_a G_a, which decide the length of each piece's series.

The terms' diagonals are summed before they are bounded, so a detuning that cancels a part of the
drift shortens the series. On complex states, G then loses the middle of its range, iθ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.sparse.numbering import Integers, Reals, distinct_rows
from torch_qpronto.kernels.sparse.storage import SparseTerms


@dataclass(frozen=True)
class Discs:
    """Each (systems or 1, terms, distinct levels)."""

    centres: Reals  # on the imaginary axis
    radii: Reals  # of a row or of its column, whichever is larger, so that they bound the norm

    @classmethod
    def of(cls, terms: SparseTerms, kept: NDArray[np.bool_] | slice = slice(None)) -> Discs:
        """On the `kept` levels, which no entry may join to the others."""
        shape = len(terms.values), terms.width // (1 + terms.paired), 3, terms.count
        sums = np.zeros(shape)
        _add_up(terms.rows, terms.columns, terms.terms, terms.values, int(terms.paired), sums)
        sums = sums[:, kept]
        distinct, _ = distinct_rows(np.zeros(1, np.int32), sums.reshape(*sums.shape[:2], -1))
        centres, by_rows, by_columns = sums[:, distinct].transpose(2, 0, 3, 1)
        return cls(centres.copy(), np.maximum(by_rows, by_columns, order="C"))

    @property
    def norms(self) -> Reals:
        """A bound on each term's: (systems or 1, terms)."""
        return (np.abs(self.centres) + self.radii).max(2)

    def bounds(self, weights: Reals) -> tuple[Reals, Reals]:
        """θ and a bound on ‖G − iθ‖, for `weights` (pieces, systems, terms)."""
        weights = np.ascontiguousarray(weights.swapaxes(0, 1))
        with np.errstate(all="ignore"):
            centres, radii = weights @ self.centres, np.abs(weights) @ self.radii
            low, high = (centres - radii).min(2).T, (centres + radii).max(2).T
            return (low + high) / 2, (high - low) / 2


@kernel(_nrt=False)
def _add_up(
    rows: Integers, columns: Integers, terms: Integers, values: Reals, paired: int, sums: Reals
) -> None:
    """Each level's centre and sums. A real part's row and column stand for the imaginary's too."""
    for system in range(len(values)):
        for e in range(len(rows)):
            row, column, value = rows[e], columns[e], values[system, e]
            if paired and row ^ 1 == column:
                sums[system, row >> 1, 0, terms[e]] += value * (row & 1)
            else:
                sums[system, row >> paired, 1, terms[e]] += abs(value) * (1 - (row & paired))
                sums[system, column >> paired, 2, terms[e]] += abs(value) * (1 - (column & paired))
