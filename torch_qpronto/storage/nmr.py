"""Read the shapes of Bruker and Varian spectrometers, as I and Q."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from torch_qpronto.storage.table import MAX_LINES, MAX_TITLES, Table, parse_number, split_table

# The comment in which our own Bruker shapes keep the user's units.
OWN_UNITS = "$$ torch_qpronto: duration = {}, full_scale = {}, inputs = {}"
_OWN_UNITS = re.compile(re.escape(OWN_UNITS).replace(r"\{\}", r"([-+.\de]+)"))
Q_FIRST = ", Q before I"  # follows it, if the pulse has its inputs in that order
Q_NEGATED = ", Q negated"  # and this, if its second input is minus Q
_JCAMP_LABEL = re.compile(r"\s*##\s*([^=]*?)\s*(?:=(.*))?")
_JCAMP_POINTS = re.compile(r"\s*##\s*XYPOINTS\s*=", re.I)
_VARIAN_LABEL = re.compile(r"\s*(MODULATION\s+(amplitude|frequency|adiabatic)\s*$|EXCITEWIDTH)")
_VARIAN_FULL_SCALE = 1023


def is_bruker(lines: list[str]) -> bool:
    return any(map(_JCAMP_POINTS.match, lines[:MAX_TITLES]))


def read_bruker(path: Path, lines: list[str]) -> tuple[np.ndarray, float | None, list[str]]:
    """I and Q, the duration if the file states one, and warnings.

    JCAMP-DX: `##LABEL= value` lines, then rows of amplitude in percent and phase in degrees.
    """
    labels, rows, inside = {}, [], False
    for line in lines:
        line = line.partition("$$")[0]
        if label := _JCAMP_LABEL.fullmatch(line):
            labels[label[1].upper()] = (label[2] or "").strip()
            inside = bool(_JCAMP_POINTS.match(line))
        rows.append(line if inside and not label else "")  # so that lines keep their numbers
    table = split_table(path, rows)
    table.check_widths(2, 2)
    amplitude, phase = table.numbers([0, 1]).T
    if "NPOINTS" in labels and parse_number(labels["NPOINTS"]) != len(phase):
        raise ValueError(
            f"'{path}' states ##NPOINTS= {labels['NPOINTS']:.20}, but has {len(phase)} rows of "
            "amplitude and phase. It is truncated or was edited: copy it again, or mend the count."
        )
    controls = _cartesian(amplitude, phase)
    if own := next(filter(None, map(_OWN_UNITS.match, lines[:MAX_TITLES])), None):
        duration, full_scale, inputs = map(parse_number, own.groups())
        if Q_NEGATED in own.string:
            controls = controls * [1, -1]
        if Q_FIRST in own.string:
            controls = controls[:, [1, 0]]
        alone = inputs == 1 and (phase % 180 == 0).all()
        return controls[:, : 1 if alone else 2] * (full_scale / 100), duration, []
    seconds = parse_number(labels.get("$SHAPE_LENGTH", "")) / 1e6
    stated = seconds if 0 < seconds < math.inf else None
    if "spinach" in labels.get("ORIGIN", "").lower():  # it writes Hz
        return controls, stated, []
    if np.abs(amplitude).max() > 100.01:
        return controls, stated, ["its amplitudes exceed 100%, so they are read as they stand."]
    return controls / 100, stated, []


def is_varian(table: Table) -> bool:
    named = table.path.suffix.lower() == ".rf" or any(map(_VARIAN_LABEL.match, table.comments))
    return named and table.usual_width() in (3, 4) and all(row.commented for row in table.preamble)


def resembles_varian(table: Table) -> bool:
    """Bare rows that end in a whole count, which three amplitudes hardly do."""
    bare = all(row.commented for row in table.preamble)
    if not bare or table.usual_width() != 3 or len(table.rows) < 2:
        return False
    _, amplitude, counts = (np.array([*map(parse_number, table.rows.column(c))]) for c in range(3))
    whole = (counts >= 1) & (counts <= 255) & (counts == counts.round())
    return bool(whole.all() and amplitude.min() >= 0 and 1 < amplitude.max() <= 1024)


def read_varian(table: Table) -> np.ndarray:
    """I and Q, from rows of phase in degrees, amplitude, relative duration and perhaps a gate."""
    width = table.usual_width()
    table.check_widths(width, width)
    phase, amplitude, counts, *gates = table.numbers(list(range(width))).T
    faults = {
        "the relative duration must be a whole number from 1 to 255": (
            (counts < 1) | (counts > 255) | (counts != counts.round())
        ),
        "the amplitude must be at most 1023": np.abs(amplitude) > _VARIAN_FULL_SCALE + 1,
        "the gate must be 1, since a pulse cannot hold any other": np.any(np.array(gates) != 1, 0),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise table.error(table.rows[int(rows.argmax())], f"in a Varian shape, {fault}.")
    repeats = counts.astype(int) // np.gcd.reduce(counts.astype(int))
    if repeats.sum() > MAX_LINES:
        raise ValueError(f"'{table.path}' is too large: over {MAX_LINES:,} even samples.")
    return _cartesian(amplitude / _VARIAN_FULL_SCALE, phase).repeat(repeats, 0)


def _cartesian(amplitude: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    radians = np.deg2rad(degrees)
    return amplitude[:, None] * np.column_stack([np.cos(radians), np.sin(radians)])
