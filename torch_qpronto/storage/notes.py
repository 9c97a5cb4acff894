"""What a pulse's file says beside its samples, as comments that a spreadsheet leaves whole."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from torch_qpronto.storage.roles import UNKNOWN, Roles
from torch_qpronto.storage.table import parse_number

_NOTE = re.compile(r"\s*(variable|q_sign|phase|nonlinear) ([^=]*) = (.*?)[\s,;\"]*")
_INPUT = re.compile(r"u(\d{1,9})")


@dataclass(frozen=True)
class Notes:
    variables: Mapping[str, float | list[float]] = field(default_factory=dict)
    roles: Roles = UNKNOWN

    def constants(self) -> list[str]:
        lines = []
        for name, value in self.variables.items():
            word = re.sub(r"\W", lambda mark: quote(mark[0], safe=""), name)
            lines.append(f"variable {word} = {repr(value).replace(',', '')}")
        return lines

    def lines(self) -> list[str]:
        return [
            *self.constants(),
            *(f"q_sign u{i} u{q} = {sign:+d}" for i, q, sign in self.roles.ladders),
            *(f"phase u{index} = yes" for index in self.roles.phases),
            *(f"nonlinear u{index} = yes" for index in self.roles.nonlinear),
        ]

    @classmethod
    def parsed(cls, comments: Iterable[str]) -> Notes:
        variables: dict[str, float | list[float]] = {}
        ladders, marked = [], {"phase": list[int](), "nonlinear": list[int]()}
        for kind, subject, value in (m.groups() for m in map(_NOTE.fullmatch, comments) if m):
            numbers = [parse_number(word) for word in value.strip("[]").split()]
            inputs = [int(number) for number in _INPUT.findall(subject)]
            if kind == "variable" and numbers and all(x == x for x in numbers):
                variables[unquote(subject)] = numbers if value.startswith("[") else numbers[0]
            elif kind == "q_sign" and len(inputs) == 2 and numbers in ([1], [-1]):
                ladders.append((inputs[0], inputs[1], int(numbers[0])))
            elif kind in marked and value == "yes":
                marked[kind] += inputs
        phases, nonlinear = map(tuple, marked.values())
        return cls(variables, Roles(tuple(ladders), phases, nonlinear))
