"""Coordinates for changes of the state, in which a closed system's linearised dynamics have A = I.

With W_j = W_0 U_0 … U_{j−1}, a change δx at node j is written as δx W_j†. If the kets are
orthonormal, W_0 begins with them. They stay so, which makes the first k columns of δx W_j†
anti-Hermitian, and leaves 2nk − k² of its 2nk reals. With decay W_j would be ill-conditioned, so
the coordinates are the laboratory's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.kernels.dense.layout import Coordinates
from torch_qpronto.linalg.blocks import Curvature, apply_blocks
from torch_qpronto.linalg.real import as_native, as_real, identity

ORTHONORMAL = 100  # roundings
TINY, MANY = 8, 20_000  # rows of a product, and products


class FrameLayout(NamedTuple):
    """Of the rows that are propagated: the states come first, and any frame's matrix last."""

    kets: int
    width: int  # of a row, in reals
    size: int  # how many rows the frame's matrix has: none in the laboratory
    tangent: bool = False  # whether the states are the first of those

    @property
    def coordinates(self) -> Coordinates:
        return _coordinates(self.kets, self.width, self.tangent)


def first_rows(initial: Tensor, unitary: bool, tangent: bool = True) -> tuple[Tensor, FrameLayout]:
    """The rows at time zero, for `initial` (members, systems or 1, k, d)."""
    initial, (kets, size) = initial.detach(), initial.shape[2:]
    width = size * (1 + initial.is_complex())
    if not unitary:
        return initial, FrameLayout(kets, width, 0)
    if tangent and initial.is_complex() and kets <= size:
        errors = (initial @ initial.mH - identity(kets, initial)).abs()
        if errors.max() < ORTHONORMAL * torch.finfo(errors.dtype).eps:
            others = torch.linalg.qr(initial.mT, "complete").Q.mT[:, :, kets:]
            return torch.cat([initial, others], 2), FrameLayout(kets, width, size, True)
    ones = identity(size, initial).expand(*initial.shape[:2], -1, -1)
    return torch.cat([initial, ones], 2), FrameLayout(kets, width, size)


