"""SciPy's L-BFGS-B on kernels for spins-1/2 alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.spins import kernels

Objective = Callable[[np.ndarray], tuple[float, np.ndarray, float]]  # cost, gradient, infidelity
OPTIONS = {"maxcor": 20, "maxiter": 5000, "ftol": 1e-15, "gtol": 1e-12}


class Bloch:
    """The mean cost of spins with these `fields`, for `wanted` kets or a gate's quaternion."""

    def __init__(self, fields: np.ndarray, wanted: np.ndarray) -> None:
        count, self.fixed = len(fields), wanted.shape[-1] == 4
        if not self.fixed:  # |⟨ket|U|0⟩|² = (a·q)² + (b·q)², where this is a + ib
            up, down = wanted.conj().T
            wanted = np.stack([up, -1j * down, down, -1j * up], -1)
        wanted = np.broadcast_to(wanted, (count, 4))
        targets = np.c_[np.full(count, 1 / count), wanted.real, wanted.imag]
        self.tables = np.arange(count), np.ascontiguousarray(fields), targets, self.fixed
        self.overlaps = np.empty((count, 2))

    def phase_only(self, phases: np.ndarray) -> tuple[float, np.ndarray, float]:
        pulse, gradient = np.c_[np.cos(phases), np.sin(phases)], np.empty((len(phases), 1))
        kernels.phase_only(*self.tables, pulse, self.overlaps, gradient)
        return self._scored(gradient)

    def channels(self, pulse: np.ndarray, coils: np.ndarray) -> tuple[float, np.ndarray, float]:
        gradient = np.empty_like(pulse)
        kernels.channels(*self.tables, pulse, coils, self.overlaps, gradient)
        return self._scored(gradient)

    def _scored(self, gradient: np.ndarray) -> tuple[float, np.ndarray, float]:
        overlaps = self.overlaps[:, 0].clip(0) if self.fixed else self.overlaps.ravel()
        miss = 1 - overlaps @ overlaps / len(self.overlaps)
        return 1 - self.overlaps[:, 0].mean() if self.fixed else miss, gradient, miss


def lbfgs(objective: Objective, start: np.ndarray, goal: float) -> np.ndarray:
    """The point with the least infidelity, once that is below `goal`."""
    best: list[Any] = [np.inf, start]

    def watched(point: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient, miss = objective(point.reshape(start.shape))
        if miss < best[0]:
            best[:] = miss, point.reshape(start.shape).copy()
        return cost, gradient.ravel()

    def stop(intermediate_result: Any) -> None:
        if best[0] <= goal:
            raise StopIteration

    minimize(watched, start.ravel(), jac=True, method="L-BFGS-B", callback=stop, options=OPTIONS)
    return best[1]
