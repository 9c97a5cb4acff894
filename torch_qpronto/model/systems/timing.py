"""Where a system's function jumps in time, and how fine a grid must be to see all the rest of it.

Two grids that both step over a short feature agree, and are both wrong. Reading the function alone
is far cheaper than propagating, so it is read on a much finer grid than the states need.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torch_qpronto.model.function import BoundFunction, Transform
from torch_qpronto.model.systems.clock import switch_values
from torch_qpronto.model.systems.quadrature import GAUSS_POINTS, cut_cells

FINEST_CELLS = 2048  # of the scan, unless the problem's own grid is nearly as fine
MOST_VALUES = 2**21  # that one scan reads, of all systems together
MOST_BREAKS = 1024
NEGLIGIBLE = 1e-7  # of the integral of a coefficient's largest value
SECTIONS, SECTION_ROUNDS = 32, 6  # in which a jump's place is narrowed down
NEIGHBOURS = 6  # on each side, from which a jump must stand out
INSET = 1e-9  # of the span: a function need not be defined at its very ends
PROBES, PROBE_STEPS = 32, 6  # the places and the widths at which a fast carrier is looked for
GOLDEN = (math.sqrt(5) - 1) / 2

# From times (problems, count) to values (problems, count, channels).
Reader = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Timing:
    breaks: tuple[float, ...] = ()  # the times at which the function jumps or bends
    halvings: int = 0  # of the cells, after which each further one lowers the error as it should
    too_fast: tuple[bool, ...] = (False,)  # of each problem: whether no allowed grid can follow it


@dataclass(frozen=True)
class Scan:
    """A system's `function` over each problem's time from `start` to `end`, in equal `cells`."""

    function: BoundFunction
    transform: Transform  # to real amplitudes
    inputs: int
    start: np.ndarray  # (problems, 1)
    end: np.ndarray
    cells: int
    device: torch.device

    def timing(self, switches: bool, most_cells: int) -> Timing:
        """`switches` says whether the function compares t, and no grid has over `most_cells`."""
        counts = self._counts()
        places = [((np.arange(n)[:, None] + GAUSS_POINTS) / n).ravel() for n in counts]
        values = self._amplitudes(self._times(np.concatenate(places)))
        by_grid = np.split(values, np.cumsum([2 * count for count in counts[:-1]]), 1)
        found = self._switch_times() if switches else np.zeros(0)
        jumps = self._jump_times(self._times(places[-1]), by_grid[-1], found)
        breaks = np.unique(np.concatenate([found, jumps]))
        breaks = breaks[: MOST_BREAKS * (len(breaks) <= MOST_BREAKS)]
        integrals = [self._integrals(*pair, breaks) for pair in zip(by_grid, counts, strict=True)]
        sizes = np.abs(values).max(1, keepdims=True)
        errors = [_error(each, integrals[-1], sizes) for each in integrals[:-1]]
        too_fast = self._swings_within(1 / most_cells, sizes)
        return Timing(tuple(breaks.tolist()), _first_converging(errors), tuple(too_fast.tolist()))

    def _swings_within(self, width: float, sizes: np.ndarray) -> np.ndarray:
        """Whose second differences over this share of the span are as large as its values.

        All grids alias such a carrier, and can agree that a resonant drive does nothing. A jump
        shows at one probe only, and several widths keep whole periods from hiding.
        """
        centres = 0.01 + 0.98 * (GOLDEN * np.arange(1, PROBES + 1) % 1)
        offsets = width * np.outer(GOLDEN ** np.arange(PROBE_STEPS), [-1, 0, 1])
        places = centres[:, None, None] + offsets
        values = self._amplitudes(self._times(places.ravel()))
        bends = np.abs(np.diff(values.reshape(len(values), *places.shape, -1), 2, 3)).max((2, 3))
        above_rounding = np.maximum(sizes, 1e-4 * sizes.max(2, keepdims=True))
        return (bends > above_rounding).any(2).sum(1) > 2

    def _counts(self) -> list[int]:
        """Of cells, doubled up to the finest that is affordable."""
        rows = [values.shape[1] for values in (self.function.parameters or {}).values()]
        width = self._amplitudes(self._times(np.array([0.5]))).size if rows else len(self.start)
        finest = min(FINEST_CELLS, MOST_VALUES / (4 * width))
        doublings = max(1, math.ceil(math.log2(finest / self.cells)))
        return [self.cells << count for count in range(doublings + 1)]

    def _times(self, places: np.ndarray) -> np.ndarray:
        return self.start + (self.end - self.start) * places

    def _read(self, transform: Transform, times: np.ndarray) -> np.ndarray:
        """At inputs of both signs, with a channel for each sign, system and value."""
        probe = 0.37 + 0.23 * np.arange(self.inputs) / self.inputs
        controls = np.tile([probe, -probe], (times.shape[1], 1))[None, :, None]
        arguments = controls, times.repeat(2, 1)[:, :, None]
        tensors = (torch.from_numpy(a).to(self.device, self.function.precision) for a in arguments)
        with torch.no_grad():
            values = self.function.map(transform, *tensors).numpy(force=True)
        return np.nan_to_num(values.reshape(len(values), times.shape[1], -1), posinf=0, neginf=0)

    def _amplitudes(self, times: np.ndarray) -> np.ndarray:
        return self._read(self.transform, times)

    def _switch_times(self) -> np.ndarray:
        """The zeros of what the function compares, exact where that is linear piece by piece.

        Each round starts from the last one's zeros: |t − c| < w shows c first, and then c ± w.
        """
        ends, roots = self._times(np.array([INSET, 1 - INSET])), np.zeros(0)
        for _ in range(3):
            inner = roots.clip(ends[:, :1], ends[:, 1:])
            times = np.concatenate([ends[:, :1], inner, ends[:, 1:]], 1)
            values = self._read(switch_values, times)
            row, place, channel = np.nonzero(values[:, :-1] * values[:, 1:] < 0)
            before, after = values[row, place, channel], values[row, place + 1, channel]
            early, late = times[row, place], times[row, place + 1]
            found = early + (late - early) * before / (before - after)
            found = found[np.minimum(found - early, late - found) > INSET * np.ptp(ends)]
            if not len(found) or len(roots) > MOST_BREAKS:
                break
            roots = np.union1d(roots, found)
        return roots

    def _jump_times(self, times: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Those that show in the `values` at fine `times`, as of a table or a QuTiP term."""
        if times.shape[1] < 4 * NEIGHBOURS:
            return np.zeros(0)
        sizes = np.abs(values).max(1, keepdims=True) + np.finfo(values.dtype).tiny
        gaps = np.diff(times)
        slopes = np.diff(values, axis=1) / sizes / gaps[..., None]
        # A jump adds to one slope alone, so the slope's second difference peaks there.
        peaks = np.pad(np.abs(np.diff(slopes, 2, axis=1)).max(2), ((0, 0), (1, 1)), "reflect")
        around = sliding_window_view(
            np.pad(peaks, ((0, 0), (NEIGHBOURS, NEIGHBOURS)), "reflect"), 2 * NEIGHBOURS + 1, 1
        )
        highest = around[..., NEIGHBOURS - 1 : NEIGHBOURS + 2].max(2)
        row, place = np.nonzero((peaks * gaps > NEGLIGIBLE) & (peaks > 0.75 * highest))
        floor = np.partition(around[row, place], NEIGHBOURS - 2, 1)[:, NEIGHBOURS - 2]
        early, late = times[row, place], times[row, place + 1]
        is_new = np.searchsorted(known, early) == np.searchsorted(known, late)
        steps = is_new & (peaks[row, place] > 30 * floor)
        if not 0 < steps.sum() <= MOST_BREAKS:
            return np.zeros(0)
        return self._narrowed(early[steps], late[steps], row[steps], sizes)

    def _narrowed(
        self, early: np.ndarray, late: np.ndarray, row: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """The jumps between these times of these problems. Brackets without one are dropped."""
        ends = self._times(np.array([INSET, 1 - INSET]))
        for _ in range(SECTION_ROUNDS):
            if not len(row):
                break
            places, own = np.linspace(early, late, SECTIONS + 1, axis=1), np.arange(len(row))
            values = self._amplitudes(places.ravel().clip(ends[:, :1], ends[:, 1:])) / sizes
            steps = np.diff(values.reshape(len(values), *places.shape, -1)[row, own], axis=1)
            excess = np.abs(steps - np.median(steps, 1, keepdims=True)).max(2)
            at = excess.argmax(1)
            jumps = excess[own, at] > np.maximum(NEGLIGIBLE, 5 * np.median(excess, 1))
            early, late, row = places[own, at][jumps], places[own, at + 1][jumps], row[jumps]
        return (early + late) / 2

    def _integrals(self, values: np.ndarray, count: int, breaks: np.ndarray) -> np.ndarray:
        """Over each of the problem's own cells, from `values` at the Gauss points of `count`."""
        means = values.reshape(len(values), count, 2, -1).mean(2)
        if len(breaks):
            places = torch.from_numpy((breaks - self.start) / (self.end - self.start) * count)
            cells, inside, shares = (each.numpy() for each in cut_cells(places, count))
            extra = self._amplitudes(self._times((cells + inside) / count))
            rows = np.arange(len(values))[:, None]
            means[rows, cells] = 0
            np.add.at(means, (rows, cells), shares[..., None] * extra)
        return means.reshape(len(values), self.cells, -1, means.shape[2]).mean(2)


def _error(integrals: np.ndarray, truth: np.ndarray, sizes: np.ndarray) -> float:
    misses = np.abs(integrals - truth).mean(1, keepdims=True)
    return float((misses / np.where(sizes > 0, sizes, 1)).max())


def _first_converging(errors: list[float]) -> int:
    """The first grid from which each halving at least halves the error, or finds it negligible.

    If not even the finest ones do, the scan is too coarse itself, and the checks must decide.
    """
    first = len(errors) - 1
    while first and errors[first] <= max(errors[first - 1] / 2, NEGLIGIBLE):
        first -= 1
    return first
