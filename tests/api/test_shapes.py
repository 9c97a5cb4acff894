"""Bases, lines and free constants through `solve` and `evaluate`, against SciPy."""

import math
import pickle

import numpy as np
import pytest
import shaped_cases as cases
import torch
from scipy.optimize import minimize
from shaped_cases import CASES, FLIP, X, Y, Z, guess, problem, qubit

import torch_qpronto as qp

MIDDLES = (np.arange(10) + 0.5) / 10


def drive(u, detuning=0.3):
    return detuning * Z + u[0] * X / 2 + u[1] * Y / 2


def flip_error(signal, length, hamiltonian=drive):
    return 1 - abs(cases.evolved(hamiltonian, signal, length, [1, 0])[-1, 1]) ** 2


def effort(controls, duration=4.0):
    return (controls**2 @ [0.01, 0.02]).mean() * duration / 2


def carrier_functions(times):
    splines = cases.splines(MIDDLES, 2, 1)
    return np.hstack([splines, splines * np.cos(0.9 * times), splines * np.sin(0.9 * times)])


@pytest.mark.parametrize(
    ("basis", "matrix"),
    [
        (qp.Fourier(3), np.sin(np.pi * np.outer(MIDDLES, [1, 2, 3]))),
        (qp.Fourier(3, ends="free"), np.cos(np.pi * np.outer(MIDDLES, [0, 1, 2]))),
        (qp.Splines(6), cases.splines(MIDDLES, 6)),
        (qp.Splines(4, degree=0), cases.splines(MIDDLES, 4, 0)),
        (qp.Splines(2, 1, carriers=[0, 0.9]), carrier_functions(4 * MIDDLES[:, None])),
        (qp.Basis(np.vander(MIDDLES, 3) * [1e-6, 1, 1e6]), np.vander(MIDDLES, 3) * [1e-6, 1, 1e6]),
    ],
)
def test_a_linear_basis_reaches_a_minimum_over_its_weights(basis, matrix):
    solution = qp.solve(problem(basis=basis), guess, tol=1e-13)
    weights, scale = solution.variables["weights"].numpy(), np.abs(matrix).max(0)[:, None]
    np.testing.assert_allclose(solution.controls, matrix @ weights, atol=1e-11)

    def cost(flat):
        controls = matrix @ (flat.reshape(weights.shape) / scale)
        return flip_error(controls, 0.4) / 2 + effort(controls)

    assert solution.converged
    assert cost(weights * scale) == pytest.approx(float(solution.cost), abs=1e-13)
    better = minimize(cost, (weights * scale).ravel(), options={"maxiter": 2})
    assert better.fun > solution.cost - 1e-11


