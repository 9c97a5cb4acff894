"""A program in SeqC, for the sequencers of Zurich Instruments."""

from __future__ import annotations

import math

import numpy as np

from torch_qpronto.storage.export.waveforms import ROUNDING, Waveforms, identifiers

FEWEST_SAMPLES, GRANULARITY = 32, 16
RATES = {"HDAWG": 2.4e9, "SHFSG": 2.0e9, "UHFAWG": 1.8e9}  # each may be halved up to 13 times
_PER_VECT = 96  # the compiler warns of a vect with over 100 arguments


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    _check_length(waveforms)
    values, channels = waveforms.levels(by_magnitude=True), waveforms.channels
    columns = [index for channel in channels for index in channel.inputs]
    # The prefix keeps clear of SeqC's many built-in names.
    words = identifiers(f"w_{part}" for channel in channels for part in channel.parts)
    waves = dict(zip(columns, words, strict=True))
    lines = [f"// {comment}." for comment in (*waveforms.comments(), _rate_setting(waveforms))]
    lines += [f"wave {wave} = {_wave(values[:, column])};" for column, wave in waves.items()]

    # A core has two outputs. They play two single inputs, or a pair under digital modulation,
    # which needs each of its waves on both paths.
    alone = [channel.inputs[0] for channel in channels if len(channel.inputs) == 1]
    routes: dict[tuple[int, ...], tuple[str, str]]
    routes = {channel.inputs: ("1, 2", "1, 2") for channel in channels if len(channel.inputs) == 2}
    routes |= {tuple(alone[first : first + 2]): ("1", "2") for first in range(0, len(alone), 2)}
    plays = []
    for core in sorted(routes, key=min):
        arguments = (f"{to}, {waves[index]}" for to, index in zip(routes[core], core, strict=False))
        plays.append(f"playWave({', '.join(arguments)});")
    if len(plays) > 1:
        plays = [f"if (CORE == {number}) {{ {play} }}" for number, play in enumerate(plays)]
        plays.insert(0, "const CORE = 0;  // Set this to the AWG core that you compile for.")
    return "\n".join([*lines, *plays, ""]), values


def _rate_setting(waveforms: Waveforms) -> str:
    """How to get the pulse's sample rate. Only the HDAWG's clock can be tuned."""
    if waveforms.sample_time is None:
        return "Set the instrument's sample rate to match"
    rate, fastest = 1 / waveforms.sample_time, max(RATES.values())
    if rate > fastest * (1 + ROUNDING):
        raise ValueError(
            f"The pulse has {rate / 1e9:.6g} GSa/s, but Zurich Instruments play at most "
            f"{fastest / 1e9:g}. Check time_unit, or solve with fewer samples."
        )
    for name, own in RATES.items():
        for halvings in range(14):
            if math.isclose(own / 2**halvings, rate, rel_tol=ROUNDING):
                return f"Play on the {name} at {own / 1e9:g} GSa/s divided by 2^{halvings}"
    return "No instrument has this rate by default: tune an HDAWG's sample clock to it"


def _check_length(waveforms: Waveforms) -> None:
    samples = waveforms.samples
    if samples >= FEWEST_SAMPLES and samples % GRANULARITY == 0:
        return
    enough = max(FEWEST_SAMPLES, -(-samples // GRANULARITY) * GRANULARITY)
    raise ValueError(
        f"Zurich Instruments play at least {FEWEST_SAMPLES} samples, in multiples of "
        f"{GRANULARITY}, and would pad these {samples} with zeros. Solve with samples={enough}, "
        f"and with duration={waveforms.duration / samples * enough:.12g} to keep the sample rate."
    )


def _wave(values: np.ndarray) -> str:
    numbers = list(map(repr, values.tolist()))
    parts = [numbers[first : first + _PER_VECT] for first in range(0, len(numbers), _PER_VECT)]
    vects = ["vect(\n  " + ",\n  ".join(part) + "\n)" for part in parts]
    return vects[0] if len(vects) == 1 else f"join({', '.join(vects)})"
