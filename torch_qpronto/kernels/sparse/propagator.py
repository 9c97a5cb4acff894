"""Check the arrays, choose what the lanes hold, and share the kernels' work among threads."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_qpronto.kernels.sparse.chebyshev import MOST_TERMS
from torch_qpronto.kernels.sparse.exponential import Exponents, Room
from torch_qpronto.kernels.sparse.jets import JetArrays, jet_blocks
from torch_qpronto.kernels.sparse.packs import VECTOR_BYTES
from torch_qpronto.kernels.sparse.storage import (
    Integers,
    Packing,
    Reals,
    SparseTerms,
    Stored,
    aligned,
)
from torch_qpronto.kernels.sparse.sweep import SweepArrays, sweep_blocks

SINGLE_PRECISION = 1e-8  # from this tolerance on, float32 is good enough
LEAST_SHARED_WORK = 1e6  # numbers times pieces: a shorter call is not worth starting threads
LARGEST_TABLE = 2**20  # bytes
# Measured, in units of a run on one vector of columns. The last is for each of its numbers.
GROUP_PRICE, WIDE_PRICE, DIAGONAL_PRICE, GATHERED_PRICE = 2.0, 1.7, 1.4, 0.35


@dataclass(frozen=True)
class SparsePropagator:
    """The U_j of `pieces`, or their transposes with time running backward if `adjoint`.

    All arrays are float64, and each U_j is right to `tolerance`.
    """

    terms: SparseTerms
    pieces: Exponents
    systems: int
    adjoint: bool
    tolerance: float
    threads: int

    def sweep(
        self,
        cases: int,
        rows: int,
        keeps_nodes: bool,
        start: Reals | None = None,
        sources: Reals | None = None,
        steps: Reals | None = None,
        pushes: Reals | None = None,
        probes: Reals | None = None,
    ) -> tuple[Reals, Reals, Reals]:
        """The final states, the nodes and the readouts of `sweep.py`."""
        samples, state = len(self.pieces.weights), (self.systems, rows, self.terms.width)
        if steps is None or pushes is None:
            steps = pushes = None
        inputs, count = (0 if each is None else each.shape[1] for each in (pushes, probes))
        arrays = SweepArrays(
            _fitted("start", None if start is None else start[:, None], cases, 1, *state),
            _fitted("sources", sources, cases, samples + 1, *state),
            _fitted("steps", steps, cases, samples, inputs),
            _fitted("pushes", pushes, samples, inputs, *state),
            _fitted("probes", probes, samples, count, *state),
            np.empty((cases, 1, *state)),
            np.empty((cases * keeps_nodes, samples + 1, *state)),
            np.zeros((cases, samples, count, *state[:2])),
        )
        packing = cheapest_packing(self._terms, cases * rows, self._lanes)
        stored, shape = self._terms.stored(packing, self._real, 1), (self.terms.count, 1)
        self._run(sweep_blocks, arrays, stored, packing, cases * rows, samples, 1, shape)
        return arrays.final[:, 0], arrays.nodes, arrays.readouts

    def jets(
        self,
        start: Reals,
        size: int,
        inputs: int,
        couplings: Integers,
        weights: Reals,
        probes: Reals | None = None,
    ) -> tuple[Reals, Reals]:
        """The derivatives and the readouts of `jets.py`, for jets of `size` states."""
        samples, pieces = self.pieces.weights.shape[:2]
        state = self.systems, start.shape[2], self.terms.width
        limits = size, size, self.terms.count
        if not 0 <= inputs < size or ((couplings < 0) | (couplings >= limits)).any():
            raise ValueError("A coupling of the jet is out of range.")
        own = 1 if weights.shape[2] == 1 else self.systems
        weights = _fitted("weights", weights, samples, pieces, own, len(couplings))
        packing = Packing(1, self._lanes)
        stored = self._terms.stored(packing, self._real, self._lanes)
        if not is_worth_summing(stored, self._terms.size(packing)):
            stored, (couplings, weights) = (
                stored.without_sum(),
                self._unsummed(size, couplings, weights),
            )
        arrays = JetArrays(
            _fitted("start", start, samples, *state),
            _fitted("probes", probes, samples, *state),
            np.ascontiguousarray(couplings, np.uint32),
            weights,
            np.empty((samples, inputs, *state)),
            np.empty((samples, size, *state[:2])),
        )
        shape = self._terms.count + len(couplings), packing.columns
        self._run(jet_blocks, arrays, stored, packing, samples * state[1], size, size, shape)
        return arrays.derivatives, arrays.readouts

    def _unsummed(self, size: int, couplings: Integers, weights: Reals) -> tuple[Integers, Reals]:
        """With each term of G as one more coupling of each state to itself."""
        state, term = np.divmod(np.arange(size * self.terms.count), self.terms.count)
        parts = weights, self._pieces.weights[..., term]
        leading = *weights.shape[:2], self.systems
        whole = np.concatenate([np.broadcast_to(p, (*leading, p.shape[3])) for p in parts], 3)
        return np.vstack([couplings, np.c_[state, state, term]]), np.ascontiguousarray(whole)

    def _run(
        self,
        kernel: Callable[..., None],
        arrays: SweepArrays | JetArrays,
        stored: Stored,
        packing: Packing,
        columns: int,
        steps: int,
        size: int,
        weights: tuple[int, int],
    ) -> None:
        """On `columns` jets of `size` states for each system, with `steps` times U_j in each."""
        real, lanes, pieces = self._real, packing.height * packing.columns, self._pieces
        tasks = self.systems * -(-columns // packing.columns)
        work = tasks * steps * pieces.weights.shape[1] * self._terms.size(packing)
        threads = max(1, min(self.threads, tasks)) if work >= LEAST_SHARED_WORK else 1

        def share(thread: int) -> None:
            room = Room(
                aligned(3 * size * (len(stored.total.starts) + 1) * lanes, real),
                aligned(stored.length, real),
                aligned(math.prod(weights), real).reshape(weights),
                aligned(lanes, real),
                np.empty(MOST_TERMS),
                size,
                packing,
            )
            kernel(arrays, self.adjoint, stored, pieces, self.tolerance, room, thread, threads)

        if threads == 1:
            return share(0)
        with ThreadPoolExecutor(threads - 1, "qpronto") as pool:  # gone before any fork
            others = pool.map(share, range(1, threads))
            share(0)
            list(others)

    @property
    def _terms(self) -> SparseTerms:
        return self.terms.transposed if self.adjoint else self.terms

    @property
    def _real(self) -> type:
        return np.float32 if self.tolerance >= SINGLE_PRECISION else np.float64

    @property
    def _lanes(self) -> int:
        return VECTOR_BYTES // self._real().itemsize

    @cached_property
    def _pieces(self) -> Exponents:
        weights, bounds, angles = self.pieces
        samples, count, own, _ = weights.shape
        own = own if own in (1, self.systems) else self.systems
        if len(self.terms.values) not in (1, self.systems):
            raise ValueError(f"The sparse terms are not those of {self.systems} systems.")
        if angles.any() and not self.terms.paired:
            raise ValueError("Only complex states can be turned by an angle.")
        return Exponents(
            _fitted("weights", weights, samples, count, own, self.terms.count),
            _fitted("bounds", np.where(bounds >= 0, bounds, np.inf), samples, count, own, 2),
            _fitted("angles", -angles if self.adjoint else angles, samples, own),
        )


def cheapest_packing(terms: SparseTerms, columns: int, lanes: int) -> Packing:
    """For sweeping `columns` states. A price is about the time of one product with them all."""
    narrow, wide = Packing(1, lanes), Packing(1, 2 * lanes)
    entries = terms.size(narrow) / lanes + GROUP_PRICE * terms.width
    prices = {
        narrow: entries * -(-columns // lanes),
        wide: entries * -(-columns // (2 * lanes)) * WIDE_PRICE,
    }
    if columns < lanes:
        diagonals = Packing(lanes, 1)
        runs = (terms.size(diagonals) + GROUP_PRICE * terms.width) / lanes
        prices[diagonals] = columns * runs * DIAGONAL_PRICE
        prices[Packing(lanes, 1, gathered=True)] = columns * entries * GATHERED_PRICE
    return min(prices, key=prices.__getitem__)


def is_worth_summing(stored: Stored, size: int) -> bool:
    """Whether a table of G for each lane fits the cache, or is far below the `size` of its runs."""
    return stored.length <= max(LARGEST_TABLE / stored.values.itemsize, size / 2)


def _fitted(name: str, array: Reals | None, *shape: int) -> Reals:
    """A contiguous array of exactly this shape, or an empty one for None."""
    if array is None:
        return np.empty((0, *shape[1:]))
    if array.shape != shape:
        try:
            array = np.broadcast_to(array, shape).copy()
        except ValueError:
            raise ValueError(f"{name} has the shape {array.shape}, and not {shape}.") from None
    return np.ascontiguousarray(array, np.float64)
