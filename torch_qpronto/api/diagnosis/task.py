"""One problem of a batch as NumPy matrices, with the best pulse that was found for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.problem import Problem
from torch_qpronto.model.targets.builtin import Gate, StateTransfer
from torch_qpronto.results.solution import Solution

MOST_LEVELS = 256
MOST_MATRICES = 2**22  # entries of all generators together
MOST_LIE_LEVELS = 16
INDEPENDENT = 1e-7  # of a commutator of unit matrices: what is left beside those known so far


class Obstacle(NamedTuple):
    floor: float  # no pulse has less infidelity
    cause: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    best: Solution
    drifts: np.ndarray  # (systems, n, n)
    operators: np.ndarray  # (systems, count, n, n)
    jumps: np.ndarray  # (count, n, n)
    initial: np.ndarray  # kets (n, k), or a density matrix
    final: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Problem, solution: Solution, index: int) -> Task | None:
        """`None` for what is too large, or has no fixed target or no fixed operators."""
        plant, target, batch = problem.plant, problem.target, problem.batch()
        count = len(plant.terms.named()) * math.prod(problem.ensemble_shape)
        if plant.rates and plant.drift is None:
            return None
        if plant.levels > MOST_LEVELS or count * plant.levels**2 > MOST_MATRICES:
            return None
        if not isinstance(target, StateTransfer | Gate) or target.phase not in ("free", "fixed"):
            return None

        def own(rows: Tensor) -> np.ndarray:
            return rows[index % len(rows)].cpu().resolve_conj().numpy() + 0j

        def stacked(matrices: tuple[Tensor, ...]) -> np.ndarray:
            parts = [own(batch.system_rows(matrix, 2)) for matrix in matrices]
            return np.stack(np.broadcast_arrays(*parts), 1)

        if isinstance(target, Gate):
            initial = own(target.basis(batch, problem.space))[0]
            final = initial @ own(batch.rows(target.unitary, 2))
        else:
            initial, final = (own(batch.rows(x.tensor, 2)) for x in (target.initial, target.final))
        place = tuple(map(int, np.unravel_index(index, problem.batch_shape)))
        best = solution.best("infidelity") if solution.has_starts else solution
        best = best[place] if place else best
        if plant.drift is None:
            matrices = _sampled_hamiltonians(problem, index)
        else:
            matrices = stacked((plant.drift, *plant.operators))
        jumps = stacked(plant.jumps) if plant.decays else matrices[:, :0]
        jumps = jumps.reshape(-1, plant.levels, plant.levels)
        if not np.isfinite(matrices).all():
            return None
        return cls(problem, best, matrices[:, 0], matrices[:, 1:], jumps, initial, final)

    @property
    def levels(self) -> int:
        return len(self.initial)

    @property
    def kets(self) -> int:
        return self.initial.shape[1]

    @property
    def is_closed(self) -> bool:
        """Whether kets evolve by a unitary."""
        return self.problem.space.unitary and not self.problem.space.mixed

    @property
    def is_plain(self) -> bool:
        """Whether nothing but the pulse's means could keep the infidelity from zero."""
        return self.is_closed and not self.problem.costs and not self.problem.ensemble_shape

    @property
    def duration(self) -> float | None:
        """For which the system evolves, if that is fixed and known."""
        known = "duration" not in self.problem.free and self.problem.line is None
        return float(self.best.durations.detach()) if known else None

    @cached_property
    def generators(self) -> np.ndarray:
        """All that acts on the system, less what only shifts the phase, each of norm one."""
        n = self.levels
        matrices = np.concatenate([self.drifts, self.operators.reshape(-1, n, n), self.jumps])
        sizes = np.linalg.norm(matrices, axis=(1, 2))
        matrices = matrices - np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(n) / n
        norms = np.linalg.norm(matrices, axis=(1, 2))
        return (matrices / norms.clip(1e-300)[:, None, None])[norms > 1e-14 * sizes]

    @cached_property
    def algebra(self) -> np.ndarray | None:
        """An orthonormal Hermitian basis of what the generators and their commutators span."""
        n = self.levels
        if n > MOST_LIE_LEVELS or not self.is_closed:
            return None
        basis = seeds = fresh = _beside(np.zeros((0, n, n), complex), self.generators)
        while len(fresh) and len(basis) < n * n - 1:
            products = (seeds[:, None] @ fresh).reshape(-1, n, n)
            fresh = _beside(basis, 1j * (products - products.conj().swapaxes(1, 2)))
            basis = np.concatenate([basis, fresh])
        return basis


def _beside(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `matrices` add to `basis`."""
    n = basis.shape[-1]
    known, rows = (
        np.ascontiguousarray(x).reshape(-1, n * n).view(float) for x in (basis, matrices)
    )
    for _ in range(2):
        rows = rows - rows @ known.T @ known
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
    return np.ascontiguousarray(vectors[sizes > INDEPENDENT]).view(complex).reshape(-1, n, n)


def _sampled_hamiltonians(problem: Problem, index: int) -> np.ndarray:
    """Zero for a drift, and then h(u, t) at random inputs on every sample."""
    instance = problem.bind(problem.samples or 64, False)
    function = problem.plant.bind(problem.batch(), problem.space).function
    assert function is not None
    times = instance.grid.times.repeat(1, 1 + 64 // instance.grid.intervals)
    noise = np.random.default_rng(0).normal(0, 3, (times.shape[1], problem.inputs))
    controls = instance.unit[:, None] * instance.unit.new_tensor(noise)
    values = function.map(lambda h: h, controls[:, :, None], times[:, :, None])
    values = values[index % len(values)].transpose(0, 1).cpu().resolve_conj().numpy() + 0j
    return np.concatenate([0 * values[:, :1], values], 1)
