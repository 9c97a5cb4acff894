"""Each running cost against its quadrature: weights at the middles, states by trapezoids."""

import numpy as np
import pytest
import torch
from closed_cases import assert_close, random_model, replay, unoptimised, wave
from device_replay import random_kets

import torch_qpronto as qp

RNG = np.random.default_rng(2)
DRIFT, OPERATORS = random_model(RNG, 3, 2)
INITIAL, FINAL, AVOIDED = (random_kets(RNG, 3, 2) for _ in range(3))
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])
DURATION, SAMPLES = 6.0, 10
STEP = DURATION / SAMPLES
MIDDLES = (np.arange(SAMPLES) + 0.5) * STEP
GUESS = wave(SAMPLES, 2)


def problem_with(*costs):
    system, target = qp.System(DRIFT, OPERATORS), qp.StateTransfer(INITIAL, FINAL)
    return qp.Problem(system, target, DURATION, samples=SAMPLES, costs=costs)


def assert_integrates(costs, rate):
    bare = unoptimised(problem_with(), GUESS)
    states = replay(DRIFT, OPERATORS, bare, INITIAL)
    integral = sum(
        STEP / 2 * rate(psi, GUESS[j], MIDDLES[j])
        for j in range(SAMPLES)
        for psi in states[j : j + 2]
    )
    assert_close(unoptimised(problem_with(*costs), GUESS).cost - bare.cost, integral)


@pytest.mark.parametrize(
    ("effort", "matrix"),
    [
        (qp.Effort(0.3), lambda t: 0.3 * np.eye(2)),
        (qp.Effort([0.3, 0]), lambda t: np.diag([0.3, 0])),
        (qp.Effort(lambda t: 1 + np.sin(t)), lambda t: (1 + np.sin(t)) * np.eye(2)),
        (
            qp.Effort(lambda t: [t, 1] if t < 1.8 else 3),
            lambda t: np.diag([t, 1] if t < 1.8 else [3, 3]),
        ),
        (qp.Effort(lambda t: torch.tensor([1.0, 2.0]).double() * t), lambda t: np.diag([t, 2 * t])),
        (qp.Effort(matrix=MATRIX), lambda t: MATRIX),
        (qp.Effort(matrix=lambda t: t * MATRIX), lambda t: t * MATRIX),
    ],
)
def test_effort(effort, matrix):
    assert_integrates([effort], lambda psi, u, t: u @ matrix(t) @ u / 2)


@pytest.mark.parametrize(
    ("states", "basis"),
    [
        (2, np.eye(3)[:, [2]]),
        ([0, 1], np.eye(3)[:, :2]),
        (range(1, 3), np.eye(3)[:, 1:]),
        (torch.tensor([1]), np.eye(3)[:, [1]]),
        ([0.0, 1.0, 0.0], np.eye(3)[:, [1]]),
        (AVOIDED, AVOIDED),
        ([[1, 0.6], [0, 0.8], [0, 0]], np.eye(3)[:, :2]),
    ],
)
@pytest.mark.parametrize("columns", [None, [1]])
def test_population(states, basis, columns, fixed_grids):
    def rate(psi, u, t):
        return (1 + t) * np.linalg.norm(basis.conj().T @ psi[:, columns or [0, 1]]) ** 2 / 2

    assert_integrates([qp.Population(states, lambda t: 1 + t, columns=columns)], rate)


def test_running_cost_of_state_input_and_time(fixed_grids):
    def rate(psi, u, t):
        return abs(psi[0, 1]) ** 4 * u[1] ** 2 + t * psi[2, 0].imag * u[0]

    assert_integrates([qp.RunningCost(rate)], rate)


def test_costs_add_up():
    costs = [qp.Effort(0.1), qp.Effort(0.2), qp.RunningCost(lambda psi, u, t: 2.0)]
    assert_integrates(costs, lambda psi, u, t: 0.15 * u @ u + 2)


def test_functions_of_time_get_python_floats_inside_the_duration():
    times = []
    unoptimised(problem_with(qp.Effort(lambda t: times.append(t) or 1.0)))
    assert {type(t) for t in times} == {float}
    assert min(times) > 0 and max(times) < DURATION
    assert np.isin(MIDDLES.round(12), np.round(times, 12)).all()


@pytest.mark.parametrize("method", ["damped", "paper"])
def test_running_cost_finds_the_optimum_of_the_built_in_ones(method):
    def rate(psi, u, t, p):
        return (0.02 * u @ u + p["weight"] * psi[2].abs().square().sum()) / 2

    built_in = qp.solve(problem_with(qp.Effort(0.02), qp.Population([2], 0.01)), GUESS, tol=1e-14)
    problem = problem_with(qp.RunningCost(rate, parameters={"weight": 0.01}))
    own = qp.solve(problem, built_in.controls + 0.01, method=method, tol=1e-14)
    assert own.converged
    assert_close(own.controls, built_in.controls, 1e-6)
