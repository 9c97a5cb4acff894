"""Lindblad dynamics, lossy drifts and density matrices, against SciPy and QuTiP."""

import numpy as np
import pytest
import qutip
import torch
from device_replay import (
    X,
    Y,
    Z,
    apply,
    ket_infidelity,
    lindblad,
    lowering,
    process_infidelity,
    propagator,
    propagators,
    random_density,
    random_hermitian,
    random_kets,
    random_matrix,
    schroedinger,
)
from scipy.integrate import trapezoid

import torch_qpronto as qp

DURATION = 2.0
LEVELS = np.eye(3)
DRIVES = [X / 2, Y / 2]


def random_model(rng, decay):
    """Three levels with complex jumps, whose fastest rate times the duration is `decay`."""
    drift, *operators = (random_hermitian(rng, 3) for _ in range(3))
    jumps = [random_matrix(rng, 3) for _ in range(2)]
    return drift, operators, [np.sqrt(decay / DURATION) * j / np.linalg.norm(j, 2) for j in jumps]


def improved(system, target, samples=7, **options):
    problem = qp.Problem(system, target, DURATION, samples=samples, **options)
    first, solution = (qp.solve(problem, max_iterations=count) for count in (0, 4))
    assert solution.cost < first.cost
    return solution


@pytest.mark.parametrize("samples", [1, 40])
@pytest.mark.parametrize("decay", [0.1, 50])
def test_a_gate_on_a_subspace_is_scored_by_its_process_fidelity(decay, samples):
    rng = np.random.default_rng(0)
    drift, operators, jumps = random_model(rng, decay)
    basis, gate = random_kets(rng, 3, 2), random_kets(rng, 2, 2)
    solution = improved(qp.System(drift, operators, jumps=jumps), qp.Gate(gate, basis), samples)
    channel = propagator(lindblad(drift, operators, jumps), solution)
    error = process_infidelity(channel, basis, basis @ gate)
    assert float(solution.infidelity) == pytest.approx(error, abs=1e-11)
    assert float(solution.cost) == pytest.approx(error, abs=1e-11)
    # The six eigenstates of the Pauli matrices average like all states.
    probes = np.concatenate([np.linalg.eigh(pauli)[1] for pauli in (X, Y, Z)], 1).T[..., None]
    errors = [process_infidelity(channel, basis @ ket, basis @ gate @ ket) for ket in probes]
    assert float(solution.average_gate_fidelity) == pytest.approx(1 - np.mean(errors), abs=1e-11)


@pytest.mark.parametrize("decay", [0, 0.5, 50])
def test_density_matrices_serve_as_start_and_target(decay):
    rng = np.random.default_rng(1)
    drift, operators, jumps = random_model(rng, decay)
    system = qp.System(drift, operators, jumps=jumps if decay else None)
    rho, tau, ket = random_density(rng, 3), random_density(rng, 3), random_kets(rng, 3, 1)[:, 0]

    def final(solution, start):
        return apply(propagator(lindblad(drift, operators, jumps), solution), start)

    solution = improved(system, qp.StateTransfer(qp.Density(rho), ket))
    assert np.allclose(solution.states[-1, 0], final(solution, rho), rtol=0, atol=1e-11)
    error = 1 - (ket.conj() @ final(solution, rho) @ ket).real
    assert float(solution.infidelity) == pytest.approx(error, abs=1e-11)
    for given, start in (qp.Density(rho), rho), (ket, np.outer(ket, ket.conj())):
        solution = improved(system, qp.StateTransfer(given, qp.Density(tau)))
        error = (np.linalg.norm(final(solution, start) - tau) / np.linalg.norm(tau)) ** 2 / 2
        assert float(solution.infidelity) == pytest.approx(error, abs=1e-11)


