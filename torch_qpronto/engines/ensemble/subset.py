"""The Gauss–Newton Hessian of a large ensemble, from as few of its systems as will do.

That Hessian is R + Σ bᵀb, where R holds the damping and the terms in the samples alone, and each
system has a few rows b. Neighbouring systems have nearly the same rows. So each system is taken
with a chance p, by its weight, and its rows count 1 / p times. With R = LLᵀ and the columns
B = L⁻¹bᵀ of that subset, Woodbury's identity gives the step for the gradient γ as

    v = −L⁻ᵀ (1 − B (p + BᵀB)⁻¹ Bᵀ) L⁻¹γ.

A Cholesky pivot of p + BᵀB tells how much a row adds to those before it. While the last rows add
much, so would those that were left out, and the subset grows. It thus depends on the pulse and the
damping alone, and is small while the damping is high.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torch_qpronto.kernels.ensemble.whiten import banded_root, solve_banded
from torch_qpronto.linalg.eigen import eigh
from torch_qpronto.linalg.host import Array, as_array
from torch_qpronto.linalg.lq.cholesky import ROUNDING

GROWTH = 1.5
NOVELTY = 0.4  # the mean share that the last rows may add to the curvature along them
CAUTION = 0.5  # rows that stand for others count this much more: a step too short costs less
MOST_ROWS = 1536
GOLDEN = (5**0.5 - 1) / 2


class Root(Protocol):
    def solve(self, columns: Array, transposed: bool = False) -> Array:
        """L⁻¹ `columns` (P, count), or L⁻ᵀ times them, in their precision."""


class BandedRoot:
    def __init__(self, blocks: Tensor, link: Tensor | None, ahead: int = 0) -> None:
        """As `banded_root` takes them, with so many unknowns `ahead` that are only padding."""
        ties = blocks[:0, 0] if link is None else link
        self.band = banded_root(as_array(blocks), as_array(ties))[ahead:]

    def solve(self, columns: Array, transposed: bool = False) -> Array:
        solved = np.empty(columns.shape, columns.dtype)
        solve_banded(self.band, np.ascontiguousarray(columns), transposed, solved)
        return solved


class DenseRoot:
    def __init__(self, matrix: Tensor) -> None:
        root, failed = torch.linalg.cholesky_ex(matrix.double())
        self.root = root * torch.nan if failed else root

    def solve(self, columns: Array, transposed: bool = False) -> Array:
        root, given = self.root.T if transposed else self.root, torch.from_numpy(columns)
        return solve_triangular(root, given.double(), upper=transposed).to(given.dtype).numpy()


@dataclass(frozen=True)
class JacobianRows:
    """Those of some systems."""

    columns: Array  # bᵀ: (P, count)
    systems: Array  # (count,)
    free: Array  # (count, q): how each of the variables that all systems share moves them


class Subset:
    """Priority sampling, with evenly spread numbers for its random ones. Subsets are nested."""

    def __init__(
        self,
        weights: Array,
        first: int,
        rows_of: Callable[[Array], JacobianRows],
        rest: Array | None,
    ) -> None:
        spread = (np.arange(len(weights)) * GOLDEN + 0.5 / len(weights)) % 1
        priorities = weights / spread
        self.order = np.argsort(-priorities)[: max(1, np.count_nonzero(priorities > 0))]
        self.thresholds = np.append(priorities[self.order], 0)
        self.weights, self.first, self.rows_of = weights, first, rows_of
        self.rest = rest  # the shared variables' own curvature
        self.known: list[JacobianRows] = []

    def factorise(self, root: Root, dtype: type) -> LowRank:
        size, gram, blocks = 0, np.zeros((0, 0)), list[Tensor]()
        while True:
            before, size = size, max(self.first, int(GROWTH * size) // 8 * 8)
            size = len(self.order) if size > 0.8 * len(self.order) else size
            if len(blocks) == len(self.known):
                self.known.append(self.rows_of(self.order[before:size]))
            columns: Array = self.known[len(blocks)].columns.astype(dtype, copy=False)
            blocks.append(torch.from_numpy(root.solve(columns)))
            gram, rows = _bordered(gram, blocks), self.known[: len(blocks)]
            weights = self.weights[np.concatenate([each.systems for each in rows])]
            chances = weights / np.maximum(weights, self.thresholds[size])
            squares, ridge = gram.diagonal(), chances / (1 + CAUTION * (1 - chances))
            matrix = gram.copy()
            np.fill_diagonal(matrix, ridge + (1 + ROUNDING * np.finfo(dtype).eps) * squares)
            factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
            novelty = (factor.numpy().diagonal() ** 2 / ridge - 1) * (1 - chances)
            last = slice(len(gram) * 3 // 4, None)  # weighed, since some rows may be nearly zero
            novel = novelty[last] @ squares[last] > NOVELTY * squares[last].sum()
            if failed or not novel or GROWTH * len(gram) > MOST_ROWS:
                return LowRank(root, blocks, factor, self._absorbed(rows, factor), not failed)

    def _absorbed(self, rows: list[JacobianRows], factor: Tensor) -> Tensor | None:
        """Q, for which 1 − QQᵀ eliminates the shared variables between the Cholesky `factor`s."""
        if self.rest is None:
            return None
        free = torch.from_numpy(np.concatenate([each.free for each in rows]))
        free = solve_triangular(factor, free, upper=False)
        values, vectors = eigh((free.T @ free + torch.from_numpy(self.rest)).nan_to_num(0, 0, 0))
        return free @ vectors * torch.where(values > 1e-14, values.rsqrt(), 0)


def _bordered(gram: Array, blocks: list[Tensor]) -> Array:
    """The lower triangle of BᵀB, given that without the last of its `blocks` of columns."""
    old, new = len(gram), blocks[-1].T
    larger = np.zeros((old + len(new),) * 2)
    larger[:old, :old] = gram
    np.concatenate([(new @ each).numpy() for each in blocks], 1, larger[old:])
    return larger


class LowRank:
    """The inverse of the model's Hessian. Shared variables, such as the level of a worst case or
    virtual-Z angles, absorb changes of the rows along `free`."""

    def __init__(
        self, root: Root, blocks: list[Tensor], factor: Tensor, free: Tensor | None, definite: bool
    ) -> None:
        self.root, self.factor, self.definite = root, factor, definite
        self.columns = torch.cat(blocks, 1) if blocks[1:] else blocks[0]
        self.free = free

    def solve(self, gradient: Tensor) -> Tensor:
        """H⁻¹ `gradient` (P, 1), in float64."""
        whitened, dtype = torch.from_numpy(self.root.solve(gradient.numpy())), self.columns.dtype
        along = (whitened.T.to(dtype) @ self.columns).T.double()
        along = solve_triangular(self.factor, along, upper=False)
        if self.free is not None:
            along = along - self.free @ (self.free.T @ along)
        along = solve_triangular(self.factor.T, along, upper=True)
        rest = whitened - self.columns @ along.to(dtype)
        return torch.from_numpy(self.root.solve(rest.numpy(), transposed=True))
