"""Weights and limits with features between the middles, judged by closed forms."""

import functools
import math
import sys
from itertools import pairwise
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z
from scipy.integrate import quad

import torch_qpronto as qp
from torch_qpronto.model.scans.outline import Outline

pytestmark = pytest.mark.filterwarnings("error::torch_qpronto.ReplayWarning")

T, SAMPLES, RATE = 5.0, 20, 0.6
MIDDLES = (np.arange(SAMPLES) + 0.5) * T / SAMPLES


def flip(*parts, samples=SAMPLES, duration=T):
    costs = [part for part in parts if isinstance(part, qp.Effort | qp.Population | qp.RunningCost)]
    limits = [part for part in parts if part not in costs]
    system = qp.System(0 * Z, [X / 2, Y / 2])
    return qp.Problem(system, FLIP, duration, samples=samples, costs=costs, constraints=limits)


def steady(t):
    return [RATE, 0]


def upper_level(t):
    """Under the steady pulse."""
    return np.sin(RATE * t / 2) ** 2


def added_by(cost, **grid):
    scored = qp.evaluate(flip(cost, **grid), steady)
    return scored.cost - scored.infidelity / 2


def box(start, width):
    return lambda t: 1.0 * (start < t < start + width)


def bell(start, width):
    return lambda t: math.exp(-(((t - start) / width * 3 - 1.5) ** 2))


def integral(function, start, width):
    return quad(function, 0, T, points=(start + width * np.r_[-2:4]).clip(0, T), limit=200)[0]


@pytest.mark.parametrize("samples", [SAMPLES, None])
@pytest.mark.parametrize("shape", [box, bell])
@pytest.mark.parametrize(
    ("start", "share"), [(2.213, 2500), (3.07, 170), (1.3, 4), (2.5, 500), (4.99, 1000)]
)
def test_a_window_in_a_weight_costs_its_integral(samples, shape, start, share):
    window = shape(start, T / share)

    def weight(t):
        return 0.01 + share * window(t)

    truth = integral(lambda t: weight(t) * upper_level(t), start, T / share) / 2
    assert added_by(qp.Population([1], weight), samples=samples) == pytest.approx(truth, rel=0.01)
    truth = integral(weight, start, T / share) * RATE**2 / 2
    assert added_by(qp.Effort(weight), samples=samples) == pytest.approx(truth, rel=0.01)


def test_sharp_edges_in_a_weight_need_few_nodes():
    scored = qp.evaluate(flip(qp.Population([1], box(3.07, 0.31))), steady)
    assert scored.resolution["nodes"] <= 4


def test_a_weight_that_the_middles_misjudge_takes_its_means():
    def weight(t):
        return math.exp(-t / 0.15)

    assert added_by(qp.Effort(weight)) == pytest.approx(0.15 * RATE**2 / 2, rel=1e-4)


@pytest.mark.parametrize("samples", [20, 50])
@pytest.mark.parametrize("centre", [0.0, 2.37])
def test_a_pulse_that_gathers_in_a_valley_of_its_weight_pays_the_integral(samples, centre):
    def weight(t):
        return 0.1 * (1.01 - math.exp(-(((t - centre) / 0.4) ** 2)))

    solution = qp.solve(flip(qp.Effort(weight), samples=samples), steady)
    areas = [quad(weight, *edges)[0] for edges in pairwise(np.linspace(0, T, samples + 1))]
    truth = solution.controls.square().sum(1).numpy() @ areas / 2
    assert float(solution.cost - solution.infidelity / 2) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    "weight", [np.square, np.sqrt, lambda t: np.sin(np.pi * t / T) ** 2 * (1 + t)]
)
def test_a_weight_without_a_narrow_valley_keeps_its_middles(weight):
    truth = weight(MIDDLES).mean() * T * RATE**2 / 2
    assert added_by(qp.Effort(weight)) == pytest.approx(truth, rel=1e-12)


def test_matrices_energies_and_differences_see_a_window():
    window = box(2.213, 0.01)
    matrix = qp.Effort(matrix=lambda t: np.array([[100, 30], [30, 10]]) * window(t))
    assert added_by(matrix) == pytest.approx(RATE**2 / 2, rel=1e-4)
    for limit, feasible in (1.01, True), (0.99, False):
        energy = qp.EnergyLimit(limit * RATE**2, lambda t: 100 * np.eye(2) * window(t))
        assert qp.evaluate(flip(energy), steady).feasible == feasible
    ramp = qp.evaluate(flip().replace(costs=[qp.Smoothness(window)]), lambda t: [2 * t, 0])
    assert ramp.cost - ramp.infidelity / 2 == pytest.approx(0.01 * 4 / 2, rel=1e-4)


