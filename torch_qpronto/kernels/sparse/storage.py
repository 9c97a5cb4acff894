"""Sparse matrices in the forms that SIMD products read.

Rows go in *groups*, as many as a pack holds of one state. A *run* has at most one entry in each row
of a group, and costs one multiplication of packs. Physical operators repeat a few values, so runs
point into a table of the distinct ones. Summing G = Σ w_a G_a then costs little, and the sum stays
in the cache.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_qpronto.kernels.lanes import VECTOR_BYTES

Reals = NDArray[np.floating]
Integers = NDArray[np.integer]


class Layout(NamedTuple):
    """What the lanes of a pack hold: rows of one state, or else one row of several states."""

    height: int  # rows. With one, the format is CSR
    columns: int  # states
    gathered: bool = False  # whether a run's entries lie anywhere, rather than on one diagonal


class Matrix(NamedTuple):
    """A run is where its values begin in a table, and then where it reads a state.

    That is one index, or one for each row if it is gathered.
    """

    starts: Integers  # (groups + 1,): of each group in `runs`
    runs: Integers


class Stored(NamedTuple):
    """The terms G_a, and the recipe of their weighted sum. A state begins with a group of zeros."""

    places: Integers  # (width,): where a buffer has each number of its first state
    terms: Matrix  # one below the other. Only a height of one has them
    values: Reals  # (systems or 1, length): their table
    total: Matrix
    recipe: Integers  # (count, 3): the place in the sum's table, that in `values`, and the term
    length: int  # of the sum's table

    def without_sum(self) -> Stored:
        empty = Matrix(np.zeros_like(self.total.starts), self.total.runs[:0])
        return self._replace(total=empty, recipe=self.recipe[:0], length=0)


@dataclass(frozen=True)
class SparseTerms:
    """Real sparse matrices G_a that act on columns. Entries in one place add up."""

    entries: Integers  # (count, 3): row, column and term
    values: Reals  # (systems or 1, count)
    width: int
    count: int  # of the terms
    paired: bool  # whether a state is complex, with its real and imaginary parts in turn
    _runs: dict[tuple[int, bool], _Runs] = field(default_factory=dict, init=False)
    _stored: dict[tuple[Layout, type, int], Stored] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.entries.shape != (self.values.shape[1], 3) or (self.paired and self.width % 2):
            raise ValueError("The entries, values and width of the sparse terms do not match.")
        if ((self.entries < 0) | (self.entries >= (self.width, self.width, self.count))).any():
            raise ValueError("An entry of the sparse terms is out of range.")

    @cached_property
    def transposed(self) -> SparseTerms:
        entries = self.entries[:, [1, 0, 2]]
        return SparseTerms(entries, self.values, self.width, self.count, self.paired)

    def size(self, layout: Layout) -> int:
        """How many numbers one product with the sum multiplies, zeros of the runs included."""
        return len(self._located(layout)) * layout.height * layout.columns

    def stored(self, layout: Layout, real: type, varied: int) -> Stored:
        """For a sum whose weights have `varied` numbers: one, or one for each column."""
        if (layout, real, varied) not in self._stored:
            stored = self._located(layout).stored(layout.columns, real, varied)
            self._stored[layout, real, varied] = stored
        return self._stored[layout, real, varied]

    def _located(self, layout: Layout) -> _Runs:
        key = layout.height, layout.gathered
        if key not in self._runs:
            self._runs[key] = _Runs(self, *key)
        return self._runs[key]


class _Runs:
    """Which run of the sum holds each entry. The real parts of a complex state come first."""

    def __init__(self, terms: SparseTerms, height: int, gathered: bool) -> None:
        self.values, self.terms, self.count = terms.values, terms.entries[:, 2], terms.count
        self.height, self.gathered, halves = height, gathered, 1 + terms.paired
        self.groups = halves * -(-terms.width // (halves * height))
        places, span = np.arange(terms.width), (self.groups + 1) * height
        self.places = places // halves + places % halves * (self.groups // 2 * height)
        rows, columns = self.places[terms.entries[:, :2]].T
        groups, lanes = np.divmod(rows, height)
        if gathered:  # run k of a group has the k-th nonzero of each row
            cells, cell = np.unique(rows * span + columns, return_inverse=True)
            labels = cell - np.searchsorted(cells, np.arange(span) * span)[rows]
        else:
            labels = columns - lanes + height
        keys, run = np.unique(groups * span + labels, return_inverse=True)
        self.group, self.first = (each.astype(np.int32) for each in np.divmod(keys, span))
        self.run, self.lanes = run.astype(np.int32), lanes.astype(np.uint8)
        self.columns = columns[: None if gathered else 0].astype(np.int32)

    def __len__(self) -> int:
        return len(self.group)

    def stored(self, columns: int, real: type, varied: int) -> Stored:
        height, (values, parts, sums) = self.height, self._tables
        (terms, run, rows, used), sums = parts.astype(np.int64), sums.astype(np.int64)
        table = aligned(values.size, real).reshape(len(values), -1)
        table[:] = values.reshape(table.shape)
        reads = self.first[:, None].astype(np.int64) * columns
        if self.gathered:
            reads = np.zeros((len(self), height), np.int64)
            reads[self.run, self.lanes] = self.columns + height
        total = _matrix(self.group, self.groups, sums * height * varied, reads)
        own = slice(0 if height > 1 else None)
        groups = (terms * self.groups + self.group[run])[own]
        apart = _matrix(groups, self.count * self.groups, rows[own] * height, reads[run[own]])
        recipe = np.stack([sums[run] * height * varied, rows * height, terms], 1)[used > 0]
        places, length = (self.places + height) * columns, sums.max(initial=0) + 1
        indices = places.astype(np.uint32), apart, table, total, recipe.astype(np.uint32)
        return Stored(*indices, int(length) * height * varied)

    @cached_property
    def _tables(self) -> tuple[Reals, Integers, Integers]:
        """The distinct values, the parts, and each run's row of the sum's table.

        A part is one term's share of a run: its term, run, row of the values, and whether it is
        needed for the sum's table.
        """
        count, height = max(1, len(self)), self.height
        parts, part = np.unique(self.terms.astype(np.int64) * count + self.run, return_inverse=True)
        terms, run = np.divmod(parts, count)
        slots, size = part * height + self.lanes, len(parts) * height
        filled = [np.bincount(slots, own, size) for own in self.values]
        values = np.array(filled, np.float64).reshape(len(filled), len(parts), height)
        distinct, rows = _numbered(_classes(terms, values))

        labels = np.empty(len(self), np.int64)  # a run that terms share has a row to itself
        labels[run] = np.where(np.bincount(run)[run] > 1, len(distinct) + run, rows)
        leaders, sums = _numbered(labels)
        used = leaders[sums[run]] == run
        return (
            values[:, distinct],
            np.array([terms, run, rows, used], np.int32),
            sums.astype(np.int32),
        )


def aligned(size: int, real: type) -> Reals:
    """Zeros that begin on a cache line. A load across two lines costs twice as much."""
    raw: Reals = np.zeros(size + VECTOR_BYTES, real)
    skip = -raw.ctypes.data % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


def _matrix(groups: Integers, count: int, values: Integers, reads: Integers) -> Matrix:
    runs = np.column_stack([values, reads])
    if max(runs.size, runs.max(initial=0)) >= 2**32:
        raise ValueError("The sparse matrices are too large for indices of 32 bits.")
    starts = np.searchsorted(groups, np.arange(count + 1)) * runs.shape[1]
    return Matrix(starts.astype(np.uint32), runs.astype(np.uint32).ravel())


def _classes(terms: Integers, values: Reals) -> Integers:
    """For each part, an earlier one of the same term with the same `values` (systems, parts, h)."""
    systems, _, height = values.shape
    mix = np.sin(1.0 + np.arange(systems * height) ** 2).reshape(systems, height)
    with np.errstate(all="ignore"):
        first, labels = _numbered(np.einsum("sph,sh->p", values, mix) * (1 + terms / np.pi))
    alike = first[labels]
    same = (values[:, alike] == values).all((0, 2)) & (terms[alike] == terms)
    return np.where(same, alike, np.arange(len(terms)))


def _numbered(keys: NDArray) -> tuple[Integers, Integers]:
    """Where each distinct key first occurs, and the keys' numbers in that order."""
    distinct, labels = np.unique(keys, return_inverse=True)
    first = np.full(len(distinct), len(keys))
    np.minimum.at(first, labels, np.arange(len(keys)))
    order = np.argsort(first)
    return first[order], np.argsort(order)[labels]
