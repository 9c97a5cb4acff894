"""The times at which a system's function jumps, from its values alone.

This is for what `switches` cannot watch, such as QuTiP's coefficients. Unlike an `Outline`, it does
not follow the function wherever that bends, which would never end for a carrier.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torch_qpronto.model.scans.switches import SECTIONS

NEGLIGIBLE = 1e-7  # of a coefficient's largest value
NEIGHBOURS = 6  # on each side, from which a jump must stand out
ROUNDS = 6  # in each of which a jump's bracket is cut into `SECTIONS`
MOST_JUMPS = 4096


def jump_times(
    read: Callable[[np.ndarray], np.ndarray],
    times: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Those that show in the `values` (problems, times, channels), but for the `known` ones.

    The `times` are (problems, times). `read` gives such values at times that all problems share.
    """
    if times.shape[1] < 4 * NEIGHBOURS:
        return np.zeros(0)
    sizes = np.abs(values).max(1, keepdims=True) + np.finfo(values.dtype).tiny
    problem, gap = _suspects(np.diff(times), values / sizes)
    early, late = times[problem, gap], times[problem, gap + 1]
    jumps = np.searchsorted(known, early) == np.searchsorted(known, late)
    if jumps.sum() > MOST_JUMPS:
        return np.zeros(0)
    for _ in range(ROUNDS):
        if not jumps.any():
            break
        problem, own = problem[jumps], np.arange(jumps.sum())
        places = np.linspace(early[jumps], late[jumps], SECTIONS + 1, axis=1)
        found = (read(places.ravel()) / sizes).reshape(len(values), *places.shape, -1)
        # A jump stays in one section, while a smooth change spreads over them all.
        steps = np.diff(found[problem, own], axis=1)
        excess = np.abs(steps - np.median(steps, 1, keepdims=True)).max(2)
        at = excess.argmax(1)
        early, late = places[own, at], places[own, at + 1]
        jumps = excess[own, at] > np.maximum(NEGLIGIBLE, 5 * np.median(excess, 1))
    return (early + late)[jumps] / 2


def _suspects(gaps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The problems and gaps where the slope's second difference peaks, far above its neighbours.

    A jump adds to one slope alone, and so gives that difference the pattern 1, −2, 1.
    """
    slopes = np.diff(values, axis=1) / gaps[..., None]
    peaks = np.pad(np.abs(np.diff(slopes, 2, axis=1)).max(2), ((0, 0), (1, 1)), "reflect")
    padded = np.pad(peaks, ((0, 0), (NEIGHBOURS, NEIGHBOURS)), "reflect")
    around = sliding_window_view(padded, 2 * NEIGHBOURS + 1, 1)
    highest = np.maximum(
        peaks, np.maximum(around[..., NEIGHBOURS - 1], around[..., NEIGHBOURS + 1])
    )
    problem, gap = np.nonzero((peaks * gaps > NEGLIGIBLE) & (peaks > 0.75 * highest))
    # Less than the median, since other jumps may be near.
    usual = np.partition(around[problem, gap], NEIGHBOURS - 2, 1)[:, NEIGHBOURS - 2]
    stands_out = peaks[problem, gap] > 30 * usual
    return problem[stands_out], gap[stands_out]
