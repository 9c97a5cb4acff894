"""What a solution's inputs, levels and kets are called."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

    from torch_qpronto.results.solution import Solution

PREFIXED = ("s", "Hz", "Hz/m")  # their ticks read 50 µs or 10 kHz


@dataclass(frozen=True)
class Port:
    """A device's drive, with its one input or its I and Q."""

    name: str
    inputs: Sequence[int]
    unit: str = ""
    parts: Sequence[str] = ("I", "Q")  # without any, the inputs go by their numbers
    port: str = ""  # of a chip
    follows: str = ""  # the mode whose frequency and frame it has

    def input_name(self, index: int) -> str:
        if not self.parts:
            return f"u{index}"
        return self.parts[list(self.inputs).index(index)] if len(self.inputs) == 2 else "played"


@dataclass(frozen=True)
class Labels:
    """A problem that no device made has none of these."""

    device: str = ""
    task: str = ""
    time: str = ""  # the unit
    channels: Sequence[Port] = ()
    levels: Sequence[str] = ()
    kets: Sequence[str] = ()
    modes: Sequence[str] = ()  # in the order of a level's digits
    qubits: Sequence[str] = ()
    transitions: Sequence[str] = ()  # whose frequencies the solution's sheet has

    @classmethod
    def of(cls, solution: Solution) -> Labels:
        fields = json.loads(solution.labels or "{}")
        return cls(**fields | {"channels": [Port(**c) for c in fields.get("channels", ())]})

    def level(self, index: int) -> str:
        return f"|{self.levels[index] if index < len(self.levels) else index}⟩"


def plain(text: str) -> str:
    """A user's name, which matplotlib then neither takes for a formula nor hides from a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def name_axis(axis: Axis, name: str, unit: str) -> None:
    from matplotlib.ticker import EngFormatter

    if unit in PREFIXED:
        axis.set_major_formatter(EngFormatter(unit))
    axis.set_label_text(plain(name) + f" ({unit})" * (unit not in ("", *PREFIXED)))
