"""The default method on awkward continuous problems, and the status of hopeless ones."""

import numpy as np
import pytest
import torch
from continuous_cases import (
    HADAMARD,
    LOWER,
    QUBIT_OPTIMUM,
    X,
    Y,
    Z,
    assert_flip_replays,
    flip,
    linear,
    replay,
    sine,
)

import torch_qpronto as qp


@pytest.mark.parametrize("seed", range(4))
def test_a_random_gate_needs_no_running_cost(seed):
    rng, levels = np.random.default_rng(seed), 2 + seed % 2
    matrices = rng.normal(size=(4, levels, levels, 2)) @ [1, 1j]
    drift, *operators = (matrices[:3] + matrices[:3].conj().swapaxes(1, 2)) / 2
    gate = np.linalg.qr(matrices[3]).Q
    problem = qp.Problem(qp.System(drift, operators), qp.Gate(gate), 8.0)
    solution = qp.solve(problem, seed=seed, infidelity=1e-11)
    final = replay(linear(drift, operators), solution, np.eye(levels))
    assert solution.reached and 1 - abs(np.vdot(gate, final) / levels) ** 2 < 1e-9


def test_goals_survive_the_move_to_a_shared_grid():
    problem = qp.Problem(qp.System(Z, [X]), qp.Gate(HADAMARD), [4.0, 10.0, 25.0])
    assert qp.solve(problem, starts=4, infidelity=1e-12).reached.all()


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_the_unit_of_time_changes_nothing(unit, dtype, error):
    problem = flip(qp.System(Z / unit, [Y]), 10 * unit, costs=[qp.Effort(0.01 * unit)])
    scaled, plain = qp.solve(problem, dtype=dtype), qp.solve(flip(), dtype=dtype)
    assert scaled.converged and scaled.iterations == plain.iterations
    assert scaled.controls.dtype == dtype and len(scaled.times) == len(plain.times)
    assert float(scaled.cost) == pytest.approx(QUBIT_OPTIMUM, rel=error)


def test_the_papers_method_works_in_single_precision():
    solution = qp.solve(flip(), sine, method="paper", dtype=torch.float32)
    assert solution.converged and float(solution.cost) == pytest.approx(QUBIT_OPTIMUM, rel=0.02)


@pytest.mark.parametrize("method", ["damped", "paper"])
def test_a_zero_guess_leaves_its_saddle(method):
    solution = qp.solve(flip(), lambda t: 0.0, method=method)
    assert float(solution.cost) == pytest.approx(QUBIT_OPTIMUM, rel=1e-5)


@pytest.mark.parametrize("method", ["damped", "paper"])
def test_a_tolerance_of_zero_ends_at_the_integrations_own(method):
    solution = qp.solve(flip(), sine, tol=0, method=method)
    assert solution.converged and solution.iterations < 25


def test_a_tiny_effort_is_not_stiff():
    solution = qp.solve(flip(costs=[qp.Effort(1e-9)]), sine, method="paper", tol=1e-8)
    assert solution.converged and solution.infidelity < 1e-8


@pytest.mark.parametrize("iterations", [0, 2, 200])
def test_a_fast_carrier_is_resolved_even_if_the_solve_is_cut_short(iterations):
    system = qp.System(Z, [Y, Z], coefficients=lambda u, t: [u[0], 9 * torch.cos(90 * t)], inputs=1)
    solution = qp.solve(flip(system, 3.0), max_iterations=iterations)
    assert bool(solution.converged) == (iterations == 200)
    assert_flip_replays(lambda u, t: (1 + 9 * np.cos(90 * t)) * Z + u[0] * Y, solution)


def test_a_drift_may_jump_between_nodes():
    def coefficients(u, t):
        return [u[0], torch.where(t < 1.234, 0.5, 0.0)]

    solution = qp.solve(flip(qp.System(Z, [Y, Z], coefficients=coefficients, inputs=1), [3.0, 2.7]))
    assert solution.converged.all()
    for member in solution[0], solution[1]:
        hamiltonian = lambda u, t: (1 + 0.5 * (t < 1.234)) * Z + u[0] * Y  # noqa: E731
        assert_flip_replays(hamiltonian, member, breaks=[1.234])


def test_a_weight_may_jump():
    """With H = uY only the pulse's area counts, so the optimum is inverse to the weight."""
    problem = flip(qp.System(0 * Z, [Y]), 1.0, costs=[qp.Effort(lambda t: 0.01 + 0.03 * (t > 0.3))])
    solution = qp.solve(problem, lambda t: 1.0)
    areas = np.linspace(1.4, 1.6, 10001)
    best = min(np.cos(areas) ** 2 / 2 + areas**2 / (2 * (0.3 / 0.01 + 0.7 / 0.04)))
    assert solution.converged and float(solution.cost) == pytest.approx(best, rel=2e-3)
    assert solution.pulse(0.1) / solution.pulse(0.8) == pytest.approx(4, rel=1e-3)


