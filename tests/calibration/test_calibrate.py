"""Calibrations against simulated devices, which share no code with the models."""

import math
from contextlib import nullcontext
from functools import cache, partial

import numpy as np
import pytest
import torch
from benchmarks import data_sheets
from benchmarks.laboratory import Laboratory, cnot_error, x_gate_error

import torch_qpronto as qp
from torch_qpronto.calibration import rules

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
x_gate = cache(data_sheets.x_gate)


def true_error(result, error=x_gate_error):
    return error(result.pulse.controls.numpy())


def medians(device, experiments, seeds=3):
    """Of the true error and of the experiments, for `device(seed)`."""
    results = [qp.calibrate(*x_gate(), device(seed), experiments) for seed in range(seeds)]
    assert max(map(true_error, results)) < 5.5e-3
    return np.median([(true_error(each), each.experiments) for each in results], 0)


def test_the_x_gate_is_tuned_in_forty_experiments_and_knows_what_is_left():
    for seed in range(3):
        device = Laboratory(x_gate_error, seed)
        result = qp.calibrate(*x_gate(), device, experiments=40)
        assert true_error(result) < 2e-5
        assert abs(true_error(result) - result.remaining) < 5 * result.uncertainty < 3e-5
        assert result.error == pytest.approx(5e-4, rel=0.06)
        assert result.directions == 7 and result.experiments == len(device.played) <= 40
    history = result.history
    assert np.array_equal(history.pulses.controls, device.played)
    assert torch.equal(history.pulses.controls[history.best[-1]], result.pulse.controls)
    assert result.pulse.roles == x_gate()[1].pulse.roles


def test_the_cnot_is_tuned_in_two_hundred():
    result = qp.calibrate(*data_sheets.cnot(0), Laboratory(cnot_error))
    assert true_error(result, cnot_error) < 1e-4 and result.experiments <= 200


def test_it_stops_when_only_noise_is_left():
    result = qp.calibrate(*x_gate(), Laboratory(x_gate_error))
    assert result.status == "converged" and result.experiments < 100
    assert result.remaining < result.noise == pytest.approx(1.5e-5, rel=0.6)
    assert "Only noise is left" in str(result)


def test_a_device_without_noise_is_tuned_to_many_digits():
    assert medians(partial(Laboratory, x_gate_error, floor=0, noise=0), 60, seeds=1)[0] < 1e-8


@pytest.mark.parametrize("floor", [-0.01, 0.5])
def test_any_floor_will_do(floor):
    noise = 2e-5 / abs(floor)
    assert medians(partial(Laboratory, x_gate_error, floor=floor, noise=noise), 40, 1)[0] < 2e-5


def test_shot_noise():
    def device(seed):
        random, exact = np.random.default_rng(seed), Laboratory(x_gate_error, noise=0)
        return lambda pulses: random.binomial(20_000, exact(pulses)) / 20_000

    assert medians(device, 60)[0] < 1e-4


@pytest.mark.parametrize("factor", [0.2, 25])
def test_a_curvature_that_is_wrong_by_a_factor(factor):
    device = partial(Laboratory, lambda pulse: factor * x_gate_error(pulse))
    assert medians(device, 45, seeds=1)[0] < 5e-5


def test_a_curvature_that_is_wrong_in_some_directions():
    first = x_gate()[1].controls.numpy()

    def error(pulse):
        return x_gate_error(first + (pulse - first) * [2, 0.6])

    assert true_error(qp.calibrate(*x_gate(), Laboratory(error), 70), error) < 5e-5


def test_failures_and_outliers_are_ignored():
    def device(seed):
        clean, random = Laboratory(x_gate_error, seed), np.random.default_rng(100 + seed)
        choices = [1, math.nan, 0, 10, 1e300, math.inf], None, True, [0.85, *[0.03] * 5]
        return lambda pulses: [each * random.choice(*choices) for each in clean(pulses)]

    assert medians(device, 70)[0] < 2e-5


