"""Where a system's function jumps in time, and how fine a grid must be to see all the rest of it.

Two grids that both step over a short feature agree, and are both wrong. Reading the function alone
is far cheaper than propagating, so it is read on a much finer grid than the states need.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.function import BoundFunction, Transform
from torch_qpronto.model.scans.jumps import NEGLIGIBLE, jump_times
from torch_qpronto.model.scans.switches import INSET, MOST_VALUES, Switches
from torch_qpronto.model.systems.quadrature import GAUSS_POINTS, cut_cells

FINEST_CELLS = 2048  # of the scan, unless the problem's own grid is nearly as fine
MOST_BREAKS, MOST_IN_A_BATCH = 4096, 1024  # the latter from 64 problems on
NARROW, NARROW_PARTS = 1 / 128, 64  # of the span, and into how many a bump within it is cut
CELLS_IN_A_WINDOW = 8  # that a grid needs, if the window's edges cannot be breaks
PROBES, PROBE_STEPS = 32, 6  # the places and the widths at which a fast carrier is looked for
GOLDEN = (math.sqrt(5) - 1) / 2

Breaks = tuple[float, ...]  # the times at which a function jumps or bends, and cells are cut


@dataclass(frozen=True)
class Timing:
    breaks: Breaks = ()
    halvings: int = 0  # of the cells, after which each further one lowers the error as it should
    too_fast: tuple[bool, ...] = (False,)  # of each problem: whether no allowed grid can follow it


@dataclass(frozen=True)
class Scan:
    """A `function` over each problem's time from `start` to `end`, in equal `cells`."""

    function: BoundFunction
    transform: Transform  # to real amplitudes
    probes: tuple[Tensor, ...]  # (2, ...) each: its arguments before t, with inputs of both signs
    channels: int  # those of its `TimeUse`
    start: np.ndarray  # (problems, 1)
    end: np.ndarray
    cells: int
    reach: float = 1.0  # the factor by which a free duration may stretch the end

    def timing(self, most_cells: int) -> Timing:
        """No grid has over `most_cells`."""
        timing = self._timing(most_cells)
        later = self._later(lambda scan: scan._timing(most_cells).breaks)
        return replace(timing, breaks=self._joined(timing.breaks, later))

    def switch_breaks(self) -> Breaks:
        """Only the breaks that the function's operations show."""
        return self._joined(self._switch_breaks(), self._later(Scan._switch_breaks))

    def _later(self, find: Callable[[Scan], Breaks]) -> Breaks:
        """Those past the end, which a free duration may reach."""
        if self.reach > 1:
            with suppress(LookupError, ValueError, RuntimeError):  # a table may end before
                return find(replace(self, start=0.99 * self.end, end=self.reach * self.end))
        return ()

    def _joined(self, breaks: Breaks, later: Breaks) -> Breaks:
        return tuple(self._merged(np.r_[breaks, later]).tolist()) if later else breaks

    def _switch_breaks(self) -> Breaks:
        return self._subdivided(self._merged(self._switches().times))

    def _timing(self, most_cells: int) -> Timing:
        switches, span = self._switches(), float((self.end - self.start).max())
        # One call reads the Gauss points of ever finer grids, and the probes for a fast carrier.
        counts = self._counts(max(FINEST_CELLS, switches.crowded))
        places = [((np.arange(n)[:, None] + GAUSS_POINTS) / n).ravel() for n in counts]
        *by_grid, triples = self._at_each([*places, _triples(1 / most_cells).ravel()])
        found = self._merged(switches.times)
        jumps = jump_times(self._shared_amplitudes, self._times(places[-1]), by_grid[-1], found)
        breaks = self._subdivided(self._merged(np.r_[found, jumps]))
        integrals = self._integrals(by_grid, counts, np.array(breaks))
        sizes = np.abs(np.concatenate(by_grid, 1)).max(1, keepdims=True)
        halvings = _first_converging([_error(own, integrals[-1], sizes) for own in integrals[:-1]])
        too_fast = _swings(triples, sizes)
        # Windows that are too many to cut, or that a free constant moves, need cells that see them.
        if len(found) and (not breaks or self._moves(found)):
            needed = CELLS_IN_A_WINDOW * span / switches.narrowest(1e3 * INSET * span)
            too_fast |= 4 * needed > most_cells
            halvings = max(halvings, math.ceil(math.log2(max(needed / self.cells, 1))))
        return Timing(breaks, halvings, tuple(too_fast.tolist()))

    def _switches(self) -> Switches:
        return Switches.of(self.function, self.probes, self.channels, self.start, self.end)

    def _moves(self, found: np.ndarray) -> bool:
        """Whether the switches that were `found` follow a free constant."""
        function = self.function
        if not function.free or function.parameters is None:
            return False
        offsets = {name: 1e-3 * function.parameters[name][:, 0] + 1e-3 for name in function.free}
        moved = self._merged(replace(self, function=function.shifted(offsets))._switches().times)
        return moved.shape != found.shape or not np.allclose(moved, found, 1e-7, 0)

    def _merged(self, times: np.ndarray) -> np.ndarray:
        """Sorted, with one of any that coincide."""
        times = np.sort(times)
        return times[np.diff(times, prepend=-np.inf) > INSET * (self.end - self.start).min()]

    def _subdivided(self, breaks: np.ndarray) -> Breaks:
        """With more between close ones, unless the function is cubic there. None if too many.

        No halving of the cells would cut such a part, so its error would never show.
        """
        room = (MOST_BREAKS if len(self.start) < 64 else MOST_IN_A_BATCH) - len(breaks)
        if not len(breaks) or room < 0:
            return ()
        edges = np.r_[self.start.min(), breaks, self.end.max()]
        narrow = np.diff(edges) < NARROW * (self.end - self.start).min()
        early, late = edges[:-1][narrow], edges[1:][narrow]
        if narrow.any():
            places = np.linspace(early, late, 11, axis=1)[:, 1:-1]
            values = self._shared_amplitudes(places.ravel())
            values = values.reshape(len(values), *places.shape, -1)
            sizes = np.abs(values).max((1, 2), keepdims=True)
            bent = (np.abs(np.diff(values, 4, 2)) > 1e-5 * sizes).any((0, 2, 3))
            parts = min(NARROW_PARTS, room // max(bent.sum(), 1))
            if parts < 4 and bent.any():
                return ()
            breaks = np.r_[breaks, np.linspace(early[bent], late[bent], parts + 1)[1:-1].ravel()]
        return tuple(np.sort(breaks).tolist())

    def _counts(self, wanted: int) -> list[int]:
        """Of cells, doubled up to the finest that is affordable."""
        rows = [values.shape[1] for values in (self.function.parameters or {}).values()]
        width = self._amplitudes(self._times(np.array([0.5]))).size if rows else len(self.start)
        finest = min(wanted, MOST_VALUES / (4 * width))
        doublings = max(1, math.ceil(math.log2(finest / self.cells)))
        return [self.cells << count for count in range(doublings + 1)]

    def _times(self, places: np.ndarray) -> np.ndarray:
        return self.start + (self.end - self.start) * places

    @torch.no_grad()
    def _amplitudes(self, times: np.ndarray) -> np.ndarray:
        """(problems, times, channels), with a channel for each probe, system and value."""
        count, like = times.shape[1], self.probes[-1]
        probes = (probe.expand(count, *probe.shape).flatten(0, 1) for probe in self.probes)
        arguments = (
            *(each[None, :, None] for each in probes),
            torch.from_numpy(times.repeat(2, 1)[..., None]).to(like),
        )
        values = self.function.map(self.transform, *arguments).nan_to_num(0.0, 0.0, 0.0)
        # NumPy reduces a short axis far faster if it is not the last in memory.
        return values.reshape(len(values), count, -1).mT.contiguous().mT.numpy(force=True)

    def _shared_amplitudes(self, times: np.ndarray) -> np.ndarray:
        """At the same `times` for all problems, or else just inside a problem's nearer end."""
        return self._amplitudes(times.clip(*self._times(np.array([INSET, 1 - INSET])).T[..., None]))

    def _at_each(self, places: list[np.ndarray]) -> list[np.ndarray]:
        """The amplitudes at several sets of shares of the span, from one call."""
        values = self._amplitudes(self._times(np.concatenate(places, -1)))
        return np.split(values, np.cumsum([each.shape[-1] for each in places[:-1]]), 1)

    def _integrals(
        self, by_grid: list[np.ndarray], counts: list[int], breaks: np.ndarray
    ) -> list[np.ndarray]:
        """Over each of the problem's own cells, from the values at each grid's Gauss points."""
        means = [(values[:, ::2] + values[:, 1::2]) / 2 for values in by_grid]
        if len(breaks):
            places = torch.from_numpy((breaks - self.start) / (self.end - self.start))
            cuts = [[each.numpy() for each in cut_cells(places * n, n)] for n in counts]
            extras = self._at_each(
                [(cut[0] + cut[1]) / n for cut, n in zip(cuts, counts, strict=True)]
            )
            rows = np.arange(len(places))[:, None]
            for own, (cells, _, shares), extra in zip(means, cuts, extras, strict=True):
                own[rows, cells] = 0
                np.add.at(own, (rows, cells), shares[..., None] * extra)
        return [own.reshape(len(own), self.cells, -1, own.shape[2]).mean(2) for own in means]


def _triples(width: float) -> np.ndarray:
    """(probes, widths, 3) shares of the span. Several widths keep whole periods from hiding."""
    centres = 0.01 + 0.98 * (GOLDEN * np.arange(1, PROBES + 1) % 1)
    return centres[:, None, None] + width * np.outer(GOLDEN ** np.arange(PROBE_STEPS), [-1, 0, 1])


def _swings(triples: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whose second differences over the `_triples` are as large as its values.

    All grids alias such a carrier, and can agree that a resonant drive does nothing. A jump shows
    at one probe only.
    """
    bends = np.diff(triples.reshape(len(triples), PROBES, PROBE_STEPS, 3, -1), 2, 3)
    above_rounding = np.maximum(sizes, 1e-4 * sizes.max(2, keepdims=True))
    return (np.abs(bends).max((2, 3)) > above_rounding).any(2).sum(1) > 2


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