@pytest.mark.parametrize("shape", [box, bell])
@pytest.mark.parametrize("share", [2500, 170])
def test_a_dip_in_a_population_limit_holds(shape, share):
    window, there = shape(2.213, T / share), upper_level(2.213 + T / share / 2)
    for depth, feasible in (0.98, False), (1.04, True):
        limit = qp.PopulationLimit([1], lambda t, d=depth: 1 - (1 - d * there) * window(t))
        assert qp.evaluate(flip(limit), steady).feasible == feasible


LIMITS = {
    "upper": lambda dip: qp.Bounds(-1, dip),
    "lower": lambda dip: qp.Bounds(lambda t: -dip(t), 1),
    "amplitude": qp.AmplitudeLimit,
}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("shape", [box, bell])
def test_blanking_between_two_middles_blanks_its_sample(name, shape):
    window, sign = shape(2.213, T / 2500), -1 if name == "lower" else 1
    problem = flip(LIMITS[name](lambda t: 1 - 0.9 * window(t)), qp.Effort(1e-3))
    assert not qp.evaluate(problem, lambda t: [sign * 0.11, 0]).feasible
    pulse = np.full((SAMPLES, 2), [sign * 0.99, 0])
    pulse[8] *= 0.1
    assert qp.evaluate(problem, pulse).feasible
    assert sign * qp.solve(problem, pulse * 2).controls[8, 0] < 0.101


def test_a_short_hold_in_a_slew_limit_is_kept():
    problem = flip(qp.SlewLimit(lambda t: 0.01 if 2.213 < t < 2.216 else math.inf))
    for step, feasible in (2.25, False), (2.0, True), (2.5, True):
        assert qp.evaluate(problem, lambda t, at=step: [t > at, 0]).feasible == feasible


ENVELOPES = {
    "sine": lambda t: math.sin(math.pi * t / T),
    "half circle": lambda t: math.sqrt(t * (T - t)),
    "trapezoid": lambda t: min(1, t / 0.3, (T - t) / 0.2),
    "gaussian": lambda t: math.exp(-(((t - 2) / 0.4) ** 2)),
    "valley": lambda t: 1.1 + math.cos(3 * t),
    "jumps where samples meet": lambda t: t if t < 2 else 1 / t,
    "single precision": lambda t: torch.tensor(t).sin() + 2,
    "real only there": lambda t: (t - 0.1) ** 0.5,
    "defined only there": lambda t: math.sqrt(t - 0.1),
}


@pytest.mark.parametrize("name", ENVELOPES)
def test_an_envelope_is_read_in_the_middles(name):
    upper = qp.evaluate(flip(qp.Bounds(upper=ENVELOPES[name])), steady).limits["upper"]
    assert upper[:, 0].numpy() == pytest.approx([float(ENVELOPES[name](t)) for t in MIDDLES])


@pytest.mark.parametrize("error", [AssertionError, RuntimeError, TypeError])
def test_a_function_may_raise_anything_off_the_grid(error):
    def weight(t):
        if t < 0.1:
            raise error
        return 2.0

    assert added_by(qp.Effort(weight)) == pytest.approx(T * RATE**2)


def test_a_weight_may_dip_below_zero_off_the_grid():
    def weight(t):
        return math.sin(math.pi * t / T) ** 2 - 1e-12

    assert added_by(qp.Effort(weight), samples=2) == pytest.approx(T * RATE**2 / 4, rel=1e-5)


def test_a_weight_with_poles_keeps_its_middles():
    def weight(t):
        return 1e-3 / np.sin(np.pi * t / T) ** 2

    assert added_by(qp.Effort(weight)) == pytest.approx(weight(MIDDLES).mean() * T * RATE**2 / 2)


def test_equal_bounds_pin_a_shape_that_jumps():
    def shape(t):
        return [0.3 * t if t < 2.213 else -1, 0]

    assert qp.evaluate(flip(qp.Bounds(shape, shape)), shape).feasible
    with pytest.raises(ValueError, match="within one sample"):
        flip(qp.Bounds(lambda t: (t > 2.213) - 0.1, lambda t: (t > 2.213) + 0.1))


def test_each_problem_of_a_batch_has_its_own_window_and_duration():
    starts, durations = np.array([[0.513], [2.213], [4.1]]), np.array([[3.0], [5.0]])
    weight = qp.Effort(lambda t: 100.0 * ((starts < t) & (t < starts + 0.01)))
    truth = (durations > starts.T) * RATE**2 / 2
    assert added_by(weight, duration=durations).numpy() == pytest.approx(truth, rel=1e-4)


