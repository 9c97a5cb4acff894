"""Pieces of unequal length, as runs of even samples."""

from __future__ import annotations

import numpy as np

from torch_qpronto.storage.table import MAX_LINES

MISFIT = 2e-6  # of a length: what six printed digits, or single precision, leave open


def even_counts(lengths: np.ndarray) -> np.ndarray | None:
    """How many samples each piece has on the coarsest grid that fits all, unless it is too fine.

    `lengths` are not negative, and some are positive.
    """
    ratios = lengths / lengths[lengths > 0].min()
    splits = np.arange(1, MAX_LINES // ratios.sum() + 1)  # of the shortest piece
    for ratio in np.unique(ratios):
        counts = ratio * splits
        splits = splits[abs(counts - np.rint(counts)) <= MISFIT * counts]
        if not len(splits):
            return None
    return np.rint(ratios * splits[0]).astype(int)
