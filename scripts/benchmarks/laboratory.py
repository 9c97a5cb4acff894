"""Simulated devices that are off their data sheets, in NumPy and SciPy alone.

They share no code with the models that design their pulses. Units are GHz and ns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from benchmarks.case import Array

TAU = 2 * math.pi


def propagator(hamiltonians: Array, step: float) -> Array:
    """Of constant pieces (pieces, n, n)."""
    energies, vectors = np.linalg.eigh(hamiltonians)
    total = np.eye(hamiltonians.shape[-1])
    for each in vectors * np.exp(-1j * step * energies)[:, None] @ vectors.conj().swapaxes(1, 2):
        total = each @ total
    return total


def _gate_error(total: Array, starts: list[int], ends: list[int]) -> float:
    return 1 - abs(total[ends, starts].mean()) ** 2


def x_gate_error(pulse: Array, off: float = 1.0, detuning: float = 0.0) -> float:
    """A transmon's X gate in 10 ns. `off` scales all that differs from the data sheet."""
    lower = np.diag(np.sqrt([1, 2]), 1)
    detuning += 0.003 * off
    drift = TAU * np.diag([0, detuning, 2 * detuning - 0.2 - 0.015 * off])
    i, q = lfilter([1 - off / 4], [1, -off / 4], pulse, axis=0).T
    drive = ((1 - 0.05 * off) * i + 1j * ((1 + 0.04 * off) * q + 0.03 * off * i))[:, None, None] / 2
    total = propagator(drift + drive * lower.T + drive.conj() * lower, 10 / len(pulse))
    return _gate_error(total, [0, 1], [1, 0])


def cnot_error(pulse: Array, off: float = 1.0, detuning: float = 0.0) -> float:
    """The two transmons of the case `transmon_cnot`."""
    lower = np.diag(np.sqrt([1, 2]), 1)
    a, b = np.kron(lower, np.eye(3)), np.kron(np.eye(3), lower)
    drift = (
        (0.1 + 2e-4 * off + detuning) * a.T @ a
        - (0.22 + 4e-4 * off) / 2 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)
        + (0.01 + 1e-4 * off) * (a.T @ b + b.T @ a)
    )
    first, second = (pulse[:, ::2] + 1j * pulse[:, 1::2]).T[..., None, None]
    raising = (1 + 0.01 * off) * first * a.T + (1 - 0.01 * off) * second * b.T
    total = propagator(TAU * (drift + raising + raising.conj().swapaxes(1, 2)), 100 / len(pulse))
    return _gate_error(total, [0, 1, 3, 4], [0, 1, 4, 3])


@dataclass
class Laboratory:
    """Reports a pulse's true `error` above a floor, with noise in proportion to their sum."""

    error: Callable[[Array], float]
    seed: int = 0
    floor: float = 5e-4
    noise: float = 0.03
    played: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)

    def read(self, pulse: Array) -> float:
        reading = (self.error(pulse) + self.floor) * (1 + self.noise * self.random.normal())
        self.played.append(pulse)
        return reading

    def __call__(self, pulses: Any) -> list[float]:
        return [self.read(pulse) for pulse in np.array(pulses.controls.tolist())]


