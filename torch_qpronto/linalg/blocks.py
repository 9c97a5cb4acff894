"""Symmetric block-diagonal matrices, stored as (..., groups, width, width)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity


def apply_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """rows (..., count, groups · width) times the matrix."""
    groups, width = blocks.shape[-3], blocks.shape[-1]
    if width == 1:
        return rows * blocks[..., None, :, 0, 0]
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


class Symmetric(Protocol):
    def apply(self, rows: Tensor) -> Tensor:
        """rows (members, ..., groups, count, width), each times its group's matrix."""


@dataclass(frozen=True)
class Outer:
    """FᵀF for each group."""

    factors: Tensor  # F: (members, ..., groups or 1, rank, width)

    def apply(self, rows: Tensor) -> Tensor:
        return (rows @ self.factors.mT) @ self.factors


@dataclass(frozen=True)
class Term:
    """Blocks too wide to store: for each group, a weight times a matrix that is applied."""

    weights: Tensor  # (members, ..., groups)
    matrix: Symmetric

    def times(self, factors: Tensor) -> Term:
        return Term(self.weights * factors, self.matrix)

    def moved(self, move: Callable[[Tensor], Tensor]) -> Term:
        """With `move` applied to the tensors that have the weights' leading axes."""
        matrix = self.matrix
        return Term(
            move(self.weights), Outer(move(matrix.factors)) if isinstance(matrix, Outer) else matrix
        )

    def apply(self, rows: Tensor) -> Tensor:
        grouped = rows.unflatten(-1, (self.weights.shape[-1], -1)).transpose(-2, -3)
        product = self.matrix.apply(grouped) * self.weights[..., None, None]
        return product.transpose(-2, -3).flatten(-2)


@dataclass(frozen=True)
class Curvature:
    """A block-diagonal matrix less a low-rank one: blocks + terms − loweredᵀ lowered.

    An ensemble's terminal Hessian has this form, and would often not fit in memory as a whole.
    """

    blocks: Tensor  # (members, groups, width, width)
    lowered: Tensor | None = None  # (members, rank, groups · width)
    terms: tuple[Term, ...] = ()

    def apply(self, rows: Tensor) -> Tensor:
        product = sum((term.apply(rows) for term in self.terms), apply_blocks(self.blocks, rows))
        if self.lowered is None:
            return product
        return product - (rows @ self.lowered.mT) @ self.lowered

    def dense(self) -> Tensor:
        matrix = dense(self.blocks)
        for term in self.terms:
            matrix = matrix + term.apply(identity(matrix.shape[-1], matrix)[None])
        return matrix if self.lowered is None else matrix - self.lowered.mT @ self.lowered

    def plus(self, blocks: Tensor) -> Curvature:
        return replace(self, blocks=add_blocks(self.blocks, blocks))
