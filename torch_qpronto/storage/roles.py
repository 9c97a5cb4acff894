"""What the inputs of a pulse do in its system, as far as an instrument's file depends on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Roles:
    """A pulse that was not solved for a system knows none of this.

    Attributes:
        ladders: (i, q, sign), where input i drives a + a† and input q drives
            sign · i(a − a†). A mixer that plays I cos ωt − Q sin ωt has the sign +1.
        phases: The inputs that turn a field, and leave its size.
        nonlinear: The inputs to which the field that they drive is not proportional.
        apart: Whether there are two inputs that drive no transition in common, as X and Z.
    """

    ladders: tuple[tuple[int, int, int], ...] = ()
    phases: tuple[int, ...] = ()
    nonlinear: tuple[int, ...] = ()
    apart: bool = False

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Roles:
        ladders = tuple((i, q, sign) for i, q, sign in stored["ladders"])
        marked = tuple(stored["phases"]), tuple(stored["nonlinear"])
        return cls(ladders, *marked, stored.get("apart", False))

    def q_sign(self, i: int, q: int) -> int | None:
        """+1 if input `q` is the mixer's Q when input `i` is its I, and −1 if it is minus that."""
        for first, second, sign in self.ladders:
            if {first, second} == {i, q}:
                return sign if first == i else -sign
        return None


UNKNOWN = Roles()
