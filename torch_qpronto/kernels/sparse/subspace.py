"""A subspace that holds given states, and that every term and its transpose map into itself.

Two things make one, whatever the weights. Levels that no entries join to the states stay empty,
as under a conserved parity or number of excitations. And levels that a symmetry exchanges, such as
the configurations of a ring under a global drive, keep equal amplitudes. Classes of such levels
form an equitable partition, which colour refinement finds without knowing the symmetry.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.sparse.discs import Discs
from torch_qpronto.kernels.sparse.numbering import Integers, Reals, distinct_pairs
from torch_qpronto.kernels.sparse.storage import SparseTerms

LEAST_WIDTH = 128  # of a state, below which there is too little to gain
LARGEST_SHARE = 0.55  # of the levels, at which the smaller products still pay for projecting
MOST_ROUNDS = 64  # of colour refinement, which can take as many as the graph is long
ROUNDING = 1e-14  # relative to the largest number: a smaller asymmetry is ignored


@dataclass(frozen=True, eq=False)
class InvariantSpace:
    """The whole space, in which a state is its own coordinates."""

    terms: SparseTerms  # in its basis
    discs: Discs

    def coordinates(self, states: Reals) -> Reals:
        """Those of the states' projections on the subspace."""
        return states

    def states(self, coordinates: Reals) -> Reals:
        return coordinates


@dataclass(frozen=True, eq=False)
class Lumped(InvariantSpace):
    """Each basis vector is uniform on a class of a state's numbers, and has unit length."""

    leaders: Integers  # the first number of each class
    classes: Integers  # (width,): of each number
    entries: Reals  # (width,): of the basis vector there, or zero outside the subspace

    @classmethod
    def holding(cls, states: Reals, whole: InvariantSpace) -> Lumped | None:
        """The one of `states` (..., width), if it is small enough to be worth working in."""
        terms, size = whole.terms, 1 + whole.terms.paired  # a level has `size` numbers
        if terms.width < LEAST_WIDTH or not np.isfinite(whole.discs.norms.sum() + states.sum()):
            return None
        states, roots = states.reshape(-1, terms.width), np.arange(terms.width // size)
        _join(terms.rows, terms.columns, int(terms.paired), roots)
        kept = np.isin(roots, roots[states.any(0).reshape(-1, size).any(1)])
        if not kept.any():
            return None
        discs = whole.discs if kept.all() else Discs.of(terms, kept)
        if (colours := _colours(states, terms, kept, discs.norms)) is None:
            return None

        first, labels = distinct_pairs(0, colours[kept])
        leaders, classes = np.flatnonzero(kept)[first], np.zeros(len(kept), np.int32)
        classes[kept] = labels
        entries = (kept / np.sqrt(np.bincount(labels))[classes]).repeat(size)
        parts = np.arange(size, dtype=np.int32)
        leaders, classes = ((size * each[:, None] + parts).ravel() for each in (leaders, classes))
        # Any row of a class gives its row of PᵀGP, since they all have the same sums.
        used = np.flatnonzero(np.isin(np.arange(terms.width), leaders).take(terms.rows))
        rows, columns = terms.rows[used], terms.columns[used]
        values = np.ascontiguousarray(terms.values[:, used] * (entries[columns] / entries[rows]))
        places = classes[rows], classes[columns], terms.terms[used]
        smaller = SparseTerms(*places, values, len(leaders), terms.count, terms.paired)
        return cls(smaller, discs, leaders, classes, entries)

    def coordinates(self, states: Reals) -> Reals:
        flat = states.reshape(-1, len(self.classes))
        sums = [np.bincount(self.classes, row * self.entries, self.terms.width) for row in flat]
        return np.reshape(sums, (*states.shape[:-1], self.terms.width))

    def states(self, coordinates: Reals) -> Reals:
        states = coordinates.take(self.classes, -1)
        states *= self.entries
        return states

    def coordinates_within(self, states: Reals) -> Reals | None:
        """Or None, unless each of the states lies in the subspace."""
        if states.shape[-1] != len(self.classes):
            return None
        coordinates = states.take(self.leaders, -1) / self.entries[self.leaders]
        misfit = self.states(coordinates)
        misfit -= states
        inside = np.abs(misfit, out=misfit).max(-1) <= ROUNDING * np.abs(coordinates).max(-1)
        return coordinates if inside.all() else None


def _colours(
    states: Reals, terms: SparseTerms, kept: NDArray[np.bool_], norms: Reals
) -> Integers | None:
    """The coarsest equitable partition of the `kept` levels on which the states are uniform.

    A random sum M of the terms stands for them all. Each round multiplies M and Mᵀ with random
    vectors that are uniform on the classes, and splits those on which the products are not.
    """
    rng, size = np.random.default_rng(0), 1 + terms.paired
    weights = rng.uniform(1, 2, norms.shape) / np.where(norms > 0, norms, np.inf)

    def split(colours: Integers, numbers: Reals, scale: float) -> tuple[Integers, int]:
        marks = (numbers.reshape(-1, size) @ rng.uniform(1, 2, size))[kept]
        order = np.lexsort((marks, colours[kept]))
        first = np.r_[True, np.diff(colours[kept][order]) > 0]
        marks = marks[order]
        gaps = np.r_[0, np.diff(marks)] > ROUNDING * scale
        refined = np.zeros_like(colours)
        refined[np.flatnonzero(kept)[order]] = np.cumsum(first | gaps) - 1
        return refined, int(np.count_nonzero(first | gaps))

    marks = rng.uniform(1, 2, len(states)) @ states
    colours, count = split(np.zeros(len(kept), np.int64), marks, np.abs(marks).max())
    for _ in range(MOST_ROUNDS):
        if count > LARGEST_SHARE * len(kept):
            return None
        x, y = rng.uniform(-1, 1, (2, count, size)).take(colours, 1).reshape(2, -1)
        marks = np.zeros(terms.width)
        _multiply(terms.rows, terms.columns, terms.terms, terms.values, weights, x, y, marks)
        before, (colours, count) = count, split(colours, marks, 4 * norms.size**0.5)
        if count == before:
            return colours
    return np.arange(len(kept)) if kept.mean() <= LARGEST_SHARE else None


@kernel(_nrt=False)
def _join(rows: Integers, columns: Integers, paired: int, roots: Integers) -> None:
    """Give each level the least one of its connected component, by union and find."""
    for e in range(len(rows)):
        a, b = np.int64(rows[e] >> paired), np.int64(columns[e] >> paired)
        while roots[a] != roots[b]:
            a, b = (a, b) if roots[a] > roots[b] else (b, a)
            above, roots[a] = roots[a], roots[b]
            a = above
    for level in range(len(roots)):
        roots[level] = roots[roots[level]]


@kernel(_nrt=False)
def _multiply(
    rows: Integers,
    columns: Integers,
    terms: Integers,
    values: Reals,
    weights: Reals,
    x: Reals,
    y: Reals,
    out: Reals,
) -> None:
    """out += Mx + Mᵀy, where M sums the terms of all systems with these `weights`."""
    for system in range(len(values)):
        for e in range(len(rows)):
            value = weights[system, terms[e]] * values[system, e]
            out[rows[e]] += value * x[columns[e]]
            out[columns[e]] += value * y[rows[e]]