def test_durations_of_all_sizes_are_scanned_alike():
    durations = np.array([0.05, 50.0, 5000.0, 50.0])
    windows = [box(0.4426 * each, each / 2500) for each in durations[:3]]
    weight = qp.Effort(lambda t: sum(window(t) for window in windows))
    truth = np.cumsum(durations[:3] / 2500)[[0, 1, 2, 1]] * RATE**2 / 2
    assert added_by(weight, duration=durations).numpy() == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("samples", [SAMPLES, None])
def test_gradients_reach_a_window_and_the_duration(samples):
    height, duration = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (100, T))
    weight = qp.Effort(lambda t: height if 2.213 < t < 2.223 else 0.0)
    problem = flip(weight, duration=duration, samples=samples)
    scored = qp.evaluate(problem, np.full((SAMPLES, 2), [RATE, 0]))
    slopes = torch.autograd.grad(scored.cost - scored.infidelity / 2, (height, duration))
    assert [float(each) for each in slopes] == pytest.approx([0.01 * RATE**2 / 2, 0], abs=1e-8)


@pytest.mark.parametrize("holder", [SimpleNamespace, type("Settings", (), {})])
def test_a_window_that_opens_later_is_seen(holder):
    settings = holder()
    settings.width = 0.0
    problem = flip(qp.Bounds(upper=lambda t: 1.0 - (2.213 < t < 2.213 + settings.width)))
    assert qp.evaluate(problem, steady).feasible
    settings.width = 0.01
    assert not qp.evaluate(problem, steady).feasible


def imported_width():
    import window_settings

    return window_settings.width


class Hidden:
    def __getstate__(self):
        return {}

    def __call__(self):
        return imported_width()


class Indexed:
    def __getitem__(self, _):
        return imported_width()


@pytest.mark.parametrize(
    "width",
    [
        imported_width,
        functools.lru_cache(maxsize=0)(imported_width),
        Hidden(),
        lambda table=Indexed(): table[0],  # noqa: B008
        lambda: eval("imported_width()"),
    ],
)
def test_a_window_that_opens_later_is_seen_however_it_is_reached(width, monkeypatch):
    settings = ModuleType("window_settings")
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    settings.width = 0.0
    problem = flip(qp.Bounds(upper=lambda t: 1.0 - (2.213 < t < 2.213 + width())))
    assert qp.evaluate(problem, steady).feasible
    settings.width = 0.01
    assert not qp.evaluate(problem, steady).feasible


def test_a_pulse_may_use_a_population_limit_up_to_its_jump():
    limit = qp.PopulationLimit([1], lambda t: 0.1 if t < 3.13 else 1)
    solution = qp.solve(flip(limit, qp.Effort(0.01)).replace(system=qp.System(0 * Z, [X / 2])))
    angles = np.r_[0, solution.controls[:, 0].numpy().cumsum()] * T / SAMPLES
    at_the_jump = np.sin(np.interp(3.13, np.linspace(0, T, SAMPLES + 1), angles) / 2) ** 2
    assert solution.converged and 0.097 < at_the_jump < 0.101


@pytest.mark.parametrize(
    "limit",
    [
        lambda t: 0.97 * upper_level(0.39) + (t - 0.39) ** 2 * 20,
        lambda t: 0.97 * upper_level(2.41) + 9 * abs(t - 2.41),
    ],
)
def test_the_bottom_of_a_wide_dip_in_a_population_limit_holds(limit):
    assert not qp.evaluate(flip(qp.PopulationLimit([1], limit), samples=7), steady).feasible


def test_a_population_limit_may_rise_smoothly_from_zero():
    limit = qp.PopulationLimit([1], lambda t: 1.02 * upper_level(t))
    scored = qp.evaluate(flip(limit), steady)
    assert scored.feasible and scored.resolution["nodes"] == 1


def test_a_function_is_scanned_once_while_its_values_stay(monkeypatch):
    scans, scan, heights = [], Outline.of, np.ones(2)
    monkeypatch.setattr(Outline, "of", lambda *given: scans.append(1) or scan(*given))
    problem = flip(qp.Population([1], lambda t: heights[0] * math.sin(t) ** 2))
    qp.evaluate(problem, steady)
    assert len(scans) == 1
    heights[0] = 2
    qp.evaluate(problem, steady)
    assert len(scans) == 2
