"""Gates up to Z rotations of their qubits."""

from functools import reduce

import numpy as np
import pytest
from device_replay import (
    X,
    Y,
    Z,
    ket_infidelity,
    lindblad,
    lowering,
    process_infidelity,
    propagator,
    random_hermitian,
    random_kets,
    schroedinger,
)
from scipy.linalg import logm
from scipy.optimize import minimize

import torch_qpronto as qp

HADAMARD = (X + Z) / np.sqrt(2)


def rotation(angles):
    return reduce(np.kron, [np.diag([1, np.exp(1j * angle)]) for angle in np.asarray(angles)])


def idle(unitary, gate, dims=None):
    """The score of a system that does `unitary`."""
    system = qp.System(1j * logm(unitary), [np.eye(len(unitary))])
    problem = qp.Problem(system, qp.Gate(gate, phase="virtual-z", dims=dims), 1.0, samples=1)
    return qp.evaluate(problem, [[0.0]])


@pytest.mark.parametrize("qubits", [1, 2, 3, 4])
def test_the_angles_follow_the_gate_with_the_first_qubit_most_significant(qubits):
    rng = np.random.default_rng(qubits)
    gate, angles = random_kets(rng, 2**qubits, 2**qubits), rng.uniform(-3, 3, qubits)
    solution = idle(np.exp(0.7j) * rotation(angles) @ gate, gate)
    assert solution.infidelity < 1e-13 and np.allclose(solution.z_angles, angles, atol=1e-9)
    assert float(solution.average_gate_fidelity) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_far_from_the_gate_the_angles_are_still_the_best(seed):
    rng, qubits = np.random.default_rng(seed), 2 + seed % 2
    unitary, kets = random_kets(rng, 2**qubits, 2**qubits), np.eye(2**qubits)

    def infidelity(angles):
        return ket_infidelity(unitary, kets, rotation(angles))

    least = min(minimize(infidelity, start).fun for start in rng.uniform(-3, 3, (6, qubits)))
    solution = idle(unitary, kets)
    assert float(solution.infidelity) == pytest.approx(infidelity(solution.z_angles), abs=1e-12)
    assert solution.infidelity <= least + 1e-10


@pytest.mark.parametrize("samples", [12, None])
def test_it_reaches_a_gate_that_the_inputs_alone_cannot(samples):
    gate = np.diag([1, 1j]) @ (np.eye(2) - 1j * X) / np.sqrt(2)
    target = qp.Gate(gate, phase="virtual-z")
    problem = qp.Problem(qp.System(0 * Z, [X / 2]), target, 1.0, samples=samples)
    solution = qp.solve(problem, infidelity=1e-10)
    unitary = propagator(schroedinger(0 * Z, [X / 2]), solution)
    assert solution.reached
    assert ket_infidelity(unitary, np.eye(2), rotation(solution.z_angles) @ gate) < 1e-8


def test_a_zero_guess_with_no_overlap_at_any_angle_is_left():
    problem = qp.Problem(qp.System(Z, [X, Y]), qp.Gate(X, phase="virtual-z"), 2.0, samples=8)
    assert qp.solve(problem, np.zeros((8, 2)), infidelity=1e-10).reached


def test_the_transmon_cz_survives_a_replay():
    example = qp.examples.transmon_cz()
    solution, system = example.solve(), example.problem.system
    generator = schroedinger(system.drift.numpy(), [each.numpy() for each in system.operators])
    qubits, gate = solution.states[0].numpy(), rotation(solution.z_angles) @ np.diag([1, 1, 1, -1])
    assert ket_infidelity(propagator(generator, solution), qubits, qubits @ gate) <= 1e-8
    assert solution.reached and not solution.controls[[0, -1]].any()


