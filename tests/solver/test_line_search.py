"""Armijo backtracking on functions of one number, whose accepted steps are known."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_qpronto.engines.interface import OPEN_LOOP, Feedback
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.solver.barrier.primal_dual import NO_BARRIER
from torch_qpronto.solver.line_search import LineSearch, search


@dataclass(frozen=True)
class Curve:
    """An engine whose cost is `function` of its only input. It notes the size of each batch."""

    function: object
    batches: list

    def rollout(self, controls, errors=None):
        self.batches.append(len(controls))
        return Trajectory(controls, controls, self.function(controls.flatten()), None)


class FourAtOnce(Feedback):
    sizes_at_once = 4


def searched(function, start, steps, feedback=OPEN_LOOP, armijo=0.4, shrink=0.7):
    step = torch.tensor(steps, dtype=torch.float64).view(-1, 1, 1)
    engine, ones = Curve(function, []), np.ones(len(step))
    origin = NO_BARRIER.point(engine.rollout(torch.full_like(step, start)))
    derivative = torch.func.grad(function)(step.new_tensor(start))
    decrement = (derivative * step.flatten()).abs().numpy()
    settings = origin.cost, 1e-3 * ones, armijo, shrink
    line = LineSearch(engine, origin, feedback, NO_BARRIER, None, step, None, decrement, *settings)
    return search(line, ones), engine.batches[1:]


def parabola(x):
    return x.square() / 2


@pytest.mark.parametrize("feedback", [OPEN_LOOP, FourAtOnce(None)])
@pytest.mark.parametrize(("armijo", "shrink"), [(0.4, 0.7), (1e-3, 0.5)])
def test_a_parabola_accepts_the_first_size_below_the_textbook_bound(feedback, armijo, shrink):
    """For c times Newton's step, the Armijo test holds exactly when σ ≤ 2 (1 − α) / c."""
    lengths = [0.5, 1.0, 1.19, 1.21, 1.99, 3.0, 50.0]
    trial, _ = searched(parabola, 1.0, [-c for c in lengths], feedback, armijo, shrink)
    powers = [max(0, math.ceil(math.log(2 * (1 - armijo) / c, shrink))) for c in lengths]
    assert trial.size.tolist() == pytest.approx([shrink**power for power in powers])
    assert_close(trial.point.merit, (1 - trial.size * lengths) ** 2 / 2)
    assert_close(trial.point.trajectory.cost.numpy(), trial.point.merit)


def test_only_the_members_that_fail_are_tried_again():
    _, batches = searched(parabola, 1.0, [-1.0, -1.5, -2.0])
    assert batches == [3, 2, 1]


def test_a_failed_search_stays_at_the_origin():
    trial, _ = searched(parabola, 1.0, [1.0, -1.0])
    assert trial.size.tolist() == [0, 1]
    assert trial.point.trajectory.controls.flatten().tolist() == [1, 0]


@pytest.mark.parametrize("outside", [math.nan, math.inf, -math.inf])
def test_a_cost_that_is_not_finite_never_passes(outside):
    trial, _ = searched(lambda x: parabola(x).where(x > 0.6, outside), 1.0, [-1.0])
    assert trial.size.item() == pytest.approx(0.7**3)