def test_a_regulator_that_is_too_fast_for_the_grid_is_eased():
    solution = qp.solve(flip(), sine, method="paper", regulator=qp.Regulator("global", 1e-12))
    assert solution.converged and float(solution.cost) == pytest.approx(QUBIT_OPTIMUM, rel=1e-5)


@pytest.mark.parametrize("decay", [0, 0.02])
@pytest.mark.parametrize(("method", "regulator"), [("damped", None), ("paper", "phase-free")])
def test_a_common_energy_only_turns_the_phase(decay, method, regulator):
    energies = np.array([0, 1e5])
    drifts = Z - 1j * decay * np.diag([1, 0]) + energies[:, None, None] * np.eye(2)
    problem = flip(qp.System(drifts, [Y], hermitian=not decay), 4.0)
    solution = qp.solve(problem, sine, method=method, regulator=regulator)
    assert solution.converged.all() and len(solution.times) < 300
    phases = (-1j * energies[1] * solution.times).exp()[:, None, None]
    torch.testing.assert_close(solution.states[1], phases * solution.states[0], atol=1e-6, rtol=0)


def test_a_member_that_is_too_fast_is_advised_and_leaves_the_others_alone():
    with pytest.warns(UserWarning, match="1 of 2 members.*samples=N"):
        solution = qp.solve(flip(qp.System(np.stack([Z, 1e7 * Z]), [Y])), sine)
    assert solution.status.tolist() == [qp.Status.CONVERGED, qp.Status.UNRESOLVED]
    assert float(solution.cost[0]) == pytest.approx(QUBIT_OPTIMUM, rel=1e-6)


def test_a_member_that_explodes_leaves_the_others_alone():
    drifts = np.stack([Z, Z + 100j * np.diag([1, 0])])
    solution = qp.solve(flip(qp.System(drifts, [Y], hermitian=False)), sine)
    assert solution.status.tolist() == [qp.Status.CONVERGED, qp.Status.GAINED_NORM]
    assert float(solution.cost[0]) == pytest.approx(QUBIT_OPTIMUM, rel=1e-6)


HOPELESS = {
    "stiff costs": lambda: qp.solve(
        flip(costs=[qp.Effort(1e-12), qp.Population([1], 1e3)]), sine, method="paper"
    ),
    "huge guess": lambda: qp.solve(flip(), lambda t: 1e6 * np.sin(t), method="paper"),
    "pole": lambda: qp.solve(
        flip(qp.System(Z, [Y, Z], coefficients=lambda u, t: [u[0], (t - 3.3) ** -2], inputs=1))
    ),
}


@pytest.mark.parametrize("kind", HOPELESS)
def test_a_hopeless_problem_ends_with_advice(kind):
    with pytest.warns(UserWarning, match="stiff continuous problem"):
        solution = HOPELESS[kind]()
    assert solution.status == qp.Status.UNRESOLVED and solution.iterations < 60


def test_a_pulse_that_outgrows_its_grid_on_the_way_is_given_up(monkeypatch):
    monkeypatch.setattr("torch_qpronto.driver.refinement.OUTGROWN", 1)  # or it takes many seconds
    wanted = qp.RunningCost(lambda psi, u, t: 1e-4 * (u[0] - 20 * torch.sin(9 * t)) ** 2)
    with pytest.warns(UserWarning, match="stiff continuous problem"):
        solution = qp.solve(flip(costs=[wanted]), sine, method="paper", regulator="none")
    assert solution.status == qp.Status.UNRESOLVED and 0 < solution.iterations < 30
    assert_flip_replays(linear(Z, [Y]), solution)


def test_an_indefinite_member_alone_falls_back_to_quasi_newton():
    optimum = qp.solve(flip(), sine)
    far = 0.4 * torch.sin(optimum.times)[:, None]
    guesses = torch.stack([1.001 * optimum.controls, far])
    solution = qp.solve(flip(), guesses, method="paper", max_iterations=1)
    assert solution.history.newton[:, 0].tolist() == [True, False]
    assert (solution.history.step_size > 0).all()


def test_a_control_operator_may_jump():
    def coefficients(u, t):
        return u * torch.where(t < 1.234, 1.0, 0.3)

    solution = qp.solve(flip(qp.System(Z, [Y], coefficients=coefficients, inputs=1), 3.0), sine)
    assert solution.converged and solution.iterations < 40
    assert_flip_replays(
        lambda u, t: Z + u[0] * (1 if t < 1.234 else 0.3) * Y, solution, 1e-6, breaks=[1.234]
    )


@pytest.mark.filterwarnings("ignore:.*too fast or stiff")
def test_a_search_that_turns_into_a_kick_keeps_its_gain():
    """With decay and no effort, the best pulse is ever later and sharper."""
    solution = qp.solve(flip(qp.System(0 * Z, [X, Y], jumps=[0.15 * LOWER]), 4.0, costs=[]))
    assert solution.infidelity < 2e-3
