"""The problems that are timed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.case import Array, Case
from benchmarks.replay import replay

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1]).astype(complex)
TAU = 2 * np.pi


def qubit() -> Case:
    kets = np.eye(2, dtype=complex)
    return Case(Z, Y[None], kets[:, :1], kets[:, 1:], 10, 200, 0.05, lambda t: 0.4 * np.sin(t))


def fluxonium_x() -> Case:
    coupling = np.array([[0, 0.1, 0.3], [0.1, 0, 0.5], [0.3, 0.5, 0]], complex)
    drift, kets = TAU * np.diag([0, 1, 5 + 0j]), np.eye(3, dtype=complex)

    def shape(t: Array) -> Array:
        return np.pi / 10 * np.exp(-((t - 5) ** 2) / 100) * np.cos(TAU * t)

    return Case(drift, TAU * coupling[None], kets[:, :2], kets[:, [1, 0]], 10, 500, 0.02, shape)


def beam_splitter() -> Case:
    up = np.eye(11, k=1, dtype=complex)
    drift = np.diag(4.0 * np.arange(-5, 6) ** 2) - 2.5 * (up + up.T)
    controls = 2.5 * np.stack([1j * (up - up.T), up + up.T])
    levels = np.linalg.eigh(drift)[1]
    ends = levels[:, [0]], levels[:, [3]]
    return Case(drift, controls, *ends, 10, 500, 0.02, lambda t: 0.5 * np.sin(t), shaken=True)


def transmon_cnot() -> Case:
    lower = np.diag(np.sqrt([1, 2 + 0j]), 1)
    a, b, kets = np.kron(lower, np.eye(3)), np.kron(np.eye(3), lower), np.eye(9, dtype=complex)
    anharmonic = a.T @ a.T @ a @ a + b.T @ b.T @ b @ b
    drift = TAU * (0.1 * a.T @ a - 0.11 * anharmonic + 0.01 * (a.T @ b + b.T @ a))
    controls = TAU * np.stack([a + a.T, 1j * (a.T - a), b + b.T, 1j * (b.T - b)])
    return Case(drift, controls, kets[:, [0, 1, 3, 4]], kets[:, [0, 1, 4, 3]], 100, 200, 0.005)


def ising_qft() -> Case:
    def on(site: int, pauli: Array) -> Array:
        return np.kron(np.kron(np.eye(2**site), pauli), np.eye(2 ** (2 - site)))

    drift = (on(0, Z) @ on(1, Z) + on(1, Z) @ on(2, Z)) / 2
    controls = np.stack([on(site, pauli) / 2 for site in range(3) for pauli in (X, Y)])
    fourier = np.exp(1j * TAU * np.outer(range(8), range(8)) / 8) / np.sqrt(8)
    return Case(drift, controls, np.eye(8, dtype=complex), fourier, 8, 140, 1.0)


def cavity_fock() -> Case:
    """One photon in a cavity of 15 levels, by its dispersive shift on a qubit. In MHz and µs."""
    a, q = np.kron(_lowering(15), np.eye(2)), np.kron(np.eye(15), _lowering(2))
    drift, kets = TAU * -2.2 * a.T @ a @ q.T @ q, np.eye(30, dtype=complex)
    controls = TAU * np.stack([a + a.T, 1j * (a.T - a), q + q.T, 1j * (q.T - q)])
    return Case(drift, controls, kets[:, [0]], kets[:, [2]], 1, 40, 0.5)


def spin_chain() -> Case:
    """Carry one excitation along an XY chain of 12 spins, with a field on each: many inputs."""
    hop, sites = np.eye(12, k=1, dtype=complex), np.eye(12, dtype=complex)
    fields = np.stack([np.diag(site) for site in sites])
    return Case(hop + hop.T, fields, sites[:, [0]], sites[:, [-1]], 10, 100, 0.5)


def qudit_shift() -> Case:
    """The cyclic shift on a spin 5/2 with a quadrupole splitting, from few long samples."""
    spin, m = 2.5, np.arange(2.5, -3, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1) + 0j), 1)
    controls, kets = np.stack([(up + up.T) / 2, (up - up.T) / 2j]), np.eye(6, dtype=complex)
    return Case(np.diag(m**2 + 0j), controls, kets, np.roll(kets, 1, axis=0), 15, 30, 1.0)


def bounded_cnot() -> Case:
    return replace(transmon_cnot(), bound=0.006)


def decaying_cnot() -> Case:
    """A CNOT on two Ising-coupled qubits that decay, to within 1% of what idling loses."""

    def on_each(operator: Array) -> tuple[Array, Array]:
        return np.kron(operator, np.eye(2)), np.kron(np.eye(2), operator)

    kets, controls = np.eye(4, dtype=complex), np.stack([*on_each(X / 2), *on_each(Y / 2)])
    jumps = on_each(np.sqrt(1e-3) * _lowering(2))
    gate = Case(np.kron(Z, Z) / 2, controls, kets, kets[:, [0, 1, 3, 2]], 4, 100, 1.0, jumps=jumps)
    idle = replace(gate, drift=0 * gate.drift, final=kets, samples=1)
    return replace(gate, goal=1.01 * replay(idle, np.zeros((1, len(controls)))))


def lambda_transfer() -> Case:
    """The paper's Λ system: a complex pump between levels 0 and 2, and Stokes between 1 and 2."""
    kets = np.eye(3, dtype=complex)
    pump, stokes = np.outer(kets[0], kets[2]), np.outer(kets[2], kets[1])
    controls = -np.stack([h for a in (pump, stokes) for h in (a + a.T, 1j * (a - a.T))]) / 2
    return Case(np.diag([-0.5, -0.5, 0j]), controls, kets[:, :1], kets[:, 1:2], 5, 100, 1.0)


def _lowering(levels: int) -> Array:
    return np.diag(np.sqrt(np.arange(1, levels) + 0j), 1)


CORE = {f.__name__: f for f in (qubit, fluxonium_x, beam_splitter, transmon_cnot, ising_qft)}
OTHER_SHAPES = {f.__name__: f for f in (cavity_fock, spin_chain, qudit_shift)}
CLOSED = CORE | OTHER_SHAPES
