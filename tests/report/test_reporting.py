"""TensorBoard, the progress bar and callbacks."""

import errno
import io
import signal
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from events import read_events, steps, values
from solve_kinds import assert_same_result, problem, solve_kind
from torch.utils.tensorboard import SummaryWriter

import torch_qpronto as qp
from torch_qpronto.report.events import EventFile


@pytest.mark.parametrize("kind", ["plain", "continuous"])
def test_events_hold_every_iteration_and_the_pulse(kind, tmp_path):
    solution = solve_kind(kind, starts=None, tensorboard=tmp_path)
    for name in ("cost", "dg", "step_size"):
        assert steps(tmp_path, name) == list(range(1, int(solution.iterations) + 1))
        np.testing.assert_allclose(values(tmp_path, name), getattr(solution.history, name), 1e-6)
    assert values(tmp_path, "infidelity")[-1] == pytest.approx(solution.infidelity.item(), 1e-3)
    assert values(tmp_path, "log10/dg")[0] == pytest.approx(solution.history.dg[0].log10().item())
    (image,) = read_events(tmp_path).Images("pulse")
    assert image.encoded_image_string.startswith(b"\x89PNG")


def test_curves_follow_the_best_start_averaged_over_problems(tmp_path):
    solution = solve_kind("batch", tensorboard=str(tmp_path), tag="sweep")
    costs = solution.history.cost.flatten(1, -2).numpy()
    expected = {
        "cost": costs.min(0).mean(0),
        "cost_spread/median": np.median(costs, 0).mean(0),
        "cost_spread/max": costs.max(0).mean(0),
        "running": [(solution.iterations > step).sum() for step in range(1, costs.shape[-1] + 1)],
    }
    for name, curve in expected.items():
        np.testing.assert_allclose(values(tmp_path, f"sweep/{name}"), curve, 1e-6)


def test_reports_do_not_use_the_default_device(tmp_path):
    with torch.device("meta"):
        solution = solve_kind("limited", max_iterations=2, tensorboard=tmp_path, progress=True)
        assert solution.plot().axes
    assert steps(tmp_path) == [1, 2]


def test_a_target_without_infidelity_logs_none(tmp_path):
    solve_kind("expectation", max_iterations=1, tensorboard=tmp_path)
    names = read_events(tmp_path).Tags()["scalars"]
    assert "cost" in names
    assert not any("infidelity" in name for name in names)


def test_the_users_writer_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        file = writer.file_writer
        solve_kind("plain", max_iterations=2, tensorboard=writer, tag="inner")
        assert steps(tmp_path, "inner/cost") == [1, 2]
        assert writer.file_writer is file


def test_resumed_curves_continue_and_leave_other_tags_alone(tmp_path):
    solve_kind("plain", max_iterations=5, tensorboard=tmp_path, tag="other")
    options = {"tensorboard": tmp_path, "tag": "mine", "checkpoint": tmp_path / "run.qpc"}
    for limit in (2, 4):
        solve_kind("plain", max_iterations=limit, **options)
    assert steps(tmp_path, "mine/cost") == [1, 2, 3, 4]
    assert steps(tmp_path, "other/cost") == [1, 2, 3, 4, 5]


@pytest.fixture(params=["folder", "writer"])
def target(request, tmp_path):
    with SummaryWriter(tmp_path) if request.param == "writer" else nullcontext(tmp_path) as chosen:
        yield chosen


def test_a_full_disk_under_the_events_does_not_cost_the_result(target, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(SummaryWriter, "add_scalar", fail)
    monkeypatch.setattr(EventFile, "add_scalars", fail)
    with pytest.warns(RuntimeWarning, match="TensorBoard.*No space") as caught:
        solution = solve_kind("plain", tensorboard=target)
    assert len(caught) == 1
    assert_same_result(solution, solve_kind("plain"))


@pytest.mark.parametrize("step", ["add_scalars", "add_image"])
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_control_c_while_logging_loses_nothing_and_logs_nothing_twice(
    backend, step, tmp_path, monkeypatch
):
    original, presses = getattr(EventFile, step), [signal.SIGINT]

    def interrupted(*arguments, **options):
        if presses and arguments[-1] > 0:  # not while the guess is logged
            signal.raise_signal(presses.pop())
        original(*arguments, **options)

    monkeypatch.setattr(EventFile, step, interrupted)
    solution = solve_kind("plain", max_iterations=2, tensorboard=tmp_path, backend=backend)
    assert steps(tmp_path) == ([1] if step == "add_scalars" else [1, 2])
    assert (solution.iterations == steps(tmp_path)[-1]).all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_the_bar_shows_on_a_terminal_unless_told(stream, progress, shown, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", stream())
    solution = solve_kind("plain", max_iterations=3, progress=progress)
    text = sys.stderr.getvalue()
    assert bool(text) == shown
    assert ("3/3" in text and f"cost {solution.cost.min():.3e}" in text) == shown
    assert not capsys.readouterr().out


def test_callbacks_get_one_record_per_iteration_and_cannot_harm_the_solve():
    seen = []

    def scribble(record):
        seen.append((record.iteration, record.cost.clone()))
        record.cost.zero_()
        return record.iteration  # no boolean, so no request to stop

    solution = solve_kind("plain", callbacks=[scribble], batch_size=2)
    iterations, costs = zip(*seen, strict=True)
    assert iterations == tuple(range(1, int(solution.iterations.max()) + 1))
    assert torch.equal(torch.cat(costs, 1), solution.history.cost)
    assert_same_result(solution, solve_kind("plain"))


def raise_stop(record):
    raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda _: True, lambda _: np.True_, lambda record: record.cost < 9, raise_stop]
)
def test_a_callback_stops_the_solve(callback):
    solution = solve_kind("plain", callbacks=[callback])
    assert solution.iterations.tolist() == [1, 1, 1]
    assert (solution.status == qp.Status.INTERRUPTED).all()


@pytest.mark.parametrize(
    "option",
    [
        {"tensorboard": 3},
        {"tensorboard": __file__},
        {"tag": "x"},
        {"callbacks": [3]},
        {"progress": "yes"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(option))} "):
        qp.solve(problem(), **option)
