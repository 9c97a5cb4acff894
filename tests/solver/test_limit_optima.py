"""Constrained optima agree with SciPy's SLSQP and with closed forms."""

import math

import numpy as np
import pytest
import torch
from device_replay import (
    FLIP,
    X,
    Y,
    Z,
    ket_infidelity,
    propagators,
    random_hermitian,
    schroedinger,
)
from scipy.optimize import minimize

import torch_qpronto as qp

SAMPLES, DURATION, EFFORT = 6, 3.0, 0.02
STEP = DURATION / SAMPLES
LEVELS = np.eye(3)


def rises(u):
    return np.diff(u, axis=0) / STEP


# Each limit, and what it says must not be negative, given the pulse and the kets on the nodes.
LIMITS = {
    "bounds": (qp.Bounds([-0.2, 0], 0.3), lambda u, psi: [u - [-0.2, 0], 0.3 - u]),
    "amplitude": (qp.AmplitudeLimit(0.3), lambda u, psi: [0.09 - (u**2).sum(1)]),
    "slew": (qp.SlewLimit(0.15), lambda u, psi: [0.15 - rises(u), 0.15 + rises(u)]),
    "cap": (qp.PopulationLimit([2], 0.03), lambda u, psi: [0.03 - abs(psi[1:, 2]) ** 2]),
}


@pytest.mark.filterwarnings("ignore::torch_qpronto.checks.FarFromTargetWarning")
@pytest.mark.parametrize(
    ("seed", "names", "zero_ends", "smoothness"),
    [
        (0, "bounds", False, 0),
        (1, "amplitude", False, 0.01),
        (2, "slew", True, 0),
        (3, "cap", False, 0),
        (4, "bounds amplitude slew", False, 0),
        (5, "amplitude slew cap", True, 0.01),
    ],
)
def test_small_optima_match_slsqp(seed, names, zero_ends, smoothness, fixed_grids):
    rng = np.random.default_rng(seed)
    drift, *operators = (random_hermitian(rng, 3) for _ in range(3))
    drift = np.diag(np.diag(drift))
    limits, rules = zip(*(LIMITS[name] for name in names.split()), strict=True)
    problem = qp.Problem(
        qp.System(drift, operators),
        qp.StateTransfer(LEVELS[0], LEVELS[1]),
        DURATION,
        samples=SAMPLES,
        costs=[qp.Effort(EFFORT), qp.Smoothness(smoothness)],
        constraints=[*limits, *[qp.ZeroEnds()] * zero_ends],
    )
    solution = qp.solve(problem, seed=seed)

    def played(free):
        u = np.pad(free.reshape(-1, 2), ((int(zero_ends),) * 2, (0, 0)))
        return u, propagators(schroedinger(drift, operators), u, DURATION)[:, :, 0]

    def cost(free):
        u, psi = played(free)
        running = EFFORT * (u**2).sum() + smoothness * (rises(u) ** 2).sum()
        return (1 - abs(psi[-1, 1]) ** 2 + STEP * running) / 2

    def slacks(free):
        return np.concatenate([part.ravel() for rule in rules for part in rule(*played(free))])

    found = solution.controls.numpy()[slice(1, -1) if zero_ends else slice(None)].ravel()
    reference = minimize(
        cost,
        found + 0.02 * rng.normal(size=found.shape),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slacks},
        options={"ftol": 1e-13, "maxiter": 300},
    )
    assert solution.converged
    assert -1e-9 <= slacks(found).min() < 1e-6, "a limit must be active for this to show anything"
    assert float(solution.cost) == pytest.approx(cost(found), abs=1e-12)
    assert float(solution.cost) == pytest.approx(reference.fun, abs=1e-7)


def test_smoothness_is_the_weighted_sum_of_squared_differences():
    u = np.random.default_rng(0).normal(size=(SAMPLES, 2))
    plain = qp.Problem(qp.System(Z, [X, Y]), FLIP, DURATION, samples=SAMPLES)
    smooth = plain.replace(costs=[qp.Smoothness(lambda t: [t, 2.0])])
    weights = np.array([[STEP * j, 2.0] for j in range(1, SAMPLES)])
    added = qp.evaluate(smooth, u).cost - qp.evaluate(plain, u).cost
    assert float(added) == pytest.approx((weights * rises(u) ** 2).sum() * STEP / 2)


def test_smoothness_ties_the_blocks_of_a_long_pulse_into_one_parabola():
    # The infidelity depends on the area alone, and the smoothest pulse of an area is a parabola.
    costs, limits = [qp.Smoothness(1e-2)], [qp.ZeroEnds()]
    system = qp.System(0 * Z, [X / 2])
    problem = qp.Problem(system, FLIP, 5.0, samples=301, costs=costs, constraints=limits)
    u = qp.solve(problem, lambda t: 0.5).controls[:, 0].numpy()
    assert np.allclose(u / u[150], 1 - np.linspace(-1, 1, 301) ** 2, atol=1e-6)


def test_a_one_sided_limit_does_not_push_an_idle_input_away():
    system, bounds = qp.System(0 * Z, [X / 2, 0 * Z]), qp.Bounds([-1, 0], [1, math.inf])
    solution = qp.solve(qp.Problem(system, FLIP, 2.0, samples=10, constraints=[bounds]))
    assert solution.converged and solution.controls.max() < 100
    assert float(solution.infidelity) == pytest.approx(math.cos(1) ** 2, abs=1e-8)


