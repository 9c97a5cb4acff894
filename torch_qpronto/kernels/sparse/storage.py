"""Sparse matrices in the forms that SIMD products read.

Rows go in *groups*, as many as a pack holds of one state. A *run* has at most one entry in each row
of a group, and costs one multiplication of packs. Physical operators repeat a few values, so runs
point into a table of the distinct ones. Summing G = Σ w_a G_a then costs little, and the sum stays
in the cache.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_qpronto.kernels.sparse.numbering import Integers, Reals, distinct_pairs, distinct_rows
from torch_qpronto.kernels.sparse.packs import VECTOR_BYTES


class Packing(NamedTuple):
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
    terms: Matrix  # one below the other. Only jets have them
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

    rows: Integers  # (entries,), of 32 bits
    columns: Integers
    terms: Integers
    values: Reals  # (systems or 1, entries), in float64
    width: int
    count: int  # of the terms
    paired: bool  # whether a state is complex, with its real and imaginary parts in turn
    _runs: dict[tuple[int, bool], _Runs] = field(default_factory=dict, init=False)
    _stored: dict[tuple[Packing, type, int], Stored] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        indices, ends = (self.rows, self.columns, self.terms), (self.width, self.width, self.count)
        if {i.shape for i in indices} != {self.values.shape[1:]} or self.width % (1 + self.paired):
            raise ValueError("The entries, values and width of the sparse terms do not match.")
        for own, end in zip(indices, ends, strict=True):
            if own.min(initial=0) < 0 or own.max(initial=0) >= end:
                raise ValueError("An entry of the sparse terms is out of range.")

    @cached_property
    def transposed(self) -> SparseTerms:
        return replace(self, rows=self.columns, columns=self.rows)

    def size(self, packing: Packing) -> int:
        """How many numbers one product with the sum multiplies, zeros of the runs included."""
        return len(self._located(packing)) * packing.height * packing.columns

    def stored(self, packing: Packing, real: type, varied: int) -> Stored:
        """For a sum whose weights have `varied` numbers: one, or one for each column."""
        if (packing, real, varied) not in self._stored:
            stored = self._located(packing).stored(packing.columns, real, varied)
            self._stored[packing, real, varied] = stored
        return self._stored[packing, real, varied]

    def _located(self, packing: Packing) -> _Runs:
        key = packing.height, packing.gathered
        if key not in self._runs:
            self._runs[key] = _Runs(self, *key)
        return self._runs[key]


class _Runs:
    """Which run of the sum holds each entry. The real parts of a complex state come first."""

    def __init__(self, terms: SparseTerms, height: int, gathered: bool) -> None:
        self.values, self.terms, self.count = terms.values, terms.terms, terms.count
        self.height, self.gathered, halves = height, gathered, 1 + terms.paired
        self.groups = halves * -(-terms.width // (halves * height))
        places = np.arange(terms.width, dtype=np.int32)
        levels = places // halves
        if gathered:  # rows of like lengths share a group, whose runs are then full
            lengths = np.bincount(terms.rows, minlength=terms.width)[::halves]
            levels = np.argsort(np.argsort(lengths, kind="stable")).astype(np.int32).take(levels)
        self.places = levels + places % halves * (self.groups // 2 * height)
        rows, columns = self.places.take(terms.rows), self.places.take(terms.columns)
        groups = rows // height
        lanes = rows - groups * height
        if gathered:  # run k of a group has the k-th nonzero of each row
            first, cells = distinct_pairs(rows, columns)
            labels = cells - np.searchsorted(rows[first], range(self.groups * height)).take(rows)
        else:
            labels = columns - lanes + height
        first, self.run = distinct_pairs(groups, labels)
        self.group, self.lanes = groups.take(first), lanes.astype(np.uint8)
        self.reads = labels.take(first)[:, None]
        if gathered:
            self.reads = np.zeros((len(first), height), np.int32)
            self.reads[self.run, lanes] = columns + height

    def __len__(self) -> int:
        return len(self.group)

    def stored(self, columns: int, real: type, varied: int) -> Stored:
        height, (values, parts, needed, sums) = self.height, self._tables
        length = (int(sums.max(initial=0)) + 1) * height * varied
        if (
            max(length, values[0].size, 2 * self.reads.size, self.groups * height * columns)
            >= 2**30
        ):
            raise ValueError("The sparse matrices are too large for indices of 32 bits.")
        table = aligned(values.size, real).reshape(len(values), -1)
        table[:] = values.reshape(table.shape)
        total = _matrix(self.group, self.groups, sums * (height * varied), self.reads * columns)
        terms, runs, rows = parts[:, : 0 if varied == 1 else None]
        groups, reads = terms * self.groups + self.group.take(runs), self.reads[runs] * columns
        apart = _matrix(groups, self.count * self.groups, rows, reads)
        terms, runs, rows = needed
        recipe = np.column_stack([sums.take(runs) * (height * varied), rows * height, terms])
        places = ((self.places + height) * columns).astype(np.uint32)
        return Stored(places, apart, table, total, recipe.astype(np.uint32), length)

    @cached_property
    def _tables(self) -> tuple[Reals, Integers, Integers, Integers]:
        """The distinct values, all parts, those that make the sum's table, and the runs' rows.

        A part is one term's share of a run. It is given by its term, its run and its row of values.
        """
        first, part = distinct_pairs(self.terms * self.groups + self.group.take(self.run), self.run)
        terms, runs = self.terms.take(first), self.run.take(first)
        slots, size = part.astype(np.int64) * self.height + self.lanes, len(first) * self.height
        filled = [np.bincount(slots, own, size) for own in self.values]
        values = np.array(filled, np.float64).reshape(len(filled), len(first), self.height)
        distinct, rows = distinct_rows(terms, values)

        labels = np.empty(len(self), np.int32)  # a run that terms share has a row to itself
        labels[runs] = np.where(np.bincount(runs).take(runs) > 1, len(distinct) + runs, rows)
        leaders, sums = distinct_pairs(0, labels)
        parts = np.stack([terms, runs, rows])
        needed = parts.compress(leaders.take(sums).take(runs) == runs, 1)
        return values.take(distinct, 1), parts, needed, sums


def aligned(size: int, real: type) -> Reals:
    """Zeros that begin on a cache line. A load across two lines costs twice as much."""
    raw: Reals = np.zeros(size + VECTOR_BYTES, real)
    skip = -raw.ctypes.data % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


def _matrix(groups: Integers, count: int, values: Integers, reads: Integers) -> Matrix:
    runs = np.column_stack([values, reads]).astype(np.uint32)
    starts = np.searchsorted(groups, np.arange(count + 1, dtype=groups.dtype)) * runs.shape[1]
    return Matrix(starts.astype(np.uint32), runs.ravel())
