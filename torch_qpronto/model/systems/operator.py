"""A matrix (..., n, n) that is stored whole or by its nonzeros, behind one interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity


class Operator(Protocol):
    @property
    def values(self) -> Tensor:
        """The stored entries, with any batch axes in front. Gradients pass through them."""

    @property
    def axes(self) -> int:
        """How many of the last axes of `values` belong to one matrix."""

    @property
    def levels(self) -> int: ...

    def with_values(self, values: Tensor) -> Operator: ...

    def apply(self, kets: Tensor) -> Tensor:
        """Aψ for each row ψ of `kets` (..., k, n)."""

    def adjoint(self) -> Operator: ...

    def diagonal(self) -> Tensor: ...

    def shifted(self, offsets: Tensor) -> Operator:
        """A + offset · I, with an offset for each matrix of the batch."""

    def norm_bound(self) -> Tensor:
        """√(‖A‖₁‖A‖∞) ≥ ‖A‖₂, for each matrix of the batch."""

    def dense(self) -> Tensor: ...

    def sparse(self) -> SparseOperator: ...


def centre(operator: Operator) -> Tensor:
    """The middle of the diagonal's range. Taking it off H shortens every series."""
    least, most = operator.diagonal().detach().real.aminmax(dim=-1)
    return (least + most) / 2


@dataclass(frozen=True)
class DenseOperator:
    values: Tensor  # (..., n, n)
    axes: ClassVar[int] = 2

    @property
    def levels(self) -> int:
        return self.values.shape[-1]

    def with_values(self, values: Tensor) -> DenseOperator:
        return DenseOperator(values)

    def apply(self, kets: Tensor) -> Tensor:
        return kets @ self.values.mT

    def adjoint(self) -> DenseOperator:
        return DenseOperator(self.values.mH)

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=-2, dim2=-1)

    def shifted(self, offsets: Tensor) -> DenseOperator:
        return DenseOperator(
            self.values + offsets[..., None, None] * identity(self.levels, offsets)
        )

    def norm_bound(self) -> Tensor:
        sizes = self.values.detach().abs()
        return (sizes.sum(-1).amax(-1) * sizes.sum(-2).amax(-1)).sqrt()

    def dense(self) -> Tensor:
        return self.values

    def sparse(self) -> SparseOperator:
        used = self.values.reshape(-1, self.levels, self.levels).ne(0).any(0)
        rows, columns = used.nonzero(as_tuple=True)
        return SparseOperator(Pattern(rows, columns, self.levels), self.values[..., rows, columns])


class Pattern:
    """Where the nonzeros are. Not a dataclass, so that choosing members of a batch skips it."""

    def __init__(self, rows: Tensor, columns: Tensor, levels: int) -> None:
        self.rows, self.columns, self.levels = rows, columns, levels

    def to(self, device: torch.device) -> Pattern:
        return Pattern(self.rows.to(device), self.columns.to(device), self.levels)


@dataclass(frozen=True)
class SparseOperator:
    """All matrices of the batch share one pattern. Entries in one place add up."""

    pattern: Pattern
    values: Tensor  # (..., nonzeros)
    axes: ClassVar[int] = 1

    @classmethod
    def summing(cls, rows: Tensor, columns: Tensor, values: Tensor, levels: int) -> SparseOperator:
        """From entries that add up where they share a place. The result is sorted by rows."""
        places, slots = (rows * levels + columns).unique(return_inverse=True)
        sums = values.new_zeros(*values.shape[:-1], len(places)).index_add(-1, slots, values)
        return cls(Pattern(places // levels, places % levels, levels), sums)

    @classmethod
    def joined(cls, parts: Sequence[SparseOperator]) -> SparseOperator:
        """Their sum, with the entries of one after those of the other."""
        leading = np.broadcast_shapes(*(part.values.shape[:-1] for part in parts))
        rows = torch.cat([part.pattern.rows for part in parts])
        columns = torch.cat([part.pattern.columns for part in parts])
        values = torch.cat([part.values.expand(*leading, -1) for part in parts], -1)
        return cls(Pattern(rows, columns, parts[0].levels), values)

    @classmethod
    def stack(cls, operators: Sequence[SparseOperator], axis: int = 0) -> SparseOperator:
        """A batch on the union of their patterns."""
        levels, patterns = operators[0].levels, [each.pattern for each in operators]
        own = [pattern.rows * levels + pattern.columns for pattern in patterns]
        places, slots = torch.cat(own).unique(return_inverse=True)
        spread = [
            each.values.new_zeros(*each.values.shape[:-1], len(places)).index_add(
                -1, where, each.values
            )
            for each, where in zip(operators, slots.split(list(map(len, own))), strict=True)
        ]
        values = torch.stack(torch.broadcast_tensors(*spread), axis)
        return cls(Pattern(places // levels, places % levels, levels), values)

    @property
    def levels(self) -> int:
        return self.pattern.levels

    def with_values(self, values: Tensor) -> SparseOperator:
        return SparseOperator(self.pattern.to(values.device), values)

    def apply(self, kets: Tensor) -> Tensor:
        return self._sums(self.pattern.rows, self.values[..., None, :] * self._read(kets))

    def adjoint(self) -> SparseOperator:
        mirrored = Pattern(self.pattern.columns, self.pattern.rows, self.levels)
        return SparseOperator(mirrored, self.values.conj())

    def diagonal(self) -> Tensor:
        rows = self.pattern.rows
        return self._sums(rows, self.values * (rows == self.pattern.columns))

    def shifted(self, offsets: Tensor) -> SparseOperator:
        levels = torch.arange(self.levels, device=offsets.device)
        rows, columns = (
            torch.cat([own, levels]) for own in (self.pattern.rows, self.pattern.columns)
        )
        values = torch.cat(
            [self.values, offsets[..., None].expand(*offsets.shape, len(levels))], -1
        )
        return self.summing(rows, columns, values, self.levels)

    def norm_bound(self) -> Tensor:
        sizes, pattern = self.values.detach().abs(), self.pattern
        by_row, by_column = self._sums(pattern.rows, sizes), self._sums(pattern.columns, sizes)
        return (by_row.amax(-1) * by_column.amax(-1)).sqrt()

    def dense(self) -> Tensor:
        levels, pattern = self.levels, self.pattern
        flat = self.values.new_zeros(*self.values.shape[:-1], levels**2)
        flat.index_add_(-1, pattern.rows * levels + pattern.columns, self.values)
        return flat.unflatten(-1, (levels, levels))

    def sparse(self) -> SparseOperator:
        return self

    def _read(self, kets: Tensor) -> Tensor:
        return kets.gather(-1, self.pattern.columns.expand(*kets.shape[:-1], -1))

    def _sums(self, places: Tensor, terms: Tensor) -> Tensor:
        zeros = terms.new_zeros(*terms.shape[:-1], self.levels)
        return zeros.scatter_add(-1, places.expand(terms.shape), terms)