def test_the_history_marks_what_was_ignored():
    class Glitching(Laboratory):
        def read(self, pulse):
            reading = super().read(pulse)
            return {6: None, 23: 0.3}.get(len(self.played), reading)

    result = qp.calibrate(*x_gate(), Glitching(x_gate_error), 50)
    assert result.history.ignored[[5, 22]].all() and result.history.ignored.sum() < 5
    assert result.history.errors[22] == 0.3


@pytest.mark.parametrize(
    "drift",
    [
        lambda n: {"detuning": 3e-5 * n},
        lambda n: {"detuning": 2e-3 * (n > 28)},
        lambda n: {"off": 1 - n / 80},  # at the end, the first pulse is the right one
    ],
    ids=["steady", "sudden", "back"],
)
def test_it_follows_a_drift(drift):
    def error(pulse):
        return x_gate_error(pulse, **drift(len(device.played)))

    device = Laboratory(error)
    assert true_error(qp.calibrate(*x_gate(), device, 80), error) < 5e-5


def test_a_fast_drift_does_not_pass_for_noise():
    def error(pulse):
        return x_gate_error(pulse, off=0, detuning=1e-4 * len(device.played))

    device = Laboratory(error, floor=0)
    result = qp.calibrate(*x_gate(), device, 45)
    assert true_error(result, error) < error(x_gate()[1].controls.numpy()) / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_as_fast_as_the_probing_is_followed_and_reported(seed):
    def error(pulse):
        return x_gate_error(pulse, off=0, detuning=3e-4 * len(device.played))

    device = Laboratory(error, seed, floor=0)
    result = qp.calibrate(*x_gate(), device, 60)
    assert true_error(result, error) < error(x_gate()[1].controls.numpy()) / 5
    assert result.error == pytest.approx(true_error(result, error), rel=0.3)
    assert result.remaining <= result.error


@pytest.mark.parametrize("seed", range(3))
def test_a_perfect_pulse_stays_within_the_noise(seed):
    error = partial(x_gate_error, off=0)
    assert true_error(qp.calibrate(*x_gate(), Laboratory(error, seed)), error) < 1.5e-5


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (lambda pulse: 0.0, "unresponsive"),
        (lambda pulse: 1 - x_gate_error(pulse), "unresponsive"),
        (lambda pulse: math.nan, "silent"),
    ],
    ids=["constant", "fidelity", "nan"],
)
def test_a_broken_measurement_is_named_and_leaves_the_pulse(error, status):
    with pytest.warns(UserWarning, match="stopped early"):
        result = qp.calibrate(*x_gate(), Laboratory(error, noise=1e-4))
    assert result.status == status and result.experiments < 20
    assert torch.equal(result.pulse.controls, x_gate()[1].controls)


@pytest.mark.parametrize("experiments", [1, 2, 4, 7, 8, 13, 21])
def test_any_budget_is_kept(experiments):
    device = Laboratory(x_gate_error)
    with pytest.warns(UserWarning, match="too few") if experiments < 8 else nullcontext():
        result = qp.calibrate(*x_gate(), device, experiments)
    assert len(device.played) <= experiments and result.status == "exhausted"
    assert true_error(result) <= x_gate_error(x_gate()[1].controls.numpy())


def test_limits_that_bind_are_kept_exactly():
    limits = [qp.AmplitudeLimit(0.42), qp.SlewLimit(0.4), qp.ZeroEnds(), qp.Bounds([-1, -0.1], 1)]
    effort = qp.Effort(lambda t: 1e-5 * (1 + (t - 5) ** 2))
    problem, solution = data_sheets.x_gate(constraints=limits, costs=[effort])
    assert solution.controls.norm(dim=1).max() > 0.419
    result = qp.calibrate(problem, solution, device := Laboratory(x_gate_error), 60)
    played = np.array(device.played)
    assert np.linalg.norm(played, axis=2).max() <= 0.42 and played[..., 1].min() >= -0.1
    assert abs(np.diff(played, axis=1)).max() <= 0.2 and not played[:, [0, -1]].any()
    assert true_error(result) < 7.5e-4  # SLSQP on the device itself gets 6.3e-4 within them


