"""Read a table of numbers from a text file, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

MAX_BYTES = 128 * 2**20
MAX_LINES = 2**20
MAX_LINE_LENGTH = 100_000
SPACES = " "  # the delimiter that stands for any run of white space

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, because it begins like UTF-16's
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
_LINES_TO_SNIFF = 200

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
# A spreadsheet's #N/A and old Windows' 1.#INF are faulty cells, not comments.
_HASH = r"(?<!\d\.)#(?!N/A|NV\b|NAME\?|[A-Z]+(?:/0)?!)"
_COMMENT_MARK = re.compile(rf"""^[\s"']*({_HASH}|%|//|```)+""")
_TRAILING_COMMENT = re.compile(rf"{_HASH}.*")
_OPENS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?[.,]?\d""")
_SPACE_BETWEEN_NUMBERS = re.compile(r"""[\d."']\s+["']?[-+]?[.\d]""")
_DETACHED_UNIT = re.compile(r"\s+(?=[(\[])")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TO_PYTHON = str.maketrans(",dD", ".ee")  # decimal commas and Fortran's exponents


@dataclass(frozen=True, slots=True)
class Row:
    """One line's cells. `line` counts from 1, as an editor does."""

    line: int
    cells: list[str]
    commented: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """A file split into cells: `preamble` is all that stands above the numbers in `rows`."""

    path: Path
    delimiter: str
    preamble: list[Row]
    rows: list[Row]
    comments: list[str]

    def error(self, row: Row, message: str) -> ValueError:
        return ValueError(f"'{self.path}', line {row.line}: {message}")

    def usual_width(self) -> int:
        widths = Counter(len(row.cells) for row in self.rows)
        return max(widths, key=lambda width: (widths[width], width))

    def check_widths(self, fewest: int, most: int) -> None:
        for row in self.rows:
            if not fewest <= len(row.cells) <= most:
                raise self.error(
                    row,
                    f"found {len(row.cells)} column(s), but expected {most}. Give every row the "
                    "same columns (decimal commas need semicolons between them), or start the "
                    "line with # to skip it.",
                )

    def numbers(self, columns: list[int]) -> np.ndarray:
        """The finite values (rows, columns) of some columns."""
        values = np.array([[self.number(row, column) for column in columns] for row in self.rows])
        self._check_decimal_marks(columns)
        return values

    def number(self, row: Row, column: int) -> float:
        """The finite value of one cell."""
        cell = row.cell(column)
        if math.isfinite(value := parse_number(cell)):
            return value
        found = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
        raise self.error(
            row,
            f"column {column + 1} {found}. Write a plain number, without units or thousands "
            "separators, or start the line with # to skip it.",
        )

    def _check_decimal_marks(self, columns: list[int]) -> None:
        """Refuse a point or comma that may be a thousands separator."""
        usual, unusual = (",", ".") if self.delimiter == ";" else (".", ",")
        cells = [(row, row.cell(column)) for row in self.rows for column in columns]
        suspects = [(row, cell) for row, cell in cells if unusual in cell]
        if not suspects:
            return
        row, cell = suspects[0]
        for other_row, other in cells:
            if usual in other:
                raise self.error(
                    row,
                    f"{cell!r} is ambiguous beside {other!r} on line {other_row.line}. "
                    "Use one decimal mark throughout, and no thousands separators.",
                )
        if all(_THOUSANDS.fullmatch(suspect) for _, suspect in suspects):
            raise self.error(
                row,
                f"{cell!r} is ambiguous: {unusual!r} may mark decimals or thousands. "
                f"Write decimals with {usual!r}, and no thousands separators.",
            )


def parse_number(cell: str) -> float:
    """The value of a cell, or NaN if it is not a number."""
    return float(cell.translate(_TO_PYTHON)) if _NUMBER.fullmatch(cell) else math.nan


def read_table(path: Path) -> Table:
    """Split a file into titles, comments and rows of numbers."""
    lines = _read_lines(path)
    delimiter = _find_delimiter(lines)
    table = Table(path, delimiter, preamble=[], rows=[], comments=[])
    for number, line in enumerate(lines, start=1):
        text, commented = _COMMENT_MARK.subn("", line)
        if commented:
            table.comments.append(text)
        row = Row(number, _split(_without_comment(text), delimiter), bool(commented))
        if not row.cells:
            continue
        if not commented and (table.rows or _opens_the_numbers(row)):
            table.rows.append(row)
        elif not table.rows:
            table.preamble.append(row)
    if not table.rows:
        raise ValueError(
            f"'{path}' is empty, or has no rows of numbers. "
            "Each row needs a time and then one value for each input."
        )
    return table


def _read_lines(path: Path) -> list[str]:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise _too_large(path, f"{MAX_BYTES // 2**20} MiB")
    text = _decode(raw)
    if _CONTROL_CHARACTER.search(text, 0, MAX_LINE_LENGTH):
        raise ValueError(f"'{path}' is not a text file. Export the pulse as CSV.")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    # Python's csv module writes \r\r\n on Windows, and DOS ends a file with Ctrl-Z.
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise _too_large(path, f"{MAX_LINES:,} lines")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise _too_large(path, f"{MAX_LINE_LENGTH:,} characters on one line")
    return lines


def _too_large(path: Path, limit: str) -> ValueError:
    return ValueError(
        f"'{path}' is too large for a pulse file: over {limit}. "
        "Check the path, or save fewer samples, one to a line."
    )


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    # In UTF-16 without a mark, every other byte of plain text is zero.
    for zeros, encoding in ((raw[1:64:2], "utf-16-le"), (raw[0:64:2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _without_comment(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line) if "#" in line else line


def _find_delimiter(lines: list[str]) -> str:
    """The rows of numbers vote, from the end: a title may hold any punctuation."""
    numeric = [line for line in lines if _OPENS_WITH_NUMBER.match(line)][-_LINES_TO_SNIFF:]
    votes = Counter(_delimiter_of(_without_comment(line)) for line in reversed(numeric))
    return votes.most_common(1)[0][0] if votes else ","


def _delimiter_of(line: str) -> str:
    line = line.strip().rstrip(";")
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    if "," in line and not _SPACE_BETWEEN_NUMBERS.search(line):
        return ","
    return "\t" if "\t" in line else SPACES


def _split(line: str, delimiter: str) -> list[str]:
    """The cells, without quotes, padding, or the empty cells that a spreadsheet appends."""
    line = line.rstrip().rstrip(";")
    if delimiter == SPACES:
        cells = _DETACHED_UNIT.sub("", line).split()
    elif delimiter == "\t":
        cells = re.split(r"\t+", line)  # typed tables are aligned with several
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _opens_the_numbers(row: Row) -> bool:
    values = [parse_number(cell) for cell in row.cells if cell]
    # A row at time zero counts even if it is faulty, so that its fault is reported.
    return values[0] == 0 or (len(values) > 1 and not any(map(math.isnan, values)))