def test_a_traceless_operator_is_turned_into_another():
    target = qp.StateTransfer(qp.Density(Z), qp.Density(X))
    solution = qp.solve(qp.Problem(qp.System(Z, DRIVES), target, 2.0, samples=8), infidelity=1e-12)
    assert solution.reached and np.allclose(solution.states[-1, 0], X, atol=1e-5)


@pytest.mark.parametrize("decay", [0.3, 50])
def test_a_qutip_model_goes_in_and_its_pulse_replays_in_mesolve(decay):
    drift, operators, jumps = random_model(np.random.default_rng(2), decay)
    drift, *rest = map(qutip.Qobj, [drift, *operators, *jumps])
    operators, jumps, start, goal = rest[:2], rest[2:], qutip.basis(3, 0), qutip.basis(3, 2)
    solution = improved(qp.System(drift, operators, jumps=jumps), qp.StateTransfer(start, goal))
    state = start.proj()
    for u in solution.controls.tolist():
        hamiltonian = drift + u[0] * operators[0] + u[1] * operators[1]
        options = {"atol": 1e-11, "rtol": 1e-10}
        state = qutip.mesolve(hamiltonian, state, [0, DURATION / 7], jumps, options=options)
        state = state.final_state
    assert float(solution.infidelity) == pytest.approx(1 - qutip.expect(state, goal), abs=1e-7)


@pytest.mark.parametrize("phase", ["free", "fixed"])
@pytest.mark.parametrize("decay", [0.3, 50])
def test_population_lost_through_the_drift_counts(decay, phase):
    drift, operators, _ = random_model(np.random.default_rng(3), 0)
    drift = drift - 0.5j * decay / DURATION * np.diag([0, 0, 1])
    system = qp.System(drift, operators, hermitian=False)
    solution = improved(system, qp.Gate(X, [0, 1], phase))
    unitary = propagator(schroedinger(drift, operators), solution)
    overlap = np.trace(X @ unitary[:2, :2]) / 2
    error = 1 - (abs(overlap) if phase == "free" else max(0, overlap.real)) ** 2
    cost = error if phase == "free" else 2 * (1 - overlap.real)
    assert float(solution.infidelity) == pytest.approx(error, abs=1e-11)
    assert float(solution.cost) == pytest.approx(cost, abs=1e-11)


def test_a_lossy_drift_combines_with_jumps():
    drift, operators, jumps = random_model(np.random.default_rng(4), 0.5)
    drift, kets = drift - 0.2j * np.diag([0, 0, 1]), LEVELS[..., None]
    system = qp.System(drift, operators, jumps=jumps, hermitian=False)
    solution = improved(system, qp.StateTransfer(LEVELS[0], LEVELS[1]))
    error = process_infidelity(propagator(lindblad(drift, operators, jumps), solution), *kets[:2])
    assert float(solution.infidelity) == pytest.approx(error, abs=1e-11)


@pytest.mark.parametrize("options", [{"jumps": []}, {"jumps": [0 * X]}, {"hermitian": False}])
def test_without_decay_the_closed_optimum_comes_out(options):
    def solve(**options):
        system, costs = qp.System(0.2 * Z, DRIVES, **options), [qp.Effort(0.01)]
        problem = qp.Problem(system, qp.Gate(X), 4.0, samples=10, costs=costs)
        return qp.solve(problem, lambda t: [0.8, 0.1], tol=1e-12)

    closed, lossless = solve(), solve(**options)
    assert float(lossless.cost) == pytest.approx(float(closed.cost), abs=1e-11)
    assert np.allclose(lossless.controls, closed.controls, atol=1e-5)
    unitary = propagator(schroedinger(0.2 * Z, DRIVES), lossless)
    assert float(lossless.infidelity) == pytest.approx(ket_infidelity(unitary, np.eye(2), X))


