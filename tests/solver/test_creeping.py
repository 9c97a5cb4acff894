"""Flat valleys are left in good time, and a status claims no more than is true."""

import numpy as np
import pytest
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.problems import KINDS, RandomProblem
from benchmarks.sections.campaign import Verdict, judged
from device_replay import X, Y, Z

import torch_qpronto as qp
from torch_qpronto.solver import options


def robust_x_gate():
    drifts = np.array([0, 0.01, -0.01])[:, None, None] * Z / 2
    ensemble, limits = qp.Ensemble(qp.System(drifts, [X / 2, Y / 2])), [qp.AmplitudeLimit(1)]
    return qp.Problem(ensemble, qp.Gate(X), 20, samples=50, constraints=limits)


def weak_decay():
    jumps, kets = np.array([[[0, 0.02], [0, 0]]]), np.array([[[1], [0]], [[0.5**0.5]] * 2])
    physics = Z[None], np.stack([X, Y, Z]), jumps, *kets, "free", 10.0, 28
    return RandomProblem("decay", 0, *physics, effort=0, avoidance=0, limit=0)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_robust_gate_reaches_its_goal(backend):
    solution = qp.solve(robust_x_gate(), starts=4, infidelity=1e-10, backend=backend)
    assert solution.reached.all() and solution.iterations.max() < 50


def test_a_regulator_that_was_asked_for_stays():
    plain = qp.solve(robust_x_gate(), infidelity=1e-10, regulator="none", max_iterations=49)
    assert not plain.reached


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_left_to_gain_with_weak_decay(seed):
    case = weak_decay()
    solution = qp.solve(case.problem(), seed=seed)
    assert solution.converged
    assert float(solution.cost) - Judge(case).polished(solution.controls.numpy(), 60) < 1e-7


@pytest.mark.parametrize("seed", [120, 318, 528])
def test_both_backends_leave_a_valley_alike(seed, monkeypatch, exact_derivatives):
    monkeypatch.setattr(options, "PATIENCE", 2)
    problem = RandomProblem.drawn(seed).problem()
    plain, other = (qp.solve(problem, max_iterations=9, backend=b) for b in ("torch", "auto"))
    assert plain.history.cost.numpy() == pytest.approx(other.history.cost.numpy(), rel=1e-5)


@pytest.mark.parametrize("seed", [seed for seed in range(14) if "decay" not in KINDS[seed]])
def test_a_problem_of_each_kind_passes_the_campaign(seed):
    verdict = judged(seed, full=False)
    assert verdict == Verdict(seed, verdict.iterations)
