"""The barrier against its definition, and against the central path of a problem in one number."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from device_replay import FLIP, X
from scipy.optimize import minimize_scalar
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.solver.barrier.primal_dual import (
    BOUNDARY_FRACTION,
    NO_BARRIER,
    barrier_at,
    first_barrier,
)
from torch_qpronto.solver.state import Barrier


def reals(*values):
    return torch.tensor(values, dtype=torch.float64)


def bound(constraint, inputs=1):
    system = qp.System(0 * X, [X / 2] * inputs)
    return qp.Problem(system, FLIP, 1.0, samples=1, constraints=[constraint]).bind(1, False)


def point(*inputs):
    """With no cost of its own. Limits on the inputs do not read the states."""
    return Trajectory(reals(*inputs).view(1, 1, -1), reals(0)[None], reals(0), None)


def central(limits, trajectory, weight, penalty=1.0):
    """With λ s = μ."""
    barrier = barrier_at(limits, Barrier(reals(1)[None], reals(weight)[None], reals(penalty)[None]))
    slacks = barrier.slacks(limits.values(trajectory.controls, trajectory.states))
    return replace(barrier, multipliers=weight / slacks)


@pytest.mark.parametrize(
    ("constraint", "inputs"), [(qp.Bounds(-1, 1), [0.9]), (qp.AmplitudeLimit(1.0), [0.5, -0.7])]
)
def test_at_central_multipliers_the_expansion_is_that_of_the_merit(constraint, inputs):
    limits, at = bound(constraint, len(inputs)).limits, point(*inputs)
    barrier = central(limits, at, 0.01)

    def merit(u):
        return barrier.terms(at, limits.values(u.view(1, 1, -1), None))[0]

    def logarithmic(u):
        return -0.01 * (-limits.values(u.view(1, 1, -1), None)).log().sum()

    expansion = barrier.expand(barrier.point(at))
    assert_close(expansion.control_gradient.flatten(), jacobian(merit, reals(*inputs)))
    assert_close(expansion.control[0, 0], hessian(logarithmic, reals(*inputs)))


def test_the_merit_is_not_a_number_outside_and_flat_far_inside():
    limits = bound(qp.Bounds(upper=1.0)).limits
    barrier = central(limits, point(0.0), 0.01)
    merit = {u: barrier.point(point(u)).merit for u in (1.001, 0.999, 0.9, -10.0, -1e6)}
    assert np.isnan(merit[1.001])
    assert merit[0.999] > merit[0.9] > 0
    assert merit[-10.0] == merit[-1e6] == 0


@pytest.mark.parametrize("weight", [1e-2, 1e-6])
def test_newton_steps_find_the_central_path(weight):
    """Minimise −u for u ≤ 1. With s = k (1 − u), stationarity is 1 = k μ (1 / s − 1)."""
    limits, here = bound(qp.Bounds(upper=1.0)).limits, point(0.5)
    scale = -float(limits.values(point(0.0).controls, None).amax(1))
    barrier = central(limits, here, weight)
    for _ in range(20):
        model = barrier.expand(old := barrier.point(here))
        step = (1 - model.control_gradient) / model.control[..., 0]
        size = barrier.share_within(old, step)
        there = replace(here, controls=here.controls + size * step)
        multipliers = barrier.stepped(old, barrier.point(there), size.numpy())
        barrier, here = replace(barrier, multipliers=multipliers), there
    slack = scale * weight / (1 + scale * weight)
    assert scale * (1 - float(here.controls)) == pytest.approx(slack, rel=1e-6)
    assert float(barrier.multipliers.max()) * slack == pytest.approx(weight, rel=1e-6)
    assert float(barrier.gap) == weight


def step_to_boundary(limits, here, step):
    barrier = central(limits, here, 0.01)
    return barrier.share_within(barrier.point(here), step.controls)


def test_a_step_uses_a_fixed_share_of_the_slack():
    box, disc = bound(qp.Bounds(-1, 1)).limits, bound(qp.AmplitudeLimit(1.0), 2).limits
    for step, expected in (2.0, 0.5 / 2), (-3.0, 1.5 / 3), (0.1, 1 / BOUNDARY_FRACTION):
        size = step_to_boundary(box, point(0.5), point(step))
        assert float(size) == pytest.approx(BOUNDARY_FRACTION * expected)
    # Along the tangent of a circle, ‖u‖² = 0.36 + 4σ².
    size = step_to_boundary(disc, point(0.6, 0.0), point(0.0, 2.0))
    assert 4 * float(size) ** 2 == pytest.approx(BOUNDARY_FRACTION * 0.64)


@pytest.mark.parametrize("angle", [0.5, 1.2, 2.5])
def test_a_limit_on_the_states_is_relaxed_by_the_best_excess(angle):
    instance = bound(qp.PopulationLimit([1], 0.3))
    limits, at = instance.limits, SampledEngine.of(instance).rollout(point(angle).controls)
    weight, penalty = 0.02, 3.0

    def least(c):
        def relaxed(t):
            return penalty * t - weight * float(reals(t - c, t).log().sum())

        bounds = max(c, 0), max(c, 0) + 1
        return minimize_scalar(relaxed, bounds=bounds, options={"xatol": 1e-12}).fun

    expected = sum(map(least, limits.values(at.controls, at.states)[0].tolist()))
    barrier = central(limits, at, weight, penalty)
    assert barrier.point(at).merit[0] - float(at.cost) == pytest.approx(expected, abs=1e-9)
    assert bool(barrier.is_feasible(barrier.point(at))) == (
        torch.tensor(angle / 2).sin() ** 2 <= 0.3
    )


def test_without_limits_the_barrier_changes_nothing():
    at = replace(point(3.0), cost=reals(0.25))
    assert first_barrier(None, at) is barrier_at(None, None) is NO_BARRIER
    assert NO_BARRIER.point(at).merit == 0.25 and NO_BARRIER.is_feasible(NO_BARRIER.point(at))
    assert NO_BARRIER.share_within(NO_BARRIER.point(at), 1e9 * at.controls) is None
