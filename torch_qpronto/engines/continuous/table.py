"""Coefficients tabulated in time, since an ODE's right-hand side must be cheap to call."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_qpronto.linalg.interpolation import STENCIL

BARYCENTRIC = [(-1) ** node * math.comb(STENCIL - 1, node) for node in range(STENCIL)]


class NodeTable:
    """Reads tensors (nodes, ...) at any time, counted in intervals, with one product.

    It interpolates as a pulse does. A column of `None` stays `None`.
    """

    def __init__(self, *columns: Tensor | None) -> None:
        flat = [column.flatten(1) for column in columns if column is not None]
        self.shapes = [None if column is None else column.shape[1:] for column in columns]
        self.widths, self.values = [part.shape[1] for part in flat], torch.cat(flat, 1)
        self.intervals = len(self.values) - 1

    def __call__(self, time: Tensor | float) -> list[Tensor]:
        parts = iter(self._row(float(time)).split_with_sizes(self.widths))
        return [shape and next(parts).view(shape) for shape in self.shapes]  # type: ignore[misc]

    def _row(self, time: float) -> Tensor:
        time = min(max(time, 0.0), float(self.intervals))  # adaptive solvers look beyond the ends
        if time.is_integer():
            return self.values[int(time)].clone()  # a view could be misaligned for complex numbers
        first = int(time) - (STENCIL - 1) // 2
        first = min(max(first, 0), self.intervals + 1 - STENCIL)
        weights = [each / (time - node) for node, each in enumerate(BARYCENTRIC, first)]
        total = sum(weights)
        shares = self.values.new_tensor([weight / total for weight in weights])
        return shares @ self.values[first : first + STENCIL]
