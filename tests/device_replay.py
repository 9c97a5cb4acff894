"""SciPy and NumPy truth for the tests of limits, ensembles and decay."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import unitary_group

import torch_qpronto as qp

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Y = np.array([[0.0, -1j], [1j, 0.0]])
Z = np.diag([1.0, -1.0])
FLIP = qp.StateTransfer([1, 0], [0, 1])


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def random_matrix(rng, levels):
    return (rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels))) / 2


def random_hermitian(rng, levels):
    matrix = random_matrix(rng, levels)
    return (matrix + matrix.conj().T) / 2


def random_density(rng, levels):
    matrix = random_matrix(rng, levels)
    return matrix @ matrix.conj().T / np.linalg.norm(matrix) ** 2


def random_kets(rng, levels, count):
    return unitary_group.rvs(levels, random_state=rng)[:, :count]


def schroedinger(drift, operators):
    """u ↦ G with ψ' = Gψ."""
    return lambda u: -1j * (drift + np.tensordot(u, operators, 1))


def lindblad(drift, operators, jumps=()):
    """u ↦ G with ρ' = Gρ, for ρ flattened by rows."""
    one = np.eye(len(drift))

    def generator(u):
        lossy = schroedinger(drift, operators)(u) - sum(j.conj().T @ j for j in jumps) / 2
        refill = sum(np.kron(jump, jump.conj()) for jump in jumps)
        return np.kron(lossy, one) + np.kron(one, lossy.conj()) + refill

    return generator


def propagators(generator, controls, duration):
    """From t = 0 to every node of a sampled pulse."""
    controls = np.asarray(controls, float)
    steps = expm(np.array([generator(u) for u in controls]) * float(duration) / len(controls))
    products = [np.eye(steps.shape[-1])]
    for step in steps:
        products.append(step @ products[-1])
    return np.array(products)


def propagator(generator, solution):
    """Over the whole pulse of one member, sampled or smooth."""
    if not solution.smooth:
        return propagators(generator, solution.controls, solution.duration)[-1]
    start = np.eye(len(generator(solution.pulse(0.0))), dtype=complex)

    def field(t, flat):
        return (generator(solution.pulse(float(t))) @ flat.reshape(start.shape)).ravel()

    span = (0, float(solution.duration))
    end = solve_ivp(field, span, start.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return end.reshape(start.shape)


def apply(channel, rho):
    return (channel @ rho.ravel()).reshape(rho.shape)


def ket_infidelity(unitary, initial, final):
    return 1 - abs(np.vdot(final, unitary @ initial) / initial.shape[1]) ** 2


def process_infidelity(channel, initial, final):
    pairs = [(i, j) for i in range(initial.shape[1]) for j in range(initial.shape[1])]
    terms = [
        final[:, i].conj()
        @ apply(channel, np.outer(initial[:, i], initial[:, j].conj()))
        @ final[:, j]
        for i, j in pairs
    ]
    return 1 - np.mean(terms).real
