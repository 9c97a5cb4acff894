"""Leading axes broadcast, and each member is solved as if it were alone."""

import itertools

import numpy as np
import pytest
import torch
from closed_cases import assert_close, assert_same_result, qubit, wave
from device_replay import FLIP, X, Y, Z
from scipy.linalg import expm

import torch_qpronto as qp


def each(function, values):
    """`function` of every entry, with the batch axes of `values` in front."""
    results = np.array([function(value) for value in np.ravel(values)])
    return results.reshape(np.shape(values) + results.shape[1:])


def turned(angles):
    return each(lambda angle: expm(-0.5j * angle * Y), angles)


def with_system(system, **changes):
    return qubit(**changes).replace(system=system)


def with_weight(cost):
    return qubit(costs=[qp.Effort(0.01), cost])


SWEEPS = {
    "drift": lambda v: qubit(drift=np.multiply.outer(v, Z)),
    "operator": lambda v: with_system(qp.System(Z, [np.multiply.outer(v, X)])),
    "duration": lambda v: qubit(duration=3 * v),
    "initial": lambda v: qubit(target=qp.StateTransfer(turned(v)[..., :1], [0, 1])),
    "final": lambda v: qubit(target=qp.StateTransfer([1, 0], turned(v)[..., 1:])),
    "unitary": lambda v: qubit(target=qp.Gate(turned(v))),
    "subspace": lambda v: qubit(target=qp.Gate(X, subspace=turned(v))),
    "observable": lambda v: qubit(target=qp.Expectation([1, 0], Z + np.multiply.outer(v, X))),
    "effort": lambda v: qubit(costs=[qp.Effort(0.01 * v[..., None])]),
    "effort matrix": lambda v: qubit(costs=[qp.Effort(matrix=0.01 * v[..., None, None])]),
    "effort in time": lambda v: qubit(costs=[qp.Effort(lambda t: 0.01 * (v[..., None] + t))]),
    "effort and duration": lambda v: qubit(
        duration=3 * v, costs=[qp.Effort(lambda t: 0.01 * (v[..., None] + t))]
    ),
    "population weight": lambda v: with_weight(qp.Population([1], 0.1 * v[..., None])),
    "population kets": lambda v: with_weight(qp.Population(turned(v)[..., :1], 0.1)),
    "coefficients": lambda v: with_system(
        qp.System(
            Z, [X], coefficients=lambda u, t, p: p["gain"] * u, inputs=1, parameters={"gain": v}
        )
    ),
    "from_function": lambda v: with_system(
        qp.System.from_function(
            lambda u, t, p: p["split"] * torch.tensor(Z) + u[0] * torch.tensor(X),
            inputs=1,
            parameters={"split": v},
        )
    ),
    "running cost": lambda v: with_weight(
        qp.RunningCost(lambda psi, u, t, p: p["w"] * u[0] ** 4, parameters={"w": v / 100})
    ),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_each_problem_of_a_sweep_is_solved_as_if_alone(name, fixed_grids):
    values = np.array([0.8, 1.1])
    batch = qp.solve(SWEEPS[name](values), starts=2, max_iterations=4)
    assert batch.shape == (2, 2)
    for index, value in enumerate(values):
        alone = qp.solve(SWEEPS[name](np.array(value)), starts=2, max_iterations=4)
        assert_same_result(batch[:, index], alone)


def test_axes_broadcast_behind_the_starts():
    splittings, durations, weights = np.array([0.8, 1.2]), np.array([2.0, 3, 4]), np.array([1, 2])

    def build(splitting, duration, weight):
        costs = [qp.Effort(lambda t: np.asarray(weight) * (1 + t) / 100)]
        return qubit(drift=np.multiply.outer(splitting, Z), duration=duration, costs=costs)

    problem = build(splittings[:, None], durations, weights[:, None, None, None])
    solution = qp.solve(problem, starts=2, max_iterations=2)
    assert problem.batch_shape == (2, 2, 3)
    assert solution.controls.shape == (2, 2, 2, 3, 12, 1)
    assert solution.states.shape == (2, 2, 2, 3, 13, 2, 1)
    assert solution.history.cost.shape == (2, 2, 2, 3, 2)
    assert_close(solution.times[1, 1, 1], np.linspace(0, durations, 13, axis=-1))
    for i, j, k in itertools.product(range(2), range(2), (0, 2)):
        alone = qp.solve(build(splittings[j], durations[k], weights[i]), starts=2, max_iterations=2)
        assert_same_result(solution[:, i, j, k], alone)


@pytest.mark.parametrize(
    ("duration", "guess", "starts", "shape"),
    [
        (3.0, None, None, ()),
        (3.0, None, 1, (1,)),
        (3.0, (), None, ()),
        (3.0, (1,), None, (1,)),
        (3.0, (), 3, (3,)),
        ([3.0], None, None, (1,)),
        ([3.0], (4, 1), None, (4, 1)),
        ([2.0, 3.0], (), None, (2,)),
        ([2.0, 3.0], (2,), None, (2,)),
        ([2.0, 3.0], (2,), 2, (2, 2)),
        ([2.0, 3.0], (2, 1), None, (2, 2)),
        ([2.0, 3.0], (3, 2), 3, (3, 2)),
        ([[2.0], [3.0]], (1,), None, (2, 1)),
    ],
)
def test_leading_axes_of_results(duration, guess, starts, shape):
    pulses = None if guess is None else np.broadcast_to(wave(), (*guess, 12, 1))
    solution = qp.solve(qubit(duration=duration), pulses, starts=starts, max_iterations=1)
    for name in ("cost", "infidelity", "iterations", "converged", "reached", "status"):
        assert getattr(solution, name).shape == shape
    assert solution.times.shape == (*(shape if np.ndim(duration) else ()), 13)
    assert solution.best().shape == np.shape(duration)


@pytest.mark.parametrize(
    ("method", "regulator"),
    [("damped", None), ("damped", "none"), ("damped", "global"), ("paper", None)],
)
def test_a_start_ends_the_same_alone_and_in_a_batch(method, regulator):
    problem = qubit(samples=60, costs=[qp.Effort(0.02), qp.Population([1], 0.05)])
    batch = qp.solve(problem, starts=5, method=method, regulator=regulator)
    assert batch.converged.all() and len(batch.iterations.unique()) > 1
    for start in 0, 4:
        alone = qp.solve(
            problem, starts=range(start, start + 1), method=method, regulator=regulator
        )
        assert_same_result(batch[start], alone[0])
        assert_close(batch[start].history.step_size, alone[0].history.step_size, 1e-8)


@pytest.mark.parametrize("method", ["damped", "paper"])
@pytest.mark.parametrize("source", ["system", "cost", "gradient", "overflow"])
def test_a_member_that_is_not_finite_leaves_the_others_untouched(source, method):
    system, costs = qp.System(Z, [X]), [qp.Effort(0.01)]
    guesses = np.stack([wave(), wave() - (1e200 if source == "overflow" else 20), -wave()])
    if source == "system":
        system = qp.System(Z, [X], coefficients=lambda u, t: 9 * (1 + u / 9).log(), inputs=1)
    elif source == "cost":
        costs.append(qp.RunningCost(lambda psi, u, t: -1e-3 * (9 + u[0]).log()))
    elif source == "gradient":  # finite, but where() multiplies the other branch's NaN by zero
        costs.append(qp.RunningCost(lambda psi, u, t: (9 + u).sqrt().where(u > -9, 0) / -1e3))
    problem = qp.Problem(system, FLIP, 3.0, samples=12, costs=costs)
    batch = qp.solve(problem, guesses, method=method)
    assert batch.status[1] == qp.Status.NOT_FINITE and not batch.converged[1]
    assert_same_result(batch[::2], qp.solve(problem, guesses[::2], method=method))
    assert batch.best().converged


def test_a_cost_that_falls_through_zero_takes_the_same_path_alone():
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    system = qp.Ensemble(qp.System(np.stack([z, 1.1 * z]), [x]))
    problem = qp.Problem(system, qp.Expectation([1, 0], z), 4.0, samples=9)
    alone, together = qp.solve(problem, starts=range(1, 2)), qp.solve(problem, starts=3)
    assert (alone.controls[0] - together.controls[1]).abs().max() < 1e-7
