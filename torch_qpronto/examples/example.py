"""A problem, bundled with what it takes to solve it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch_qpronto.model.problem import Problem
from torch_qpronto.solution import Solution
from torch_qpronto.solve import solve


@dataclass(frozen=True, eq=False)
class Example:
    """The arguments of one call to `solve`. A `guess` of None draws random pulses."""

    problem: Problem
    guess: Any = None
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self, **overrides: Any) -> Solution:
        """Solve it. Any argument of `solve`, `guess` included, replaces the example's own."""
        arguments = {"guess": self.guess, **self.options, **overrides}
        return solve(self.problem, **arguments)
