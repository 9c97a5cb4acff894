"""Cheap first-order steps change the way to a minimum, and nothing that is promised of it."""

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z

import torch_qpronto as qp
from torch_qpronto.engines.interface import Prices
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.solver import iteration, opening

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")


@pytest.fixture
def cheap_steps(monkeypatch):
    """Small problems take them too, and each one's members are counted."""
    counts = []

    def counted(engine, origin, memory, ledger, goal):
        counts.append(len(ledger))
        return opening.cheap_step(engine, origin, memory, ledger, goal)

    monkeypatch.setattr(opening, "LEAST_WORK", 0)
    monkeypatch.setattr(SampledEngine, "prices", Prices())
    monkeypatch.setattr(iteration, "cheap_step", counted)
    return counts


def band(*constraints, **parts):
    system = qp.Ensemble(qp.System(np.linspace(-1, 1, 5)[:, None, None] * Z, [X, Y]))
    flip = qp.StateTransfer([1, 0], [0, 1])
    return qp.Problem(system, flip, 2.5, samples=10, constraints=constraints, **parts)


def test_a_resonator_is_emptied_in_a_few_iterations(cheap_steps):
    """The quasi-Newton model of ⟨n⟩ has the curvature of the highest level, and so creeps."""
    a = np.diag(np.arange(1, 8) ** 0.5, 1)
    system = qp.System(0.3 * a.T @ a, [a + a.T, 1j * (a - a.T)], jumps=[0.3 * a])
    coherent = np.cumprod(np.r_[np.exp(-0.125), 0.5 / np.arange(1, 8) ** 0.5])
    target = qp.Expectation(coherent, a.T @ a)
    problem = qp.Problem(system, target, 1.0, samples=5, costs=[qp.Effort(1e-4)])
    found = qp.solve(problem, np.zeros((5, 2)))
    assert cheap_steps and found.converged and found.history.newton[-1]
    assert found.history.cost[5] < 1e-3


@pytest.mark.parametrize(
    "problem",
    [
        band(qp.Bounds(-0.7, 0.7), qp.ZeroEnds()),
        band(qp.AmplitudeLimit(0.8), qp.Bounds(-0.2, None)),
        band(qp.EnergyLimit(1.5, np.diag([1, 2]))),
        band(basis=qp.PhaseOnly(1.0)),
    ],
)
def test_they_keep_the_limits_and_newton_still_ends_at_a_minimum(problem, cheap_steps, monkeypatch):
    early, found = (qp.solve(problem, starts=3, max_iterations=most) for most in (6, 200))
    assert cheap_steps and early.feasible.all() and found.converged.all()
    monkeypatch.setattr(opening, "LEAST_WORK", np.inf)
    assert torch.allclose(qp.solve(problem, found).cost, found.cost, rtol=0, atol=1e-6)


def test_a_member_ends_the_same_alone_in_a_batch_and_after_a_resume(cheap_steps, tmp_path):
    problem = band(qp.Bounds(-0.7, 0.7))
    together = qp.solve(problem, starts=4)
    assert len(set(cheap_steps)) > 1
    alone = qp.solve(problem, starts=range(3, 4))
    for most in 3, 4, 5, 6, 200:
        resumed = qp.solve(problem, starts=4, max_iterations=most, checkpoint=tmp_path / "run")
    assert resumed.iterations.equal(together.iterations)
    assert torch.allclose(resumed.controls, together.controls, atol=1e-8)
    assert torch.allclose(alone.controls[0], together.controls[3], atol=1e-8)


def test_the_papers_method_and_other_limits_take_none(cheap_steps):
    qp.solve(band(costs=[qp.Effort(0.1)]), method="paper", max_iterations=10)
    qp.solve(band(qp.SlewLimit(1.0)), max_iterations=10)
    assert not cheap_steps
