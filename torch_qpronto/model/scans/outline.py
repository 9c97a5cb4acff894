"""A Python function of t as a broken line, which follows it into its jumps and narrow bumps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

MOST_KNOTS, MOST_VALUES = 2**17, 2**23  # the latter of all channels together
SHORTEST = 1e-9  # of the span: the gap to which a jump is narrowed down
ON_EDGE = 1e-6  # of the duration: a jump that is so near to a cell's edge lies on it
BEND = 1e-3  # of the values: a knot that is so far off its neighbours' chord gets more of them
FLAT = 4e-3  # of the values: a smaller change within a cell is no feature
STEEP = 3  # times the steepest chord between the middles of the cells around
MIDDLES_ERROR = 0.01  # of the integral
HUGE = 1e150  # stands for infinity, so that differences are defined


@dataclass(frozen=True)
class Outline:
    """The `edges` of its methods are those of equal cells."""

    times: np.ndarray  # (knots,)
    values: np.ndarray  # (knots, channels), with NaN where it is not defined
    shape: tuple[int, ...]  # of one value

    @classmethod
    def of(cls, read: Callable[[np.ndarray], np.ndarray], span: float, cells: float) -> Outline:
        """It is first `read` in the middles of so many `cells` of the `span`."""
        most = min(MOST_KNOTS, MOST_VALUES // read(np.array([span / 2])).size)
        count = int(max(min(cells, most / 2), 64))
        times = span * np.r_[SHORTEST, (np.arange(count) + 0.5) / count, 1 - SHORTEST]
        whole = read(times)
        shape, values = whole.shape[1:], whole.reshape(len(times), -1).clip(-HUGE, HUGE)
        ends, beside = values[[0, -1]], np.abs(values[[1, -2]])
        values[[0, -1]] = np.where(
            (np.abs(ends) > 100 * beside) & (beside > 0), np.nan, ends
        )  # poles
        inner = np.abs(values[count // 20 : -count // 20])
        rounding = 1e-4 * np.where(inner < HUGE, inner, 0).max(0)
        while True:
            gaps = np.diff(times)
            share = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, None]
            off = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
            bends = (np.abs(off) > BEND * (np.abs(values[1:-1]) + rounding)).any(1)
            split = (np.r_[bends, False] | np.r_[False, bends]) & (gaps > SHORTEST * span)
            (places,) = np.nonzero(split)
            if not 0 < 3 * len(places) <= most - len(times):
                return cls(times, values, shape)
            more = (times[places, None] + gaps[places, None] * [0.25, 0.5, 0.75]).ravel()
            found = in_shape(torch.from_numpy(read(more)), shape).numpy().clip(-HUGE, HUGE)
            times = np.insert(times, places.repeat(3) + 1, more)
            values = np.insert(values, places.repeat(3) + 1, found, 0)

    def features(self, edges: np.ndarray, closed: bool) -> np.ndarray:
        """(cells, channels): where it is far steeper than the middles show, as at any jump.

        A jump on an edge counts only if the cells are `closed`.
        """
        step, margin = edges[1] - edges[0], ON_EDGE * edges[-1] * (-1 if closed else 1)
        first, last = self._gap(edges[:-1] + margin), self._gap(edges[1:] - margin)
        # Towards the ends the slope counts less and less, since that of √t has no bound.
        centres = (self.times[:-1] + self.times[1:]) / 2
        lever = np.minimum(centres, edges[-1] + step * (edges[0] > 0) - centres).clip(0, step)
        rises = np.abs(np.diff(self.values, axis=0)) * (lever / np.diff(self.times))[:, None]
        middles = (edges[:-1] + edges[1:]) / 2
        if len(middles) < 3:  # too few to show a curve
            middles = np.linspace(edges[0], edges[-1], 7)[1::2]
        chords = np.abs(np.diff(self._at(middles), axis=0)) * step / (middles[1] - middles[0])
        chords = np.pad(chords, ((2, 2), (0, 0)))
        shown = np.fmax.reduce([chords[start : start + len(first)] for start in range(4)])
        high, low = (_over(f, self.values, first, last + 2) for f in (np.maximum, np.minimum))
        is_flat = high - low <= FLAT * np.maximum(high, -low)
        return (_over(np.maximum, rises, first, last + 1) > STEEP * shown) & ~is_flat

    def sags(self, edges: np.ndarray) -> np.ndarray:
        """(cells, channels): where it has a minimum or a kink below the chord between the edges."""
        cells = (np.searchsorted(edges, self.times) - 1).clip(0, len(edges) - 2)
        share, ends = (self.times - edges[cells]) / (edges[1] - edges[0]), self._at(edges)
        chords = ends[cells] + share[:, None] * (ends[cells + 1] - ends[cells])
        depths = chords - self.values
        counts = (depths > FLAT * self.values) & (share <= 1)[:, None]
        is_lowest = (1 + FLAT) * self.values < np.minimum(ends[cells], ends[cells + 1])
        deepest = np.zeros((len(edges) + 1, ends.shape[1]))
        np.fmax.at(deepest, cells[share <= 1] + 1, depths[share <= 1])
        is_kink = depths > STEEP * np.maximum(deepest[cells], deepest[cells + 2])
        found = np.zeros_like(ends[1:], bool)
        np.logical_or.at(found, cells, counts & (is_lowest | is_kink))
        return found

    def misses_integral(self, edges: np.ndarray) -> np.ndarray:
        """(channels,): whether the middles do, of the cells without features. Not with a pole."""
        means = self.moments(torch.from_numpy(edges), torch.from_numpy(self.values)).sum(1).numpy()
        means, smooth = means / (edges[1] - edges[0]), ~self.features(edges, False)
        errors = np.abs(means - self._at((edges[:-1] + edges[1:]) / 2))
        return (errors * smooth).sum(0) > MIDDLES_ERROR * (np.abs(means) * smooth).sum(0)

    def knots_of(self, edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The indices of those on which the `chosen` cells depend."""
        counts = np.zeros(len(self.times) + 1, int)
        np.add.at(counts, self._gap(edges[:-1][chosen]), 1)
        np.add.at(counts, self._gap(edges[1:][chosen]) + 2, -1)
        return np.nonzero(counts.cumsum())[0]

    def moments(self, edges: Tensor, values: Tensor) -> Tensor:
        """(cells, 2, channels): ∫ (1 − x) f dt and ∫ x f dt, for x from 0 to 1 in each cell.

        It is differentiable in the `edges`, and in the `values` on the knots.
        """
        knots, fixed = torch.from_numpy(self.times), edges.numpy(force=True)
        inside = torch.from_numpy((self.times > fixed[0]) & (self.times < fixed[-1]))
        gap = torch.from_numpy(self._gap(fixed))
        share = (edges - knots[gap]) / (knots[gap + 1] - knots[gap])
        values = torch.cat(
            [values[gap].lerp(values[gap + 1], share.clamp(0, 1)[:, None]), values[inside]]
        )
        times, order = torch.cat([edges, knots[inside]]).sort(stable=True)
        cells = ((order < len(edges)).cumsum(0) - 1)[:-1]
        step, values = edges[1] - edges[0], values[order]
        early, late = (((each - edges[cells]) / step)[:, None] for each in (times[:-1], times[1:]))
        before, after, half = values[:-1], values[1:], (late - early) * step / 2
        later = half * (before * (2 * early + late) + after * (early + 2 * late)) / 3
        parts = torch.stack([half * (before + after) - later, later], 1)
        return parts.new_zeros(len(edges) - 1, *parts.shape[1:]).index_add(0, cells, parts)

    def least(self, edges: np.ndarray, values: Tensor) -> Tensor:
        """(cells, channels): of these `values` on the knots within each cell, or infinity."""
        margin = ON_EDGE * edges[-1]
        cells = np.searchsorted(edges, self.times - margin) - 1
        inside = (cells >= 0) & (self.times + margin < np.r_[edges[1:], 0][cells])
        own = values[torch.from_numpy(inside)]
        index = torch.from_numpy(cells[inside])[:, None].expand_as(own)
        blank = own.new_full((len(edges) - 1, own.shape[1]), np.inf)
        return blank.scatter_reduce(0, index, own, "amin")

    def _gap(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.times, times) - 1).clip(0, len(self.times) - 2)

    def _at(self, times: np.ndarray) -> np.ndarray:
        gap = self._gap(times)
        share = (times - self.times[gap]) / (self.times[gap + 1] - self.times[gap])
        return self.values[gap] + share[:, None] * (self.values[gap + 1] - self.values[gap])


def in_shape(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(times, channels), from the values of a branch that may return fewer axes."""
    return values.movedim(0, -1).expand(*shape or (1,), -1).reshape(-1, len(values)).mT


def _over(rule: np.ufunc, values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`rule` over each slice of the first axis."""
    return rule.reduceat(np.r_[values, values[:1]], np.c_[starts, stops].ravel())[::2]
