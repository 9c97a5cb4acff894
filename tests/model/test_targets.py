"""Each target's cost and infidelity against its formula, and its optimum."""

import numpy as np
import pytest
import torch
from closed_cases import assert_close, assert_same_result, qubit, random_model, replay, unoptimised
from device_replay import X, Z, random_hermitian, random_kets

import torch_qpronto as qp

RNG = np.random.default_rng(0)
DRIFT, OPERATORS = random_model(RNG, 4, 2)
INITIAL, FINAL, UNITARY = random_kets(RNG, 4, 2), random_kets(RNG, 4, 2), random_kets(RNG, 2, 2)
OBSERVABLE = random_hermitian(RNG, 4)


def problem_for(target, costs=()):
    return qp.Problem(qp.System(DRIFT, OPERATORS), target, 12.0, samples=24, costs=costs)


@pytest.mark.parametrize("phase", ["free", "fixed"])
@pytest.mark.parametrize("kets", [1, 2])
def test_state_transfer(phase, kets):
    initial, final = INITIAL[:, :kets], FINAL[:, :kets]
    problem = problem_for(qp.StateTransfer(initial, final, phase=phase))
    for solution in [*unoptimised(problem, starts=6), qp.solve(problem)]:
        psi = replay(DRIFT, OPERATORS, solution, initial)[-1]
        overlap = np.vdot(final, psi) / kets
        if phase == "free":
            cost, infidelity = kets * (1 - abs(overlap) ** 2) / 2, 1 - abs(overlap) ** 2
        else:
            cost, infidelity = np.linalg.norm(psi - final) ** 2 / 2, 1 - max(0, overlap.real) ** 2
        assert_close(solution.cost, cost)
        assert_close(solution.infidelity, infidelity)
    assert solution.converged and infidelity < 1e-8
    assert solution.average_gate_fidelity is None and solution.z_angles is None


@pytest.mark.parametrize("phase", ["free", "fixed"])
@pytest.mark.parametrize(
    ("subspace", "basis"),
    [([3, 1], np.eye(4)[:, [3, 1]]), (INITIAL, INITIAL)],
    ids=["levels", "kets"],
)
def test_gate_on_a_subspace(subspace, basis, phase):
    problem = problem_for(qp.Gate(UNITARY, subspace=subspace, phase=phase))
    transfer = problem_for(qp.StateTransfer(basis, basis @ UNITARY, phase=phase))
    solution = qp.solve(problem, max_iterations=2)
    assert_same_result(solution, qp.solve(transfer, max_iterations=2))

    states = replay(DRIFT, OPERATORS, solution, basis)
    overlaps = (basis @ UNITARY).conj().T @ states[-1]
    fidelity = (np.linalg.norm(overlaps) ** 2 + abs(np.trace(overlaps)) ** 2) / 6
    assert_close(solution.states, states)
    assert_close(solution.average_gate_fidelity, fidelity)


def test_fixed_phase_gate_is_the_unitary_itself():
    solution = qp.solve(qubit(target=qp.Gate(1j * X, phase="fixed"), duration=6.0, costs=[]))
    assert_close(solution.states[-1], 1j * X, 1e-4)


def test_kets_need_not_be_orthogonal():
    initial = np.array([[1, 0.6, 0], [0, 0.8, 1]])
    target = qp.StateTransfer(initial, X @ initial)
    solution = qp.solve(qubit(target=target, duration=6.0, costs=[]))
    assert solution.states.shape == (13, 2, 3) and solution.infidelity < 1e-8


@pytest.mark.parametrize("kets", [1, 2])
@pytest.mark.parametrize("shift", [0.0, -30.0])
def test_expectation_finds_the_lowest_levels(kets, shift):
    observable = OBSERVABLE + shift * np.eye(4)
    solution = qp.solve(problem_for(qp.Expectation(INITIAL[:, :kets], observable)))
    assert solution.converged and solution.infidelity is None
    assert_close(solution.cost, np.linalg.eigvalsh(observable)[:kets].sum(), 1e-7)


def test_terminal_cost_finds_the_optimum_of_the_built_in_one():
    def distance(psi):
        assert psi.shape == (4, 2) and psi.is_complex()
        return (psi - torch.tensor(FINAL)).abs().square().sum() / 2

    costs = [qp.Effort(0.01)]
    built_in = qp.solve(problem_for(qp.StateTransfer(INITIAL, FINAL, "fixed"), costs), tol=1e-14)
    own = qp.solve(problem_for(qp.TerminalCost(INITIAL, distance), costs), built_in.controls + 1e-3)
    assert own.converged and own.infidelity is None
    assert_close(own.cost, built_in.cost, 1e-9)


def test_terminal_cost_that_is_not_convex_or_positive():
    def cost(psi, p):
        return (psi[1, 0].abs() ** 2 - p["wanted"]) ** 2 - 1

    wanted = torch.tensor([0.25, 0.5, 0.75])
    target = qp.TerminalCost([1, 0], cost, parameters={"wanted": wanted})
    solution = qp.solve(qubit(drift=Z, target=target, costs=[]))
    assert solution.converged.all()
    assert_close(solution.populations[:, -1, 1, 0], wanted, 1e-4)


def test_traceless_operators_are_scored_by_their_overlap():
    half, one = np.array([[0, 1], [1, 0]]) / 2, np.eye(2)
    ix, iy, iz = (
        np.kron(each, one) for each in (half, [[0, -0.5j], [0.5j, 0]], np.diag([0.5, -0.5]))
    )
    izsz = np.diag([1, -1, -1, 1]) / 4
    system = qp.System(2 * np.pi * izsz, [ix, iy], jumps=[np.sqrt(np.pi) * iz])
    problem = qp.Problem(
        system, qp.StateTransfer(qp.Density(iz), qp.Density(2 * izsz)), 2, samples=60
    )
    solution = qp.solve(problem, lambda t: [1, 0])
    efficiency = np.trace(solution.final_states[0].numpy() @ (2 * izsz)).real
    assert 1 - float(solution.infidelity) == pytest.approx(efficiency, abs=1e-12)
    assert efficiency == pytest.approx((np.sqrt(5) - 1) / 2, abs=2e-3)  # the bound of ROPE
    rescaled = problem.replace(target=qp.StateTransfer(qp.Density(3 * iz), qp.Density(izsz)))
    assert float(qp.evaluate(rescaled, solution).infidelity) == pytest.approx(1 - efficiency)
    closed = rescaled.replace(system=qp.System(2 * np.pi * izsz, [ix, iy]))
    assert float(qp.evaluate(closed, lambda t: 0).infidelity) == pytest.approx(1)


@pytest.mark.parametrize(("background", "polarisation"), [(0.5, 1e-5), (0.5, 1e-7), (0, 1e-9)])
@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_a_weakly_polarised_state_is_steered_as_its_traceless_part(
    background, polarisation, combine
):
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    spins = qp.System(np.multiply.outer([0.2, 0.5], z), [x / 2, y / 2], jumps=[0.3 * z])

    def transfer(start, end):
        target, ensemble = (
            qp.StateTransfer(*map(qp.Density, (start, end))),
            qp.Ensemble(spins, combine=combine),
        )
        return qp.Problem(ensemble, target, 2, samples=8, costs=[qp.Effort(0.01)])

    expected = qp.solve(transfer(z, x), lambda t: [0, 1])
    typed = x + np.diag([0.001, 0])  # a trace that rounded decimals have left
    weak = transfer(background * np.eye(2) + polarisation * z, typed)
    assert_close(qp.solve(weak, lambda t: [0, 1]).infidelity, expected.infidelity, 1e-3)
