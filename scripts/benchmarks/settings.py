"""What every section is told."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]

Size = TypeVar("Size")


@dataclass(frozen=True)
class Settings:
    folder: Path  # for the results
    quick: bool = False  # a check that everything runs, whose figures mean nothing

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    @property
    def seeds(self) -> int:
        return self.size(5, quick=1)

    @property
    def starts(self) -> int:
        return self.size(256, quick=4)

    @property
    def qtrl_cap(self) -> float:
        """Seconds after which a run of qutip-qtrl is stopped."""
        return self.size(20.0, quick=1.0)
