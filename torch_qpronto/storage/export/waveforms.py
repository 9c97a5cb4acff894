"""A pulse as fractions of an instrument's full output, with its inputs grouped into channels."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from torch_qpronto.storage.export.schedule import Carrier, Schedule
from torch_qpronto.storage.notes import Notes
from torch_qpronto.storage.roles import Roles

ROUNDING = 1e-6  # how far beyond a bound single precision may leave a pulse
MOST_TICKS = 10_000_000
_LONGEST_NAME = 200
MIXER = "I cos(wt) - Q sin(wt)"  # in ASCII, for the files


@dataclass(frozen=True)
class Channel:
    """One input, or the I and Q of one drive."""

    name: str
    inputs: tuple[int, ...]
    parts: tuple[str, ...]  # a name for each input


@dataclass(frozen=True)
class Waveforms:
    values: np.ndarray  # (N, m), in units of `full_scale` and with the instrument's `signs`
    full_scale: np.ndarray  # (m,)
    duration: float
    time_unit: float | None  # seconds
    channels: list[Channel]
    bits: int | None
    signs: np.ndarray  # (m,): −1 for an input that is minus the instrument's Q
    notes: Notes
    schedule: Schedule = field(default_factory=Schedule)

    @classmethod
    def checked(
        cls,
        controls: np.ndarray,
        duration: float,
        notes: Notes,
        time_unit: Any,
        full_scale: Any,
        pairs: Any,
        names: Any,
        bits: Any,
        q_sign: Any,
        is_shape: bool,
        turns_about_y: bool,
    ) -> Waveforms:
        """Without a `full_scale`, it is 1. A spectrometer's shape has its peak, and no mixer.

        If its imaginary part `turns_about_y`, that is minus a mixer's Q.
        """
        inputs = controls.shape[1]
        if time_unit is not None and not (_is(Real, time_unit) and 0 < time_unit < math.inf):
            raise ValueError(
                "time_unit must be the problem's unit of time in seconds, such as 1e-9 for ns, "
                f"but got {time_unit!r}."
            )
        if bits is not None and not (_is(Integral, bits) and 2 <= bits <= 32):
            raise ValueError(f"bits must be an integer from 2 to 32, but got {bits!r}.")
        if full_scale is None:
            full_scale = (is_shape and np.linalg.norm(controls, axis=1).max()) or 1.0
        scales = _as_scales(full_scale, inputs)
        groups = _as_groups(pairs, inputs)
        channels, signs = _as_channels(_sorted(groups, inputs), names), np.ones(inputs)
        if q_sign is not None or not is_shape:
            signs[[q for _, q in groups]] = _as_signs(q_sign, groups, notes.roles)
        elif turns_about_y:
            signs[[q for _, q in groups]] = [-(notes.roles.q_sign(*pair) or -1) for pair in groups]
        time_unit, bits = time_unit and float(time_unit), bits and int(bits)
        return cls(
            signs * controls / scales + 0.0,
            scales,
            duration,
            time_unit,
            channels,
            bits,
            signs,
            notes,
        )

    @property
    def samples(self) -> int:
        return len(self.values)

    @property
    def sample_time(self) -> float | None:
        """In seconds."""
        return self.time_unit and self.duration / self.samples * self.time_unit

    @property
    def gate(self) -> str:
        return self.schedule.gate

    @property
    def frames(self) -> tuple[Carrier, ...]:
        """A device's, or else one at zero frequency on a port for each channel."""
        return self.schedule.frames or tuple(
            Carrier(each.name, each.name, is_mixed=len(each.inputs) == 2) for each in self.channels
        )

    def ticks(self, tick: float, multiple: int, least: int, instrument: str) -> int:
        """The duration in units of `tick`, which is 1 ns or 1 µs in seconds."""
        if self.time_unit is None:
            raise ValueError(
                f"{instrument} needs the problem's unit of time. Pass time_unit in seconds, such "
                "as 1e-9 for ns."
            )
        length, unit = self.duration * self.time_unit / tick, "ns" if tick < 1e-7 else "µs"
        whole = max(least, multiple * math.ceil(length * (1 - ROUNDING) / multiple))
        if whole > MOST_TICKS:
            raise ValueError(
                f"The pulse lasts {length:.9g} {unit}, but a file for {instrument} holds at most "
                f"{MOST_TICKS:,}. Check time_unit."
            )
        if not math.isclose(length, whole, rel_tol=ROUNDING):
            raise ValueError(
                f"The pulse lasts {length:.9g} {unit}, but {instrument} needs at least {least}, in "
                f"multiples of {multiple}. Solve with "
                f"duration={whole * tick / self.time_unit:.12g}."
            )
        return whole

    def repeats(self, ticks: int, rule: str) -> int:
        """How often each sample must be written to fill `ticks`, which keeps the pulse."""
        if ticks % self.samples:
            raise ValueError(
                f"{rule}, but this pulse has {self.samples} samples in {ticks} of those. Solve "
                f"with samples={ticks}, or with a divisor of that."
            )
        return ticks // self.samples

    def levels(self, by_magnitude: bool) -> np.ndarray:
        """The values on the converter's levels, within ±1. `by_magnitude`, so is |I + iQ|."""
        values = self.in_range(by_magnitude)
        if self.bits is None:
            return values
        top = 2 ** (self.bits - 1) - 1
        nearest = np.round(values * top) / top
        outside = self._sizes(nearest, by_magnitude) > 1
        return np.where(outside, np.trunc(values * top) / top, nearest) + 0.0  # no −0.0

    def in_range(self, by_magnitude: bool) -> np.ndarray:
        sizes = self._sizes(self.values, by_magnitude)
        if (peak := sizes.max()) > 1 + ROUNDING:
            sample, column = np.unravel_index(sizes.argmax(), sizes.shape)
            channel = next(each for each in self.channels if column in each.inputs)
            paired, scale = by_magnitude and len(channel.inputs) == 2, self.full_scale[column]
            limit = "qp.AmplitudeLimit" if paired else "qp.Bounds"
            raise ValueError(
                f"{f'|I + iQ| of inputs {channel.inputs}' if paired else f'Input {column}'} "
                f"reaches {peak * scale:.7g} at sample {sample}, beyond full_scale={scale:.7g}. "
                f"Pass the value of u at the instrument's full output as full_scale, or solve "
                f"with {limit} to stay within it."
            )
        return self.values / np.where(sizes > 1, sizes * (1 + 4e-16), 1)

    def _sizes(self, values: np.ndarray, by_magnitude: bool) -> np.ndarray:
        sizes = np.abs(values)
        for channel in self.channels if by_magnitude else ():
            columns = list(channel.inputs)
            sizes[:, columns] = np.hypot.reduce(sizes[:, columns], axis=1, keepdims=True)
        return sizes

    def timing(self) -> str:
        """For a comment, since no program states its own sample time."""
        if (seconds := self.sample_time) is None:
            step = self.duration / self.samples
            return f"{self.samples} samples of {step:.12g}, in the problem's unit of time"
        return f"{self.samples} samples of {seconds:.12g} s ({1e-9 / seconds:.12g} GSa/s)"

    def describe(self, channel: Channel) -> str:
        """For a comment."""
        inputs = " and ".join(f"u{index}" for index in channel.inputs)
        scales = " and ".join(f"{self.full_scale[index]:.12g}" for index in channel.inputs)
        text = f"{quoted(channel.name)}: {inputs}, with full output at {scales}"
        if len(channel.inputs) == 1:
            is_open = len(self.full_scale) > 1 and not self.schedule.frames
            return text + ". It is written as it is, and not as a mixer's I or Q" * is_open
        i, q = channel.inputs
        return f"{text}. It plays {MIXER}, with I = u{i} and Q = {'-' * int(self.signs[q] < 0)}u{q}"

    def comments(self) -> list[str]:
        """What the one who plays the file must know."""
        return [self.timing(), *map(self.describe, self.channels), *self.settings()]

    def settings(self) -> list[str]:
        """The constants that go with the pulse, and a device's carriers and Z corrections."""
        lines = self.notes.constants()
        for frame in (frame for frame in self.schedule.frames if frame.is_mixed):
            line = f"The frame {quoted(frame.name)} has {frame.frequency!r} Hz"
            if frame.correction is not None:
                line += f", and after the pulse its phase advances by {frame.correction!r} rad"
            lines.append(line)
        return lines


