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
