"""The models of the devices in `laboratory`, as their data sheets give them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import torch_qpronto as qp
from benchmarks import cases
from benchmarks.case import Array
from benchmarks.laboratory import CrossResonance

TAU = 2 * math.pi

# Each constant's value on the sheet, and a wide deviation.
PRIORS = {
    "f_a": (5.114, 2e-4),
    "f_b": (5.014, 2e-4),
    "alpha_a": (-0.33, 5e-3),
    "alpha_b": (-0.33, 5e-3),
    "coupling": (0.003, 2e-4),
    "gain_a": (1.0, 0.03),
    "gain_b": (1.0, 0.03),
    "crosstalk": (0j, 3e-3),
}
SHEET = {name: mean for name, (mean, _) in PRIORS.items()}
FAR_OFF = CrossResonance(crosstalk=0.0036 + 0.0024j)  # on which the designed gate has 1e-2


def x_gate(**parts: Any) -> tuple[qp.Problem, qp.Solution]:
    a = np.diag(np.sqrt([1, 2]), 1)
    system = qp.System(TAU * np.diag([0, 0, -0.2]), [(a + a.T) / 2, 1j * (a.T - a) / 2])
    problem = qp.Problem(system, qp.Gate([[0, 1], [1, 0]], [0, 1]), 10.0, samples=20, **parts)
    goal = None if problem.costs else 1e-10
    guess = np.outer(1 - np.cos(TAU * np.arange(0.5, 20) / 20), [math.pi / 10, 0])
    return problem, qp.solve(problem, guess, infidelity=goal)


def cnot(seed: int) -> tuple[qp.Problem, qp.Solution]:
    case = replace(cases.transmon_cnot(), samples=100)
    system, gate = qp.System(case.drift, case.controls), qp.StateTransfer(case.initial, case.final)
    problem = qp.Problem(system, gate, case.duration, samples=case.samples)
    return problem, qp.solve(problem, case.guess(seed), infidelity=1e-8)


def cross_resonance(
    f_a: float,
    f_b: float,
    alpha_a: float,
    alpha_b: float,
    coupling: float,
    gain_a: float,
    gain_b: float,
    crosstalk: complex,
    samples: int = 400,
) -> qp.Problem:
    lower, eye, carrier = np.diag(np.sqrt([1, 2, 3]), 1), np.eye(4), CrossResonance.carrier
    a, b = np.kron(lower, eye), np.kron(eye, lower)
    levels = np.arange(4)
    energies = (
        f * levels + alpha * levels * (levels - 1) / 2
        for f, alpha in ((f_a, alpha_a), (f_b, alpha_b))
    )
    static = np.diag(np.add.outer(*energies).ravel()) + coupling * (a.T @ b + b.T @ a)
    kets = np.linalg.eigh(static).eigenvectors
    kets = kets[:, abs(kets[[0, 1, 4, 5]]).argmax(1)]
    kets *= np.sign(kets[[0, 1, 4, 5], range(4)])
    lines = gain_a * (a + crosstalk * b) / 2, gain_b * b / 2
    drives = [each for c in lines for each in (c + c.conj().T, 1j * (c - c.conj().T))]
    system = qp.System(TAU * (static - carrier * (a.T @ a + b.T @ b)), TAU * np.array(drives))
    gate = qp.Gate(np.eye(4)[[0, 1, 3, 2]], kets, phase="virtual-z")
    limits = [qp.AmplitudeLimit(0.08), qp.AmplitudeLimit(0.02, (2, 3)), qp.ZeroEnds()]
    return qp.Problem(
        system, gate, 200.0, samples=samples, basis=qp.Splines(24), constraints=limits
    )


def cross_resonance_guess(t: float) -> list[float]:
    return [0.06 * min(1, t / 20, (200 - t) / 20), 0, 0, 0]


def constants_of(device: CrossResonance) -> dict[str, Any]:
    pairs = *device.frequencies, *device.anharmonicities
    return dict(
        zip(PRIORS, (*pairs, device.coupling, *device.gains, device.crosstalk), strict=True)
    )


def deviations(fitted: qp.Fit, truth: dict[str, Any]) -> Array:
    """By how many of its error bars each real number misses."""
    scores = []
    for name, value in truth.items():
        miss, error = complex(fitted.values[name] - value), complex(fitted.errors[name])
        scores += [miss.real / error.real, *([miss.imag / error.imag] if error.imag else [])]
    return np.array(scores)


def repaired(
    device: CrossResonance, designed: qp.Solution, seed: int, rounds: int = 2
) -> tuple[qp.Fit, qp.Solution]:
    """After 24 circuits of 1,000 shots. Each of the `rounds` plays the gate of the one before."""
    random, solution, circuits, counts = np.random.default_rng(seed), designed, [], []
    build, (first, second) = (
        partial(cross_resonance, samples=len(designed.controls)),
        device.misread,
    )
    readout = [[[1 - first, second], [first, 1 - second]]] * 2
    for index in range(rounds):
        circuits.append(qp.Circuits.random(solution, 24 // rounds, 2, seed=rounds * seed + index))
        counts.append(device.counts(circuits[-1], 1000, random))
        fitted = qp.fit(build, PRIORS, circuits, counts, readout)
        solution = qp.solve(fitted.problem, solution, infidelity=1e-6)
    return fitted, solution
