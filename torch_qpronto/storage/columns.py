"""Which column of a table is the time, and which are the inputs."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from torch_qpronto.storage.headers import are_units, is_quadrature, phase_among, usual_order
from torch_qpronto.storage.table import SPACES, Row, Table, parse_number

_UNIT = r"\s*([(\[/].*|[_ ](in )?[a-zµμ]?s(ec|econds)?)?"
_TIME_NAME = re.compile(rf"(t|times?|timestamp|tlist|zeit|temps|tiempo|tempo){_UNIT}", re.I)
_INPUT_NAME = re.compile(r"u[_ \[(]?(\d{1,9})[\])]?\s*([(\[/].*)?", re.I)
_LENGTH_NAME = re.compile(
    rf"(durations?|dur|lengths?|dt|Δt|delta[_ ]?t|time[_ ]?steps?){_UNIT}", re.I
)
# Beside a column of times, these may be inputs.
_LOOSE_LENGTH_NAME = re.compile(
    rf"(\w+[_ ])?(durations?|dauer|len(gths?)?|widths?|dwell|dt|step[_ ]?sizes?)"
    rf"([_ ]?time)?{_UNIT}",
    re.I,
)
_ROW_NUMBER_NAME = re.compile(r"|index|idx|id|row|sample|step|no\.?|unnamed: 0", re.I)
_FAULTY_NUMBER = re.compile(r"[-+]?(nan|inf(inity)?)|#.*|n/a", re.I)
_LIKE_A_SAMPLE = re.compile(r"[-+(]?(\d*[^\w\s]\d|\d+\W*$)")  # 0.1V or 3, but not 3 qubits
_FEWEST_SIDEWAYS_SAMPLES = 8  # fewer numbers may well rise evenly by chance


class NoDurationError(ValueError):
    """The file does not tell how long its pulse lasts."""


@dataclass(frozen=True)
class Columns:
    time: int | None
    inputs: list[int]
    header: Row | None
    length: int | None  # of each row's piece


def choose_columns(table: Table, timed: bool, wanted: Sequence[str] | None) -> Columns:
    """Unless `timed`, the inputs may stand alone. `wanted` picks them by their names."""
    width, length = table.usual_width(), None
    if header := _find_header(table, width):
        table.check_widths(1, len(header.cells))
        length = _length_column(header, wanted or ())
        time, names = _split_header(table, header, timed and length is None)
        names = {column: name for column, name in names.items() if column != length}
        inputs = list(names) if wanted else _order_inputs(table, header, names)
    else:
        table.check_widths(width, width)
        _check_upright(table, width, timed)
        header = _unknown_header(table, width)
        inputs = [column for column in range(width) if _is_filled(table, column)]
        is_input = header is not None and is_quadrature(header.cell(inputs[0]))
        time = (
            inputs.pop(0) if timed or (not is_input and _opens_with_times(table, inputs)) else None
        )
    if not inputs:
        message = "found one column of values. For amplitudes alone, pass duration=. Otherwise, "
        raise table.error(
            table.rows[0],
            f"{message}give the time and then each input, as in 't,u0'.",
            NoDurationError if timed else ValueError,
        )
    if time is None:
        _check_no_sample_skipped(table, inputs)
    if time is None and header is None:
        _check_not_decimal_commas(table)
    if wanted:
        inputs = _named(table, header, inputs, wanted)
    elif header is not None:
        inputs = _by_name(table, header, inputs)
    return Columns(time, inputs, header, length)


def _length_column(header: Row, inputs: Sequence[str]) -> int | None:
    has_times = any(map(_TIME_NAME.fullmatch, header.cells))
    for pattern in [_LENGTH_NAME] if has_times else [_LENGTH_NAME, _LOOSE_LENGTH_NAME]:
        for column, name in enumerate(header.cells):
            if pattern.fullmatch(name) and name not in inputs:
                return column
    return None


def _by_name(table: Table, header: Row, inputs: list[int]) -> list[int]:
    names = [header.cell(column) for column in inputs]
    below = [row for row in table.preamble if row.line > header.line and are_units(row.cells)]
    units = [row.cell(column) for row in below for column in inputs]
    if not all(map(_INPUT_NAME.fullmatch, names)) and (phase := phase_among(names + units)):
        raise table.error(
            header,
            f"{phase!r} suggests polar form, and would be played as an amplitude. Write "
            f"I = r cos θ and Q = r sin θ, or pass columns={names!s:.200} to keep them.",
        )
    return [inputs[place] for place in usual_order(names)]


def check_first_row(table: Table, columns: list[int]) -> None:
    """A faulty first row of numbers must not pass for a title."""
    above = table.preamble[-1] if table.preamble else None
    if above is None or above.commented or len(above.cells) <= max(columns):
        return
    if any(map(_is_value, above.cells)):
        for column in columns:
            table.number(above, column)


def _check_no_sample_skipped(table: Table, inputs: list[int]) -> None:
    """Without times, nothing else would show that the first sample is missing."""
    check_first_row(table, inputs)
    for row in table.preamble[-1:]:
        if not row.commented and _LIKE_A_SAMPLE.match(row.cells[0]):
            raise table.error(
                row, "this may be a title or a faulty sample. Mend it, or start the line with #."
            )


def _is_value(cell: str) -> bool:
    return not math.isnan(parse_number(cell)) or bool(_FAULTY_NUMBER.fullmatch(cell))


def _check_upright(table: Table, width: int, timed: bool) -> None:
    """A row of times above a row of values could pass for two samples of very many inputs."""
    if width < max(_FEWEST_SIDEWAYS_SAMPLES, 2 * len(table.rows)):
        return
    steps = np.diff([parse_number(cell) for cell in table.rows[0].cells])
    if not timed or (steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05, atol=0)):
        raise table.error(
            table.rows[0],
            f"the {'times' if timed else 'samples'} seem to run along this row. Transpose the "
            "table, so that each sample is a row, or else add the header 't,u0,…'.",
        )


def _opens_with_times(table: Table, columns: list[int]) -> bool:
    """Whether the first column only rises. If so it is checked as the time, and never played."""
    first = table.numbers(columns[:1])[:, 0]
    rises = len(first) > 1 and first[0] >= 0 and (np.diff(first) > 0).all()
    return len(columns) > 1 and bool(rises)


def _check_not_decimal_commas(table: Table) -> None:
    if table.delimiter == "," and table.usual_width() == 2:
        whole, fractions = (table.rows.column(column) for column in (0, 1))
        if "".join(whole).replace("-", "").isdigit() and "".join(fractions).isdigit():
            raise table.error(
                table.rows[0],
                "this may be one input with decimal commas, or two of whole numbers. Write "
                "decimal points, or add the header 'u0,u1'.",
            )


def _find_header(table: Table, width: int) -> Row | None:
    """The last row above the numbers that names a time or an input. Others are titles or units."""
    for row in reversed(table.preamble):
        names_time = any(map(_TIME_NAME.fullmatch, row.cells))
        names_length = any(map(_LENGTH_NAME.fullmatch, row.cells))
        if len(row.cells) >= width > 1 and not row.commented:
            names_length = _length_column(row, ()) is not None
        names_input = any(map(_INPUT_NAME.fullmatch, row.cells))
        names_counter = bool(row.cells[0] and _ROW_NUMBER_NAME.fullmatch(row.cells[0]))
        is_prose = row.commented or table.delimiter == SPACES
        is_setting = any(cell[:1].isdigit() for cell in row.cells) and not names_input
        if is_setting or not (names_time or names_input or names_counter or names_length):
            continue
        is_certain = names_time and names_input and not row.commented
        if len(row.cells) == width or (is_certain and len(row.cells) > width):
            return row
        if is_certain or (
            not is_prose and (names_time or (names_length and len(row.cells) > width > 1))
        ):
            raise table.error(
                row,
                f"the header names {len(row.cells)} column(s), but line {table.rows[0].line} has "
                f"{width}. Name each column once. Decimal commas need semicolons between values.",
            )
    return None


def _unknown_header(table: Table, width: int) -> Row | None:
    """A word above each column, such as `I,Q`, with perhaps a row of units between."""
    rows = list(
        takewhile(
            lambda row: len(row.cells) == width and not any(map(_is_value, row.cells)),
            table.preamble[:-3:-1],
        )
    )
    if len(rows) < 2:
        return rows[0] if rows else None
    last, above = (any(map(is_quadrature, row.cells)) for row in rows)
    return rows[1] if are_units(rows[0].cells) or above > last else rows[0]


def _split_header(table: Table, header: Row, timed: bool) -> tuple[int | None, dict[int, str]]:
    """The time's column, and the names of the others."""
    names = {
        column: name
        for column, name in enumerate(header.cells)
        if name or _is_filled(table, column)
    }
    times = [column for column, name in names.items() if _TIME_NAME.fullmatch(name)]
    if len(times) > 1 or (timed and not times):
        raise table.error(
            header,
            f"found {len(times)} time columns in {header.cells!s:.200}. Name exactly one 't', or "
            "pass duration= for amplitudes alone.",
            ValueError if times else NoDurationError,
        )
    time = times[0] if times else None
    names = {column: name for column, name in names.items() if column != time}
    if 0 in names and _ROW_NUMBER_NAME.fullmatch(names[0]):
        del names[0]  # the row numbers that pandas and R write
    return time, names


