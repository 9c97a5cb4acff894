"""A symmetric matrix as its lower triangle, row by row, which halves an integrator's work."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor


@dataclass(frozen=True)
class Triangle:
    size: int
    kept: Tensor  # for each entry of the triangle, its place in the flattened matrix
    sources: Tensor  # and the other way round

    @staticmethod
    @cache
    def of(size: int, device: torch.device) -> Triangle:
        with torch.inference_mode(False):  # cached tensors outlive the mode they were made in
            rows, columns = torch.tril_indices(size, size, device=device)
            sources = rows.new_empty(size, size)
            sources[rows, columns] = sources[columns, rows] = torch.arange(len(rows), device=device)
            return Triangle(size, rows * size + columns, sources.flatten())

    def pack(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(-2).gather(-1, self.kept.expand(*matrices.shape[:-2], -1))

    def unpack(self, packed: Tensor, rows: int | None = None) -> Tensor:
        """The matrices, or their first so many rows."""
        batch, rows = packed.shape[:-1], rows or self.size
        sources = self.sources[: rows * self.size].expand(*batch, -1)
        return packed.gather(-1, sources).view(*batch, rows, self.size)
