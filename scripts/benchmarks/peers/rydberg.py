"""A CZ of two atoms under a perfect blockade, by rydopt and by us, with a replay for both.

The laser has a Rabi frequency of one and a free phase. Both solvers begin with the pulse of
rydopt's documented example. It then varies four parameters, and we vary each sample's phase.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import rydopt
from scipy.linalg import expm

import torch_qpronto as qp

DURATION, SAMPLES, GOAL = 7.62, 100, 1e-7
# The levels are 00, 01, 10, 11, and then the states that the laser couples the last three to.
RAISING = np.diag([0, 1, 1, 2**0.5], -3)
DRIVES = [(RAISING + RAISING.T) / 2, 1j * (RAISING - RAISING.T) / 2]
ANSATZ = rydopt.pulses.SinglePhotonPulseAnsatz(
    detuning_ansatz=rydopt.pulses.Const(), phase_ansatz=rydopt.pulses.SinCrab(2)
)
START = rydopt.pulses.PulseParams(DURATION, [-0.1], [1.8, -0.6], [])

Pulse = tuple[np.ndarray, float]  # phases on equal pieces, and the duration


def replay(phases: np.ndarray, duration: float) -> float:
    """The infidelity up to Z rotations."""
    gate = np.eye(7)
    for phase in phases:
        drive = np.cos(phase) * DRIVES[0] + np.sin(phase) * DRIVES[1]
        gate = expm(-1j * duration / len(phases) * drive) @ gate
    angles = np.angle(gate[1, 1]) + np.linspace(-1e-2, 1e-2, 2001)
    targets = np.exp(1j * np.outer(angles, [0, 1, 1, 2])) * [1, 1, 1, -1]
    return float(1 - abs(targets.conj() @ gate.diagonal()[:4] / 4).max() ** 2)


def ours() -> Callable[[], Pulse]:
    gate = qp.Gate(np.diag([1, 1, 1, -1]), subspace=[0, 1, 2, 3], phase="virtual-z")
    system, basis = qp.System(np.zeros((7, 7)), DRIVES), qp.PhaseOnly(1.0)
    problem = qp.Problem(system, gate, DURATION, samples=SAMPLES, basis=basis)
    guess = np.exp(1j * _phases(START, SAMPLES))[:, None].view(float)

    def solve() -> Pulse:
        controls = qp.solve(problem, guess, infidelity=GOAL).controls.numpy()
        return np.angle(controls @ [1, 1j]), DURATION

    return solve


def theirs() -> Callable[[], Pulse]:
    gate = rydopt.gates.TwoQubitGate(phi=None, theta=np.pi, Vnn=float("inf"), decay=0.0)

    def solve() -> Pulse:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            found = rydopt.optimization.optimize(gate, ANSATZ, START, tol=GOAL)
        return _phases(found.params, 20 * SAMPLES), float(found.duration)

    return solve


def _phases(parameters: Any, samples: int) -> np.ndarray:
    """A constant detuning is a ramp of the phase."""
    times = (np.arange(samples) + 0.5) * parameters[0] / samples
    _, detuning, phases, _ = ANSATZ.evaluate_pulse_functions(times, parameters)
    return np.asarray(phases - detuning * times)
