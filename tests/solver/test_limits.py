"""Limits on the inputs hold exactly, whatever their form and wherever the solve starts or ends."""

import math

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z, random_hermitian, random_kets

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.checks.FarFromTargetWarning")

QUBIT = qp.System(0.3 * Z, [X / 2, Y / 2])
SAMPLES, DURATION = 20, 6.0
STEP = DURATION / SAMPLES
MIDDLES = (np.arange(SAMPLES) + 0.5) * STEP
PRECISIONS = [torch.float64, torch.float32]


def flip(*constraints, samples=SAMPLES, duration=DURATION, costs=()):
    return qp.Problem(QUBIT, FLIP, duration, samples=samples, constraints=constraints, costs=costs)


def values(solution):
    return solution.controls.double().numpy()


def rates(u, step=STEP):
    return abs(np.diff(u, axis=-2)) / step


def envelope(t):
    return 1.5 * np.sin(np.pi * t / DURATION)


def gaussian(t):
    return 4 * np.exp(-(((t - 3) / 0.6) ** 4))  # down to 1e-220


FORMS = {
    "symmetric": ([qp.Bounds(-0.6, 0.6)], lambda u: abs(u) <= 0.6),
    "by input": (
        [qp.Bounds([-0.1, -0.9], [0.2, 0.7])],
        lambda u: (u >= [-0.1, -0.9]) & (u <= [0.2, 0.7]),
    ),
    "only lower": ([qp.Bounds(0.0)], lambda u: u >= 0),
    "only upper": ([qp.Bounds(upper=-0.1)], lambda u: u <= -0.1),
    "partly infinite": (
        [qp.Bounds([-math.inf, 0], [0.1, math.inf])],
        lambda u: (u[..., 0] <= 0.1) & (u[..., 1] >= 0),
    ),
    "all infinite": (
        [qp.Bounds(-math.inf, math.inf), qp.SlewLimit(math.inf), qp.AmplitudeLimit(math.inf)],
        np.isfinite,
    ),
    "one side far away": ([qp.Bounds(0, 1e9)], lambda u: (u >= 0) & (u < 1e3)),
    "equal": (
        [qp.Bounds([-2, 0.25], [2, 0.25])],
        lambda u: (abs(u[..., 0]) <= 2) & (u[..., 1] == 0.25),
    ),
    "in time": (
        [qp.Bounds(lambda t: -envelope(t), envelope)],
        lambda u: abs(u) <= envelope(MIDDLES)[:, None],
    ),
    "vanishing tails": (
        [qp.Bounds(lambda t: -gaussian(t), gaussian), qp.AmplitudeLimit(gaussian)],
        lambda u: np.hypot(u[..., 0], u[..., 1]) <= gaussian(MIDDLES),
    ),
    "blanked": (
        [qp.AmplitudeLimit(lambda t: 0.0 if 2 < t < 3 else 1.0), qp.SlewLimit(2)],
        lambda u: np.linalg.norm(u, axis=-1) <= ((MIDDLES < 2) | (MIDDLES > 3)),
    ),
    "amplitude": ([qp.AmplitudeLimit(0.6)], lambda u: np.linalg.norm(u, axis=-1) <= 0.6),
    "slew by input": ([qp.SlewLimit([0.3, 0.1])], lambda u: rates(u) <= [0.3, 0.1]),
    "slew in time": (
        [qp.SlewLimit(lambda t: 0.05 + t / 5)],
        lambda u: rates(u) <= 0.05 + (MIDDLES[1:, None] - STEP / 2) / 5,
    ),
    "zero ends": ([qp.ZeroEnds()], lambda u: u[..., [0, -1], :] == 0),
    "combined": (
        [qp.Bounds([0, -1], 0.8), qp.AmplitudeLimit(0.9), qp.SlewLimit(0.9), qp.ZeroEnds()],
        lambda u: [
            (u >= [0, -1]).all() and (u <= 0.8).all() and (u[..., [0, -1], :] == 0).all(),
            (np.linalg.norm(u, axis=-1) <= 0.9).all() and (rates(u) <= 0.9).all(),
        ],
    ),
}


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_limit_holds_and_the_goal_is_reached(form, dtype):
    constraints, holds = FORMS[form]
    goal = 1e-9 if dtype == torch.float64 else 1e-4
    solution = qp.solve(flip(*constraints), starts=4, infidelity=goal, dtype=dtype)
    assert np.all(holds(values(solution)))
    assert solution.feasible.all()
    assert solution.reached.sum() >= 2


