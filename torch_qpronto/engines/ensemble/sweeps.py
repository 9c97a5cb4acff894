"""The final states of one problem's systems, and the gradients of functions of them.

All here is NumPy, and in real numbers: a system's rows are flattened to D of them. The `amplitudes`
(pieces, C) are shared by the systems, and their type is the precision of the kernels.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from torch_qpronto.kernels.ensemble import bloch, rotations, taylor
from torch_qpronto.kernels.ensemble.terms import Terms, largest
from torch_qpronto.kernels.vectors import LANES
from torch_qpronto.model.space import Space

LARGEST_ANGLE = 1e6  # radians in one piece. Beyond it the states are NaN
LONGEST_PART = 2.0  # radians, of Taylor's series
MOST_PARTS = 1024
# −iσᵀ for σ = 1, X, Y, Z, which act on rows
TURNS = -1j * np.array([np.eye(2), [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]], [[1, 0], [0, -1]]])
# 1, X, Y and Z over √2, as the rows of density matrices
PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, -1, 1, 0], [1, 0, 0, -1]]) / 2**0.5


class Sweeps(ABC):
    """A costate is given in the coordinates of `tangents`."""

    terms: Terms
    rank: int  # t

    @abstractmethod
    def final(self, amplitudes: np.ndarray) -> np.ndarray:
        """(systems, D)."""

    @abstractmethod
    def tangents(self, final: np.ndarray) -> np.ndarray:
        """(systems, t, D): directions that span all changes of these `final` states."""

    @abstractmethod
    def _adjoint(
        self, amplitudes: np.ndarray, systems: np.ndarray, costates: np.ndarray, blocks: int
    ) -> np.ndarray: ...

    def gradient(self, amplitudes: np.ndarray, final: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(pieces, C), of a function of all `final` states that has these `slopes` (systems, D)."""
        costates = np.einsum("std,sd->st", self.tangents(final), slopes)
        lanes = self._adjoint(amplitudes, np.arange(len(final)), costates, 1)
        return lanes.reshape(*amplitudes.shape, LANES) @ np.ones(LANES)

    def gradients(
        self, amplitudes: np.ndarray, systems: np.ndarray, costates: np.ndarray
    ) -> np.ndarray:
        """(pieces, C, count): one for each of some `systems`, which may repeat."""
        lanes = self._adjoint(amplitudes, systems, costates, -(-len(systems) // LANES))
        return lanes.reshape(*amplitudes.shape, -1)[..., : len(systems)]


def sweeps_for(exponents: np.ndarray, initial: np.ndarray, space: Space) -> Sweeps:
    """`exponents` (systems, 1 + C, d, d) are a piece's drift and operators, times its length."""
    if space.levels == 2 and space.unitary and not space.mixed:
        return Rotations(exponents, initial)
    if space.levels == 2 and space.mixed:
        turned = PAULIS @ exponents @ PAULIS.T
        rounding, drives = 1e-14 * abs(turned).max(), turned[:, 1:]
        keeps_trace = abs(turned[..., 0]).max() <= rounding
        if keeps_trace and abs(drives + drives.swapaxes(2, 3)).max() <= rounding:
            return Bloch(np.where(abs(turned) > rounding, turned, 0), initial @ PAULIS.T)
    return SeriesSweeps(exponents, initial)


def _terms(slots: np.ndarray) -> Terms:
    """From (systems, 1 + C, slots)."""
    index, amplitude = np.nonzero(slots[:, 1:].any(0).T)
    count = slots.shape[2]
    table = np.concatenate([slots[:, 0], slots[:, 1 + amplitude, index]], 1)
    starts = count + np.searchsorted(index, np.arange(count + 1))
    return Terms(table, starts.astype(np.uint32), np.r_[[0] * count, amplitude].astype(np.uint32))


def _sizes(numbers: np.ndarray) -> np.ndarray:
    """For `largest`, from (systems, 1 + C, count)."""
    return abs(numbers).max(0).T.copy()


def _degree(angle: float, dtype: np.dtype) -> int:
    """Of the first term of exp(angle) that is lost in rounding."""
    degree, term, error = 1, 1.0, float(np.finfo(dtype).eps) / 8
    while term > error:  # relative to the first order, which is what derivatives need
        degree += 1
        term *= angle / degree
    return degree


class Rotations(Sweeps):
    def __init__(self, exponents: np.ndarray, initial: np.ndarray) -> None:
        fields = (
            exponents.reshape(*exponents.shape[:2], 4) @ TURNS.reshape(4, 4).conj().T
        ).real / 2
        self.terms, self.sizes = _terms(fields), _sizes(fields[..., 1:])
        self.phases = fields[..., 0] if fields[..., 0].any() else None
        units = np.concatenate([np.eye(2)[None], TURNS[1:]])
        self.images = (initial[:, None] @ units).view(float).reshape(len(initial), 4, -1)
        turns = TURNS * np.array([fields[:, 1:, 0].any(), 1, 1, 1])[:, None, None]
        each = _real(np.kron(np.eye(initial.shape[1]), turns))
        self.turns = np.concatenate(each, 1)  # (D, 4 D)
        self.rank = 4

    def final(self, amplitudes: np.ndarray) -> np.ndarray:
        systems = np.arange(len(self.terms.table))
        quaternions = np.empty((len(systems), 4))
        rotations.propagate(self.terms, systems, amplitudes, *self._plan(amplitudes), quaternions)
        quaternions /= np.sqrt(np.einsum("sk,sk->s", quaternions, quaternions))[:, None]
        if len(self.images) == 1:
            final = quaternions @ self.images[0]
        else:
            final = np.einsum("sk,skd->sd", quaternions, self.images)
        if self.phases is not None:
            angles = self.phases @ np.r_[len(amplitudes), amplitudes.sum(0, float)]
            final.view(complex)[:] *= np.exp(-1j * angles)[:, None]
        return final

    def tangents(self, final: np.ndarray) -> np.ndarray:
        return (final @ self.turns).reshape(len(final), 4, -1)

    def _adjoint(
        self, amplitudes: np.ndarray, systems: np.ndarray, costates: np.ndarray, blocks: int
    ) -> np.ndarray:
        rows, plan = np.arange(len(systems)), self._plan(amplitudes)
        return rotations.adjoint(self.terms, systems, amplitudes, *plan, costates, rows, blocks)

    def _plan(self, amplitudes: np.ndarray) -> tuple[np.ndarray, int]:
        """The series, and how often its angle is doubled."""
        angle = largest(self.sizes, amplitudes, True)
        if not angle < LARGEST_ANGLE:
            return np.full((3, 2), math.nan, amplitudes.dtype), 0
        doublings = max(0, math.frexp(angle / LONGEST_PART)[1])
        count = max(2, (_degree(angle / 2**doublings, amplitudes.dtype) + 1) // 2)
        return _series(count, doublings, amplitudes.dtype), doublings


@functools.cache
def _series(count: int, doublings: int, dtype: np.dtype) -> np.ndarray:
    """The factor of |f|², then the coefficients of c and g in it, highest first."""
    rows = [
        [
            (-1) ** k / math.factorial(2 * k),
            (-1) ** (k + 1) * (2 * k + 2) / math.factorial(2 * k + 3),
        ]
        for k in reversed(range(count))
    ]
    return np.array([[4.0**-doublings, 0], *rows], dtype)


def _real(matrices: np.ndarray) -> np.ndarray:
    """As they act on rows with interleaved real and imaginary parts."""
    both = np.stack([matrices, 1j * matrices], -2).view(float)
    return both.reshape(*matrices.shape[:-2], -1, both.shape[-1])


class SeriesSweeps(Sweeps):
    def __init__(self, exponents: np.ndarray, initial: np.ndarray) -> None:
        self.phases = None
        if np.iscomplexobj(exponents):  # centring the drift's spectrum shortens the series
            exponents = exponents.copy()
            diagonal = np.einsum("sii->si", exponents[:, 0])
            self.phases = (diagonal.imag.min(1) + diagonal.imag.max(1))[:, None] / 2
            diagonal -= 1j * self.phases
            exponents, initial = _real(exponents), np.ascontiguousarray(initial).view(float)
        self.initial = _flat(initial, len(exponents))
        reads, writes = np.nonzero(exponents.any((0, 1)))
        self.terms, width = _terms(exponents[..., reads, writes]), exponents.shape[-1]
        self.patterns = _pattern(reads, writes, width), _pattern(writes, reads, width)
        self.sizes = _sizes(abs(exponents).sum(-1))
        self.rank = self.initial.shape[1]

    def final(self, amplitudes: np.ndarray) -> np.ndarray:
        final = np.empty_like(self.initial)
        self._sweep(amplitudes, np.arange(len(final)), final, 0)
        if self.phases is not None:
            final.view(complex)[:] *= np.exp(1j * len(amplitudes) * self.phases)
        return final

    def tangents(self, final: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(final.shape[1]), (*final.shape, final.shape[1]))

    def _adjoint(
        self, amplitudes: np.ndarray, systems: np.ndarray, costates: np.ndarray, blocks: int
    ) -> np.ndarray:
        if self.phases is not None:
            back = np.exp(-1j * len(amplitudes) * self.phases[systems])
            costates = (costates.view(complex) * back).view(float)
        return self._sweep(amplitudes, systems, costates, blocks)

    def _sweep(
        self, amplitudes: np.ndarray, systems: np.ndarray, ends: np.ndarray, blocks: int
    ) -> np.ndarray:
        plan = _taylor_plan(largest(self.sizes, amplitudes, False), amplitudes.dtype)
        states = self.initial, ends, np.arange(len(systems))
        return taylor.sweep(self.terms, systems, amplitudes, self.patterns, *plan, *states, blocks)


class Bloch(Sweeps):
    """Its `exponents` and `initial` rows are in the basis of `PAULIS`."""

    def __init__(self, exponents: np.ndarray, initial: np.ndarray) -> None:
        matrices, count = exponents[..., 1:, 1:].swapaxes(2, 3), initial.shape[1]
        slots = np.zeros((*exponents.shape[:2], 15))
        slots[:, 1:, :3] = matrices[:, 1:, [2, 0, 1], [1, 2, 0]]
        slots[:, 0, 3:12], slots[:, 0, 12:] = matrices[:, 0].reshape(-1, 9), exponents[:, 0, 0, 1:]
        self.terms, self.initial = _terms(slots), _flat(initial, len(slots))
        self.sizes = _sizes(slots[..., :3])
        self.drift = np.linalg.norm(exponents[:, 0], 2, (1, 2)).max()
        self.basis = np.kron(np.eye(count), PAULIS)
        self.vectors = np.arange(4 * count) % 4 > 0
        self.rank = 3 * count

    def final(self, amplitudes: np.ndarray) -> np.ndarray:
        final = np.empty_like(self.initial)
        self._sweep(amplitudes, np.arange(len(final)), final, 0)
        return final @ self.basis

    def tangents(self, final: np.ndarray) -> np.ndarray:
        tangents = self.basis[self.vectors]
        return np.broadcast_to(tangents, (len(final), *tangents.shape))

    def _adjoint(
        self, amplitudes: np.ndarray, systems: np.ndarray, costates: np.ndarray, blocks: int
    ) -> np.ndarray:
        ends = np.zeros((len(systems), len(self.basis)))
        ends[:, self.vectors] = costates
        return self._sweep(amplitudes, systems, ends, blocks)

    def _sweep(
        self, amplitudes: np.ndarray, systems: np.ndarray, ends: np.ndarray, blocks: int
    ) -> np.ndarray:
        plan = _taylor_plan(self.drift + largest(self.sizes, amplitudes, True), amplitudes.dtype)
        states = self.initial, ends, np.arange(len(systems))
        return bloch.sweep(self.terms, systems, amplitudes, *plan, *states, blocks)


def _taylor_plan(angle: float, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """The factors of the series, and the parts of each piece."""
    if not angle < MOST_PARTS * LONGEST_PART:
        return np.full(3, math.nan, dtype), 1
    parts = 1 + int(angle / LONGEST_PART)
    degrees = np.arange(max(3, _degree(angle / parts, dtype)))
    return (1 / (parts * degrees.clip(1))).astype(dtype), parts


def _flat(rows: np.ndarray, systems: int) -> np.ndarray:
    return np.repeat(rows.reshape(len(rows), -1), systems // len(rows), 0)


def _pattern(reads: np.ndarray, writes: np.ndarray, width: int) -> taylor.Pattern:
    order = writes.argsort(kind="stable")
    starts = np.searchsorted(writes[order], np.arange(width + 1))
    return taylor.Pattern(*(each.astype(np.uint32) for each in (starts, order, reads[order])))