def test_a_reset_cools_below_what_any_unitary_can_within_its_cap(fixed_grids):
    # Level 1 is stable, so it must be pumped through level 2, which decays to the ground.
    pump, jump = np.outer(LEVELS[1], LEVELS[2]), 2 * np.outer(LEVELS[0], LEVELS[2])
    rho, excited = np.diag([0.5, 0.5, 0]), np.diag([0.0, 1, 1])
    problem = qp.Problem(
        qp.System(0 * pump, [pump + pump.T], jumps=[jump]),
        qp.Expectation(qp.Density(rho), excited),
        DURATION,
        samples=12,
        costs=[qp.Effort(1e-3), qp.Population([2], 0.1)],
        constraints=[qp.PopulationLimit([2], 0.05)],
    )
    solution = qp.solve(problem, lambda t: 1.0)
    u = solution.controls.numpy()
    channels = propagators(lindblad(0 * pump, [pump + pump.T], [jump]), u, DURATION)
    populations = np.array([np.diag(apply(channel, rho)).real for channel in channels])
    step = DURATION / 12
    running = 1e-3 * (u**2).sum() * step + 0.1 * trapezoid(populations[:, 2], dx=step)
    assert solution.converged and solution.cost < 0.2
    assert float(solution.cost) == pytest.approx(populations[-1, 1:].sum() + running / 2, abs=1e-11)
    assert populations[:, 2].max() == pytest.approx(0.05, abs=1e-8)


def test_rates_are_a_batch_axis_and_have_a_gradient():
    rates = torch.tensor([0.01, 0.3, 25.0], dtype=torch.float64, requires_grad=True)
    jumps = [rates.sqrt()[:, None, None] * torch.tensor(lowering(2))]
    system, stay = qp.System(Z, DRIVES, jumps=jumps), qp.StateTransfer([0, 1], [0, 1])
    scored = qp.evaluate(qp.Problem(system, stay, DURATION, samples=3), np.zeros((3, 2)))
    scored.infidelity.sum().backward()
    survival = (-DURATION * rates.detach()).exp()
    assert torch.allclose(scored.infidelity, 1 - survival, atol=1e-12)
    assert torch.allclose(rates.grad, DURATION * survival, atol=1e-12)


@pytest.mark.parametrize(
    ("example", "reference"),
    [(qp.examples.decaying_flip, 8.28620e-3), (qp.examples.decaying_x_gate, 3.88856e-2)],
)
def test_the_decaying_examples_reach_their_references(example, reference):
    best = example().solve(starts=16).best()
    assert best.converged and best.controls.abs().max() <= 2
    assert float(best.infidelity) == pytest.approx(reference, rel=1e-5)


def open_problem(target):
    return qp.Problem(qp.System(Z, DRIVES, jumps=[lowering(2)]), target, 1.0, samples=4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qp.Density([[1, 1], [0, 0]]), "rho.*Hermitian"),
        (lambda: qp.Density([1, 0]), "rho"),
        (lambda: qp.System(Z, DRIVES, jumps=[lowering(3)]), "jumps"),
        (lambda: qp.System(Z, DRIVES, jumps=lowering(2)), "jumps"),
        (lambda: qp.System(Z - 1j * np.eye(2), DRIVES), "hermitian=False"),
        (lambda: qp.StateTransfer(qp.Density(np.eye(2)), [0, 1]), "trace 1"),
        (lambda: open_problem(qp.Gate(X, phase="fixed")), "no global phase"),
        (lambda: open_problem(qp.Expectation(qp.Density(np.eye(3) / 3), Z)), "levels"),
    ],
)
def test_bad_open_systems_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_an_overlap_that_decay_has_enhanced_is_not_cut_off():
    """Pumping takes a polarisation of 0.1 to 1 − 0.9 e^{−T}."""
    system = qp.System(0 * Z, [X], jumps=[lowering(2)])
    target = qp.StateTransfer(qp.Density(np.diag([0.55, 0.45])), qp.Density(Z))
    scored = qp.evaluate(qp.Problem(system, target, 1.0, samples=2), np.zeros((2, 1)))
    assert float(scored.infidelity) == pytest.approx(1 - (1 - 0.9 / np.e) / 0.1)