@pytest.mark.parametrize("iterations", [0, 1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_limits_hold_from_any_guess_when_the_solve_is_cut_short(form, iterations):
    constraints, holds = FORMS[form]
    noise = np.random.default_rng(0).normal(size=(SAMPLES, 2))
    guesses = np.array([0 * noise, noise, 0.6 * np.sign(noise), 0.6 + 0 * noise, 30 * noise])
    problem = flip(*constraints, costs=[qp.Effort(1e-3)])
    for dtype in PRECISIONS:
        solution = qp.solve(problem, guesses, max_iterations=iterations, dtype=dtype)
        assert np.all(holds(values(solution)))
        assert solution.feasible.all()


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("size", [1.0, 1e3, 1e12])
def test_a_long_wild_guess_is_brought_inside_a_tight_slew_limit(size, dtype):
    noise = np.random.default_rng(1).normal(size=(1000, 2))
    guesses = size * np.array([noise, 1 + 0 * noise, noise.cumsum(0) / 30])
    problem = flip(qp.SlewLimit(0.05), qp.ZeroEnds(), samples=1000)
    u = values(qp.solve(problem, guesses, max_iterations=0, dtype=dtype))
    assert rates(u, DURATION / 1000).max() <= 0.05
    assert not u[:, [0, -1]].any()


@pytest.mark.parametrize("seed", range(8))
def test_limits_drawn_tightly_around_a_pulse_are_no_contradiction(seed):
    rng, samples = np.random.default_rng(seed), 150
    hidden, room = rng.normal(size=(samples, 2)).cumsum(0) / 5, 10.0 ** -rng.integers(1, 5)

    def near(values, shift):
        loose = np.where(rng.random(values.shape) < 0.6, math.inf, room)
        table, lag = values + shift * loose, (samples - len(values)) / 2
        return lambda t: table[min(int(t / DURATION * samples - lag), len(table) - 1)]

    limits = [
        qp.Bounds(near(hidden, -1), near(hidden, 1)),
        qp.AmplitudeLimit(near(np.linalg.norm(hidden, axis=1), 1)),
        qp.SlewLimit(near(rates(hidden, DURATION / samples), 1)),
    ]
    assert qp.solve(flip(*limits, samples=samples), starts=2, max_iterations=1).feasible.all()


def test_a_guess_with_slack_is_left_as_it_is():
    guess = 0.5 * np.sin(MIDDLES)[:, None] * [1, 0.5]
    problem = flip(qp.Bounds(-0.6, 0.6), qp.AmplitudeLimit(0.6), qp.SlewLimit(0.6))
    assert np.array_equal(values(qp.solve(problem, guess, max_iterations=0)), guess)


def test_an_optimum_on_its_limits_serves_as_a_guess():
    problem = flip(qp.AmplitudeLimit(0.45), qp.SlewLimit(0.5), qp.ZeroEnds())
    first = qp.solve(problem)
    again = qp.solve(problem, first)
    assert first.converged and again.converged
    assert float(again.cost) == pytest.approx(float(first.cost), abs=1e-8)


def test_each_member_has_its_own_limit_and_the_best_pulse_within_it():
    limits = np.array([0.1, 0.3, 0.5, 0.7])
    system = qp.System(0 * Z, [X / 2])
    bounds = qp.Bounds(-limits[:, None], limits[:, None])
    problem = qp.Problem(system, FLIP, 5.0, samples=10, constraints=[bounds])
    best = qp.solve(problem, starts=2, infidelity=1e-9).best()
    assert (abs(values(best)).max((1, 2)) <= limits).all()
    assert best.reached.tolist() == [False, False, False, True]
    assert best.converged[:3].all() and best.feasible.all()
    assert np.allclose(best.infidelity[:3], np.cos(limits[:3] * 5 / 2) ** 2, rtol=0, atol=1e-8)


def test_a_member_of_a_batch_of_limits_ends_as_it_does_alone():
    def solve(amplitude, slew, upper):
        limits = qp.AmplitudeLimit(amplitude), qp.SlewLimit(slew), qp.Bounds(-upper, upper)
        return qp.solve(flip(*limits, qp.ZeroEnds(), costs=[qp.Effort(0.01)]), lambda t: [0.3, 0.1])

    rows = np.array([[0.6, 0.5, 0.5], [math.inf, 0.4, 0.0], [0.7, math.inf, math.inf]])
    together = solve(*rows.T[..., None])
    for member, row in zip(together, rows, strict=True):
        assert np.allclose(member.controls, solve(*row).controls, atol=1e-6)


@pytest.mark.parametrize("samples", [1, 2, 3])
def test_very_few_samples(samples):
    limits = qp.Bounds(-1, 1), qp.SlewLimit(0.2), qp.ZeroEnds()
    solution = qp.solve(flip(*limits, samples=samples))
    assert not solution.controls[[0, -1]].any()
    assert solution.converged
    assert (solution.infidelity < 0.99) == (samples == 3)


def test_limits_do_not_depend_on_the_unit_of_time():
    def solve(unit):
        system = qp.System(0.3 * Z / unit, [X / 2, Y / 2])
        limits = [qp.Bounds(0), qp.AmplitudeLimit(0.9 / unit), qp.SlewLimit(1 / unit**2)]
        problem = qp.Problem(system, FLIP, 6 * unit, samples=20, constraints=limits)
        return qp.solve(problem, infidelity=1e-8)

    plain, scaled = solve(1.0), solve(1e-9)
    assert plain.reached and plain.iterations == scaled.iterations
    assert np.allclose(plain.controls, scaled.controls * 1e-9, atol=1e-5)


@pytest.mark.parametrize("regulator", ["none", "optimal", "global", "phase-free"])
@pytest.mark.parametrize("method", ["damped", "paper"])
def test_feedback_never_crosses_a_limit(method, regulator):
    constraints, holds = FORMS["combined"]
    problem = flip(*constraints, samples=120, costs=[qp.Effort(0.01)])
    solution = qp.solve(problem, lambda t: [0.5, 0.1], method=method, regulator=regulator)
    u = values(solution)
    assert solution.converged
    assert np.all(holds(u)) and rates(u, DURATION / 120).max() <= 0.9


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_never_break_a_limit(seed):
    rng = np.random.default_rng(seed)
    levels, inputs, samples = rng.integers(2, 5), rng.integers(2, 4), int(rng.integers(4, 70))
    drift, *operators = (random_hermitian(rng, levels) for _ in range(inputs + 1))
    kets = rng.integers(1, levels)
    target = qp.StateTransfer(random_kets(rng, levels, kets), random_kets(rng, levels, kets))
    lower, upper, slew = rng.uniform([-1, 0.05, 0.1], [0, 1, 2], (inputs, 3)).T
    amplitude, duration = rng.uniform(0.2, 1), rng.uniform(2, 8)
    limits = [qp.Bounds(lower, upper), qp.SlewLimit(slew), qp.AmplitudeLimit(amplitude, (1, 0))]
    problem = qp.Problem(
        qp.System(drift, operators),
        target,
        duration,
        samples=samples,
        costs=[qp.Effort(1e-3)] * (seed % 2),
        constraints=limits + [qp.ZeroEnds()] * (seed % 3 > 0),
    )
    solution = qp.solve(problem, starts=3, seed=seed)
    u = values(solution)
    assert ((lower <= u) & (u <= upper)).all()
    assert (rates(u, duration / samples) <= slew).all()
    assert (np.linalg.norm(u[..., :2], axis=-1) <= amplitude).all()
    assert solution.converged.all()


def test_evaluate_tells_which_pulses_keep_the_limits():
    pulses = np.full((4, SAMPLES, 2), 0.5)
    pulses[:3, [0, -1]] = 0
    pulses[1, 5], pulses[2, 5] = 0.6, 0.601
    scored = qp.evaluate(flip(qp.Bounds(-0.6, 0.6), qp.ZeroEnds()), pulses)
    assert scored.feasible.tolist() == [True, True, False, False]


def test_the_limited_x_gate_is_reached_from_most_starts():
    solution = qp.examples.limited_x_gate().solve(starts=10, infidelity=1e-8)
    u = values(solution)
    assert solution.reached.sum() >= 8
    assert np.linalg.norm(u, axis=-1).max() <= 0.015 and rates(u, 0.25).max() <= 0.005
    assert not u[:, [0, -1]].any()


def test_the_zero_guess_leaves_its_saddle_within_its_bound():
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 5.0, samples=8, constraints=[qp.Bounds(-1, 1)])
    solution = qp.solve(problem, np.zeros((8, 1)), infidelity=1e-12)
    assert solution.reached and solution.controls.abs().max() <= 1


def test_a_population_limit_may_be_zero():
    cap = qp.PopulationLimit([1], lambda t: 0 if t < 1.1 else 1)
    problem = qp.Problem(QUBIT, FLIP, 5.0, samples=10, constraints=[cap, qp.Bounds(-2, 2)])
    solution = qp.solve(problem, starts=3, infidelity=1e-8)
    assert solution.reached.all()
    early = solution.states[:, :3, 1].abs().square()
    assert early.max() <= 1e-8


def test_a_far_bound_does_not_inflate_the_guess():
    limits = [qp.Bounds(0, 1e9), qp.SlewLimit(1e3)]
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 5.0, samples=10, constraints=limits)
    solution = qp.solve(problem, np.linspace(-1, 1, 10)[:, None], max_iterations=0)
    assert solution.controls.min() > 0 and solution.controls.max() < 2


def test_single_precision_results_on_a_population_limit_count_as_feasible():
    cap = qp.PopulationLimit([1], lambda t: 0 if t < 1.1 else 1)
    problem = qp.Problem(QUBIT, FLIP, 5.0, samples=10, constraints=[cap, qp.Bounds(-2, 2)])
    solution = qp.solve(problem, starts=8, infidelity=1e-5, dtype=torch.float32)
    assert solution.reached.all() and solution.feasible.all()


def test_a_population_limit_that_no_pulse_keeps_is_named_as_the_cause():
    """The drive is at least ½, so level 1 fills to at least sin²(3/4)."""
    limits = [qp.Bounds(0.5, 1), qp.PopulationLimit([1], 0.01)]
    system, flip = qp.System(np.zeros((2, 2)), [[[0, 0.5], [0.5, 0]]]), ([1, 0], [0, 1])
    problem = qp.Problem(system, qp.StateTransfer(*flip), 3.0, samples=10, constraints=limits)
    assert (qp.solve(problem, starts=4).status == qp.Status.INFEASIBLE).all()
