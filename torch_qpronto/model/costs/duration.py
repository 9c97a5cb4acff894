"""A price on time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_qpronto.model.costs.builtin import Cost
from torch_qpronto.model.expansion import Expansion, RunningTerm
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.time_function import TimeFunction, not_negative


class Duration(Cost):
    """weight · T, which shortens a `Free` duration. `solve` refuses it on one fixed duration.

    Args:
        weight: A number or `(..., 1)`.
    """

    reads_states = False

    def __init__(self, weight: Any) -> None:
        self.weight = TimeFunction(weight, "Duration's weight", not_negative)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.weight.tensors(time)

    def bind(self, layout: Layout) -> RunningTerm:
        return _DurationTerm((self.weight.weights(layout, 1)[..., 0] * layout.grid.weights).sum(1))


@dataclass(frozen=True)
class _DurationTerm:
    total: Tensor  # (members,)
    never_negative = True

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        return self.total.expand(len(controls))

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        return Expansion()
