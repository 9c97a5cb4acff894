"""Users' costs with kinks, and in single precision."""

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z, lowering

import torch_qpronto as qp


def flip(cost, operators=(X / 2, Y / 2), lower=-1):
    system, limits = qp.System(0 * Z, operators), [qp.Bounds(lower, 1)]
    return qp.Problem(
        system, FLIP, 10, samples=40, costs=[qp.RunningCost(cost)], constraints=limits
    )


@pytest.mark.parametrize(
    "cost",
    [
        lambda psi, u, t: 0.01 * u.abs().sum(),
        lambda psi, u, t: 0.01 * (u.relu() + (-u).relu() / 2).sum(),
    ],
)
def test_a_pulse_that_stops_on_a_kink_says_so(cost):
    solution = qp.solve(flip(cost))
    assert solution.status == qp.Status.KINK and not solution.converged
    assert "kink" in qp.Status(solution.status).advice


def detuned(*detunings, **rest):
    return qp.System(np.multiply.outer(np.squeeze(detunings), Z), [X / 2, Y / 2], **rest)


def upper(psi):
    return psi[1].abs().square().sum()


def with_cost(cost, *more):
    return {"costs": [qp.RunningCost(cost), *more]}


def wedge(t, p):
    return [0.2 - (p["a"] - 0.1).abs() + 0 * t, 0 * t]


EFFORT = qp.Effort(0.01)
OFF_TARGET = qp.TerminalCost([1, 0], lambda psi: (upper(psi) - 0.7).abs())
KINKED = {
    "weak": with_cost(lambda psi, u, t: 1e-5 * u.abs().sum()) | {"constraints": [qp.Bounds(-1, 1)]},
    "norm": with_cost(lambda psi, u, t: 0.01 * (1 + t / 10) * u.norm()),
    "max": with_cost(lambda psi, u, t: 0.01 * u.square().max()),
    "state": with_cost(lambda psi, u, t: (upper(psi) - 0.3).relu() * (t < 7), EFFORT),
    "terminal": {"target": OFF_TARGET},
    "worst case": {"target": OFF_TARGET, "system": qp.Ensemble(detuned(0.2, 0.3), combine="worst")},
    "coefficients": {"system": detuned(0.3, coefficients=lambda u, t: u.clamp(max=0.2), inputs=2)},
    "shape": {"basis": qp.Shape(wedge, {"a": qp.Free(0.09)}), "system": detuned(0.0)},
}


@pytest.mark.parametrize("kind", KINKED)
def test_a_kink_in_any_function_is_named(kind):
    usual = {"system": detuned(0.3), "target": FLIP, "duration": 10, "costs": [EFFORT]}
    solution = qp.solve(qp.Problem(**usual | KINKED[kind], samples=20), max_iterations=60)
    assert solution.status == qp.Status.KINK


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_kink_is_named_at_a_loose_tolerance(dtype):
    problem = flip(lambda psi, u, t: 0.01 * u.abs().sum()).replace(samples=20)
    assert (qp.solve(problem, starts=3, tol=1e-5, dtype=dtype).status == qp.Status.KINK).all()


@pytest.mark.parametrize("limit", [qp.ZeroEnds(), qp.Bounds(0, lambda t: 1e3 * (t < 5))])
def test_a_kink_that_a_limit_keeps_the_pulse_from_crossing_is_none(limit):
    costs = with_cost(lambda psi, u, t: 1e-3 * u.abs().sum(), EFFORT)
    system = qp.System(0 * Z, [X / 2])
    problem = qp.Problem(system, FLIP, 10, samples=20, constraints=[limit], **costs)
    assert qp.solve(problem, np.full((20, 1), 0.2)).converged


def test_the_remedy_for_a_kink_finds_the_minimum():
    split = flip(lambda psi, u, t: 0.01 * u.sum(), [X / 2, -X / 2], lower=0)
    solution, angle = qp.solve(split), np.pi - np.arcsin(0.04)
    assert solution.converged
    assert float(solution.cost) == pytest.approx(
        0.01 * angle + np.cos(angle / 2) ** 2 / 2, abs=1e-7
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_kink_that_is_not_met_or_is_squared_away_is_none(dtype):
    def cost(psi, u, t):
        return (
            0.01 * (u + 3).abs().sum()
            + 0.1 * u.relu().square().sum()
            + 0.01 * u.abs().square().sum()
        )

    assert qp.solve(flip(cost), dtype=dtype).converged


def test_single_precision_weighs_a_level_that_is_all_but_empty():
    a, n = lowering(16), np.arange(16)
    system = qp.System(np.diag(-0.5 * n * (n - 1)), [a + a.T, 1j * (a - a.T)])
    cost = qp.RunningCost(lambda psi, u, t: 0.1 * psi[-1, 0].abs() ** 4 + 1e-3 * u @ u)
    problem = qp.Problem(system, qp.StateTransfer(*np.eye(16)[:2]), 5, samples=20, costs=[cost])
    single, double = (qp.solve(problem, dtype=each) for each in (torch.float32, torch.float64))
    assert single.converged and float(single.cost) == pytest.approx(float(double.cost), abs=1e-5)