def test_a_line_delivers_what_its_stages_say_and_is_scored_after_its_padding():
    taps = [0.5, 0.3, -0.1, 0.2]
    line = qp.Line(
        *cases.full_line().stages, qp.Response(taps, 0.1), oversample=2, padding=(0.3, 0.5)
    )
    solution = qp.solve(problem(line=line), guess)
    controls = solution.controls.numpy()
    oversample = solution.resolution["oversample"]
    signal, length = cases.held(controls, 4.0, oversample, (0.4, 0.6))  # as first rounded
    signal = np.array([cases.compress(u) for u in cases.lowpass(signal, length, 0.1)])
    signal = cases.gaussian(signal @ cases.MIXING.T, length, 0.2)
    signal = cases.response(signal, length, taps, 0.1)
    np.testing.assert_allclose(solution.delivered.controls, signal, atol=1e-13)
    assert solution.delivered.duration == pytest.approx(5.0)
    np.testing.assert_allclose(solution.times, np.linspace(0, 4, 11))
    states = cases.evolved(drive, signal, length, [1, 0])
    np.testing.assert_allclose(
        solution.states[..., 0], states[oversample : -3 * oversample // 2 : oversample], atol=1e-12
    )
    assert solution.cost == pytest.approx(flip_error(signal, length) / 2 + effort(controls))
    assert solution.converged


def test_a_system_that_depends_on_time_keeps_the_generators_clock():
    def chirped(u, t):
        return [u[0], u[1], 0.1 * t]

    system = qp.System(0 * Z, [X / 2, Y / 2, Z], coefficients=chirped, inputs=2)
    line = qp.Line(qp.Lowpass(0.3), oversample=2, padding=(1, 1))
    scored = qp.evaluate(problem(system, line=line, substeps=4), guess)
    fine = np.repeat(scored.delivered.controls.numpy(), 50, 0)
    times = -1 + (np.arange(len(fine)) + 0.5) * 0.004
    error = flip_error(np.c_[fine, times], 0.004, lambda u: drive(u, 0.1 * u[2]))
    assert scored.infidelity == pytest.approx(error, abs=1e-6)


@pytest.mark.parametrize("system", [qubit(), [qubit()] * 3])
def test_an_ensemble_covers_an_uncertain_line(system):
    widths = [0.2, 0.4, 0.6]
    line = qp.Line(qp.GaussianFilter(widths), oversample=2, padding=(1, 1))
    solution = qp.solve(problem(qp.Ensemble(system), line=line), guess)
    signal, length = cases.held(
        solution.controls.numpy(), 4.0, solution.resolution["oversample"], (1, 1)
    )
    delivered = [cases.gaussian(signal, length, width) for width in widths]
    errors = [flip_error(each, length) for each in delivered]
    np.testing.assert_allclose(solution.delivered.controls, delivered, atol=1e-13)
    np.testing.assert_allclose(solution.infidelities, errors, atol=1e-13)
    assert solution.infidelity == pytest.approx(np.mean(errors))


@pytest.mark.parametrize(
    "name",
    ["fourier", "dependent basis", "constant with decay", "line", "uncertain line"],
)
def test_the_decrement_falls_quadratically(name, fixed_grids):
    solution = qp.solve(CASES[name]().replace(constraints=()), guess, tol=1e-15)
    digits = -solution.history.dg[solution.history.dg < 1e-4].log10()
    assert solution.converged and len(digits) < 7 and (digits[1:] / digits[:-1]).max() > 1.55


@pytest.mark.parametrize(
    "name", ["duration", "duration with carriers", "duration with a shape", "duration with a line"]
)
def test_a_free_duration_is_scored_as_a_fixed_one_and_is_the_best_nearby(name):
    free = CASES[name]()
    solution = qp.solve(free, guess)
    best = float(solution.variables["duration"])
    assert solution.converged and solution.duration == best == solution.times[-1]
    fixed = free.replace(duration=best)
    assert qp.evaluate(fixed, solution).cost == pytest.approx(float(solution.cost), abs=1e-13)
    rivals = qp.solve(free.replace(duration=[0.99 * best, 1.01 * best]), solution)
    assert (rivals.cost > solution.cost).all()


def test_limits_hold_on_the_samples_of_every_kind():
    limited = qp.solve(CASES["splines with limits"](), starts=3)
    assert limited.controls.norm(dim=-1).max() == pytest.approx(0.85, abs=1e-6)
    assert limited.controls.norm(dim=-1).max() <= 0.85
    assert limited.controls.diff(dim=1).abs().max() <= 0.3 * 0.4

    pinned = qp.solve(CASES["splines with pins"](), guess)
    assert not pinned.controls[[0, -1], 0].any() and pinned.controls[[0, -1], 1].all()
    np.testing.assert_allclose(
        pinned.controls, cases.splines(MIDDLES, 6) @ pinned.variables["weights"].numpy(), atol=1e-13
    )

    shaped = qp.solve(CASES["shape with bounds"]())
    assert 0.7 - 1e-6 < shaped.controls.abs().max() <= 0.7
    assert 0.5 <= shaped.variables["width"] <= 3

    timed = qp.solve(CASES["duration with limits"](), guess)
    rates = timed.controls.diff(dim=0).abs() / (timed.duration / 10)
    assert 0.8 - 1e-6 < rates.max() <= 0.8 and not timed.controls[[0, -1]].any()
    assert all(each.converged.all() for each in (limited, pinned, shaped, timed))


def test_the_shortest_bounded_flip_takes_pi():
    system, costs = qp.System(0 * Z, [X / 2]), [qp.Duration(1e-4)]
    bounded = qp.Problem(
        system, FLIP, qp.Free(5.0), samples=8, costs=costs, constraints=[qp.Bounds(-1, 1)]
    )
    assert qp.solve(bounded, lambda t: 0.5).duration == pytest.approx(math.pi - 4e-4, abs=1e-5)


def test_random_starts_vary_the_constants_inside_their_bounds():
    free = cases.timed(system=cases.tuned(qp.Free(0.2, lower=0.1)))
    first = qp.solve(free, guess, starts=40, max_iterations=0)
    duration, c = first.variables["duration"], first.variables["c"]
    assert (duration[0], c[0]) == (4.0, 0.2)
    assert len(c.unique()) == len(duration.unique()) == 40
    assert c.min() > 0.1 and 1 < duration.min() < 2 and 7 < duration.max() < 8
    later = qp.solve(free, guess, starts=range(38, 40), max_iterations=0)
    torch.testing.assert_close(later.variables, first[38:].variables)


def test_a_solution_brings_its_variables_and_plain_controls_do_not():
    tuned = problem(cases.tuned(), basis=cases.shape())
    solution = qp.solve(tuned, starts=2, max_iterations=5)
    for again in qp.solve(tuned, solution, max_iterations=0), qp.evaluate(tuned, solution):
        torch.testing.assert_close(
            (again.cost, again.variables), (solution.cost, solution.variables)
        )
    with pytest.warns(UserWarning, match="'c' is Free, and an array"):
        plain = qp.evaluate(tuned, solution.controls[0])
    expected = flip_error(plain.controls.numpy(), 0.4, lambda u: drive(u, 0.3 + math.sin(0.2)))
    assert plain.variables["c"] == 0.2 and plain.infidelity == pytest.approx(expected)


@pytest.mark.parametrize("samples", [13, 40, None])
def test_a_solution_brings_its_weights_to_another_grid_but_not_to_another_basis(samples):
    basis = qp.Splines(2, 1, carriers=[[2.0], [3.0]])
    coarse = problem(duration=qp.Free(4.0, 3, 5), basis=basis)
    solution = qp.solve(coarse, starts=2, max_iterations=0)
    moved = qp.solve(coarse.replace(samples=samples), solution, max_iterations=0)
    torch.testing.assert_close(moved.variables, solution.variables)

    other, one = problem(samples=samples, basis=qp.Fourier(4)), solution[0, 0]
    fits = [qp.solve(other, given, max_iterations=0).variables for given in (one, one.pulse)]
    torch.testing.assert_close(*fits)


def test_a_duration_that_shrinks_to_nothing_warns():
    costly = _free_time(costs=[qp.Duration(1.0)], constraints=[qp.Bounds(-1, 1)])
    with pytest.warns(qp.FarFromTargetWarning, match="lower their weights"):
        assert qp.solve(costly).duration < 1e-3


def test_padding_in_the_wrong_unit_is_refused_before_it_is_allocated():
    padded = problem(line=qp.Line(padding=(0, 1e12)))
    with pytest.raises(ValueError, match="One member needs about"):
        qp.solve(padded)


def test_a_shape_is_fitted_to_a_guess_of_samples():
    wanted = {"height": 0.8, "width": 2.0, "phase": -0.1}
    values = {name: torch.tensor(value, dtype=torch.float64) for name, value in wanted.items()}
    samples = torch.stack(cases.bump(torch.from_numpy(4 * MIDDLES), values), 1)
    fitted = qp.solve(problem(basis=cases.shape()), samples, max_iterations=0)
    torch.testing.assert_close(fitted.variables, values)


def test_a_formula_may_be_undefined_in_the_branch_that_it_does_not_take():
    def build(guard):
        def arch(t, p):
            inside = p["width"] - (t - 2) ** 2
            return [torch.where(inside > 0, p["height"] * guard(inside) ** 2.5, 0), 0.0]

        return problem(basis=qp.Shape(arch, {"height": qp.Free(0.3), "width": qp.Free(2.0, 1, 3)}))

    bare, guarded = (qp.solve(build(guard)) for guard in (lambda x: x, torch.abs))
    assert bare.converged and bare.iterations == guarded.iterations
    torch.testing.assert_close(bare.variables, guarded.variables)


def test_one_free_in_two_places_is_one_unknown():
    duration = qp.Free(4.0, 1.0, 8.0)
    area = {"area": qp.Free(3.0), "length": duration}
    sine = qp.Shape(lambda t, p: [p["area"] / p["length"] * (1 + 0 * t), 0.0], area)
    solution = qp.solve(problem(duration=duration, basis=sine, costs=[qp.Duration(0.01)]))
    assert solution.variables["length"] == solution.duration != 4
    assert solution.controls[0, 0] * solution.duration == pytest.approx(solution.variables["area"])


def test_listed_systems_share_a_constant():
    shared = qp.Free(0.2)
    listed = qp.Ensemble([cases.tuned(shared, gain) for gain in (0.9, 1.1)])
    ours, batched = (
        qp.solve(p, guess) for p in (problem(listed), CASES["constant in an ensemble"]())
    )
    torch.testing.assert_close((ours.cost, ours.variables), (batched.cost, batched.variables))


def test_each_problem_of_a_batch_ends_as_it_does_alone():
    def build(initial, width, weight):
        line = qp.Line(qp.GaussianFilter(width), oversample=1, padding=(0.4, 0.4))
        system, costs = cases.tuned(qp.Free(initial, -1, 1)), [qp.Effort(weight)]
        return qp.Problem(
            system, FLIP, 4.0, samples=10, costs=costs, basis=qp.Fourier(2), line=line
        )

    both = qp.solve(
        build([0.2, -0.1], [0.2, 0.3], [[0.01, 0.02], [0.02, 0.03]]), guess, starts=2, batch_size=3
    )
    alone = qp.solve(build(-0.1, 0.3, [0.02, 0.03]), guess, starts=2)
    torch.testing.assert_close(both[:, 1].variables, alone.variables)
    assert both.variables["weights"].shape == (2, 2, 2, 2)


@pytest.mark.parametrize("name", ["shape with bounds", "line with decay", "duration with limits"])
def test_backends_and_precisions_agree(name):
    made = CASES[name]()
    reference = qp.solve(made, guess, backend="torch")
    torch.testing.assert_close(qp.solve(made, guess).variables, reference.variables)
    single = qp.solve(made, guess, dtype=torch.float32)
    assert single.feasible and single.cost == pytest.approx(float(reference.cost), abs=1e-5)
    assert single.delivered.controls.dtype == torch.float32


@pytest.mark.parametrize("name", ["fourier", "duration with a shape", "constant"])
def test_a_continuous_problem_survives_a_fine_replay(name):
    smooth = CASES[name]().replace(samples=None)
    solution = qp.solve(smooth, guess)
    duration, c = float(solution.duration), float(solution.variables.get("c", 0))
    times = (np.arange(1000) + 0.5) * duration / 1000
    controls = solution.pulse(times)
    if name == "fourier":
        waves = np.sin(np.pi * np.outer(times / 4, [1, 2, 3]))
        np.testing.assert_allclose(
            controls, waves @ solution.variables["weights"].numpy(), atol=1e-7
        )
    error = flip_error(controls, duration / 1000, lambda u: drive(u, 0.3 + math.sin(c)))
    assert solution.converged and solution.infidelity == pytest.approx(error, abs=1e-6)
    assert qp.evaluate(smooth, solution).cost == pytest.approx(float(solution.cost), abs=1e-10)


def test_a_continuous_shape_gets_the_grid_that_it_needs():
    fast = qp.Shape(lambda t, p: [p["a"] * torch.cos(30 * t), 0.0], {"a": qp.Free(1.0)})
    resonant = problem(qp.System(15 * Z, [X / 2, Y / 2]), samples=None, basis=fast)
    solution = qp.solve(resonant)
    times = np.linspace(0, 4, 777)
    wanted = float(solution.variables["a"]) * np.cos(30 * times)
    np.testing.assert_allclose(solution.pulse(times)[:, 0], wanted, atol=1e-4)
    assert solution.converged and len(solution.controls) > 129


@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(name):
    made = CASES[name]()
    with torch.device("meta"):
        solution = qp.solve(made, guess, starts=2, max_iterations=1, backend="torch")
    assert solution.cost.isfinite().all() and solution.delivered.controls.device.type == "cpu"


def test_files_pickles_and_checkpoints_keep_the_variables(tmp_path):
    made, path = problem(cases.tuned(), basis=qp.Fourier(2), line=cases.full_line()), tmp_path / "a"
    qp.solve(made, guess, checkpoint=path, max_iterations=2)
    resumed, whole = (qp.solve(made, guess, max_iterations=4, checkpoint=p) for p in (path, None))
    resumed.save(tmp_path / "b")
    for copy in resumed, qp.load(tmp_path / "b"), pickle.loads(pickle.dumps(resumed)):
        torch.testing.assert_close(copy.variables, whole.variables)
        torch.testing.assert_close(copy.delivered.controls, whole.delivered.controls)
    others = {
        "basis": {"basis": qp.Fourier(2, ends="free")},
        "line": {"line": cases.full_line(padding=(0.3, 0.9))},
        "constants": {"system": cases.tuned(qp.Free(0.2, upper=1))},
    }
    for part, change in others.items():
        with pytest.raises(ValueError, match=f"differs in .*the {part}"):
            qp.solve(made.replace(**change), guess, checkpoint=path)


def test_per_sample_values_are_those_of_a_function_read_at_the_middles():
    def build(wrap):
        costs = [
            qp.Effort(wrap(lambda t: 0.01 + 0.01 * t)),
            qp.Population([1], wrap(lambda t: 0.01 * t)),
        ]
        limits = [qp.Bounds(-1, wrap(lambda t: [1 - 0.1 * t, 0.3]))]
        return qp.Problem(qubit(), FLIP, 4.0, samples=10, costs=costs, constraints=limits)

    tabled = qp.solve(build(lambda f: qp.PerSample([f(t) for t in 4 * MIDDLES])), guess)
    torch.testing.assert_close(tabled.controls, qp.solve(build(lambda f: f), guess).controls)
    rates = np.linspace(0.05, 0.2, 10)
    slow = qp.solve(problem(constraints=[qp.SlewLimit(qp.PerSample(rates))]), guess)
    assert (slow.controls.diff(dim=0).abs().amax(1).numpy() <= 0.4 * rates[:-1]).all()


def test_the_worst_line_of_an_ensemble_and_a_sensitivity_take_a_basis():
    line = qp.Line(qp.Crosstalk(np.array([0.8, 1.0, 1.1])[:, None, None] * np.eye(2)), oversample=1)
    mean, worst = (
        qp.solve(problem(qp.Ensemble(qubit(), combine=how), basis=qp.Fourier(2), line=line), guess)
        for how in ("mean", "worst")
    )
    assert worst.converged and worst.infidelities.max() < mean.infidelities.max()
    noisy = cases.timed(basis=qp.Fourier(3), costs=[qp.Sensitivity(Z, 0.01)])
    solution = qp.solve(noisy, guess)
    fixed = noisy.replace(duration=solution.duration, basis=None)
    assert solution.cost == pytest.approx(float(qp.evaluate(fixed, solution.controls).cost))


def test_the_plot_shows_the_delivered_pulse_and_both_spectra():
    line = qp.Line(qp.GaussianFilter(0.3), padding=(2, 2))
    figure = qp.evaluate(problem(line=line), lambda t: [1, 0]).plot(spectrum=True)
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    assert panels["delivered"].get_xlim() == pytest.approx((-2, 6))
    curves = {curve.get_label(): curve.get_xydata().T for curve in panels["spectrum"].lines}
    for name, width in (("u0 played", 0), ("u0 delivered", 0.3)):
        f, values = curves[name]
        exact = 4 * np.abs(np.sinc(4 * f)) * np.exp(-2 * (np.pi * f * width) ** 2)
        np.testing.assert_allclose(values, exact, atol=0.01)


def test_qutip_replays_the_delivered_pulse_at_the_optimal_constants():
    qutip = pytest.importorskip("qutip")
    made = problem(cases.tuned(), line=qp.Line(qp.Lowpass(0.2), oversample=1, padding=(0, 0.8)))
    solution = qp.solve(made, guess, max_iterations=3)
    times, exact = solution.delivered.times.numpy(), {"atol": 1e-11, "rtol": 1e-10}
    final = qutip.sesolve(solution.to_qutip(made), qutip.basis(2, 0), times, options=exact).states[
        -1
    ]
    assert 1 - abs(final.full()[1, 0]) ** 2 == pytest.approx(float(solution.infidelity), abs=1e-7)


def _free_time(**options):
    return problem(duration=qp.Free(4.0), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qp.Free(2.0, upper=1.0), "outside"),
        (lambda: qp.Free(1.0, 1.0, 1.0), "below its upper"),
        (lambda: qp.Splines(3), "at least 4"),
        (lambda: qp.GaussianFilter(0), "sigma must be positive"),
        (lambda: qp.Line(padding=1.0), "two times"),
        (lambda: qp.Line([qp.Lowpass(1)]), r"its own argument\.$"),
        (lambda: qp.GaussianFilter(qp.Free(1.0)), "only as a value in a parameters dict"),
        (lambda: problem(basis=np.eye(10)), r"qp.Basis\(matrix\)"),
        (lambda: problem(line=qp.Lowpass(1)), "Wrap its stages"),
        (lambda: problem(basis=qp.Basis(np.eye(9))), "9 rows"),
        (lambda: problem(basis=qp.Shape(lambda t, p: [t, t], {"a": 1})), "nothing to optimise"),
        (lambda: problem(basis=qp.Shape(lambda t, p: t, {"a": qp.Free(1)})), "for each input"),
        (lambda: problem(line=qp.Line(qp.Crosstalk(np.eye(3)))), "2 input"),
        (lambda: problem(line=qp.Line(qp.Distortion(lambda u: u.sum()))), "for each input"),
        (lambda: problem(samples=None, line=qp.Line()), "Line: only for sampled"),
        (lambda: problem(samples=None, basis=qp.Basis(np.eye(9))), "Basis: only for sampled"),
        (lambda: problem(samples=None, costs=[qp.Effort(qp.PerSample([1, 2]))]), "continuous"),
        (lambda: problem(costs=[qp.Effort(qp.PerSample([1, 2]))]), "2 rows"),
        (lambda: problem(constraints=[qp.ZeroEnds([2])]), "an input out of range"),
        (lambda: problem(basis=cases.shape(), constraints=[qp.ZeroEnds()]), "build the condition"),
        (lambda: problem(cases.tuned(), basis=cases.shape(c=qp.Free(1))), "Two different Free"),
        (lambda: problem(basis=cases.shape(duration=qp.Free(1))), "cannot be named"),
        (lambda: problem(qp.Ensemble(cases.tuned(qp.Free([1, 2])))), "share one unknown"),
        (lambda: problem(duration=[3.0, 4.0], line=cases.full_line()), "one duration at a time"),
        (lambda: _free_time(line=cases.full_line()), "Drop the padding"),
        (lambda: _free_time(line=qp.Line(qp.Response([1.0], 0.1))), "Use Lowpass"),
        (lambda: _free_time(costs=[qp.Effort(lambda t: t)]), "PerSample"),
        (
            lambda: _free_time(basis=qp.Splines(4, carriers=[1]), constraints=[qp.ZeroEnds()]),
            "carriers cannot keep",
        ),
        (lambda: qp.solve(CASES["fourier"](), regulator="global"), "Use 'optimal' or 'none'"),
        (lambda: qp.solve(CASES["line"](), qp.Curve(lambda t: [1, 0], guess)), "Pass its controls"),
        (
            lambda: qp.solve(problem(basis=qp.Fourier(1), constraints=[qp.Bounds(0.5, 0.6)])),
            "Bounds and the problem's basis leave no room",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
