"""The benchmark's gate with each feature, and some more that a card treats in its own way."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from benchmarks.features import GOAL, WITHOUT_GOAL, Transmon
from torch import Tensor

import torch_qpronto as qp

LOWER = np.diag(np.sqrt([1, 2, 3]), 1) + 0j
NUMBER, DRIFT = LOWER.T @ LOWER, -np.pi / 4 * LOWER.T @ LOWER.T @ LOWER @ LOWER
DRIVES = [(LOWER + LOWER.T) / 2, 0.5j * (LOWER.T - LOWER)]
HADAMARD = np.array([[1, 1], [1, -1]]) / 2**0.5
GATE, TRANSMON = qp.Gate(HADAMARD, subspace=[0, 1]), qp.System(DRIFT, DRIVES)


def gate(system: Any = TRANSMON, target: Any = GATE, duration: Any = 20.0, **parts: Any) -> Any:
    return qp.Problem(system, target, duration, **{"samples": 80} | parts)


def laboratory() -> qp.Problem:
    """Nine detunings, splines, a line and an amplitude limit."""
    spread = qp.System(DRIFT + np.linspace(-0.01, 0.01, 9)[:, None, None] * NUMBER, DRIVES)
    shape = {"basis": qp.Splines(12), "line": qp.Line(qp.GaussianFilter(0.5))}
    return gate(qp.Ensemble(spread), constraints=[qp.AmplitudeLimit(0.4)], **shape)


def _chirped() -> qp.Problem:
    return gate(qp.System(DRIFT, DRIVES, coefficients=lambda u, t: u * (t / 20).cos(), inputs=2))


def _function() -> qp.Problem:
    def hamiltonian(u: Tensor, t: Tensor) -> Tensor:
        drift, x, y = (torch.as_tensor(each, device=u.device) for each in (DRIFT, *DRIVES))
        return drift + u[0].sin() * x + u[1] * y

    return gate(qp.System.from_function(hamiltonian, inputs=2))


def _many_levels() -> qp.Problem:
    """Too many for the kernels."""
    lower, kets = np.diag(np.sqrt(np.arange(1, 40)), 1), np.eye(40)
    system = qp.System(0.2 * np.linalg.matrix_power(lower.T @ lower, 2), [lower + lower.T])
    return gate(system, qp.StateTransfer(kets[0], kets[1]), samples=40)


FEATURES = Transmon(4, 80, 9, 0.25, np.pi / 2).features()
FEATURES |= {"time-dependent": _chirped, "function": _function, "many-levels": _many_levels}


def arguments_of(name: str, **more: Any) -> dict[str, Any]:
    """Those of `solve`, for a problem that is built anew."""
    return {
        "problem": FEATURES[name](),
        "infidelity": None if name in WITHOUT_GOAL else GOAL,
    } | more
