"""Weights and limits: constants, or functions of time that are called with Python floats.

A function's value in the middle of a cell stands for the cell, unless it has a feature there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor, common_device, is_function, is_qobj
from torch_qpronto.model.layout import Batch, Layout
from torch_qpronto.model.pulses.grid import input_fractions
from torch_qpronto.model.pulses.per_sample import PerProblem, PerSample, as_rows, at_places
from torch_qpronto.model.scans.cells import Cells, Survey
from torch_qpronto.model.scans.features import (
    Rule,
    steep_anywhere,
    steep_inside,
    steep_or_misweighed,
    steep_or_sagging,
)
from torch_qpronto.model.scans.memo import remembered
from torch_qpronto.model.scans.outline import Outline

SCANNED, SCANNED_PER_SAMPLE = 4096, 4  # even times at which a function is read, whichever are more
SLOPE_STEP = 1e-6  # of the duration, for differences in t

Check = Callable[[Tensor, str], Tensor]


def any_values(values: Tensor, name: str) -> Tensor:
    return values


def not_negative(values: Tensor, name: str) -> Tensor:
    if (values < 0).any():
        least = float(values.detach().min())
        raise ValueError(f"{name} must not be negative, but reaches {least:.6g}. Use zero or more.")
    return values


def positive(values: Tensor, name: str) -> Tensor:
    if (values <= 0).any():
        least = float(values.detach().min())
        raise ValueError(f"{name} must be positive, but reaches {least:.6g}. Use more than zero.")
    return values


def read_function(
    function: Callable[[float], Any],
    times: list[float],
    convert: Callable[[Any], Tensor],
    name: str,
) -> Tensor:
    """The values of `function`, stacked along a new first axis."""
    values = [value_at(function, time, name) for time in times]
    try:
        return convert(values)
    except TypeError:  # branches may return a number here and a vector there
        parts = [convert(value) for value in values]
    shapes = {tuple(part.shape) for part in parts}
    if any(shape not in ((), (1,), max(shapes, key=math.prod)) for shape in shapes):
        raise ValueError(
            f"{name} returns the shapes {sorted(shapes)} at different times. Return one shape."
        )
    device = common_device(parts)
    return torch.stack(torch.broadcast_tensors(*(part.to(device) for part in parts)))


def value_at(function: Callable[[float], Any], time: float, name: str) -> Any:
    try:
        value = function(time)
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"{name} failed when called with one float t: {error}. Write it as f(t), with math or "
            "NumPy functions."
        ) from error
    except (ArithmeticError, LookupError, ValueError) as error:
        raise ValueError(
            f"{name} failed at t = {time:g} ({type(error).__name__}: {error}). Define it at every "
            "time from 0 to the duration, both included."
        ) from error
    return _snapshot(value)


def _snapshot(value: Any) -> Any:
    """A function may fill and return the same buffer each time."""
    if isinstance(value, (list, tuple)):
        return [item if type(item) is float else _snapshot(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.clone() if isinstance(value, Tensor) else value


def _plain(value: Any) -> Any:
    """A copy in NumPy's terms."""
    if isinstance(value, (float, int)):
        return value
    if isinstance(value, complex) and value.imag:  # as from x ** 0.5 where x is negative
        return math.nan
    if isinstance(value, Tensor):
        return value.real.tolist()
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return np.array(value.full() if is_qobj(value) else value).real


def tabulate(
    read: Callable[[list[float]], Tensor],
    trailing: int,
    duration: Tensor,
    fractions: np.ndarray,
    batch: Batch,
) -> Tensor:
    """A function at `fractions` of each problem's duration: (problems, times, *tail)."""
    distinct, which = np.unique(duration.detach().cpu().numpy(), return_inverse=True)
    by_duration = torch.from_numpy(which.flatten()).to(batch.device)[batch.index(duration.shape)]

    def table(at: np.ndarray) -> Tensor:
        values = read(np.outer(distinct, at).flatten().tolist())
        split = values.ndim - trailing
        by_value = batch.index(values.shape[1:split])
        values = values.reshape(len(distinct), len(at), -1, *values.shape[split:])
        return batch.cast(values)[by_duration, :, by_value]

    values = table(fractions)
    if not (duration.requires_grad and torch.is_grad_enabled()):
        return values
    before, after = (np.clip(fractions + step, 0, 1) for step in (-SLOPE_STEP, SLOPE_STEP))
    tail = (1,) * trailing
    lever = batch.cast(torch.from_numpy(fractions / (after - before))).view(-1, *tail)
    slope = ((table(after) - table(before)).detach() * lever).nan_to_num(0.0, 0.0, 0.0)
    stretch = batch.rows(duration / duration.detach() - 1, 0)
    return values + slope * stretch.view(-1, 1, *tail)


