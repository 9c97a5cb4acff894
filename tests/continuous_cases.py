"""Small continuous problems, and a replay of smooth pulses by SciPy."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import torch_qpronto as qp

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Y = np.array([[0.0, -1j], [1j, 0.0]])
Z = np.diag([1.0, -1.0])
LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])
HADAMARD = (X + Z) / 2**0.5
FLIP = qp.StateTransfer([1, 0], [0, 1])
QUBIT = qp.System(Z, [Y])
QUBIT_OPTIMUM = 2.358569e-3


def flip(system=QUBIT, duration=10.0, target=FLIP, costs=None, **options):
    """By default the qubit example."""
    costs = [qp.Effort(0.01)] if costs is None else costs
    return qp.Problem(system, target, duration, costs=costs, **options)


def sine(t):
    return 0.4 * np.sin(t)


def linear(drift, operators):
    return lambda u, t: (
        drift + sum(value * operator for value, operator in zip(u, operators, strict=True))
    )


def replay(hamiltonian, solution, start, jumps=None, breaks=()):
    """The final kets (n, k) of one member, or with `jumps` its final density matrix."""
    pulse, state = solution.pulse, np.array(start, complex)

    def field(t, flat):
        matrix, now = hamiltonian(pulse(float(t)), t), flat.reshape(state.shape)
        if jumps is None:
            return (-1j * matrix @ now).ravel()
        half = (-1j * matrix - sum(jump.conj().T @ jump for jump in jumps) / 2) @ now
        return (half + half.conj().T + sum(jump @ now @ jump.conj().T for jump in jumps)).ravel()

    edges = [0.0, *breaks, float(solution.duration)]
    for span in pairwise(edges):
        path = solve_ivp(field, span, state.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
        state = path.y[:, -1].reshape(state.shape)
    return state


def assert_flip_replays(hamiltonian, solution, tolerance=1e-7, **options):
    final = replay(hamiltonian, solution, [1, 0], **options)
    assert abs(1 - abs(final[1]) ** 2 - float(solution.infidelity)) < tolerance
    assert abs(final - solution.states[-1, :, 0].numpy()).max() < tolerance


def extrapolated_cost(problem, solution, samples=200):
    """The sampled engine's optimum near `solution`, extrapolated to endless samples."""
    coarse, fine = (
        qp.solve(problem.replace(samples=count), solution.pulse, tol=1e-12).cost
        for count in (samples, 2 * samples)
    )
    return float(4 * fine - coarse) / 3