@pytest.mark.parametrize("rate", [0, 0.05])
def test_an_ensemble_shares_the_best_angles(rate):
    rng, weights = np.random.default_rng(0), [0.5, 0.2, 0.3]
    drifts = random_hermitian(rng, 3) + np.multiply.outer([-0.2, 0, 0.3], np.diag([0, 1, 2]))
    operators = [random_hermitian(rng, 3) for _ in range(2)]
    jumps, kets = [np.sqrt(rate) * lowering(3)] if rate else [], np.eye(3)[:, :2]
    ensemble = qp.Ensemble(qp.System(drifts, operators, jumps=jumps), weights)
    target = qp.Gate(HADAMARD, subspace=[0, 1], phase="virtual-z")
    problem = qp.Problem(ensemble, target, 3.0, samples=8, costs=[qp.Effort(1e-2)])
    solution = qp.solve(problem)
    channels = [propagator(lindblad(drift, operators, jumps), solution) for drift in drifts]

    def infidelities(angles):
        final = kets @ rotation(angles) @ HADAMARD
        return np.array([process_infidelity(channel, kets, final) for channel in channels])

    best = minimize(lambda angles: infidelities(angles) @ weights, solution.z_angles + 0.3)
    assert solution.converged and solution.z_angles.shape == (1,)
    assert np.allclose(solution.infidelities, infidelities(solution.z_angles), rtol=0, atol=1e-10)
    assert float(solution.infidelity) == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("dims", [(3,), (3, 3), (2, 3), (4,)])
def test_a_qudit_turns_by_its_number_operator(dims):
    rng, size = np.random.default_rng(0), np.prod(dims)
    gate, angles = random_kets(rng, size, size), rng.uniform(-3, 3, len(dims))
    turns = [np.diag(np.exp(1j * a * np.arange(d))) for a, d in zip(angles, dims, strict=True)]
    solution = idle(reduce(np.kron, turns) @ gate, gate, None if size % 2 else dims)
    assert solution.infidelity < 1e-13 and np.allclose(solution.z_angles, angles, atol=1e-8)


def test_a_qutrit_gate_is_reached_up_to_its_angle():
    rng = np.random.default_rng(0)
    drift, *operators = (random_hermitian(rng, 3) for _ in range(3))
    gate = random_kets(rng, 3, 3)
    problem = qp.Problem(
        qp.System(drift, operators), qp.Gate(gate, phase="virtual-z"), 6, samples=12
    )
    solution = qp.solve(problem, infidelity=1e-10)
    turn = np.diag(np.exp(1j * solution.z_angles.numpy() * np.arange(3)))
    unitary = propagator(schroedinger(drift, operators), solution)
    assert ket_infidelity(unitary, np.eye(3), turn @ gate) < 1e-9


def test_qudits_that_are_in_doubt_or_too_many_are_refused():
    with pytest.raises(ValueError, match=r"virtual-z.*size 6.*dims="):
        qp.Gate(np.eye(6), phase="virtual-z")
    with pytest.raises(ValueError, match="GB"):
        idle(np.eye(256), np.eye(256))


@pytest.mark.parametrize("phase", ["virtual-z", "local"])
def test_a_solution_is_scored_with_its_own_corrections(phase):
    rng = np.random.default_rng(1)
    drift, *operators = (random_hermitian(rng, 4) for _ in range(3))
    gate, detuning = np.diag([1, 1, 1, -1]), np.multiply.outer([0, 0.03], np.kron(Z, np.eye(2)))
    problem = qp.Problem(qp.System(drift, operators), qp.Gate(gate, phase=phase), 8.0, samples=16)
    solution = qp.solve(problem, starts=2, infidelity=1e-10)
    sweep = problem.replace(system=qp.System(drift + detuning, operators))
    held, fitted = qp.evaluate(sweep, solution), qp.evaluate(sweep, solution, refit=True)
    assert held.has_starts and held.shape == (2, 2) and (held.infidelity[:, 0] < 1e-9).all()
    for start, own in enumerate(solution):
        unitary = propagator(schroedinger(drift + detuning[1], operators), own)
        if phase == "local":
            before, after = (np.kron(*each.numpy()) for each in own.local_gates)
            unitary = after @ unitary @ before
        else:
            unitary = rotation(-own.z_angles) @ unitary
            assert np.allclose(held.z_angles[start], own.z_angles)
        expected = ket_infidelity(unitary, np.eye(4), gate)
        assert float(held.infidelity[start, 1]) == pytest.approx(expected, abs=1e-11)
    assert (fitted.infidelity[:, 1] < held.infidelity[:, 1]).all()
    assert np.allclose(qp.evaluate(sweep, solution[0].pulse).infidelity, fitted.infidelity[0])