class TimeFunction:
    """A number, an array whose last `trailing` axes count inputs, or a function of t to either."""

    per_sample: Tensor | None = None  # or else the values of a `PerSample`
    is_batch = False  # whether it was given as a `PerProblem`

    def __init__(
        self, value: Any, name: str, check: Check, trailing: int = 1, infinite: bool = False
    ) -> None:
        self.name, self.check, self.trailing, self.infinite = name, check, trailing, infinite
        self.function = value if is_function(value) else None
        self.constant = None
        if isinstance(value, PerSample):
            values = self._convert(value.values)
            self.check(values.flatten(0, -1 - trailing) if values.ndim > trailing else values, name)
            self.per_sample = values
        elif self.function is None:
            self.is_batch = isinstance(value, PerProblem)
            self.constant = self._checked(self._convert(as_rows(value))[None])[0]

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        if self.per_sample is not None:
            return {self.name: (self.per_sample, self.trailing + 1)}
        value = self._read([time])[0] if self.constant is None else self.constant
        return {self.name: (value, self.trailing)}

    def table(self, layout: Layout, width: int, fractions: np.ndarray | None = None) -> Tensor:
        """(problems, times or 1, width, ...), by default at the times of the pulse's values."""
        if self.constant is not None:
            values = layout.batch.rows(self.constant, self.trailing)[:, None]
        elif self.per_sample is not None:
            rows = layout.batch.rows(self.per_sample, self.trailing + 1)
            values = at_places(rows, layout.grid, fractions, self.infinite, self.name)
        else:
            if fractions is None:
                fractions = input_fractions(layout.grid.intervals, layout.grid.smooth)
            values = tabulate(self._read, self.trailing, layout.duration, fractions, layout.batch)
        if values.shape[-1] != width and (values.shape[-1] != 1 or self.trailing > 1):
            raise ValueError(
                f"{self.name} has a last axis of size {values.shape[-1]}, but needs {width}. "
                "For one value in each problem of a batch, use the shape (B, 1) or "
                "qp.PerProblem(values). For values that change in time, pass qp.PerSample(values) "
                "or a function of t."
            )
        return values.expand(*values.shape[:-1], width)

    def weights(self, layout: Layout, width: int) -> Tensor:
        """`table`, for a weight of the inputs."""
        grid, values = layout.grid, self.table(layout, width)
        if grid.smooth and (cells := self._cells(layout, grid.intervals, steep_anywhere)):
            weights = grid.weights.view(*grid.weights.shape, *[1] * self.trailing)
            return cells.node_weights(grid, values) / weights
        if not grid.smooth and (cells := self._cells(layout, grid.intervals, steep_or_misweighed)):
            return cells.means(values)
        return values

    def limits(self, layout: Layout, width: int, sign: int = 1) -> Tensor:
        """`table`, for an upper limit of the inputs, or a lower one if the `sign` is negative."""
        values = self.table(layout, width)
        cells = self._cells(layout, layout.grid.intervals, steep_inside)
        return sign * cells.least(sign).minimum(sign * values) if cells else values

    def node_weights(self, layout: Layout) -> Tensor:
        """(problems, nodes): the time for which each of the states' nodes counts, weighted."""
        grid = layout.grid.pieces
        if self.per_sample is not None:
            return grid.node_weights(layout.grid.held(self.table(layout, 1)[..., 0]))
        rates = self.table(layout, 1, input_fractions(grid.intervals, grid.smooth))
        rule = steep_anywhere if grid.smooth else steep_inside
        if cells := self._cells(layout, grid.intervals, rule):
            return cells.node_weights(grid, rates)[..., 0]
        return grid.node_weights(rates[..., 0])

    def on_nodes(self, layout: Layout) -> Tensor:
        """(problems, nodes, 1): a limit on each of those nodes."""
        samples, nodes = layout.grid.intervals, layout.grid.nodes
        if self.per_sample is None or nodes == 1:
            count = samples * nodes + 1
            limits = self.table(layout, 1, np.linspace(0, 1, count)).expand(-1, count, -1)
            if cells := self._cells(layout, count - 1, steep_or_sagging):
                # Both ends of a piece keep its least limit, but for the initial state.
                least = torch.nn.functional.pad(cells.least(1), (0, 0, 0, 1), value=math.inf)
                later = limits[:, 1:].minimum(least[:, :-1]).minimum(least[:, 1:])
                return torch.cat([limits[:, :1], later], 1)
            return limits
        edges = self.table(layout, 1, np.linspace(0, 1, samples + 1))
        by_sample = self.per_sample.shape[-2] == samples
        inside = self.table(layout, 1) if by_sample else edges[:, 1:].maximum(edges[:, :-1])
        limits = torch.cat([layout.grid.held(inside), edges[:, -1:]], 1)
        limits[:, ::nodes] = edges
        return limits

    def between_samples(self, layout: Layout) -> Tensor:
        """(problems, N − 1, m), read where two samples meet, for the time between their middles."""
        samples = layout.grid.intervals
        table = self.table(layout, layout.inputs, np.arange(1, max(samples, 2)) / samples)
        table = table.expand(-1, samples - 1, -1)
        rule = steep_inside if self.infinite else steep_or_misweighed
        if samples > 1 and (cells := self._cells(layout, samples - 1, rule, 0.5 / samples)):
            return cells.least(1).minimum(table) if self.infinite else cells.means(table)
        return table

    def _cells(self, layout: Layout, count: int, rule: Rule, margin: float = 0.0) -> Cells | None:
        """So many between the `margin`s of the duration, if the `rule` chooses any."""
        if self.function is None or layout.is_legacy:
            return None
        durations = layout.duration.numpy(force=True).flatten()
        samples = 0 if layout.grid.smooth else layout.grid.intervals
        scanned = max(SCANNED, SCANNED_PER_SAMPLE * samples)

        def scan() -> Survey:
            return Survey(Outline.of(self._scanned, durations, scanned), durations, self.trailing)

        survey = remembered(self, (self.function, durations, scanned), scan)
        fractions = np.linspace(margin, 1 - margin, count + 1)
        chosen = survey.chosen(rule, fractions)
        return Cells(survey, layout, self._read_knots, fractions, chosen) if chosen.any() else None

    def _convert(self, value: Any) -> Tensor:
        return as_real_tensor(value, self.name, infinite=self.infinite)

    def _read(self, times: list[float]) -> Tensor:
        assert self.function is not None
        return self._checked(read_function(self.function, times, self._convert, self.name))

    def _read_knots(self, times: list[float]) -> Tensor:
        """Off the grid, a window may round to less than zero, and a spline may undershoot."""
        assert self.function is not None
        values = read_function(self.function, times, self._convert, self.name)
        return self._checked(values.clamp(min=0) if self.check is not_negative else values)

    @torch.no_grad()
    def _scanned(self, times: np.ndarray) -> np.ndarray:
        """NaN where it fails, since it need be defined only where a grid reads it."""
        function, values = self.function, []
        assert function is not None
        with np.errstate(all="ignore"):
            for time in times.tolist():
                try:
                    values.append(_plain(function(time)))
                except Exception:  # whatever the user's code raises
                    values.append(math.nan)
        try:
            return np.array(values, float)
        except ValueError:  # branches return different shapes
            return np.array(np.broadcast_arrays(*values), float)

    def _checked(self, stacked: Tensor) -> Tensor:
        return self.check(stacked[:, None] if stacked.ndim == 1 else stacked, self.name)
