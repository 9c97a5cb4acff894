"""A calibration in a laboratory's own queue, through files, crashes and mistakes."""

import tempfile
from functools import cache

import numpy as np
import pytest
import torch
from benchmarks import data_sheets
from benchmarks.laboratory import Laboratory, x_gate_error
from events import steps, values

import torch_qpronto as qp
from torch_qpronto.calibration.search import Strategy

LIMITS = [qp.AmplitudeLimit(0.45), qp.SlewLimit(0.5), qp.ZeroEnds()]


@cache
def x_gate():
    return data_sheets.x_gate(constraints=LIMITS)


@cache
def undisturbed():
    return qp.calibrate(*x_gate(), Laboratory(x_gate_error), 31)


def assert_as_undisturbed(result):
    assert torch.equal(result.history.errors, undisturbed().history.errors)
    assert torch.equal(result.pulse.controls, undisturbed().pulse.controls)
    assert str(result) == str(undisturbed())


def failing(device, calls, error):
    def measure(pulses):
        if next(count) == calls:
            raise error
        return device(pulses)

    count = iter(range(1000))
    return measure


def test_a_file_alone_goes_on_from_any_point_in_any_portions(tmp_path):
    def reopened(calibration):
        calibration.save(tmp_path / "x.qpk")
        return qp.Calibration.load(tmp_path / "x.qpk", tensorboard=tmp_path / "runs")

    calibration = reopened(qp.Calibration(*x_gate(), experiments=31, batch_size=5))
    assert torch.equal(calibration.pulse.controls, x_gate()[1].controls)
    device = Laboratory(x_gate_error)
    while not calibration.done:
        pulses = calibration.ask()
        assert len(pulses.controls) <= 5 and torch.equal(
            calibration.ask().controls, pulses.controls
        )
        calibration = reopened(calibration)
        calibration.tell(torch.tensor(device(pulses), dtype=torch.float64))
        calibration = reopened(calibration)
    assert_as_undisturbed(calibration)
    assert steps(tmp_path / "runs", "linear/reading") == list(range(1, 32))
    with pytest.raises(RuntimeError, match="budget is spent"):
        calibration.ask()
    assert not qp.Calibration.load(tmp_path / "x.qpk", experiments=60).done


def test_a_basis_that_is_code_needs_its_problem_to_go_on(tmp_path):
    problem = x_gate()[0].replace(basis=qp.PhaseOnly(0.6), constraints=[])
    calibration = qp.Calibration(problem, qp.solve(problem, starts=4, infidelity=1e-6))
    device = Laboratory(x_gate_error)
    calibration.tell(device(calibration.ask()))
    readings = device(calibration.ask())
    calibration.save(tmp_path / "x.qpk")
    calibration.tell(readings)
    bare = qp.Calibration.load(tmp_path / "x.qpk")
    bare.tell(readings)
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        bare.ask()
    bare.save(tmp_path / "x.qpk")
    whole = qp.Calibration.load(tmp_path / "x.qpk", problem)
    assert torch.equal(whole.ask().controls, calibration.ask().controls)


def test_a_crash_loses_nothing_even_without_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    device = Laboratory(x_gate_error)
    with pytest.warns(RuntimeWarning, match="17 readings"), pytest.raises(OSError) as caught:
        qp.calibrate(*x_gate(), failing(device, 2, OSError("the fridge warmed up")), 31)
    assert caught.value.calibration.experiments == 17
    (file,) = tmp_path.rglob("*.qpk")
    assert_as_undisturbed(qp.calibrate(*x_gate(), device, 31, checkpoint=file))
    assert len(device.played) == 31


def test_ctrl_c_returns_and_a_checkpoint_resumes_its_curves(tmp_path):
    device, files = (
        Laboratory(x_gate_error),
        {"checkpoint": tmp_path / "x", "tensorboard": tmp_path},
    )
    stopped = qp.calibrate(*x_gate(), failing(device, 3, KeyboardInterrupt), 31, **files)
    assert stopped.experiments == 20 and x_gate_error(stopped.pulse.controls.numpy()) < 1e-3
    assert_as_undisturbed(result := qp.calibrate(*x_gate(), device, 31, **files))
    assert values(tmp_path, "linear/reading") == pytest.approx(result.history.errors.tolist())
    assert steps(tmp_path, "calibration/log10_remaining") == [17, 20, 28, 31]


def test_an_interrupted_analysis_keeps_its_readings(tmp_path, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Strategy, "told", interrupted)
    result = qp.calibrate(*x_gate(), Laboratory(x_gate_error), checkpoint=tmp_path / "x")
    assert (
        result.error == qp.Calibration.load(tmp_path / "x").error == result.history.errors.median()
    )


def test_a_checkpoint_of_another_pulse_or_problem_is_refused_and_kept(tmp_path):
    undisturbed().save(file := tmp_path / "x")
    before, (problem, solution) = file.read_bytes(), x_gate()
    with pytest.raises(ValueError, match="another pulse"):
        qp.Calibration(*data_sheets.x_gate(), checkpoint=file)
    peak = float(solution.controls.abs().max()) * 1.0001
    with pytest.raises(ValueError, match="outside this problem's"):
        tighter = problem.replace(constraints=[qp.ZeroEnds(), qp.Bounds(-peak, peak)])
        qp.Calibration(tighter, solution, checkpoint=file)
    assert file.read_bytes() == before


def test_a_wrong_tell_can_be_repeated():
    calibration = qp.Calibration(*x_gate())
    with pytest.raises(RuntimeError, match="Call ask"):
        calibration.tell([0.1] * 3)
    calibration.ask().controls.zero_()  # the caller's own copy
    for wrong in [0.1], None, 0.1, ["a"] * 3, [1j] * 3, [[1, 2], [3]]:
        with pytest.raises((TypeError, ValueError), match="errors must be 3"):
            calibration.tell(wrong)
    calibration.tell([torch.tensor(0.25, requires_grad=True), np.float32(0.5), 0.75])
    assert calibration.error == 0.5
    assert torch.equal(calibration.pulse.controls, x_gate()[1].controls)


def changed(**parts):
    return lambda problem, solution: (problem.replace(**parts), solution)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda p, s: (s, p), "problem must be a qp.Problem"),
        (lambda p, s: (p, s.controls), "qp.Pulse"),
        (lambda p, s: (p, qp.Pulse(s.controls * np.nan, 10)), "not finite"),
        (lambda p, s: (p, qp.Pulse(s.controls + 1e-3, 10)), "limits"),
        (changed(constraints=[qp.Bounds(-0.3, 0.3)]), "limits"),
        (changed(basis=qp.Splines(4)), "basis"),
        (changed(samples=21), "21 samples"),
        (changed(duration=11), "lasts 10"),
        (changed(duration=[10, 11]), "batch"),
        (changed(samples=None, constraints=[]), "continuous"),
    ],
)
def test_what_must_not_be_played_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.calibrate(*arguments(*x_gate()), lambda pulses: pytest.fail("It was played."))


@pytest.mark.parametrize(
    "option", [{"experiments": 0}, {"batch_size": 1.5}, {"checkpoint": 3}, {"measure": [1]}]
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        qp.calibrate(*x_gate(), **{"measure": print} | option)
