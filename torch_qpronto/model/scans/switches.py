"""The times at which a torch function switches, from the numbers that it compares or rounds.

A window (t > a) & (t < b) may be too short for any scan of the function's values. But t − a and
t − b, its channels, change sign once each over the whole span, so their roots are easy to find.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.function import BoundFunction
from torch_qpronto.model.systems.clock import Switch, switch_values

FIRST_CELLS, SECTIONS, ROUNDS = 1024, 32, 8
MOST_VALUES = 2**21  # that one call reads, of all systems together
MOST_SWITCHES = 2**13  # of all channels together. So many cannot hide from a scan of the values
PRECISION = 1e-10  # of the span
INSET = 1e-9  # of the span: a function need not be defined at its very ends
GENTLE = 256  # a soft switch that takes more than 1 / GENTLE of the span shows in any scan


@dataclass(frozen=True)
class Switches:
    rows: np.ndarray  # a number for each problem, system and probe
    times: np.ndarray
    crowded: int = 0  # the most switches of a channel that had too many to be followed

    @classmethod
    def of(
        cls,
        function: BoundFunction,
        probes: tuple[Tensor, ...],
        channels: int,
        start: np.ndarray,
        end: np.ndarray,
    ) -> Switches:
        """From `start` to `end` (problems, 1). The `probes` (2, ...) are the arguments before t."""
        if not channels:
            return cls(np.zeros(0, int), np.zeros(0))
        shapes = [value.shape for value in (function.parameters or {}).values()]
        problems, systems = np.broadcast_shapes((1, 1), *shapes)
        if problems == 1:
            start, end = start.min(keepdims=True), end.max(keepdims=True)
        spans = (np.broadcast_to(each, (problems, 2 * systems)).ravel() for each in (start, end))
        return _Search(function, probes, (problems, systems), []).within(channels, *spans)

    def narrowest(self, least: float) -> float:
        """The shortest time between two switches of one row that are over `least` apart."""
        order = np.lexsort((self.times, self.rows))
        gaps = np.diff(self.times[order])[np.diff(self.rows[order]) == 0]
        return float(gaps[gaps > least].min(initial=np.inf))


@dataclass(frozen=True)
class _Search:
    """Brackets are cut into sections, and those go on in which a channel switches, or may."""

    function: BoundFunction
    probes: tuple[Tensor, ...]
    shape: tuple[int, int]  # problems and systems
    kinds: list[Switch]  # of the channels, as the last reading found them

    def within(self, channels: int, start: np.ndarray, end: np.ndarray) -> Switches:
        cells = int(np.clip(MOST_VALUES / (len(start) * channels), SECTIONS, FIRST_CELLS))
        times = start[:, None] + np.outer(end - start, np.linspace(INSET, 1 - INSET, cells + 1))
        values = self._read(np.arange(len(start)), times).swapaxes(1, 2).reshape(-1, cells + 1)
        kinds, count, tiny = np.array(self.kinds), len(self.kinds), PRECISION * (end - start).min()
        keys, times = np.arange(len(values)), times.repeat(count, 0)  # key = row · count + channel
        # Only the first round tells a gentle slope from a steep one.
        gentle = np.abs(np.diff(values)) < GENTLE / cells
        gentle &= (kinds[keys % count] == Switch.SOFT)[:, None]
        found, crowded = [(keys[:0], start[:0])], 0
        for round_ in range(ROUNDS):
            # New brackets: each cell in which a channel switches, and the two beside a dip.
            is_step = (kinds[keys % count] == Switch.STEP)[:, None]
            changes = np.diff(np.where(is_step, values, np.sign(values))) != 0
            dips = _dips(np.abs(values) * ~is_step, changes, at_ends=not round_)
            (row, cell), (dip, node) = np.nonzero(changes & ~gentle), np.nonzero(dips)
            if not len(row) + len(dip):
                break
            row, first = np.r_[row, dip], np.r_[cell, (node - 1).clip(0)]
            last = np.r_[cell + 1, (node + 1).clip(max=times.shape[1] - 1)]
            keys, early, late = keys[row], times[row, first], times[row, last]
            before, after = values[row, first], values[row, last]
            # A channel that switches too often is left to the scan of the values.
            counts, is_change = np.bincount(keys), np.arange(len(row)) < len(cell)
            followed = counts[keys] <= max(4, MOST_SWITCHES / max(len(np.unique(keys)), 1))
            crowded = max(crowded, int(counts[keys[~followed]].max(initial=0)))
            # What is compared is mostly linear, and then the secant ends the search at once.
            crosses = followed & is_change & ~is_step[row, 0]
            share = np.divide(before, before - after, out=np.full(len(row), 0.5), where=crosses)
            roots, ended = early + (late - early) * share, late - early < tiny
            around = self._own(keys[crosses], roots[crosses, None] + [-tiny / 2, tiny / 2])
            ended[crosses] |= (np.sign(around) == np.sign(np.c_[before, after][crosses])).all(1)
            done, going = followed & ended & is_change, followed & ~ended
            found.append((keys[done] // count, roots[done]))
            if not going.any():
                break
            keys, times = keys[going], np.linspace(early[going], late[going], SECTIONS + 1, axis=1)
            values, gentle = self._own(keys, times), np.zeros(1, bool)
        rows, roots = map(np.concatenate, zip(*found, strict=True))
        return Switches(rows, roots, crowded)

    def _own(self, keys: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The channel and row of each key, at its `times` (keys, count)."""
        rows, channels = np.divmod(keys, len(self.kinds))
        values, most = np.empty_like(times), MOST_VALUES // (times.shape[1] * len(self.kinds)) + 1
        for first in range(0, len(keys), most):
            part = slice(first, first + most)
            read = self._read(rows[part], times[part])
            values[part] = read[np.arange(len(read)), :, channels[part]]
        return values

    @torch.no_grad()
    def _read(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(rows, times, channels)."""
        function, like = self.function, self.probes[-1]
        index = torch.from_numpy(rows).to(like.device)
        if function.parameters is not None:
            items = function.parameters.items()
            own = {name: v.expand(self.shape).reshape(-1, 1)[index // 2] for name, v in items}
            function = replace(function, parameters=own)
        arguments = (probe[index % 2, None, None] for probe in self.probes)
        values = function.map(
            partial(switch_values, self.kinds),
            *arguments,
            torch.from_numpy(times).to(like)[..., None],
        )
        return np.nan_to_num(values[:, :, 0].numpy(force=True), posinf=1e30, neginf=-1e30)


def _dips(margins: np.ndarray, changes: np.ndarray, at_ends: bool) -> np.ndarray:
    """The nodes beside which a distance from zero is least, and may come to nothing unseen."""
    around = np.pad(margins, ((0, 0), (1, 1)), "reflect" if at_ends else "constant")
    before, after = around[:, :-2], around[:, 2:]
    is_least = (margins > 0) & (margins < before) & (margins <= after)
    seen = np.pad(changes, ((0, 0), (1, 1)))
    return is_least & (3 * margins < 2 * np.maximum(before, after)) & ~seen[:, :-1] & ~seen[:, 1:]
