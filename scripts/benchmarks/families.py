"""Families of gates, each with a NumPy case for any values, which SciPy replays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torch_qpronto as qp
from benchmarks.case import Array, Case
from benchmarks.replay import replay

TAU = 2 * math.pi
LOWER = np.diag(np.sqrt([1, 2]), 1)


@dataclass(frozen=True)
class GateFamily:
    """H = drift(*values) + Σ weights(u) operators, with the gate unitary(*values) on `kets`."""

    ranges: tuple[tuple[float, float], ...]
    drift: Callable[..., Array]
    operators: Array
    unitary: Callable[..., Array]
    kets: Array
    duration: float
    guess: Any = None
    phasor: bool = False  # one input u, with the weights (cos u, sin u)
    bounds: tuple[float, float] | None = None  # with zero ends

    def build(self, *values: torch.Tensor) -> qp.Problem:
        arrays = [each.numpy()[:, None, None] for each in values]
        extras: dict[str, Any] = {"coefficients": _phasor, "inputs": 1} if self.phasor else {}
        phase = "virtual-z" if self.kets.shape[1] == 4 else "free"
        return qp.Problem(
            qp.System(self.drift(*arrays), self.operators, **extras),
            qp.Gate(self.unitary(*arrays), subspace=self.kets, phase=phase),
            self.duration,
            samples=60,
            constraints=[qp.Bounds(*self.bounds), qp.ZeroEnds()] if self.bounds else [],
        )

    def design(self, **options: Any) -> qp.Family:
        return qp.family(self.build, *self.ranges, guess=self.guess, **options)

    def worst(self, family: qp.Family, count: int, seed: int = 0) -> float:
        """Over random values, with the family's own Z angles. A broken limit gives infinity."""
        points = np.random.default_rng(seed).uniform(
            *np.transpose(self.ranges), (count, len(self.ranges))
        )
        return max(self._replay(family, values) for values in points)

    def _replay(self, family: qp.Family, values: Array) -> float:
        pulse, unitary = family(*values).controls.numpy(), self.unitary(*values)
        if self.bounds and ((pulse.clip(*self.bounds) != pulse).any() or pulse[[0, -1]].any()):
            return math.inf
        if (angles := family.z_angles(*values)) is not None:
            unitary = np.kron(*(np.diag([1, np.exp(1j * a)]) for a in angles.tolist())) @ unitary
        weights = np.hstack([np.cos(pulse), np.sin(pulse)]) if self.phasor else pulse
        ends = self.kets, self.kets @ unitary
        return replay(
            Case(self.drift(*values), self.operators, *ends, self.duration, 60, 0), weights
        )


def _phasor(u: torch.Tensor, t: torch.Tensor) -> list[torch.Tensor]:
    return [u[0].cos(), u[0].sin()]


def _controlled_phase(angle: Array) -> Array:
    return np.diag([1, 1, 1, 0]) + np.exp(1j * angle) * np.diag([0, 0, 0, 1])


def _rx(angle: Array, *_: Array) -> Array:
    return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * np.eye(2)[::-1]


def rydberg() -> GateFamily:
    rise = np.zeros((7, 7))
    rise[[4, 5, 6], [1, 2, 3]] = 0.5, 0.5, math.sqrt(0.5)
    drives, kets = np.stack([rise + rise.T, 1j * (rise - rise.T)]), np.eye(7)[:, :4]
    parts = lambda _: 0 * rise, drives, _controlled_phase, kets, 8.5
    return GateFamily(((0.1 * math.pi, math.pi),), *parts, guess=math.sin, phasor=True)


def flux() -> GateFamily:
    a, b = np.kron(LOWER, np.eye(3)), np.kron(np.eye(3), LOWER)
    anharmonic = a.T @ a.T @ a @ a + b.T @ b.T @ b @ b
    drift = TAU * (0.6 * a.T @ a - 0.125 * anharmonic + 0.02 * (a.T @ b + b.T @ a))
    vectors = np.linalg.eigh(drift).eigenvectors
    kets = vectors[:, abs(vectors[[0, 1, 3, 4]]).argmax(axis=1)]
    parts = lambda _: drift, TAU * (a.T @ a)[None], _controlled_phase, kets, 30.0
    guess = qp.examples.transmon_cz().guess
    return GateFamily(((0.1 * math.pi, math.pi),), *parts, guess=guess, bounds=(-0.45, 0.05))


def rotation(*detunings: tuple[float, float]) -> GateFamily:
    """RX(θ) on a transmon. A range of detunings, in GHz, is a second parameter."""

    def drift(angle: Array, detuning: Array | float = 0.0) -> Array:
        return TAU * (np.diag([0, 0, -0.2]) + detuning * np.diag([0, 1, 2]))

    drives = np.stack([(LOWER + LOWER.T) / 2, 1j * (LOWER.T - LOWER) / 2])
    return GateFamily(((-math.pi, math.pi), *detunings), drift, drives, _rx, np.eye(3)[:, :2], 12.0)


FAMILIES: dict[str, Callable[[], GateFamily]] = {
    "Rydberg CP(θ)": rydberg,
    "Flux CP(θ)": flux,
    "RX(θ)": rotation,
    "RX(θ), detuned by ±20 MHz": lambda: rotation((-0.02, 0.02)),
}