@lru_cache(32)
def _coordinates(kets: int, width: int, tangent: bool) -> Coordinates:
    if not tangent:
        return Coordinates(
            np.arange(kets * width, dtype=np.uint32), np.ones(kets * width), kets * width
        )
    ket, level, part = np.indices((kets, width // 2, 2))
    own = (level > ket) | (level == ket) & (part == 1)
    place = np.cumsum(own).reshape(own.shape) - 1
    mirrored = level < ket
    place[mirrored] = place[level[mirrored], ket[mirrored], part[mirrored]]
    weight = np.where((level < kets) & (level != ket), math.sqrt(0.5), 1.0) * (own | mirrored)
    weight[mirrored & (part == 0)] *= -1
    return Coordinates(place.clip(0).ravel().astype(np.uint32), weight.ravel(), int(own.sum()))


@dataclass(frozen=True)
class MovingFrame:
    """In plain torch. Vectors are reals (members, nodes, count, ·), with systems side by side."""

    rows: Tensor  # (members, N + 1, systems, r, d)
    layout: FrameLayout

    @property
    def states(self) -> Tensor:
        return self.rows[:, :, :, : self.layout.kets]

    @cached_property
    def unreduced(self) -> MovingFrame:
        """The same frame, with all 2nk coordinates."""
        kets, width, size, _ = self.layout
        return type(self)(self.rows, FrameLayout(kets, width, size))

    def reduced(self, coordinates: Tensor) -> Tensor:
        """From those coordinates (members, nodes, ·) to its own."""
        return self._by_system(coordinates, self._embedding) if self.layout.tangent else coordinates

    def embedded(self, coordinates: Tensor) -> Tensor:
        """The transpose of `reduced`."""
        return (
            self._by_system(coordinates, self._embedding.T) if self.layout.tangent else coordinates
        )

    def inward(self, vectors: Tensor, first: int | None = None) -> Tensor:
        """The coordinates of changes or gradients on the last nodes, or from `first` on."""
        if not self.layout.size:
            return vectors
        return self._inward(vectors, self._first(vectors) if first is None else first)

    def outward(self, coordinates: Tensor) -> Tensor:
        """The transpose of `inward`, for a vector (members, nodes, D) on each of the last nodes."""
        return self._outward(coordinates) if self.layout.size else coordinates

    def blocks(self, blocks: Tensor, nodes: int) -> Tensor:
        """Hessians (members, nodes or 1, groups, ·, ·) of the last `nodes`, one for each system."""
        return self._blocks(blocks, nodes) if self.layout.size else blocks

    def curvature(self, terminal: Curvature) -> Curvature:
        if not self.layout.size:
            return terminal
        lowered = terminal.lowered
        if lowered is not None:
            lowered = self.inward(lowered.expand(len(self.rows), -1, -1).unsqueeze(1))[:, 0]
        return Curvature(self._blocks(terminal.blocks.unsqueeze(1), 1)[:, 0], lowered)

    def _inward(self, vectors: Tensor, first: int) -> Tensor:
        by_system = vectors.unflatten(3, (self.rows.shape[2], -1)).transpose(2, 3)
        return self._projected(by_system, first).transpose(2, 3).flatten(3)

    def _outward(self, coordinates: Tensor) -> Tensor:
        shape = self.rows.shape[2], self.layout.kets, -1
        rows = as_native(self.embedded(coordinates).unflatten(2, shape), self.rows)
        frames = self.rows[:, self._first(rows) :, :, -self.layout.size :]
        return as_real(_times(rows, frames)).flatten(2)

    def _blocks(self, blocks: Tensor, nodes: int) -> Tensor:
        members, whole, systems = self.rows.shape[:3]
        unit = identity(len(self._embedding), blocks).expand(members, nodes, systems, -1, -1)
        basis = self._projected(unit, whole - nodes).mT
        groups = systems * unit.shape[-1] // blocks.shape[-1]
        by_system = blocks.expand(-1, -1, groups, -1, -1).unflatten(2, (systems, -1))
        return apply_blocks(by_system, basis) @ basis.mT

    def _projected(self, vectors: Tensor, first: int) -> Tensor:
        """For (members, nodes, systems, count, k·w)."""
        frames = self.rows[:, first : first + vectors.shape[1], :, -self.layout.size :]
        rows = as_native(vectors.reshape(*vectors.shape[:3], -1, self.layout.width), frames)
        framed = as_real(_times(rows, frames.mH))
        return framed.reshape(*framed.shape[:3], *vectors.shape[3:]) @ self._embedding

    @property
    def _embedding(self) -> Tensor:
        return _embedding(self.layout, self.rows.dtype.to_real(), self.rows.device)

    @staticmethod
    def _by_system(vectors: Tensor, matrix: Tensor) -> Tensor:
        return torch.mm(vectors.reshape(-1, matrix.shape[0]), matrix).view(*vectors.shape[:2], -1)

    def _first(self, vectors: Tensor) -> int:
        return self.rows.shape[1] - vectors.shape[1]


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """A card pads each product to a tile of 32 × 32, so very many tiny ones go by their terms."""
    if rows.is_cpu or rows.shape[-2] > TINY or matrices.shape[:-2].numel() < MANY:
        return rows @ matrices
    product = rows[..., :1] * matrices[..., :1, :]
    for i in range(1, rows.shape[-1]):
        product.addcmul_(rows[..., i, None], matrices[..., i, None, :])
    return product


@lru_cache(32)
def _embedding(layout: FrameLayout, dtype: torch.dtype, device: torch.device) -> Tensor:
    place, weight, size = layout.coordinates
    with torch.inference_mode(False):  # the cached tensor outlives the mode it was made in
        return torch.from_numpy(np.eye(size)[place] * weight[:, None]).to(dtype).to(device)