def test_an_active_population_limit_leads_to_no_wild_trials(monkeypatch):
    """Their huge amplitudes would drive a line's grid to its size limit, for good."""
    lower, peaks = np.diag([1, 2**0.5], 1), []
    drives = [(lower + lower.T) / 2, 1j * (lower.T - lower) / 2]
    limits = [qp.PopulationLimit([2], 0.04), qp.Bounds(-1.5, 1.5)]

    def transmon(detuning):
        system = qp.System(np.diag([0, detuning, -1.3]), drives)
        return qp.Problem(system, qp.Gate([[0, 1], [1, 0]], subspace=[0, 1]), 8.0, samples=8)

    def noted(problem, pulses):
        peaks.append(pulses.controls.abs().max())
        return qp.evaluate(problem, pulses)

    monkeypatch.setattr(rules, "evaluate", noted)
    problem, device = transmon(0).replace(constraints=limits), transmon(0.02)
    result = qp.calibrate(
        problem, qp.solve(problem), lambda pulses: qp.evaluate(device, pulses).infidelity, 20
    )
    assert max(peaks) < 3
    assert qp.evaluate(problem, result.history.pulses).feasible.all()


def test_the_models_populations_keep_their_limit():
    limit = qp.PopulationLimit([2], 0.05)
    problem, solution = data_sheets.x_gate(constraints=[limit], costs=[qp.Effort(1e-5)])
    result = qp.calibrate(problem, solution, Laboratory(x_gate_error), 35)
    assert qp.evaluate(problem, result.history.pulses).populations[..., 2, :].max() <= 0.05 + 1e-9
    assert true_error(result) < 1e-3


def test_pulses_stay_in_a_linear_basis():
    problem, solution = data_sheets.x_gate(basis=qp.Fourier(6))
    result = qp.calibrate(problem, solution, device := Laboratory(x_gate_error), 50)
    sines = np.sin(np.pi * np.outer(np.arange(0.5, 20) / 20, range(1, 7)))
    assert sines @ np.linalg.pinv(sines) @ device.played == pytest.approx(np.array(device.played))
    assert true_error(result) < 5e-5


def test_a_shapes_constants_are_tuned_within_their_bounds():
    def drag(t, p):
        return [p["height"] * (t * math.pi / 10).sin() ** 2, p["q"] @ (t * waves).sin()]

    waves = torch.tensor([1, 2], dtype=torch.float64) * math.pi / 10
    constants = {"height": qp.Free(0.6, upper=0.65), "q": qp.Free([0, 0], vector=True)}
    problem = x_gate()[0].replace(basis=qp.Shape(drag, constants))
    solution = qp.solve(problem, infidelity=0.1).pulse
    result = qp.calibrate(problem, solution, Laboratory(x_gate_error), 40)
    played, times = result.history.pulses, torch.arange(0.25, 10, 0.5).double()[:, None]
    heights, weights = played.variables["height"], played.variables["q"]
    assert result.pulse.variables["height"] > 0.649 and heights.max() <= 0.65
    assert torch.allclose(
        played.controls[..., 0], heights[:, None] * (times.T * waves[0]).sin() ** 2
    )
    assert torch.allclose(played.controls[..., 1], weights @ (times * waves).sin().T)
    assert true_error(result) < 0.6 * x_gate_error(solution.controls.numpy())


def test_only_phases_move_in_phase_only():
    problem = x_gate()[0].replace(basis=qp.PhaseOnly(0.6))
    solution = qp.solve(problem, starts=6, infidelity=1e-8).best()
    error = partial(x_gate_error, off=0.2)
    result = qp.calibrate(problem, solution, device := Laboratory(error), 50)
    assert np.linalg.norm(device.played, axis=2) == pytest.approx(0.6, abs=1e-12)
    assert true_error(result, error) < error(solution.controls.numpy()) / 4
