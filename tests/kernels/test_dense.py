"""The dense kernels against their references, in both precisions and on absurd numbers."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from kernels.random_cases import Case

import torch_qpronto as qp
from torch_qpronto.engines.sampled import numba_stepper
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.sampled.stepper import Weights
from torch_qpronto.linalg.lq.compiled import NumbaAlgebra
from torch_qpronto.model.expansion import NOTHING

KINDS = ("closed", "ensemble", "nonlinear", "decay", "leaky")
# Levels, kets, inputs and samples, around the 16 lanes and the strips of 8.
SIZES = [(2, 1, 1, 1), (3, 2, 2, 15), (2, 2, 3, 17), (5, 3, 1, 33)]


@pytest.fixture(autouse=True)
def no_grad(monkeypatch):
    monkeypatch.setattr(numba_stepper, "LEAST_SINGLE", 0)
    with torch.no_grad():
        yield


def engines(case):
    instance = case.problem().bind(case.samples, False)
    return [SampledEngine.of(instance, compiled=flag) for flag in (True, False)]


def results(engine, controls, errors=None):
    """The states, the gradient, and the steps of both models."""
    trajectory = engine.rollout(controls, errors)
    model = engine.linearise(trajectory, NOTHING, errors)
    damping = controls.new_full((len(controls),), 30.0)
    feedback = model.optimal_feedback(damping)
    factors = feedback.quasi_newton, model.newton(feedback).factorise(damping)
    return trajectory.states, model.gradient, *(each.solve(model.gradient) for each in factors)


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_each_member_has_the_precision_that_it_asked_for(kind, sizes):
    case = Case(kind, *sizes).draw(1)
    controls = torch.tensor(np.stack([case.guess, -case.guess, 2 * case.guess]))
    compiled, plain = engines(case)
    found, expected = results(compiled, controls, np.array([0, 2e-7, 0])), results(plain, controls)
    for ours, theirs in zip(found, expected, strict=True):
        errors = (ours - theirs).abs().flatten(1).amax(1) / theirs.abs().max()
        assert (errors < torch.tensor([1e-10, 1e-3, 1e-10])).all()


@pytest.mark.parametrize("absurd", [np.nan, np.inf, -1e300, 1e12, 1e-310])
@pytest.mark.parametrize("kind", KINDS)
def test_an_absurd_member_leaves_the_others_alone(kind, absurd):
    case = Case(kind, 3, 2, 2, 20).draw(2)
    controls = torch.tensor(case.guess).repeat(3, 1, 1)
    controls[1, 7] = absurd
    engine, _ = engines(case)
    for together, alone in zip(
        results(engine, controls), results(engine, controls[:1]), strict=True
    ):
        torch.testing.assert_close(together[::2], alone.expand_as(together[::2]))


def test_arrays_that_do_not_fit_never_reach_a_kernel():
    case = Case("closed", 3, 2, 2, 20).draw(0)
    engine, _ = engines(case)
    path = engine.rollout(torch.tensor(case.guess)[None])
    stepper, weights, algebra = engine.stepper, path.weights, NumbaAlgebra(torch.ones(2, 5, 1, 4))
    for call in (
        lambda: stepper.propagate(weights[..., :1], engine.start),
        lambda: stepper.propagate(weights, engine.start[..., :2]),
        lambda: stepper.linearise(Weights(weights[:, :9]), path.frame),
        lambda: path.frame.inward(torch.ones(1, 22, 1, 12)),
        lambda: path.frame.blocks(torch.ones(1, 3, 1, 12, 12), 21),
        lambda: algebra.response(torch.ones(2, 4, 1)),
        lambda: algebra.gradient(torch.ones(2, 6, 3)),
    ):
        with pytest.raises((ValueError, RuntimeError)):
            call()


def test_a_solve_with_every_kind_of_block():
    limits = [qp.SlewLimit(5.0), qp.PopulationLimit([2], 0.999)]
    for kind, basis in ("closed", None), ("decay", None), ("leaky", qp.Splines(6)):
        case = Case(kind, 3, 1, 2, 19).draw(3)
        problem = case.problem(costs=[qp.Effort(0.1)], constraints=limits, basis=basis)
        history = qp.solve(problem, max_iterations=30).history
        assert history.newton.any() and history.cost[-1] < history.cost[0]


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" in os.environ, reason="this is the checked run")
def test_no_index_is_out_of_bounds():
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", __file__]
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    run = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
