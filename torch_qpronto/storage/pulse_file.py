"""A pulse as a table: one row for each sample, as we write it or as other programs do.

`Pulse.load` accepts:

- **Delimiters:** comma, semicolon, tab, spaces or a vertical bar. Cells may be padded or quoted,
  and rows may end with a delimiter.
- **Numbers:** decimal points, or decimal commas if the delimiter or quotes set them apart.
  Exponents with `e` or `d`, and a typographic minus.
- **Encodings:** UTF-8 or UTF-16 with or without a BOM, UTF-32 with one, and Windows-1252. Titles
  may be in any code page, and lines may have any ends.
- **A header** in any letter case, also commented out. Without one, the time comes first.
- **Times** under `t` or `time`, anywhere. They must be even to their last printed digit or to
  single precision, and to 5% of a step at most. Units are not converted, and those of inputs bring
  a warning.
- **Lengths** of the rows under `duration`, `length` or `dt`, and without times also under names
  such as `width` or `segment_duration`. The pulse gets the coarsest even grid that fits them all.
- **Inputs.** `u0, u1, …`, `I, Q`, `x, y, z`, `Re, Im` and `ch1, ch2` go by their names, also within
  longer ones. Others go by their places.

It skips titles and units above the numbers, blank rows, lines that start with `#`, `%` or `//`, the
rest of a line after `#`, a first column of row numbers, and columns of text beside `u0`.

It refuses:

- Ragged rows, empty cells, NaN, infinity, and text among the numbers.
- Times that repeat, go back, are uneven, or contradict `grid` or `duration`.
- Ambiguous numbers: both decimal marks in one file, or `1,250` between tabs and `1.250` between
  semicolons unless another number shows that the mark is a decimal one.
- Ambiguous columns: a header that does not fit the rows, no times and no duration, `u0, u2`,
  unknown numbers beside `u0`, and an amplitude with a phase, which would be played as I and Q.
- Over 128 MiB, 1,048,576 lines, 8,388,608 cells, 100,000 characters on a line, or 1,000 titles.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from torch_qpronto.storage import nmr
from torch_qpronto.storage.atomic import write_atomically
from torch_qpronto.storage.columns import Columns, NoDurationError, check_first_row, choose_columns
from torch_qpronto.storage.headers import mixes_units
from torch_qpronto.storage.lengths import even_counts
from torch_qpronto.storage.notes import Notes
from torch_qpronto.storage.table import MAX_LINES, Table, parse_number, read_lines, split_table

GRIDS = ("edges", "nodes", "middles")  # what a file's times may be
_DURATION_COMMENT = re.compile(r"\s*duration\s*=\s*(\d+([.,]\d+)?(e[-+]?\d+)?)[\s,;\"]*", re.I)

_IF_NO_TIMES = "If that column is an input, head the columns u0, u1, … and pass duration=."

_MAX_JITTER = 0.05  # of a step: times that stray further are uneven, however they were rounded
_FLOAT32_JITTER = 1e-6  # of the last time, for times computed in single precision


def write_pulse(
    path: str | PathLike[str], controls: np.ndarray, duration: float, notes: Notes
) -> None:
    """Write `controls` (N, m) so that `read_pulse` returns the same bits."""
    samples, inputs = controls.shape
    times = _left_edges(duration, samples)
    lines = [",".join(["t", *(f"u{index}" for index in range(inputs))])]
    lines += [",".join(map(repr, row)) for row in np.column_stack([times, controls]).tolist()]
    # Some CSV readers trip over comments, so add only those that the rows cannot replace.
    if samples == 1 or _duration_from(times) != duration:
        lines.append(f"# duration = {duration!r}")
    lines += [f"# {line}" for line in notes.lines()]
    write_atomically(path, "".join(f"{line}\n" for line in lines).encode())


def read_pulse(
    path: str | PathLike[str],
    duration: float | None = None,
    grid: str = "edges",
    names: Sequence[str] | None = None,
) -> tuple[np.ndarray, float, list[str], Notes]:
    """The controls (N, m), the duration, warnings about what the file may mean, and its notes."""
    path = Path(path).expanduser()
    lines = read_lines(path)
    nmr.refuse_other_formats(path)
    if nmr.is_bruker(lines):
        maker, (controls, stated) = "Bruker", nmr.read_bruker(path, lines)
    else:
        spaced = nmr.split_at_blanks(path, lines)
        shape = spaced or split_table(path, lines)
        if not (nmr.is_varian(shape) or _is_bare_varian(shape, duration)):
            table = shape if spaced is None else split_table(path, lines)
            notes = Notes.parsed(table.comments)
            if names is not None:  # the inputs may have other places now
                notes = Notes(notes.variables)
            return *_read_columns(table, duration, grid, names), notes
        maker, controls, stated = "Varian", nmr.read_varian(shape), None
    if names is not None:
        raise ValueError(f"'{path}' is a {maker} shape, whose inputs are I and Q. Drop columns.")
    if (duration := duration or stated) is None:
        raise NoDurationError(
            f"'{path}' is a {maker} shape that does not tell how long it lasts. Pass duration=."
        )
    return controls, duration, [], Notes()


def _is_bare_varian(table: Table, duration: float | None) -> bool:
    """Unless its phases could be the times of this very pulse."""
    if not nmr.resembles_varian(table):
        return False
    first, last = (parse_number(table.rows[index].cell(0)) for index in (0, -1))
    if duration is None:
        return not 0 <= first < last
    return not (0 <= first < last and abs(duration - last) <= 1.1 * duration / len(table.rows))


def _read_columns(
    table: Table, duration: float | None, grid: str, names: Sequence[str] | None
) -> tuple[np.ndarray, float, list[str]]:
    columns, doubts = choose_columns(table, duration is None, names), []
    time, inputs, header = columns.time, columns.inputs, columns.header
    if header is not None and names is None:
        clock = columns.length if time is None else time
        labels = ["" if clock is None else header.cell(clock), *map(header.cell, inputs)]
        if mixes_units(labels[0], labels[1:]):
            doubts.append(
                f"the units in {labels} do not match, and none is converted. Scale the pulse to "
                "the problem's units, and pass columns= with the inputs' names to confirm them."
            )
    if columns.length is not None:
        return *_read_pieces(table, columns, duration, grid), doubts
    if time is None:
        assert duration is not None
        return table.numbers(inputs), duration, doubts
    values = table.numbers([time, *inputs])
    times = values[:, 0]
    if times[0] != 0:
        check_first_row(table, [time, *inputs])
    _check_times(table, time, times, grid)
    return values[:, 1:].copy(), _choose_duration(table, times, grid, duration), doubts


def _read_pieces(
    table: Table, columns: Columns, given: float | None, grid: str
) -> tuple[np.ndarray, float]:
    """Rows that each say how long they last, on the coarsest even grid that holds them."""
    assert columns.length is not None and columns.header is not None
    lengths = table.numbers([columns.length])[:, 0]
    duration = float(f"{lengths.sum():.15g}")
    if grid != "edges":
        raise table.error(columns.header, "rows with a length are constant pieces. Drop grid.")
    if lengths.min() < 0 or duration == 0:
        raise table.error(table.rows[int(lengths.argmin())], "a piece needs a positive length.")
    if columns.time is not None:
        strays = abs(table.numbers([columns.time])[:, 0] - (lengths.cumsum() - lengths))
        if (wrong := strays > _MAX_JITTER * lengths[lengths > 0].min()).any():
            message = "the time is not the sum of the lengths above it. Mend it, or drop the times."
            raise table.error(table.rows[int(wrong.argmax())], message)
    if given is not None and not math.isclose(given, duration, rel_tol=1e-3):
        raise table.error(
            table.rows[-1],
            f"the lengths add up to {duration:.12g}, but duration is {given:.12g}. Drop duration, "
            "and stretch the pulse with qp.Pulse(pulse.controls, duration).",
        )
    if (counts := even_counts(lengths)) is None:
        raise table.error(
            columns.header,
            f"no even grid of up to {MAX_LINES:,} samples fits these lengths. Round them to "
            "multiples of the instrument's sample time.",
        )
    return table.numbers(columns.inputs).repeat(counts, 0), given or duration


def _left_edges(duration: float, samples: int) -> np.ndarray:
    return duration * (np.arange(samples) / samples)


def _check_times(table: Table, column: int, times: np.ndarray, grid: str) -> None:
    steps = np.diff(times)
    if (steps <= 0).any():
        index = int(np.argmax(steps <= 0)) + 1
        raise table.error(
            table.rows[index],
            f"the time {times[index]:.12g} does not come after {times[index - 1]:.12g}. "
            "Times must increase in even steps: check their column, order and digits, or pass "
            "duration= for amplitudes alone.",
        )
    step = steps.mean() if len(steps) else 2 * times[0]
    if grid == "middles" and not abs(times[0] - step / 2) < _MAX_JITTER * step:
        raise table.error(
            table.rows[0],
            f"the first time is {times[0]:.12g}, but the first middle is at half a step, "
            f"{step / 2:.12g}. Shift the times, or choose another grid.",
        )
    if grid != "middles" and abs(times[0]) > _FLOAT32_JITTER * steps.max(initial=0):
        raise table.error(
            table.rows[0],
            f"the first time is {times[0]:.12g}, not 0. Shift the times to start at 0, or pass "
            f"grid='middles' if they are the middles of the samples. {_IF_NO_TIMES}",
        )
    if len(times) < 3:
        return
    jitter = max(_rounding_of_times(table, column, times[-1]), _FLOAT32_JITTER * times[-1])
    even = np.linspace(times[0], times[-1], len(times))
    if np.abs(times - even).max() > min(jitter, _MAX_JITTER * step):
        raise _uneven_times(table, times)


def _rounding_of_times(table: Table, column: int, last: float) -> float:
    """One unit in the last digit to which the largest times are printed."""
    mantissas = (re.split("[eEdD]", cell)[0] for cell in table.rows.column(column)[-100:])
    digits = max(len(re.sub(r"\D", "", mantissa).lstrip("0")) for mantissa in mantissas)
    return 10.0 ** (math.floor(math.log10(last)) - digits + 1)


def _uneven_times(table: Table, times: np.ndarray) -> ValueError:
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    misfits = np.abs(steps - usual)
    # One wrong time spoils two steps about equally: blame the first.
    index = int(np.argmax(misfits > misfits.max() / 2))
    return table.error(
        table.rows[index + 1],
        f"the times are uneven: {times[index + 1]:.12g} comes {steps[index]:.9g} after the row "
        f"before, but the usual step is {usual:.9g}. Look for a missing row, print more digits, "
        f"or resample the pulse on an even grid. {_IF_NO_TIMES}",
    )


def _choose_duration(table: Table, times: np.ndarray, grid: str, given: float | None) -> float:
    if grid == "edges":
        own = given if given and len(times) == 1 else _duration_of_edges(table, times)
    else:
        own = float(f"{times[0] + times[-1]:.15g}") if grid == "middles" else float(times[-1])
    if given is None:
        return own
    if abs(given - own) <= (tolerance := _MAX_JITTER * own / len(times)):
        return given
    remedy = "Drop duration, and stretch the pulse with qp.Pulse(pulse.controls, duration)."
    if abs(given - times[-1]) <= tolerance:
        remedy = "If they are nodes from 0 to the end, pass grid='nodes'."
    raise table.error(
        table.rows[-1],
        f"as {grid}, the times give a duration of {own:.12g}, but duration is {given:.12g}. "
        f"{remedy} {_IF_NO_TIMES}",
    )


def _duration_of_edges(table: Table, times: np.ndarray) -> float:
    matches = filter(None, map(_DURATION_COMMENT.fullmatch, table.comments))
    stated = next((parse_number(match[1]) for match in matches), math.nan)
    if len(times) > 1:
        # The comment only settles the last bit: if someone has edited the rows, they win.
        duration = _duration_from(times)
        return stated if math.isclose(stated, duration, rel_tol=1e-14) else duration
    if not 0 < stated < math.inf:
        raise table.error(
            table.rows[0],
            "a single row does not tell how long the pulse lasts. "
            "Pass duration=, or add a line such as '# duration = 2.5'.",
            NoDurationError,
        )
    return stated


def _duration_from(times: np.ndarray) -> float:
    """The last row lasts one step too. Prefer the shortest number that gives these very times."""
    samples = len(times)
    estimate = float(times[-1]) / ((samples - 1) / samples)
    nearby = [estimate, math.nextafter(estimate, 0), math.nextafter(estimate, math.inf)]
    exact = [each for each in nearby if np.array_equal(_left_edges(each, samples), times)]
    # Times that were typed carry a rounding error, which 15 digits leave out.
    return min(exact, key=lambda each: len(repr(each)), default=float(f"{estimate:.15g}"))
