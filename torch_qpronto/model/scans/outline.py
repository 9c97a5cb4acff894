"""A Python function of t as a broken line, which follows it into its jumps and narrow bumps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

MOST_KNOTS, MOST_VALUES = 2**17, 2**23  # the latter of all channels together
FEWEST_KNOTS = 64
SHORTEST = 1e-9  # of the duration: the gap to which a jump is narrowed down
ON_EDGE = 1e-6  # of the duration: a jump that is so near to a cell's edge lies on it
BEND = 1e-3  # of its value: a knot that is so far off its neighbours' chord gets more of them
POLE = 100  # times the next knot's value: so large a value at an end is taken for a pole
HUGE = 1e150  # stands for infinity, so that differences are defined


@dataclass(frozen=True)
class Outline:
    """Straight between its knots. A channel is one entry of the function's value.

    The `edges` that its methods take are those of equal cells.
    """

    times: np.ndarray  # (knots,)
    values: np.ndarray  # (knots, channels), with NaN where the function is not defined
    shape: tuple[int, ...]  # of one value

    @classmethod
    def of(
        cls, read: Callable[[np.ndarray], np.ndarray], durations: np.ndarray, count: int
    ) -> Outline:
        """`read` it at `count` times within each of the `durations`, and more where it bends."""
        shortest, longest = durations.min(), durations.max()
        most = min(MOST_KNOTS, MOST_VALUES // read(np.array([longest / 2])).size)
        times = _first_times(shortest, longest, count, max(most // 2, FEWEST_KNOTS))
        whole = read(times)
        shape, values = whole.shape[1:], whole.reshape(len(times), -1).clip(-HUGE, HUGE)
        ends, beside = values[[0, -1]], np.abs(values[[1, -2]])
        is_pole = (np.abs(ends) > POLE * beside) & (beside > 0)
        values[[0, -1]] = np.where(is_pole, np.nan, ends)
        # Near a zero, bends count against this floor. A pole at an end must not raise it.
        inner = np.abs(values[len(times) // 20 : -len(times) // 20])
        floor = 1e-4 * np.where(inner < HUGE, inner, 0).max(0)
        while True:
            gaps = np.diff(times)
            is_wide = gaps > SHORTEST * np.maximum(times[1:], shortest)
            (split,) = np.nonzero(_beside_bends(gaps, values, floor) & is_wide)
            if not 0 < 3 * len(split) <= most - len(times):
                return cls(times, values, shape)
            more = (times[split, None] + gaps[split, None] * [0.25, 0.5, 0.75]).ravel()
            found = in_shape(torch.from_numpy(read(more)), shape).numpy().clip(-HUGE, HUGE)
            times = np.insert(times, split.repeat(3) + 1, more)
            values = np.insert(values, split.repeat(3) + 1, found, 0)

    def gap(self, times: np.ndarray) -> np.ndarray:
        """The index of the knot before each time."""
        return (np.searchsorted(self.times, times) - 1).clip(0, len(self.times) - 2)

    def at(self, times: np.ndarray) -> np.ndarray:
        gap = self.gap(times)
        share = (times - self.times[gap]) / (self.times[gap + 1] - self.times[gap])
        return self.values[gap] + share[:, None] * (self.values[gap + 1] - self.values[gap])

    def means(self, edges: np.ndarray) -> np.ndarray:
        """(cells, channels), far faster than from the `moments`."""
        gap = self.gap(edges)
        between_knots = np.add.reduceat(self._areas, gap)[:-1] * (np.diff(gap) > 0)[:, None]
        past_knots = (edges - self.times[gap])[:, None] * (self.values[gap] + self.at(edges)) / 2
        return (between_knots + np.diff(past_knots, axis=0)) / (edges[1] - edges[0])

    @cached_property
    def _areas(self) -> np.ndarray:
        return np.diff(self.times)[:, None] * (self.values[:-1] + self.values[1:]) / 2

    def knots_of(self, edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(knots,): whether any of the `chosen` cells depends on each."""
        counts = np.zeros(len(self.times) + 1, int)
        np.add.at(counts, self.gap(edges[:-1][chosen]), 1)
        np.add.at(counts, self.gap(edges[1:][chosen]) + 2, -1)
        return counts.cumsum()[:-1] > 0

    def moments(self, edges: Tensor, values: Tensor) -> Tensor:
        """(cells, 2, channels): ∫ (1 − x) f dt and ∫ x f dt, for x from 0 to 1 in each cell.

        It is differentiable in the `edges`, and in the `values` on the knots.
        """
        knots, fixed = torch.from_numpy(self.times), edges.numpy(force=True)
        inside = torch.from_numpy((self.times > fixed[0]) & (self.times < fixed[-1]))
        gap = torch.from_numpy(self.gap(fixed))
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


def in_shape(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(times, channels), from the values of a branch that may return fewer axes."""
    return values.movedim(0, -1).expand(*shape or (1,), -1).reshape(-1, len(values)).mT


def _first_times(shortest: float, longest: float, count: int, most: int) -> np.ndarray:
    """Steps of `shortest / count`, and of t / count beyond it, with one just inside each end."""
    length = 1 + math.log(longest / shortest)
    count = min(round(count * length), most)
    places = (np.arange(count) + 0.5) * length / count
    times = shortest * np.where(places < 1, places, np.exp(places - 1))
    return np.r_[SHORTEST * shortest, times, (1 - SHORTEST) * longest]


def _beside_bends(gaps: np.ndarray, values: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Which of the `gaps` end on a knot that lies off the chord between its neighbours."""
    share = (gaps[:-1] / (gaps[:-1] + gaps[1:]))[:, None]
    off = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
    bends = (np.abs(off) > BEND * (np.abs(values[1:-1]) + floor)).any(1)
    return np.r_[bends, False] | np.r_[False, bends]
