"""A control pulse as a function of time."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_qpronto.linalg.interpolation import STENCIL, interpolate
from torch_qpronto.model.convert import as_choice, as_number, as_scalar
from torch_qpronto.model.pulses.time_axes import refuse_lengths
from torch_qpronto.model.transforms import transparent_init
from torch_qpronto.results.warnings import warn
from torch_qpronto.storage.export import FORMATS, export_pulse
from torch_qpronto.storage.notes import Notes
from torch_qpronto.storage.pulse_file import GRIDS, read_pulse, write_pulse
from torch_qpronto.storage.roles import UNKNOWN, Roles

# Nodes that resolve a smooth pulse give its fastest period ten or more. Sixteen constant pieces
# to each then keep the amplitude within (2π / 160)² / 24 < 1e-4, and an infidelity is its square.
_SAVED_SAMPLES_PER_INTERVAL = 16
_FEWEST_SAVED_SAMPLES = 1000
_MOST_SAVED_SAMPLES = 500_000
_MOST_SAMPLES = 10**8


@dataclass(frozen=True, eq=False, repr=False)
class Pulse:
    """The inputs u(t) on [0, duration], and zero outside.

    `controls` (..., N, m) are N constant pieces, each on [t_j, t_{j+1}), and the last one at
    t = duration too. If `smooth`, they are (..., K + 1, m): the values at even nodes from 0 to
    `duration`, which are interpolated. `duration` broadcasts against the batch axes.

    `variables` are the values of the problem's `Free` constants that go with the pulse, by name and
    with the batch axes in front. A solved pulse has them, and also the `roles` of its inputs, which
    tell an export the sign of Q. Both are saved with it.
    """

    controls: Tensor
    duration: Tensor
    smooth: bool = False
    variables: Mapping[str, Tensor] | None = None
    roles: Roles = UNKNOWN

    def __post_init__(self) -> None:
        controls = _real_tensor("controls", self.controls)
        duration = _real_tensor("duration", self.duration).to(controls.device)
        _check_shapes(controls, duration, self.smooth)
        for each in duration.flatten().tolist():
            if not 0 < each < math.inf:
                raise ValueError(f"duration must be positive and finite, but got {each}.")
        object.__setattr__(self, "controls", controls)
        object.__setattr__(self, "duration", duration)
        if self.variables is not None:
            if not isinstance(self.variables, Mapping):
                raise TypeError(f"variables must be a dict of values, but got {self.variables!r}.")
            values = {k: _real_tensor(f"variables[{k!r}]", v) for k, v in self.variables.items()}
            object.__setattr__(self, "variables", values)

    @cached_property
    def batch_shape(self) -> torch.Size:
        return torch.Size(np.broadcast_shapes(self.controls.shape[:-2], self.duration.shape))

    @property
    def times(self) -> Tensor:
        """The edges of the pieces or the nodes, from 0 to the duration, with its batch axes."""
        duration = self.duration
        counts = torch.arange(self._intervals + 1, dtype=duration.dtype, device=duration.device)
        return duration[..., None] * (counts / self._intervals)

    @overload
    def __call__(self, t: Tensor) -> Tensor: ...  # type: ignore[overload-overlap]

    @overload
    def __call__(self, t: ArrayLike) -> np.ndarray: ...

    def __call__(self, t: Tensor | ArrayLike) -> Tensor | np.ndarray:
        """The inputs (*batch_shape, *t.shape, m): a tensor for a tensor, otherwise NumPy."""
        if isinstance(t, float | int) and self.duration.numel() == 1:
            return self._at_one_time(t)
        if isinstance(t, Tensor):
            return self._at_times(_real_tensor("t", t))
        return self._at_times(_real_tensor("t", t)).numpy(force=True)

    def resample(self, samples: int) -> Pulse:
        """The pulse of `samples` constant pieces that agrees with this one at their middles."""
        if isinstance(samples, bool) or not isinstance(samples, Integral):
            raise TypeError(f"samples must be an integer, such as 200, but got {samples!r}.")
        if samples < 1:
            raise ValueError(f"samples must be at least 1, but got {samples}.")
        if samples > _MOST_SAMPLES:
            raise ValueError(f"samples must be from 1 to {_MOST_SAMPLES:,}, but got {samples:,}.")
        # In integers, so that a middle which falls on an edge is not left to rounding.
        halves = torch.arange(1, 2 * samples, 2, device=self.controls.device) * self._intervals
        if self.smooth:
            positions = halves.to(self.controls.dtype) / (2 * samples)
            return replace(self, controls=interpolate(self.controls, positions), smooth=False)
        return replace(self, controls=self.controls[..., halves // (2 * samples), :])

    def save(self, path: str | PathLike[str], samples: int | None = None) -> None:
        """Write one finite pulse as CSV, which `Pulse.load` reads back bit for bit.

        The header is `t,u0,u1,…`. Each row is one constant sample with its left edge, so the last
        row lasts one step too. Comment lines may follow: `# duration = 2.5` if the times do not
        give it exactly, `# variable NAME = 0.25` for each `Free` constant, and
        `# q_sign u0 u1 = -1`, `# phase u0 = yes` or `# nonlinear u0 = yes` for exports.

        Args:
            path: The file.
            samples: Resample first. By default a smooth pulse gets 16 samples for each interval
                between its nodes, at least 1,000 and at most 500,000.
        """
        self._check_playable()
        if samples is None and self.smooth:
            fine = _SAVED_SAMPLES_PER_INTERVAL * self._intervals
            samples = min(max(fine, _FEWEST_SAVED_SAMPLES), _MOST_SAVED_SAMPLES)
        controls = (self if samples is None else self.resample(samples)).controls
        controls = controls.reshape(controls.shape[-2:])
        write_pulse(path, controls.numpy(force=True), self.duration.item(), self._notes())

    def export(
        self,
        path: str | PathLike[str],
        format: str,
        *,
        time_unit: float | None = None,
        full_scale: float | Sequence[float] | None = None,
        pairs: Sequence[tuple[int, int]] | None = None,
        names: Sequence[str] | None = None,
        bits: int | None = None,
        q_sign: int | Sequence[int] | None = None,
    ) -> Pulse:
        """Write an instrument's file, and return this pulse's inputs as the file rounds them.

        Nothing is clipped, padded or resampled, since each changes the gate. What the instrument
        cannot play is refused with the remedy, and nothing is written: a value over `full_scale` by
        more than 1e-6 of it, a wrong number or rate of samples, a smooth pulse, a batch, or an
        input that `coefficients` turn into a phase.

        Args:
            path: The file.
            format: "openpulse", "bruker", "qblox", "zurich", "qua", "pulser" or "pulseq".
            time_unit: The problem's unit of time, in seconds. Qblox and the last three need it.
            full_scale: The value of u at full output, or one for each input. By default it is 1,
                and for Bruker, Pulser and Pulseq the pulse's peak.
            pairs: The inputs (I, Q) of each drive. Any other input is a channel of its own. By
                default, those that a solved pulse knows to be quadratures, and for Bruker and
                Pulseq any two that may be. `[]` writes each input as it is.
            names: One for each channel, or for each input. By default `d0`, `d1` and so on. Where a
                format needs an identifier, other characters become `_`, and a comment holds the
                name.
            bits: Round to multiples of `full_scale` / (2^(bits − 1) − 1). A Bruker shape gets
                2^bits amplitudes and as many phases.
            q_sign: +1 if a pair's second input is the Q of a mixer that plays I cos ωt − Q sin ωt,
                and −1 if it is minus that. One for all pairs, or one for each. A solved pulse knows
                it if the pair drives a + a† and ±i(a − a†), with the levels in rising order. Bruker
                and Pulseq need none: their phase is that of the first input + i · the second, but
                Pulseq's has minus the second if that is known to drive −Y.
        """
        format = as_choice(format, "format", FORMATS)
        self._check_playable()
        if self.smooth:
            raise ValueError(
                "An instrument plays samples, and this pulse is smooth. Export "
                "pulse.resample(samples) with the instrument's number of samples, or solve with it."
            )
        controls = self.controls.reshape(self.controls.shape[-2:]).numpy(force=True).astype(float)
        written = export_pulse(
            path,
            format,
            controls,
            self.duration.item(),
            self._notes(),
            time_unit=as_scalar(time_unit),
            full_scale=full_scale.tolist() if isinstance(full_scale, Tensor) else full_scale,
            pairs=pairs,
            names=names,
            bits=bits,
            q_sign=q_sign.tolist() if isinstance(q_sign, Tensor) else q_sign,
        )
        values = torch.from_numpy(written).view(self.controls.shape).to(self.controls)
        return replace(self, controls=values, duration=self.duration.detach())

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        duration: float | None = None,
        grid: str | None = None,
        *,
        columns: Sequence[str] | None = None,
    ) -> Pulse:
        """Read a table of numbers, or a Bruker or Varian shape, as float64 on the CPU.

        Args:
            path: The file.
            duration: For a file of amplitudes alone. If it has times too, they must agree.
            grid: Whether the rows stand at the left `"edges"` of constant pieces (the default), at
                their `"middles"`, or at the `"nodes"` of a smooth pulse from 0 to the duration, as
                krotov and Quandary write. Nodes that are read as edges give one piece too many,
                which `evaluate` refuses and `solve` warns of.
            columns: The names of the inputs in the file's header, in the order that is wanted. This
                also confirms columns that are polar or have units.

        Raises:
            ValueError: With the file, the cause and the line, if it is no pulse or is ambiguous.
        """
        duration = None if duration is None else as_number(duration, "duration")
        grid = as_choice("edges" if grid is None else grid, "grid", GRIDS)
        if columns is not None and not (isinstance(columns, list | tuple) and columns):
            raise TypeError(f"columns must list names, such as ['I', 'Q'], but got {columns!r}.")
        controls, duration, doubts, notes = read_pulse(path, duration, grid, columns)
        if grid == "nodes" and len(controls) < 2:
            raise ValueError(f"'{path}' has one row, but nodes need two. Drop grid.")
        for doubt in doubts:
            warn(f"In '{path}', {doubt}", UserWarning)
        length = torch.tensor(duration, dtype=torch.float64, device="cpu")
        variables: Any = notes.variables or None
        return cls(torch.from_numpy(controls), length, grid == "nodes", variables, notes.roles)

    def __repr__(self) -> str:
        rows, inputs = self.controls.shape[-2:]
        facts = [f"smooth, nodes={rows}" if self.smooth else f"samples={rows}", f"inputs={inputs}"]
        if self.duration.numel() == 1:
            facts.append(f"duration={self.duration.item():g}")
        if self.batch_shape:
            facts.append(f"batch_shape={tuple(self.batch_shape)}")
        return f"Pulse({', '.join(facts)})"

    def _notes(self) -> Notes:
        """Of a single pulse."""
        axes, items = len(self.batch_shape), (self.variables or {}).items()
        values = {k: (v.flatten() if v.ndim > axes else v.squeeze()).tolist() for k, v in items}
        return Notes(values, self.roles)

    def _check_playable(self) -> None:
        if self.batch_shape.numel() != 1:
            raise ValueError(
                f"A file holds one pulse, but this is a batch of shape {tuple(self.batch_shape)}. "
                "Choose a member first, as in solution.best().pulse or solution[0].pulse."
            )
        if not self.controls.isfinite().all():
            raise ValueError(
                "The pulse's controls are not finite, so there is nothing to play. "
                "Check solution.status, and save a start that did not fail."
            )

    @property
    def _intervals(self) -> int:
        return self.controls.shape[-2] - 1 if self.smooth else self.controls.shape[-2]

    def _at_times(self, t: Tensor) -> Tensor:
        batch, inputs = self.batch_shape, self.controls.shape[-1]
        end = self.duration[..., None]
        # In the duration's precision, so that 0.7 is still the end of a float32 pulse of 0.7.
        points = t.to(end).reshape(-1).expand(*batch, -1)
        inside = (points >= 0) & (points <= end)
        safe = torch.where(inside, points, 0)
        if self.smooth:
            values = interpolate(self.controls, safe / end * self._intervals)
        else:
            edges = self.times[..., 1:-1].expand(*batch, -1)
            pieces = torch.searchsorted(edges.contiguous(), safe.contiguous(), right=True)
            values = self.controls.expand(*batch, -1, -1).take_along_dim(pieces[..., None], -2)
        values = torch.where(inside[..., None], values, 0)
        values = values.masked_fill(points.isnan()[..., None], math.nan)
        return values.reshape(*batch, *t.shape, inputs)

    def _at_one_time(self, t: float) -> np.ndarray:
        """`_at_times` without torch, which is too slow for the inner loop of an ODE solver."""
        controls, edges, precision = self._on_host
        t = float(precision(t))
        if not 0 <= t <= edges[-1]:
            return np.full_like(controls[..., 0, :], math.nan if math.isnan(t) else 0)
        if self.smooth:
            return _interpolate_once(controls, t / edges[-1] * (len(edges) - 1))
        return controls[..., bisect_right(edges, t, hi=len(edges) - 1) - 1, :].copy()

    @cached_property
    def _on_host(self) -> tuple[np.ndarray, list[float], type]:
        controls = self.controls.expand(*self.batch_shape, -1, -1).numpy(force=True)
        edges = self.times.numpy(force=True).ravel()
        return controls, edges.tolist(), edges.dtype.type


def misread_nodes(pulse: Any, duration: Tensor) -> str | None:
    """What to say if the last piece of a `Pulse` begins where the problem ends."""
    if not isinstance(pulse, Pulse) or pulse.smooth or pulse.duration.numel() != 1:
        return None
    own, samples = pulse.duration.item(), pulse.controls.shape[-2]
    if samples == 1 or ((duration.detach() * (samples / own) - (samples - 1)).abs() > 0.05).any():
        return None
    return (
        f"The pulse's last sample begins where the problem ends, so its {samples} rows are "
        "probably nodes from 0 to the end, as krotov and Quandary write. Load them with "
        "grid='nodes' (--grid nodes). If they are left edges, use "
        "problem.replace(duration=pulse.duration)."
    )


def warn_if_nodes(guess: Any, duration: Tensor) -> None:
    if doubt := misread_nodes(guess, duration):
        warn(f"The guess is stretched to the problem's duration. {doubt}", UserWarning)


def _interpolate_once(values: np.ndarray, position: float) -> np.ndarray:
    """`interpolate` at a single position."""
    nodes = values.shape[-2]
    size = min(STENCIL, nodes)
    first = min(max(int(position) - (size - 1) // 2, 0), nodes - size)
    weights = [1.0] * size
    for node in range(size):
        for other in range(size):
            if other != node:
                weights[node] *= (position - first - other) / (node - other)
    return np.array(weights, values.dtype) @ values[..., first : first + size, :]


Pulse.__init__ = transparent_init(Pulse.__init__)  # type: ignore[method-assign]


def _real_tensor(name: str, value: Any) -> Tensor:
    """`value` as a tensor in float32 if it is that already, and otherwise in float64."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a number or a rectangular array of numbers, but got {value!r:.60}."
            ) from error
    if value.is_complex():
        raise TypeError(
            f"{name} must be real, but got {value.dtype}. "
            "A complex drive is two inputs: its real and imaginary parts."
        )
    return value if value.dtype == torch.float32 else value.double()


def _check_shapes(controls: Tensor, duration: Tensor, smooth: bool) -> None:
    rows, fewest = ("nodes", 2) if smooth else ("samples", 1)
    if controls.ndim < 2 or controls.shape[-2] < fewest or controls.shape[-1] < 1:
        raise ValueError(
            f"controls must have shape (..., {rows}, inputs) with {rows} ≥ {fewest} and inputs "
            f"≥ 1, but got {tuple(controls.shape)}. For a single input, use controls[:, None]."
        )
    if (
        controls.ndim == 2
        and not smooth
        and len(controls) > 1
        and duration.shape == controls.shape[:1]
    ):
        refuse_lengths(duration, " For a batch of durations, pass controls[None].")
    try:
        np.broadcast_shapes(controls.shape[:-2], duration.shape)
    except ValueError as error:
        raise ValueError(
            f"duration has shape {tuple(duration.shape)}, which does not broadcast against the "
            f"controls' batch axes {tuple(controls.shape[:-2])}. Give one, or one for each member."
        ) from error
