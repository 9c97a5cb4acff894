"""A Bruker shape: JCAMP-DX rows of amplitude in percent and phase in degrees."""

from __future__ import annotations

import json
import re

import numpy as np

from torch_qpronto.storage.export.waveforms import Waveforms
from torch_qpronto.storage.nmr import OWN_UNITS, Q_FIRST, Q_NEGATED


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    _check(waveforms)
    (channel,) = waveforms.channels
    columns, values = list(channel.inputs), waveforms.in_range(by_magnitude=True)
    drive = values[:, columns] @ np.array([1, 1j])[: len(columns)]
    amplitude, turns = np.abs(drive), np.angle(drive) / (2 * np.pi)
    if waveforms.bits is not None:
        steps = 2**waveforms.bits
        amplitude = np.round(amplitude * (steps - 1)) / (steps - 1)
        turns = np.round(turns * steps) / steps
    # Seven digits, as TopSpin writes them. The result is what those digits say.
    percent, degrees = (_printed(each) for each in (100 * amplitude, 360 * (turns % 1)))
    degrees %= 360
    drive = percent / 100 * np.exp(1j * np.deg2rad(degrees))
    values[:, columns] = np.column_stack([drive.real, drive.imag])[:, : len(columns)]

    labels = {
        "TITLE": _plain(channel.name),
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "torch_qpronto",
        "OWNER": "<>",
        "MINX": f"{percent.min():.6E}",
        "MAXX": f"{percent.max():.6E}",
        "MINY": f"{degrees.min():.6E}",
        "MAXY": f"{degrees.max():.6E}",
        "$SHAPE_EXMODE": "None",
        "$SHAPE_TOTROT": "0.000000E+00",  # neither has a meaning for an optimised shape
        "$SHAPE_BWFAC": "0.000000E+00",
        "$SHAPE_INTEGFAC": f"{abs(drive.mean()):.6E}",
        "$SHAPE_MODE": "1",
    }
    if waveforms.time_unit is not None:
        labels["$SHAPE_LENGTH"] = f"{waveforms.duration * waveforms.time_unit * 1e6:.12g}"  # µs
    lines = [f"##{label}= {value}" for label, value in labels.items()]
    units = OWN_UNITS.format(waveforms.duration, waveforms.full_scale[0], len(columns))
    lines.append(units + Q_FIRST * (columns == [1, 0]) + Q_NEGATED * int(waveforms.signs.min() < 0))
    lines.append("$$ I = amplitude * cos(phase), Q = amplitude * sin(phase)")
    lines += [f"$$ {_plain(line)}" for line in waveforms.notes.constants()]
    lines += [f"##NPOINTS= {waveforms.samples}", "##XYPOINTS= (XY..XY)"]
    lines += [f"{a:.6E}, {b:.6E}" for a, b in zip(percent, degrees, strict=True)]
    return "\n".join([*lines, "##END=", ""]), values


def _check(waveforms: Waveforms) -> None:
    if len(waveforms.channels) > 1:
        raise ValueError(
            f"A Bruker shape holds one channel, but this pulse has {len(waveforms.channels)}. "
            "Export each pair of inputs to a file of its own, as in "
            "qp.Pulse(pulse.controls[:, 0:2], pulse.duration).export(...)."
        )
    if np.ptp(waveforms.full_scale):
        raise ValueError("A Bruker shape has one amplitude for I and Q. Pass one full_scale.")


def _printed(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.6E}") for value in values]) + 0.0


def _plain(name: str) -> str:
    """JCAMP-DX is ASCII. In it ## opens a label, $$ a comment, and < a text of several lines."""
    escaped = json.dumps(name)[1:-1].replace('\\"', '"')
    return re.sub(r"#(?=#)|\$(?=\$)|<", lambda mark: f"\\u{ord(mark[0]):04x}", escaped)
