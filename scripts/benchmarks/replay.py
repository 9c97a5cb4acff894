"""The judge of every pulse: SciPy, one plain step at a time, sharing no code with any solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from benchmarks.case import Array, Case

ROUNDING = 1e-12


def solves(case: Case, pulse: Array) -> bool:
    if not np.isfinite(pulse).all() or (case.bound is not None and abs(pulse).max() > case.bound):
        return False
    return replay(case, pulse) <= case.goal + ROUNDING


def replay(case: Case, pulse: Array) -> float:
    """Infidelity of a piecewise-constant pulse (samples, inputs). With jumps, of the process."""
    if case.jumps:
        return _process_infidelity(case, pulse)
    kets = final_kets(case, pulse)
    return float(1 - abs(np.vdot(case.final, kets) / kets.shape[1]) ** 2)


def final_kets(case: Case, pulse: Array) -> Array:
    kets = case.initial
    for hamiltonian in case.hamiltonians(pulse):
        kets = expm(-1j * case.duration / len(pulse) * hamiltonian) @ kets
    return kets


def final_kets_of_smooth(case: Case, pulse: Callable[[float], Array]) -> Array:
    def rate(t: float, flat: Array) -> Array:
        hamiltonian = case.hamiltonians(pulse(min(float(t), case.duration))[None])[0]
        return (-1j * hamiltonian @ flat.reshape(case.initial.shape)).ravel()

    span = 0, case.duration
    path = solve_ivp(rate, span, case.initial.ravel(), method="DOP853", rtol=1e-10, atol=1e-12)
    return path.y[:, -1].reshape(case.initial.shape)


def _process_infidelity(case: Case, pulse: Array) -> float:
    """On matrices flattened by rows, AρB is (A ⊗ Bᵀ) ρ."""
    eye = np.eye(len(case.drift))
    decay = sum(jump.conj().T @ jump for jump in case.jumps) / 2
    refill = sum(np.kron(jump, jump.conj()) for jump in case.jumps)
    states = np.kron(case.initial, case.initial.conj())
    for hamiltonian in case.hamiltonians(pulse):
        loss = -1j * hamiltonian - decay
        liouvillian = np.kron(loss, eye) + np.kron(eye, loss.conj()) + refill
        states = expm(case.duration / len(pulse) * liouvillian) @ states
    return float(1 - np.vdot(np.kron(case.final, case.final.conj()), states).real / states.shape[1])
