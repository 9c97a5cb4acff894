"""The shapes of Bruker and Varian spectrometers, read as I = A cos φ and Q = A sin φ.

- **Bruker, in JCAMP-DX:** rows of the amplitude in percent and the phase in degrees. A is 1 at
  100%. Without a `duration`, `##$SHAPE_LENGTH` gives it, turned from µs into seconds.
- **Bruker, from Spinach:** A is in Hz. Multiply by 2π for an angular frequency.
- **Bruker, from `Pulse.export`:** the units, inputs and duration of the exported pulse.
- **Varian:** rows of the phase in degrees, the amplitude, a whole relative length and perhaps a
  gate, of which 0 means no output. A is 1 at 1023, or at the amplitude of a row of length 0. It
  needs a `duration`, and is known by the suffix `.RF`, its comments, or bare rows with a whole
  number in third place. `.DEC` and `.GRD` files are refused.

To scale a shape, use `Pulse(scale * pulse.controls, pulse.duration)`.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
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
_VARIAN_FULL_SCALE = 1023  # unless a row of length 0 sets another
_OTHER_FORMATS = {
    ".dec": "decoupling pattern (.DEC), whose rows are tip angles and phases",
    ".grd": "gradient shape (.GRD), whose rows are amplitudes and lengths",
}


def is_bruker(lines: list[str]) -> bool:
    return any(map(_JCAMP_POINTS.match, lines[:MAX_TITLES]))


def read_bruker(path: Path, lines: list[str]) -> tuple[np.ndarray, float | None]:
    """I and Q, and the duration if the file states one.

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
        return controls[:, : 1 if alone else 2] * (full_scale / 100), duration
    signed = "spinach" in labels.get("ORIGIN", "").lower()
    # An earlier Spinach signs as Bruker, and writes its length in seconds.
    early = (
        not signed and labels.get("XYPOINTS") == "(XY..XY..)" and labels.get("$SHAPE_MODE") == ""
    )
    seconds = parse_number(labels.get("$SHAPE_LENGTH", "")) / (1 if early else 1e6)
    stated = seconds if 0 < seconds < math.inf else None
    return controls / (1 if signed or early else 100), stated


def refuse_other_formats(path: Path) -> None:
    if format := _OTHER_FORMATS.get(path.suffix.lower()):
        raise ValueError(
            f"'{path}' is a Varian {format}. Load an .RF shape, or a table of the inputs."
        )


def split_at_blanks(path: Path, lines: list[str]) -> Table | None:
    """Varian's rows are split at any white space, whereas a table with tabs is split at those."""
    if any("\t" in line for line in lines):
        with suppress(ValueError):
            return split_table(path, [" ".join(line.split()) for line in lines])
    return None


def is_varian(table: Table) -> bool:
    named = table.path.suffix.lower() == ".rf" or any(map(_VARIAN_LABEL.match, table.comments))
    width = table.usual_width()
    titled = all(row.commented or len(row.cells) != width for row in table.preamble)
    return named and width in (2, 3, 4) and titled


def resembles_varian(table: Table) -> bool:
    """Bare rows that have a whole count in third place, which amplitudes hardly do."""
    if not _is_bare(table) or table.usual_width() not in (3, 4) or len(table.rows) < 2:
        return False
    amplitude, counts = (np.array([*map(parse_number, table.rows.column(c))]) for c in (1, 2))
    whole = (counts >= 0) & (counts <= 255) & (counts == counts.round())
    gated = {parse_number(cell) for cell in set(table.rows.column(3)) - {""}} <= {0, 1}
    in_scale = amplitude.min() >= 0 and 1 < amplitude.max() <= 1024
    return bool(whole.all() and counts[1:].all() and gated and in_scale)


def read_varian(table: Table) -> np.ndarray:
    """I and Q, from rows of phase in degrees, amplitude, relative length and perhaps a gate."""
    if (short := table.rows.widths < 3).any():
        raise table.error(
            table.rows[int(short.argmax())],
            "in a Varian shape, each row needs a phase, an amplitude and a relative length. Add "
            "the lengths, or give a table of other columns a header.",
        )
    table.check_widths(3, 4)
    phase, amplitude, counts = table.numbers([0, 1, 2]).T
    gates = np.array([parse_number(cell or "1") for cell in table.rows.column(3)])
    full_scale = np.abs(amplitude[counts == 0]).max(initial=0) or _VARIAN_FULL_SCALE
    most = max(full_scale, _VARIAN_FULL_SCALE)
    faults = {
        "the relative length must be a whole number from 0 to 255": (
            (counts < 0) | (counts > 255) | (counts != counts.round())
        ),
        "some row must have a length above 0": (counts == 0) & ~counts.any(),
        f"the amplitude must be at most {most:g}": np.abs(amplitude) > most + 1,
        "the gate must be 0 or 1, since a pulse cannot hold any other": ~np.isin(gates, (0, 1)),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise table.error(table.rows[int(rows.argmax())], f"in a Varian shape, {fault}.")
    repeats = counts.astype(int) // np.gcd.reduce(counts.astype(int))
    if repeats.sum() > MAX_LINES:
        raise ValueError(f"'{table.path}' is too large: over {MAX_LINES:,} even samples.")
    return _cartesian(gates * amplitude / full_scale, phase).repeat(repeats, 0) + 0.0


def _is_bare(table: Table) -> bool:
    return all(row.commented for row in table.preamble)


def _cartesian(amplitude: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    radians = np.deg2rad(degrees)
    return amplitude[:, None] * np.column_stack([np.cos(radians), np.sin(radians)])
