"""Symmetric block-diagonal matrices, stored as (..., groups, width, width)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


def apply_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """rows (..., count, groups · width) times the matrix."""
    groups, width = blocks.shape[-3], blocks.shape[-1]
    if groups == 1:
        return rows @ blocks[..., 0, :, :]
    grouped = rows.unflatten(-1, (groups, width)).transpose(-2, -3)
    return (grouped @ blocks).transpose(-2, -3).flatten(-2)


def widen(blocks: Tensor, width: int) -> Tensor:
    """The same matrix in fewer, wider blocks."""
    merged = width // blocks.shape[-1]
    if merged == 1:
        return blocks
    spread = torch.diag_embed(blocks.unflatten(-3, (-1, merged)).movedim(-3, -1), dim1=-4, dim2=-2)
    return spread.flatten(-4, -3).flatten(-2)


def dense(blocks: Tensor) -> Tensor:
    return widen(blocks, blocks.shape[-3] * blocks.shape[-1]).squeeze(-3)


def add_blocks(first: Tensor, second: Tensor) -> Tensor:
    width = max(first.shape[-1], second.shape[-1])
    return widen(first, width) + widen(second, width)


@dataclass(frozen=True)
class Curvature:
    """A block-diagonal matrix less a low-rank one: blocks − loweredᵀ lowered.

    An ensemble's terminal Hessian has this form, and would often not fit in memory as a whole.
    """

    blocks: Tensor  # (members, groups, width, width)
    lowered: Tensor | None = None  # (members, rank, groups · width)

    def apply(self, rows: Tensor) -> Tensor:
        product = apply_blocks(self.blocks, rows)
        if self.lowered is None:
            return product
        return product - (rows @ self.lowered.mT) @ self.lowered

    def dense(self) -> Tensor:
        matrix = dense(self.blocks)
        return matrix if self.lowered is None else matrix - self.lowered.mT @ self.lowered

    def plus(self, blocks: Tensor) -> Curvature:
        return Curvature(add_blocks(self.blocks, blocks), self.lowered)