def _order_inputs(table: Table, header: Row, names: dict[int, str]) -> list[int]:
    """Inputs called u0, u1, … go by their numbers, and leave no room for others."""
    numbered = {
        int(match[1]): column
        for column, name in names.items()
        if (match := _INPUT_NAME.fullmatch(name))
    }
    if not numbered:
        return list(names)
    # A column of remarks does no harm, but one of numbers may be an input that would go missing.
    candidates = [
        name
        for column, name in names.items()
        if _INPUT_NAME.fullmatch(name) or not _holds_only_text(table, column)
    ]
    first = min(*numbered, 1)
    if sorted(numbered) != list(range(first, first + len(candidates))):
        raise table.error(
            header,
            f"cannot tell the inputs' order from {candidates}. Name them u0, u1, … without gaps "
            "or repeats and remove any other column, or choose them with columns=.",
        )
    return [numbered[number] for number in sorted(numbered)]


def _named(table: Table, header: Row | None, inputs: list[int], wanted: Sequence[str]) -> list[int]:
    names = [header.cell(column) for column in inputs] if header else []
    for name in wanted:
        if names.count(name) != 1:
            raise table.error(
                header or table.rows[0],
                f"columns asks for {name!r}, but the inputs are named {names!s:.200}. Choose "
                "names that stand once in the file's header.",
            )
    return [inputs[names.index(name)] for name in wanted]


def _is_filled(table: Table, column: int) -> bool:
    return any(table.rows.column(column))


def _holds_only_text(table: Table, column: int) -> bool:
    return all(math.isnan(parse_number(cell)) for cell in table.rows.column(column))
