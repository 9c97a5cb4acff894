"""Coefficients tabulated in time, since an ODE's right-hand side must be cheap to call.

Time is the fraction s of each member's duration, so that one grid serves the whole batch.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.interpolation import STENCIL, interpolate

GRADING = 8  # near the end, points are an eighth of their distance from it apart
THINNEST_LAYER = 1e-10


class Table:
    """Reads tensors (members, times, ...) at any time with one product. `None` stays `None`."""

    def __init__(self, times: Sequence[float], *columns: Tensor | None) -> None:
        present = [column for column in columns if column is not None]
        self.times, self.members = times, max(map(len, present))
        self.shapes = [None if c is None else (self.members, *c.shape[2:]) for c in columns]
        flat = [c.expand(self.members, *c.shape[1:]).transpose(0, 1).flatten(1) for c in present]
        self.widths, self.values = [part.shape[1] for part in flat], torch.cat(flat, 1)

    def __call__(self, time: float) -> list[Tensor]:
        time = min(max(time, 0.0), 1.0)  # adaptive solvers look beyond their interval
        first = min(
            max(bisect_right(self.times, time) - STENCIL // 2, 0), len(self.times) - STENCIL
        )
        near = self.times[first : first + STENCIL]
        weights = [math.prod((time - b) / (a - b) for b in near if b != a) for a in near]
        row = self.values.new_tensor(weights) @ self.values[first : first + STENCIL]
        parts = iter(row.split_with_sizes(self.widths))
        return [shape and next(parts).view(shape) for shape in self.shapes]  # type: ignore[misc]


@dataclass(frozen=True)
class Mesh:
    """The even nodes, and more towards the end, where feedback gains have a boundary layer."""

    times: list[float]
    nodes: list[int]  # where the even nodes are among `times`

    @classmethod
    def even(cls, intervals: int) -> Mesh:
        return cls([node / intervals for node in range(intervals + 1)], list(range(intervals + 1)))

    @classmethod
    def graded(cls, intervals: int, layer: float) -> Mesh:
        """For gains that vary as 1 / (1 − s + layer)."""
        layer = max(layer, THINNEST_LAYER) * intervals
        times, nodes = [0.0], [0]
        for remaining in reversed(range(intervals)):
            far, near = remaining + 1 + layer, remaining + layer
            parts = math.ceil(GRADING * math.log(far / near))
            inner = (far * (near / far) ** (part / parts) - layer for part in range(1, parts))
            times += [1 - distance / intervals for distance in (*inner, remaining)]
            nodes.append(len(times) - 1)
        return cls(times, nodes)

    @property
    def backward(self) -> list[float]:
        """The times to go, rising."""
        return [1 - time for time in reversed(self.times)]

    def spread(self, values: Tensor) -> Tensor:
        """From the even nodes (members, nodes, ...) to all times."""
        if len(self.times) == len(self.nodes):
            return values
        positions = torch.tensor(self.times, dtype=torch.float64, device=values.device)
        spread = interpolate(values.flatten(2), positions * (len(self.nodes) - 1))
        return spread.view(*spread.shape[:2], *values.shape[2:])