@pytest.mark.filterwarnings("ignore::torch_qpronto.checks.FarFromTargetWarning")
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e6])
def test_an_expectation_that_starts_at_zero_meets_its_limit(scale):
    target, limits = qp.Expectation([1, 0], scale * X), [qp.AmplitudeLimit(0.8)]
    system = qp.System(0 * Z, [X / 2, Y / 2])
    problem = qp.Problem(system, target, 1.0, samples=10, constraints=limits)
    solution = qp.solve(problem, np.zeros((10, 2)), tol=1e-8 * scale)
    assert solution.converged
    assert float(solution.cost) / scale == pytest.approx(-math.sin(0.8), abs=1e-7)


def test_the_capped_x_gate_is_reached_from_most_starts():
    example = qp.examples.limited_x_gate_capped()
    solution = example.solve(starts=10, infidelity=1e-8)
    assert solution.reached.sum() >= 8
    system, kets = example.problem.system, np.eye(4)
    generator = schroedinger(system.drift.numpy(), [each.numpy() for each in system.operators])
    for u in solution.controls[solution.reached]:
        unitaries = propagators(generator, u, 20.0)
        assert ket_infidelity(unitaries[-1], kets[:, :2], kets[:, [1, 0]]) <= 1e-8
        assert (abs(unitaries[:, 2, :2]) ** 2).max() <= 0.01 + 1e-8


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
def test_a_cap_on_the_target_itself_is_met_exactly_by_each_member(dtype, error):
    caps = np.array([0.2, 0.7, math.inf])
    limit = qp.PopulationLimit([1], caps[:, None])
    problem = qp.Problem(qp.System(Z, [X, Y]), FLIP, 2.0, samples=8, constraints=[limit])
    solution = qp.solve(problem, infidelity=error, dtype=dtype)
    assert solution.feasible.all() and solution.reached.tolist() == [False, False, True]
    assert solution.converged[:2].all()
    assert np.allclose(solution.infidelity, 1 - caps.clip(max=1), rtol=0, atol=3 * error)


def test_a_cap_may_change_in_time_and_name_kets():
    plus = np.array([[1], [1]]) / math.sqrt(2)
    limit = qp.PopulationLimit(plus, lambda t: 0.1 if 0.9 < t < 1.6 else 1.0)
    problem = qp.Problem(qp.System(Z, [X, Y]), FLIP, 2.0, samples=8, constraints=[limit])
    solution = qp.solve(problem, infidelity=1e-9)
    psi = propagators(schroedinger(Z, [X, Y]), solution.controls, 2.0)[:, :, 0]
    assert solution.reached and (abs(psi[4:7] @ plus) ** 2).max() <= 0.1 + 1e-8


def test_a_cap_that_no_pulse_can_keep_is_a_status():
    limits = [qp.Bounds(-0.1, 0.1), qp.PopulationLimit([1], [[0.3], [1.0]])]
    solution = qp.solve(qp.Problem(qp.System(X, [Y]), FLIP, 2.0, samples=10, constraints=limits))
    assert solution.status.tolist() == [qp.Status.INFEASIBLE, qp.Status.CONVERGED]
    assert solution.feasible.tolist() == [False, True]
    assert solution.controls.abs().max() <= 0.1


@pytest.mark.parametrize("seed", range(6))
def test_random_capped_problems_converge_within_their_caps(seed):
    rng = np.random.default_rng(seed)
    drift, *operators = (random_hermitian(rng, 3) for _ in range(3))
    drift, cap = np.diag(np.diag(drift)), rng.uniform(0.03, 0.2)
    problem = qp.Problem(
        qp.System(drift, operators),
        qp.StateTransfer(LEVELS[0], LEVELS[1]),
        5.0,
        samples=16,
        costs=[qp.Effort(1e-3)] * (seed % 2),
        constraints=[qp.PopulationLimit([2], cap), qp.Bounds(-2, 2)],
    )
    solution = qp.solve(problem, starts=2, seed=seed)
    assert solution.converged.all()
    for u in solution.controls:
        psi = propagators(schroedinger(drift, operators), u, 5.0)[:, :, 0]
        assert (abs(psi[:, 2]) ** 2).max() <= cap + 1e-8


@pytest.mark.filterwarnings("ignore::torch_qpronto.checks.FarFromTargetWarning")
@pytest.mark.filterwarnings("ignore:.*no gradient through the pulse")
def test_small_population_limits_get_their_gradient():
    # The cap is on the target itself, so the least cost is (1 − cap) / 2 and a trace of effort.
    caps = torch.tensor([[5e-4], [1e-3], [2e-3]], dtype=torch.float64, requires_grad=True)
    problem = qp.Problem(
        qp.System(0.3 * Z, [X / 2]),
        FLIP,
        5.0,
        samples=4,
        costs=[qp.Effort(1e-3)],
        constraints=[qp.Bounds(-1, 1), qp.PopulationLimit([1], caps)],
    )
    qp.solve(problem, np.full((4, 1), 0.01)).cost.sum().backward()
    assert np.allclose(caps.grad, -0.5, atol=2e-3)


@pytest.mark.filterwarnings("ignore::torch_qpronto.checks.FarFromTargetWarning")
def test_a_pulse_slides_along_a_curved_limit_without_creeping():
    limits = [qp.Bounds(-1, 1), qp.PopulationLimit([1], 0.3)]
    system, costs = qp.System(0.3 * Z, [X / 2]), [qp.Effort(1e-3)]
    problem = qp.Problem(system, FLIP, 5.0, samples=4, costs=costs, constraints=limits)
    solution = qp.solve(problem, starts=8)
    assert solution.converged.all() and solution.iterations.double().mean() < 80
