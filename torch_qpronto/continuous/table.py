"""Coefficients tabulated in time, since an ODE's right-hand side must be cheap to call."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_qpronto.linalg.interpolation import STENCIL


class Table:
    """Reads tensors (nodes, ...) at any time, counted in intervals, with one product.

    It uses the polynomial through the nearest `stencil` nodes. A column of `None` stays `None`.
    """

    def __init__(self, *columns: Tensor | None, stencil: int = STENCIL) -> None:
        flat = [column.flatten(1) for column in columns if column is not None]
        self.shapes = [None if column is None else column.shape[1:] for column in columns]
        self.widths, self.values = [part.shape[1] for part in flat], torch.cat(flat, 1)
        self.stencil, self.intervals = stencil, len(self.values) - 1
        self.barycentric = [(-1) ** node * math.comb(stencil - 1, node) for node in range(stencil)]

    def __call__(self, time: float) -> list[Tensor]:
        parts = iter(self._row(time).split_with_sizes(self.widths))
        return [shape and next(parts).view(shape) for shape in self.shapes]  # type: ignore[misc]

    def _row(self, time: float) -> Tensor:
        time = min(max(time, 0.0), float(self.intervals))  # adaptive solvers look beyond the ends
        if time.is_integer():
            return self.values[int(time)].clone()  # a view could be misaligned for complex numbers
        first = int(time) - (self.stencil - 1) // 2
        first = min(max(first, 0), self.intervals + 1 - self.stencil)
        weights = [each / (time - node) for node, each in enumerate(self.barycentric, first)]
        total = sum(weights)
        shares = self.values.new_tensor([weight / total for weight in weights])
        return shares @ self.values[first : first + self.stencil]
