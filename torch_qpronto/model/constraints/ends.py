"""A pulse that starts and ends at zero."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_qpronto.model.constraints.base import Constraint, Limit
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.operators import as_indices, check_indices


class ZeroEnds(Constraint):
    """The first and last samples are zero.

    Args:
        inputs: Of which inputs, by default all.
    """

    reads_states = False

    inputs: list[int] | None = None

    def __init__(self, inputs: Any = None) -> None:
        self.inputs = None if inputs is None else as_indices(inputs)
        if self.inputs is not None:
            check_indices(self.inputs, None, "ZeroEnds' inputs", "input")
        elif inputs is not None:
            raise TypeError(
                f"ZeroEnds' inputs must be a list of integers, but got {inputs!r}. Count the "
                "inputs from 0."
            )

    def bind(self, layout: Layout) -> Limit:
        reach = layout.unit.new_full((1, layout.grid.intervals, layout.inputs), math.inf)
        inputs = self.inputs or list(range(layout.inputs))
        check_indices(inputs, layout.inputs, "ZeroEnds' inputs", "input")
        reach[:, 0, inputs] = reach[:, -1, inputs] = 0
        return Pins(reach)


@dataclass(frozen=True)
class Pins(Limit):
    reach: Tensor

    projects = True

    def box(self) -> tuple[Tensor, Tensor]:
        return -self.reach, self.reach