@dataclass(frozen=True)
class CrossResonance:
    """Two transmons of four levels, both driven at `carrier`, in whose frame H is written."""

    frequencies: tuple[float, float] = (5.114 + 40e-6, 5.014 - 50e-6)
    anharmonicities: tuple[float, float] = (-0.33 + 2e-3, -0.33 - 3e-3)
    coupling: float = 0.003 + 60e-6
    gains: tuple[float, float] = (0.99, 1.02)
    crosstalk: complex = 0.0012 + 0.0008j  # of the first drive, on the second transmon
    lowpass: float = 0.4
    t1: tuple[float, float] = (120e3, 90e3)
    t2: tuple[float, float] = (100e3, 70e3)
    misread: tuple[float, float] = (0.01, 0.03)  # 0 as 1, and 1 as 0
    carrier: float = 5.0139
    duration: float = 200.0

    def _gate(self, pulse: Array) -> Array:
        """In the dressed basis, whose state 4a + b has a and b quanta."""
        lower, eye = np.diag(np.sqrt([1, 2, 3]), 1), np.eye(4)
        a, b = modes = np.kron(lower, eye), np.kron(eye, lower)
        drift = self.coupling * (a.T @ b + b.T @ a)
        for c, f, alpha in zip(modes, self.frequencies, self.anharmonicities, strict=True):
            drift = drift + (f - self.carrier) * c.T @ c + alpha / 2 * c.T @ c.T @ c @ c
        vectors = np.linalg.eigh(drift + 10 * (a.T @ a + b.T @ b)).eigenvectors
        vectors = vectors[:, abs(vectors).argmax(1)]
        vectors = vectors * np.sign(vectors.diagonal())
        signal, step = pulse[:, ::2] + 1j * pulse[:, 1::2], self.duration / len(pulse)
        if self.lowpass:
            signal, step = signal.repeat(2, 0), step / 2
            kept, mean = np.exp(-step / self.lowpass), self.lowpass / step
            ends = lfilter([0, 1 - kept], [1, -kept], signal, axis=0)
            signal = signal + (ends - signal) * mean * (1 - kept)  # each piece's mean
        first, second = (signal * self.gains).T[..., None, None]
        drive = (first * (a + self.crosstalk * b) + second * b) / 2
        total = propagator(TAU * (drift + drive + drive.conj().swapaxes(1, 2)), step)
        return vectors.T @ total @ vectors

    def error(self, pulse: Array) -> float:
        """Of a CNOT, without decay and after the best Z rotations."""
        diagonal = self._gate(pulse)[[0, 1, 5, 4], [0, 1, 4, 5]][[0, 1, 3, 2]]
        turns = np.exp(1j * np.linspace(0, TAU, 20_000))
        overlaps = abs(diagonal[0] + turns * diagonal[1]) + abs(diagonal[2] + turns * diagonal[3])
        return 1 - (overlaps.max() / 4) ** 2

    def counts(self, circuits: Any, shots: int, random: np.random.Generator) -> Array:
        """A transmon above level 1 reads as 1. Decay acts after each repetition."""
        gate, rows = self._gate(circuits.pulse.controls.numpy()), []
        confusion = np.array([[1 - self.misread[0]] + 3 * [self.misread[1]]])
        confusion = np.vstack([confusion, 1 - confusion])
        for repeats, *ends in zip(circuits.repeats, circuits.before, circuits.after, strict=True):
            before, after = map(_on_both, ends)
            state = np.outer(before[:, 0], before[:, 0].conj())
            for _ in range(repeats):
                played = _on_both(circuits.between) @ gate
                state = self._decayed(played @ state @ played.conj().T)
            chances = np.kron(confusion, confusion) @ (after @ state @ after.conj().T).diagonal()
            rows.append(random.multinomial(shots, chances.real / chances.real.sum()))
        return np.array(rows)

    def _decayed(self, state: Array) -> Array:
        """By one step of Lindblad's equation, since a gate is short."""
        lower, eye = np.diag(np.sqrt([1, 2, 3]), 1), np.eye(4)
        modes = np.kron(lower, eye), np.kron(eye, lower)
        for c, t1, t2 in zip(modes, self.t1, self.t2, strict=True):
            for jump, rate in (c, 1 / t1), (c.T @ c, 2 / t2 - 1 / t1):
                loss = jump.T @ jump / 2
                change = jump @ state @ jump.T - loss @ state - state @ loss
                state = state + rate * self.duration * change
        return state


def _on_both(gates: Any) -> Array:
    return np.kron(*(block_diag(np.array(gate.tolist()), np.eye(2)) for gate in gates))
