"""`keep` returns the best of a whole solve, whatever the waves, and starts stay what they were."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from events import steps
from solve_kinds import KINDS, X, Y, Z, assert_same_result, problem, solve_kind
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.cli import main
from torch_qpronto.driver import waves
from torch_qpronto.driver.loop import Loop
from torch_qpronto.driver.waves import Waves
from torch_qpronto.results.record import ranked_starts
from torch_qpronto.runtime.memory import Budget


@pytest.fixture
def waves_of_three(monkeypatch):
    monkeypatch.setattr(Budget, "wave", lambda self, _: 3 * self.problem.batch_shape.numel())


def best_of(solution, count):
    order = solution.cost.argsort(dim=0, stable=True)[:count]
    return order, solution[(order, *np.indices(solution.shape[1:]))]


@pytest.mark.parametrize("kind", ["plain", "float32", "paper", "batch", "ensemble", "open gate"])
def test_the_best_starts_of_each_problem_are_kept(kind, waves_of_three):
    order, expected = best_of(solve_kind(kind, starts=range(2, 16, 2), max_iterations=2), 2)
    kept = solve_kind(kind, starts=range(2, 16, 2), max_iterations=2, keep=2)
    assert kept.has_starts and kept.starts.equal(2 + 2 * order)
    assert kept.best().starts.equal(kept.starts[0])
    assert_same_result(kept, expected)


OTHERS = {
    "limited": lambda: KINDS["limited"]()["problem"].replace(samples=8),
    "continuous": lambda: problem(samples=None),
    "worst": lambda: problem(qp.Ensemble(qp.System([Z, 2 * Z], [X, Y]), combine="worst")),
    "shaped": lambda: problem(basis=qp.Fourier(3), duration=qp.Free(3.0, 2.0, 4.0)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_barriers_grids_and_variables_pass_from_wave_to_wave(name, waves_of_three):
    whole = qp.solve(OTHERS[name](), starts=4, max_iterations=8)
    kept = qp.solve(OTHERS[name](), starts=4, max_iterations=8, keep=2)
    torch.testing.assert_close(kept.cost, whole.cost[kept.starts], rtol=0, atol=1e-6)
    assert abs(kept.cost[0] - whole.best().cost) < 1e-6 and len(kept) == 2


@pytest.mark.parametrize(
    "form", [lambda s: s, lambda s: s.pulse, lambda s: s.controls, lambda s: s.controls.tolist()]
)
def test_a_guess_with_starts_is_taken_a_wave_at_a_time(form, waves_of_three):
    guess = form(qp.solve(problem(), starts=7, max_iterations=0))
    order, expected = best_of(qp.solve(problem(), guess, max_iterations=1), 7)
    kept = qp.solve(problem(), guess, max_iterations=1, keep=100)
    assert kept.starts.equal(order)
    assert_same_result(kept, expected)
    with pytest.raises(ValueError, match="starts asks for 3, but guess holds 7"):
        qp.solve(problem(), guess, starts=3, keep=1)


def test_a_large_guess_is_checked_first_and_never_copied_whole(waves_of_three, monkeypatch):
    guess, read, as_pulse = (
        qp.solve(problem(), starts=7, max_iterations=0).controls,
        [],
        waves.as_pulse,
    )
    monkeypatch.setattr(waves, "CHECKED_AT_ONCE", guess[0].numel())
    monkeypatch.setattr(
        waves, "as_pulse", lambda g, *more: read.append(len(g)) or as_pulse(g, *more)
    )
    assert len(qp.solve(problem(), guess, max_iterations=0, keep=9)) == 7 and read == [2, 2, 2, 1]
    guess[6, 1, 0] = torch.nan
    with pytest.raises(ValueError, match="guess contains NaN or infinity, first in row 6"):
        qp.solve(problem(), guess, keep=1)


def test_one_start_and_bad_counts():
    with pytest.raises(ValueError, match="With keep, starts must stay below"):
        qp.solve(problem(), starts=range(2**63, 2**63 + 2), keep=1)
    alone = qp.solve(problem(), keep=2)
    assert alone.shape == () and alone.starts == 0 and qp.solve(problem()).starts is None
    for keep in 0, 1.5, "3":
        with pytest.raises((ValueError, TypeError), match="keep"):
            qp.solve(problem(), starts=4, keep=keep)


def test_infeasible_and_broken_starts_come_last():
    costs = torch.tensor([torch.nan, 0.1, 0.5, 0.3, -torch.inf, 0.3, 0.0])
    feasible = torch.tensor([1, 0, 1, 1, 1, 1, 0]).bool()
    assert ranked_starts(costs, feasible).tolist() == [3, 5, 2, 6, 1, 0, 4]


def test_memory_does_not_grow_with_the_starts(monkeypatch):
    options = {"starts": 1000, "memory": 4e6, "max_iterations": 2, "tol": 0}
    with pytest.raises(ValueError, match="keep="):
        qp.solve(problem(), **options)
    held, kept = [], Waves.kept
    monkeypatch.setattr(Waves, "kept", lambda s, run: held.append(run.history.cost) or kept(s, run))
    assert qp.solve(problem(), **options, keep=2).shape == (2,)
    assert len(held) > 20 and max(each.numel() for each in held) < 50 * 20


def test_the_kept_starts_have_their_gradients(waves_of_three):
    def gradient(**options):
        duration = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
        solution = qp.solve(
            problem(qp.System(Z / 2, [X / 2]), duration=duration), starts=5, **options
        )
        return torch.autograd.grad(solution.best().cost, duration)

    torch.testing.assert_close(gradient(keep=2), gradient())


def test_a_stopped_search_resumes_within_its_wave(tmp_path, waves_of_three, monkeypatch):
    options = {"starts": 8, "keep": 2, "max_iterations": 3}
    expected, iterated = solve_kind("plain", **options), []
    before_each_iteration(lambda ledger: iterated.append(len(ledger)), monkeypatch.setattr)
    options |= {"checkpoint": tmp_path / "run.qpc", "tensorboard": tmp_path, "progress": True}
    with pytest.warns(UserWarning, match="6 of 8 starts"):
        solve_kind("plain", **options, callbacks=[lambda record: record.iteration == 4])
    resumed = solve_kind("plain", **options)
    assert resumed.starts.equal(expected.starts) and sum(iterated) == 8 * 3
    assert_same_result(resumed, expected)
    assert steps(tmp_path) == list(range(1, 10))
    for other in 3, None:
        with pytest.raises(ValueError, match="keep=2"):
            solve_kind("plain", **options | {"keep": other})


def test_the_command_saves_the_indices(tmp_path, capsys, waves_of_three):
    words = f"run qubit --samples 20 --method damped --starts 5:12 --keep 2 --out {tmp_path}"
    assert main(words.split()) == 0
    (path,) = tmp_path.glob("*.qps")
    starts = qp.load(path).starts.tolist()
    assert len(starts) == 2 and set(starts) < set(range(5, 12))
    assert f"start {starts[0]}\nOf 2 kept starts" in capsys.readouterr().out


def test_a_start_whose_figures_are_unresolved_ranks_behind_the_others(monkeypatch):
    run = Loop.run

    def doubting_the_best(*arguments, **named):
        ended = run(*arguments, **named)
        status = ended.state.status.clone()
        status[ended.state.cost.argmin()] = qp.Status.UNRESOLVED
        return replace(ended, state=replace(ended.state, status=status))

    options = {"starts": 3, "max_iterations": 1}
    second = qp.solve(problem(), **options).cost.sort().values[1]
    monkeypatch.setattr(Loop, "run", doubting_the_best)
    layer = qp.nn.OptimalPulse(problem, **options)
    layer()
    solutions = qp.solve(problem(), **options).best(), qp.solve(problem(), keep=1, **options)[0]
    assert all(each.cost == second for each in (*solutions, layer.solution))
