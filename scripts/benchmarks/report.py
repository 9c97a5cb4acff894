"""Figures and their targets, as Markdown and as JSON."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Figure:
    """A measurement, with how it reads in a table."""

    value: Any
    text: str
    lower_bound: bool = False

    def __str__(self) -> str:
        return f"≥ {self.text}" if self.lower_bound else self.text


def number(value: float, style: str) -> Figure:
    return Figure(value, format(value, style))


def seconds(value: float, lower_bound: bool = False) -> Figure:
    if math.isinf(value):
        return Figure(value, "failed")
    text = f"{_digits(1e3 * value)} ms" if value < 1 else f"{_digits(value)} s"
    return Figure(value, text, lower_bound)


def ratio(value: float, lower_bound: bool = False) -> Figure:
    return Figure(value, f"{_digits(value)}×", lower_bound)


def memory(count: float) -> Figure:
    text = f"{_digits(count / 1e6)} MB" if count < 1e9 else f"{_digits(count / 1e9)} GB"
    return Figure(count, text)


def _digits(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


@dataclass(frozen=True)
class Target:
    what: str
    measured: Figure
    wanted: str
    met: bool

    @classmethod
    def at_least(cls, what: str, measured: Figure, limit: Figure) -> Target:
        return cls(what, measured, f"at least {limit}", bool(measured.value >= limit.value))

    @classmethod
    def at_most(cls, what: str, measured: Figure, limit: Figure) -> Target:
        return cls(what, measured, f"at most {limit}", bool(measured.value <= limit.value))

    @property
    def row(self) -> dict[str, Any]:
        met = Figure(self.met, "yes" if self.met else "**no**")
        return {"Figure": self.what, "Measured": self.measured, "Target": self.wanted, "Met": met}


@dataclass
class Report:
    """What a section found. Rows map headings to figures or plain values."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # for the JSON file alone
    note: str = ""

    def markdown(self) -> str:
        parts = table(self.rows), table([target.row for target in self.targets]), self.note
        return "\n\n".join(filter(None, parts))

    def json(self) -> Any:
        targets = [target.row for target in self.targets]
        return _plain(vars(self) | {"targets": targets})


def table(rows: Sequence[dict[str, Any]]) -> str:
    if not rows:
        return ""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, *([str(row.get(heading, "")) for heading in headings] for row in rows)]
    first, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(headings) + "|", *rest])


def _plain(value: Any) -> Any:
    if isinstance(value, Figure):
        return _plain(value.value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
