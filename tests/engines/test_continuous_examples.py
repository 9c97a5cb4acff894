"""The paper's examples in continuous time, against their known limits."""

from functools import cache

import numpy as np
import pytest
import torch
from continuous_cases import QUBIT_OPTIMUM, Y, Z, linear, replay

import torch_qpronto as qp
from torch_qpronto.examples.operators import lambda_hamiltonians

LIMITS = {"qubit": QUBIT_OPTIMUM, "lambda": 1.023166e-2, "lambda-avoid": 4.280623e-2}


@cache
def solved(name):
    return qp.examples.get(name).solve(tol=1e-11)


@pytest.mark.parametrize("name", LIMITS)
def test_the_papers_method_finds_the_continuous_limit(name):
    solution = solved(name)
    assert solution.smooth and solution.converged
    assert float(solution.cost) == pytest.approx(LIMITS[name], rel=1e-6)


@pytest.mark.parametrize("name", LIMITS)
def test_convergence_is_quadratic(name):
    history = solved(name).history
    last = int((history.dg < 1e-11).nonzero()[0])
    slopes = history.dg[last - 2 : last + 1]
    falls = slopes[:-1] / slopes[1:]
    assert history.newton[last - 2 :].all() and (history.step_size[last - 2 : last] == 1).all()
    assert falls[1] > falls[0] ** 1.5 and falls[1] > 500


@pytest.mark.parametrize("name", LIMITS)
def test_scipy_replays_the_reported_infidelity(name):
    solution = solved(name)
    if name == "qubit":
        fidelity = abs(replay(linear(Z, [Y]), solution, [1, 0])[1]) ** 2
    else:
        fidelity = replay(linear(*lambda_hamiltonians()), solution, [1, 0, 0])[1].real ** 2
    assert 1 - fidelity == pytest.approx(float(solution.infidelity), abs=1e-8)


@pytest.mark.parametrize(("name", "peak"), [("lambda", 0.925), ("lambda-avoid", 0.183)])
def test_the_peak_of_the_upper_level(name, peak):
    assert float(solved(name).populations[:, 2].max()) == pytest.approx(peak, rel=0.01)


def test_the_sampled_optimum_approaches_at_second_order():
    smooth, counts = solved("qubit"), [50, 100, 200, 400]
    gaps = [
        float(qp.solve(qp.examples.qubit(count).problem, smooth, tol=1e-14).cost - smooth.cost)
        for count in counts
    ]
    assert np.polyfit(np.log(counts), np.log(gaps), 1)[0] == pytest.approx(-2, abs=0.02)


def test_the_x_gate_avoids_the_upper_level():
    solution = qp.examples.x_gate_avoid().solve()
    assert solution.converged and solution.iterations <= 7
    assert float(solution.cost) == pytest.approx(4.86e-2, rel=2e-3)
    assert solution.populations[:, 2].amax(0).tolist() == pytest.approx([0.038, 0.057], rel=0.1)


def test_the_default_method_ends_with_continuous_iterations(monkeypatch):
    import torchdiffeq

    odeint, calls, seen = torchdiffeq.odeint, [], []
    monkeypatch.setattr(torchdiffeq, "odeint", lambda *a, **k: calls.append(1) or odeint(*a, **k))
    example = qp.examples.qubit()
    solution = example.solve(method="damped", callbacks=[lambda record: seen.append(len(calls))])
    assert seen[2] == 0 < seen[-1] and solution.converged
    assert float(solution.cost) == pytest.approx(QUBIT_OPTIMUM, rel=1e-6)

    calls.clear()
    example.solve(max_iterations=1)
    assert len(calls) >= 4  # the regulator twice, the optimiser's Riccati equation, the projection


@pytest.mark.parametrize(("method", "iterations"), [("paper", 2), ("paper", 50), ("damped", 50)])
def test_a_start_is_the_same_alone_and_in_a_batch(method, iterations):
    options = {"method": method, "max_iterations": iterations}
    batch = qp.examples.qubit().solve(starts=range(2, 4), **options)
    alone = qp.examples.qubit().solve(starts=range(3, 4), **options)
    times = torch.linspace(0, 10, 41, dtype=torch.float64)
    assert batch.iterations[1] == alone.iterations[0]
    assert (batch[1].pulse(times) - alone[0].pulse(times)).abs().max() < 1e-5
    assert float(batch.cost[1]) == pytest.approx(float(alone.cost[0]), rel=1e-5)
