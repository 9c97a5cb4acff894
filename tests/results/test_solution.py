"""Indexing a solution, choosing from it, and what it tells of its history."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from closed_cases import assert_close, qubit, unoptimised, wave
from device_replay import Z

import torch_qpronto as qp


@pytest.fixture(scope="module")
def sweep():
    """Four starts of three problems."""
    return qp.solve(qubit(duration=[2.0, 3.0, 4.0]), starts=4)


@pytest.mark.parametrize(
    "index",
    [
        1,
        -1,
        np.int64(2),
        torch.tensor(2),
        slice(1, 3),
        slice(0),
        [3, 0],
        (2, 1),
        (slice(None), 1),
        (..., 0),
        (None, 0),
        ([0, 1, 3], [0, 1, 2]),
        np.array([True, False, True, False]),
        torch.arange(12).view(4, 3) % 5 == 0,
    ],
    ids=str,
)
def test_indexing_is_that_of_the_leading_axes(sweep, index):
    members, part = torch.arange(12).view(4, 3)[index], sweep[index]
    for name in ("controls", "states", "times", "duration", "cost", "infidelity", "status"):
        assert_close(getattr(part, name), getattr(sweep, name).flatten(0, 1)[members], 0)
    steps = part.history.dg.shape[-1]
    assert steps == max(part.iterations.flatten().tolist(), default=0)
    assert_close(part.history.dg, sweep.history.dg.flatten(0, 1)[members][..., :steps], 0)
    assert "Solution(" in repr(part)


def test_length_and_iteration(sweep):
    assert len(sweep) == 4
    assert_close(torch.stack([start.cost for start in sweep]), sweep.cost)
    with pytest.raises(IndexError):
        sweep[0, 0, 0]
    for misuse in len, iter:
        with pytest.raises(TypeError, match="single member"):
            misuse(sweep[0, 0])


@pytest.mark.parametrize("by", ["cost", "infidelity"])
def test_best_start_of_each_problem(sweep, by):
    scores, best = getattr(sweep, by), sweep.best(by=by)
    assert_close(best.controls, sweep.controls[scores.argmin(0), torch.arange(3)], 0)
    assert_close(best.best().cost, best.cost, 0)
    assert_close(getattr(sweep[:, 1].best(by), by), scores[:, 1].min(), 0)
    assert_close(getattr(sweep[2:].best(by), by), scores[2:].amin(0), 0)


@pytest.mark.parametrize("index", [1, (1, slice(None)), (1, [0, 2]), (1, ...)], ids=str)
def test_best_never_chooses_between_problems(sweep, index):
    assert_close(sweep[index].best().cost, sweep.cost[index], 0)


def test_best_skips_starts_that_are_lost_or_infeasible(sweep):
    costs, feasible = torch.tensor([math.nan, 1, -math.inf, 2]), torch.tensor([1, 0, 1, 1]).bool()
    assert replace(sweep[:, 0], cost=costs, feasible=feasible).best().cost == 2


def test_choices_that_make_no_sense_are_refused(sweep):
    with pytest.raises(ValueError, match="by must be one of"):
        sweep.best("fidelity")
    with pytest.raises(ValueError, match="needs a target that has one"):
        unoptimised(qubit(target=qp.Expectation([1, 0], Z))).best("infidelity")
    with pytest.raises(ValueError, match="Choose a problem first"):
        sweep.distinct()


@pytest.mark.parametrize("rate", [1.0, 1e-6, 1e9])
def test_distinct_finds_each_known_minimum_once(rate):
    # Without a drift only the area counts: the minima are constant, near odd multiples of π/2.
    problem = qubit(drift=0 * Z, duration=1 / rate, costs=[qp.Effort(1e-3 / rate)])
    turns = np.array([1, -3, 1, -1, 3, 1, -1, -3, 5])
    noise = np.random.default_rng(0).normal(size=(9, 12, 1)) / 10
    minima = qp.solve(problem, rate * (turns[:, None, None] * math.pi / 2 + noise)).distinct()
    found = (minima.controls.mean((1, 2)) / rate / (math.pi / 2)).round().tolist()
    assert sorted(zip(found, minima.counts.tolist(), strict=True)) == [
        (-3, 2),
        (-1, 2),
        (1, 3),
        (3, 1),
        (5, 1),
    ]
    assert (minima.cost.diff() >= 0).all()
    assert_close(minima[:2].counts, minima.counts[:2])
    assert minima.best().cost == minima.cost[0]


def test_distinct_agrees_with_tightly_converged_starts():
    problem = qubit(duration=5.0, samples=30, costs=[qp.Effort(0.003)])
    solution = qp.solve(problem, starts=16)
    exact = qp.solve(problem, solution, tol=1e-16).controls.flatten(1)
    counts = (torch.cdist(exact, exact) < 1e-4).unique(dim=0).sum(1)
    assert sorted(solution.distinct().counts.tolist()) == sorted(counts.tolist())


@pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")
def test_pulses_that_vanish_are_one_minimum():
    assert qp.solve(qubit(costs=[qp.Effort(50)]), starts=5).distinct().counts.tolist() == [5]


def test_distinct_of_one_start_or_of_none_that_ended(sweep):
    assert sweep[0, 0].distinct().counts.tolist() == [1]
    assert len(unoptimised(qubit(), starts=3).distinct()) == 0


def test_history_describes_each_iteration(sweep):
    for member in sweep[:, 1]:
        history = member.history
        assert len(history.cost) == member.iterations
        assert_close(history.cost[-1], member.cost)
        assert (history.cost.diff() < 1e-14).all() and history.dg[-1] < 1e-8
        assert ((history.step_size >= 0) & (history.step_size <= 1)).all()
        assert history.newton.dtype == torch.bool and history.newton[-1]
    cut_short = qp.solve(qubit(duration=3.0), starts=4, max_iterations=2)
    assert_close(cut_short.cost, sweep.history.cost[:, 1, 1], 1e-10)


def test_history_holds_still_after_a_member_ends(sweep):
    over = torch.arange(sweep.history.cost.shape[-1]) >= sweep.iterations[..., None]
    assert over.any() and not sweep.history.step_size[over].any()
    assert_close(sweep.history.cost[..., -1], sweep.cost)


def test_repr_is_one_short_line(sweep):
    assert "shape=(4, 3)" in repr(sweep) and "converged=12" in repr(sweep)
    assert "status=CONVERGED" in repr(sweep[0, 0])
    assert all(len(repr(each)) < 160 and "\n" not in repr(each) for each in (sweep, sweep[0, 0]))


def test_pulse_plays_the_controls():
    solution = unoptimised(qubit(), wave())
    played = np.array([solution.pulse(t) for t in solution.times[:-1].tolist()])
    assert_close(played, wave(), 0)
    assert_close(solution.pulse(3.01), np.zeros(1), 0)


def test_minima_a_whole_turn_apart_in_one_sample_are_distinct():
    problem = qubit(drift=0 * Z, costs=[]).replace(duration=1.0, samples=1)
    turns = math.pi / 2 + 2 * math.pi * np.array([0, 0, 1, 2]) + [0.1, -0.1, 0.1, 0.1]
    minima = qp.solve(problem, turns[:, None, None]).distinct()
    assert sorted(minima.counts.tolist()) == [1, 1, 2]


def test_starts_that_reach_the_goal_rank_first():
    a = np.diag(np.sqrt([1, 2]), 1)
    system = qp.System(np.diag([0, 0, -0.4 * np.pi]), [(a + a.T) / 2, 0.5j * (a.T - a)])
    gate = qp.Gate([[0, 1], [1, 0]], subspace=[0, 1])
    problem = qp.Problem(system, gate, 4.0, samples=30, costs=[qp.Effort(1e-3)])
    solution = qp.solve(problem, starts=16, infidelity=1e-4)
    assert solution.reached.any() and not solution.reached[solution.cost.argmin()]
    assert solution.best().cost == solution.cost[solution.reached].min()
    kept = qp.solve(problem, starts=16, infidelity=1e-4, keep=1)
    assert kept.reached.all() and torch.allclose(kept.cost, solution.best().cost)


def test_the_summary_of_a_batch_names_the_misses_and_the_worst():
    x, limits = np.array([[0, 0.5], [0.5, 0]]), np.full((20, 1), 2.0)
    limits[[3, 17], 0] = 1.0, 0.5
    flip, bounds = qp.StateTransfer([1, 0], [0, 1]), qp.Bounds(-limits, limits)
    problem = qp.Problem(qp.System(0 * x, [x]), flip, 2.0, samples=4, constraints=[bounds])
    with pytest.warns(qp.FarFromTargetWarning):
        solution = qp.solve(problem, infidelity=1e-6)
    assert "2 of 20 problems missed the goal of 1e-06: [3] [17]" in repr(solution)
    assert f"worst infidelity {np.cos(0.5) ** 2:.3g} at [17]" in repr(solution)
    assert "missed_goal" in repr(solution[3]) and "missed" not in repr(solution[4:9])


def test_an_ensemble_without_an_infidelity_has_each_systems_terminal_cost():
    gains, x = np.array([0.5, 1, 1.5]), np.array([[0, 0.5], [0.5, 0]])
    ensemble = qp.Ensemble(qp.System(0 * x, [gains[:, None, None] * x]))
    target = qp.TerminalCost([1, 0], lambda psi: psi[0, 0].abs() ** 2 - 0.6)
    scored = qp.evaluate(qp.Problem(ensemble, target, 2.0, samples=1), [[1.0]])
    (line,) = scored.plot_robustness(gains).axes[0].lines
    assert np.allclose(line.get_ydata(), np.cos(gains) ** 2 - 0.6)
    assert np.allclose(scored.terminal_costs, line.get_ydata())