def quoted(name: str) -> str:
    """In quotes and on one line, whatever it holds."""
    return json.dumps(name, ensure_ascii=not name.isprintable())


def identifiers(names: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """Distinct ASCII identifiers, as near to the names as may be."""
    names, chosen = list(names), list[str]()
    for name in names:
        word = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
        while word in reserved or word in chosen or (word != name and word in names):
            word += "_"
        chosen.append(word)
    return chosen


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _as_scales(value: Any, inputs: int) -> np.ndarray:
    try:
        scales = np.broadcast_to(np.asarray(value, float), inputs)
    except (TypeError, ValueError):
        scales = np.zeros(1)
    if not ((scales > 0) & (scales < math.inf)).all():
        raise ValueError(
            "full_scale must be the value of u at full output: a positive number, or one for each "
            f"of the {inputs} input(s). Got {value!r}."
        )
    return scales


def _as_groups(pairs: Any, inputs: int) -> list[tuple[int, ...]]:
    try:
        listed = [] if pairs is None else list(pairs)
        groups = [tuple(listed)] if listed and _is(Integral, listed[0]) else [*map(tuple, listed)]
    except TypeError:
        groups = [()]
    paired = [index for group in groups for index in group]
    in_range = all(_is(Integral, index) and 0 <= index < inputs for index in paired)
    if not in_range or len(set(paired)) < len(paired) or any(len(group) != 2 for group in groups):
        raise ValueError(
            f"pairs must list the inputs (I, Q) of each drive, as in [(0, 1)], using each of 0 to "
            f"{inputs - 1} at most once. Got {pairs!r}."
        )
    return [tuple(map(int, group)) for group in groups]


def _sorted(pairs: list[tuple[int, ...]], inputs: int) -> list[tuple[int, ...]]:
    """The pairs and the inputs that are in none, in the order of their first inputs."""
    alone = set(range(inputs)).difference(*pairs)
    return sorted([*pairs, *((index,) for index in alone)], key=min)


def _as_signs(q_sign: Any, pairs: list[tuple[int, ...]], roles: Roles) -> list[Any]:
    if q_sign is None:
        signs = [roles.q_sign(*pair) for pair in pairs]
        if None in signs:
            raise ValueError(
                f"The pulse does not know the sign of Q for the inputs {pairs[signs.index(None)]}, "
                "and the wrong one plays another gate. The instrument plays I cos ωt − Q sin ωt. "
                "With I on a + a† and level 0 the lowest, pass q_sign=+1 (--q-sign) if the second "
                "input drives i(a − a†), and q_sign=-1 if it drives i(a† − a), as Pauli's Y does."
            )
        return signs
    if not pairs:
        raise ValueError("q_sign is the sign of a pair's second input. Pass pairs, or drop it.")
    signs = list(q_sign) if isinstance(q_sign, list | tuple | np.ndarray) else [q_sign]
    if len(signs) not in (1, len(pairs)) or not all(_is(Real, s) and s in (1, -1) for s in signs):
        raise ValueError(
            f"q_sign must be +1 or -1, or one of them for each of the {len(pairs)} pair(s), but "
            f"got {q_sign!r}."
        )
    return signs


def _as_channels(groups: list[tuple[int, ...]], names: Any) -> list[Channel]:
    if names is None:
        names = [f"d{index}" for index in range(len(groups))]
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    inputs = sum(map(len, groups))
    texts = all(isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME for name in listed)
    if not texts or len(listed) not in (len(groups), inputs):
        raise ValueError(
            f"names must hold a text of 1 to {_LONGEST_NAME} characters for each of the "
            f"{len(groups)} channel(s), or for each of the {inputs} input(s). Got {names!r:.200}."
        )
    channels = []
    for number, group in enumerate(groups):
        if len(listed) == inputs:
            parts = tuple(listed[index] for index in group)
            channels.append(Channel("_".join(parts), group, parts))
        else:
            name = listed[number]
            parts = (f"{name}_I", f"{name}_Q") if len(group) == 2 else (name,)
            channels.append(Channel(name, group, parts))
    every = [part for channel in channels for part in channel.parts]
    if len(set(every)) < inputs or len(set(listed)) < len(listed):
        raise ValueError(f"names must tell the waveforms apart, but they give {every}.")
    return channels
