"""In which cells a function's value at the middle, or at the edges, cannot stand for all of it.

Each rule takes an outline and the edges of equal cells, and returns booleans (cells, channels). A
function that is smooth on the scale of the cells has none, and neither has a cell in which it is
not defined throughout.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_qpronto.model.scans.outline import ON_EDGE, Outline

FLAT = 4e-3  # of the values: a smaller change within a cell is no feature
STEEP = 3  # times what the cells around show
MIDDLES_ERROR = 0.01  # of a weight's mean, or of its integral
VALLEY = 0.1  # of the duration: a valley is narrow if √(max f / f'') is less

Rule = Callable[[Outline, np.ndarray], np.ndarray]


def steep_inside(outline: Outline, edges: np.ndarray) -> np.ndarray:
    """For what is read at the middles. A jump on an edge does it no harm."""
    return _steep(outline, edges, ON_EDGE)


def steep_anywhere(outline: Outline, edges: np.ndarray) -> np.ndarray:
    """For what is read at the edges. A jump on one counts for the cells on both sides."""
    return _steep(outline, edges, -ON_EDGE)


def steep_or_misweighed(outline: Outline, edges: np.ndarray) -> np.ndarray:
    """For a weight at the middles: also its narrow valleys, and all if they miss its integral.

    A pulse gathers in a valley, which so decides the cost however little it adds to the integral.
    """
    steep, means = steep_inside(outline, edges), outline.means(edges)
    errors = (means - outline.at((edges[:-1] + edges[1:]) / 2)) * ~steep  # h² f'' / 24
    allowed = MIDDLES_ERROR * np.abs(means) * ~steep
    is_narrow = 24 * errors * (VALLEY * len(means)) ** 2 > np.abs(means).max(0)
    return steep | (is_narrow & (errors > allowed)) | (np.abs(errors).sum(0) > allowed.sum(0))


def steep_or_sagging(outline: Outline, edges: np.ndarray) -> np.ndarray:
    """For an upper limit at the edges: also where it has a minimum or a kink below their chord."""
    inside = outline.times <= edges[-1]
    times, values, ends = outline.times[inside], outline.values[inside], outline.at(edges)
    cells = np.searchsorted(edges, times) - 1
    share = (times - edges[cells]) / (edges[1] - edges[0])
    depths = ends[cells] + share[:, None] * (ends[cells + 1] - ends[cells]) - values
    is_minimum = (1 + FLAT) * values < np.minimum(ends[cells], ends[cells + 1])
    deepest = np.zeros((len(edges) + 1, ends.shape[1]))  # with an empty cell at each end
    np.fmax.at(deepest, cells + 1, depths)
    is_kink = depths > STEEP * np.maximum(deepest[cells], deepest[cells + 2])
    chosen = steep_anywhere(outline, edges)
    np.logical_or.at(chosen, cells, (depths > FLAT * values) & (is_minimum | is_kink))
    return chosen


def _steep(outline: Outline, edges: np.ndarray, inset: float) -> np.ndarray:
    """Where its slope, at least `inset` durations from the edges, dwarfs the chords around."""
    step, margin = edges[1] - edges[0], inset * edges[-1]
    first, last = outline.gap(edges[:-1] + margin), outline.gap(edges[1:] - margin)
    times, values = outline.times[: last[-1] + 2], outline.values[: last[-1] + 2]
    # A rise is the slope times a cell, or times the distance to an end, where √t is ever steeper.
    centres = (times[:-1] + times[1:]) / 2
    lever = np.minimum(centres, edges[-1] + step * (edges[0] > 0) - centres).clip(0, step)
    rises = np.abs(np.diff(values, axis=0)) * (lever / np.diff(times))[:, None]
    high, low = (_over(rule, values, first, last + 2) for rule in (np.maximum, np.minimum))
    is_flat = high - low <= FLAT * np.maximum(high, -low)
    return (_over(np.maximum, rises, first, last + 1) > STEEP * _shown(outline, edges)) & ~is_flat


def _shown(outline: Outline, edges: np.ndarray) -> np.ndarray:
    """The largest rise over one cell that the four nearest chords between middles show."""
    count, middles = len(edges) - 1, (edges[:-1] + edges[1:]) / 2
    if count < 3:  # too few to show a curve
        middles = np.linspace(edges[0], edges[-1], 7)[1::2]
    scale = (edges[1] - edges[0]) / (middles[1] - middles[0])
    chords = np.pad(scale * np.abs(np.diff(outline.at(middles), axis=0)), ((2, 2), (0, 0)))
    return np.fmax.reduce([chords[start : start + count] for start in range(4)])


def _over(rule: np.ufunc, values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`rule` over each slice of the first axis."""
    return rule.reduceat(np.r_[values, values[:1]], np.c_[starts, stops].ravel())[::2]
