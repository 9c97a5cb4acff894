"""Members whose minimum is flat or not reached, and derivatives that are not on offer."""

import math
import warnings

import pytest
import torch
from benchmarks.features import Transmon
from gradient_cases import BOTH_ENGINES, OUTPUTS, X, Y, Z, driven, qubit, reals, variable
from torch.autograd import forward_ad

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")
FLIP = qp.StateTransfer([1, 0], [0, 1])


def solve_with_one_warning(problem, reason, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = qp.solve(problem, *arguments, **options)
    (warning,) = [each for each in caught if each.category is qp.GradientWarning]
    assert reason in str(warning.message)
    assert warning.filename == __file__
    return solution


def slopes(solution, x, member=...):
    outputs = (getattr(solution, name)[member].real.sum() for name in OUTPUTS)
    return torch.stack([torch.autograd.grad(v, x, retain_graph=True)[0] for v in outputs])


def tilted_flip(x, tilt, weight=0.05, **rest):
    """Without a tilt, any phase of the pulse is as good as another."""
    drift = (0.3 + x) * Z + tilt[..., None, None] * X
    return qubit(qp.System(drift, [X / 2, Y / 2]), FLIP, costs=[qp.Effort(weight)], **rest)


@pytest.mark.parametrize("options", [{}, {"batch_size": 1}, {"tol": 1e-4}])
def test_a_symmetric_minimum_harms_no_other(options):
    x = variable()
    batch = tilted_flip(x, reals(0.0, 0.2))
    solution = qp.solve(batch, **options)
    alone = qp.solve(tilted_flip(x, reals(0.2)[0]), solution.controls[1])
    torch.testing.assert_close(slopes(solution, x, 1), slopes(alone, x), rtol=1e-6, atol=0)
    assert solution.has_gradient.all() and slopes(solution, x, 0).isfinite().all()


@pytest.mark.parametrize("limited", [False, True])
def test_the_cost_of_a_flat_minimum_still_has_its_gradient(limited):
    def build(x):
        limits = [qp.AmplitudeLimit(0.9 + x)] * limited
        return tilted_flip(x, reals(0)[0], 0.05 * (1 + x), constraints=limits)

    x = variable()
    solution = qp.solve(build(x))
    after, before = (qp.solve(build(h), solution, tol=1e-13).cost for h in (1e-4, -1e-4))
    torch.testing.assert_close(slopes(solution, x)[2], (after - before) / 2e-4, rtol=1e-5, atol=0)


@pytest.mark.filterwarnings("error::torch_qpronto.GradientWarning")
@pytest.mark.parametrize(
    ("target", "rest", "options"),
    [
        (FLIP, {}, {}),
        (FLIP, {}, {"infidelity": 1e-9, "starts": 2, "batch_size": 1}),
        (FLIP, {"constraints": [qp.Bounds(-5, 5), qp.ZeroEnds()]}, {}),
        (FLIP, {"basis": qp.Fourier(4)}, {}),
        (FLIP, {"samples": None}, {}),
        (qp.Gate(X, phase="virtual-z"), {}, {"backend": "torch"}),
        (qp.StateTransfer(qp.Density(Z), qp.Density(X)), {}, {}),
        (qp.Expectation([1, 0], Z), {}, {}),
    ],
)
def test_without_a_running_cost_the_pulse_moves_by_the_least_change(target, rest, options):
    def build(x):
        return qubit(qp.System((0.4 + x) * Z / 2, [X / 2, Y / 2]), target, costs=[], **rest)

    def figures(solution):
        halfway = solution.populations[solution.populations.shape[0] // 2, 1, 0]
        return torch.stack([*solution.pulse.resample(3).controls.flatten(), halfway])

    x = variable()
    solution = qp.solve(build(x), **options).first()
    found = [torch.autograd.grad(each, x, retain_graph=True)[0] for each in figures(solution)]
    pins = rest.get("constraints", [])[1:]  # a barrier would first move the pulse to its middle
    nearby = (build(h).replace(constraints=pins) for h in (5e-3, -5e-3))
    after, before = (figures(qp.solve(problem, solution, tol=1e-13)) for problem in nearby)
    torch.testing.assert_close(torch.stack(found), (after - before) / 1e-2, rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iterations": 0}, "did not converge"),
        ({"max_iterations": 2}, "did not converge"),
        ({"infidelity": 0.05}, "stopped at the goal"),
        ({"callbacks": [lambda record: True]}, "did not converge"),
    ],
)
def test_a_pulse_that_is_no_minimum_is_differentiated_as_a_fixed_one(options, reason):
    x = variable()
    problem = BOTH_ENGINES["drift"](x)
    solution = solve_with_one_warning(problem, reason, **options)
    fixed = qp.evaluate(problem, solution.controls.detach())
    expected = [
        torch.autograd.grad(getattr(fixed, name).real.sum(), x, retain_graph=True)[0]
        for name in OUTPUTS[1:]
    ]
    torch.testing.assert_close(slopes(solution, x), torch.stack([0 * x.detach(), *expected]))


def test_an_unfinished_start_harms_no_other():
    x = variable()
    problem = BOTH_ENGINES["drift"](x)
    alone = qp.solve(problem)
    guesses = torch.stack([alone.controls.detach(), torch.full((12, 2), 3.0)])
    solution = solve_with_one_warning(problem, "1 of 2", guesses, max_iterations=3)
    torch.testing.assert_close(slopes(solution, x, 0), slopes(alone, x), rtol=1e-6, atol=0)


def test_a_pulse_on_a_shoulder_does_not_get_the_gradient_of_the_minimum_below():
    # The cost is convex and nearly flat at u = 1, and has its only minimum at u = 4.
    def shoulder(psi, u, t):
        v = u[0] - 1
        return v**4 / 4 - v**3 - (1e-7 + x) * v

    x = variable()
    idle = qp.TerminalCost([1, 0], lambda psi: 0 * psi.real.sum())
    problem = qubit(qp.System(0 * Z, [X]), idle, 1.0, [qp.RunningCost(shoulder)], samples=2)
    solution = solve_with_one_warning(problem, "nearly flat", [[0.5]] * 2, tol=1e-3)
    assert solution.converged and (abs(solution.controls - 1) < 0.1).all()
    assert torch.autograd.grad(solution.controls.sum(), x)[0] == 0


def fragile(gain, edge):
    """NaN once the first input passes `edge`."""

    def coefficients(u, t, p):
        return p["gain"] * u + 0 * (p["edge"] - u[0]).sqrt()

    return qubit(driven(coefficients, gain=gain, edge=edge))


@pytest.mark.parametrize("options", [{}, {"batch_size": 2}])
def test_a_member_that_is_nan_does_not_reach_a_shared_tensor(options):
    x, guess = variable(), torch.full((3, 12, 2), 0.1)
    guess[1] = 60
    problem = fragile(1 + x, reals(50, 50, 70))
    guess[1, 0, 0] = 80
    solution = solve_with_one_warning(problem, "1 became NaN", guess, **options)
    alone = qp.solve(fragile(1 + x, 50.0), guess[0])
    assert solution.status[1] == qp.Status.NOT_FINITE
    torch.testing.assert_close(slopes(solution, x), 2 * slopes(alone, x), rtol=1e-6, atol=0)


def test_when_all_members_are_nan_the_gradient_is_zero():
    x = variable()
    problem = qubit(driven(lambda u, t: (1 + x) * u * (50 - u[0]).sqrt()))
    solution = solve_with_one_warning(problem, "1 became NaN", torch.full((12, 2), 60.0))
    assert (slopes(solution, x) == 0).all()


def test_nothing_warns_where_no_gradient_is_asked_for():
    problem = qubit(duration=variable(3.0), costs=[])
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("error")
        assert not qp.solve(problem).cost.requires_grad


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("options", [{}, {"batch_size": 1}])
def test_a_second_derivative_raises(name, options):
    x = variable(1.0)
    solution = qp.solve(qubit(duration=3 * x**2), starts=2, **options)
    value = getattr(solution, name).real.sum()
    (plain,) = torch.autograd.grad(value, x, retain_graph=True)
    (first,) = torch.autograd.grad(value + x**3, x, create_graph=True)
    torch.testing.assert_close(first, plain + 3)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(first, x)


def pulse_area(x):
    return qp.solve(BOTH_ENGINES["weights"](x)).controls.sum()


def by_forward_mode(x):
    with forward_ad.dual_level():
        return pulse_area(forward_ad.make_dual(x, torch.ones_like(x)))


def test_bare_dual_tensors_raise():
    with pytest.raises(RuntimeError, match="Use backward"):
        by_forward_mode(reals(0)[0])


def phase_free(point, **rest):
    """Detuning and weight. Any phase of the drive is as good as another."""
    return qubit(qp.System(point[0] * Z, [X, Y]), FLIP, costs=[qp.Effort(point[1])], **rest)


@pytest.mark.parametrize(
    ("weight", "rest", "options"),
    [
        (0.05, {}, {}),
        (1e-3, {}, {}),
        (0.05, {}, {"backend": "torch", "seed": 1}),
        (0.05, {}, {"batch_size": 1, "starts": 2}),
        (0.05, {"constraints": [qp.AmplitudeLimit(0.6), qp.ZeroEnds()]}, {}),
        (0.05, {"basis": qp.Fourier(3)}, {}),
    ],
)
def test_what_a_symmetry_leaves_unchanged_has_its_gradient(weight, rest, options):
    def invariants(solution):
        parts = solution.infidelity, solution.controls**2, solution.populations[..., 1, 0]
        return torch.stack([part.sum() for part in parts])

    point = reals(0.3, weight).requires_grad_()
    problem = phase_free(point, **rest)
    solution = qp.solve(problem, **options)
    assert solution.has_gradient.all()
    found = [torch.autograd.grad(v, point, retain_graph=True)[0] for v in invariants(solution)]
    exact = qp.solve(phase_free(point.detach(), **rest), tol=1e-15, **options)
    for index, step in enumerate(torch.diag(5e-3 * point.detach())):
        after, before = (
            invariants(qp.solve(phase_free(point.detach() + h, **rest), exact, tol=1e-15))
            for h in (step, -step)
        )
        expected = (after - before) / (2 * step[index])
        torch.testing.assert_close(found[0][index], expected[0], rtol=5e-4, atol=1e-7)
        torch.testing.assert_close(torch.stack(found)[:, index], expected, rtol=1e-3, atol=2e-4)


def test_has_gradient_names_the_members():
    problem = BOTH_ENGINES["drift"](variable())
    guesses = torch.stack([qp.solve(problem).controls.detach(), torch.full((12, 2), 3.0)])
    solution = solve_with_one_warning(problem, "1 of 2", guesses, max_iterations=3)
    assert solution.has_gradient.tolist() == [True, False]
    assert solution.best().has_gradient and not qp.solve(qubit()).has_gradient


def tuned(x):
    def coefficients(u, t, p):
        return torch.cat([u, p["shift"][None]])

    rest = {"coefficients": coefficients, "inputs": 2, "parameters": {"shift": qp.Free(0.1, 0, 1)}}
    return qp.System((0.2 + x) * Z, [X / 2, Y / 2, Z / 2], **rest)


def worst_of_three(x):
    drifts = (reals(0.15, 0.2, 0.25) + x / 2)[:, None, None] * Z
    return qp.Ensemble(qp.System(drifts, [X / 2, Y / 2]), combine="worst")


FREE_IN_PHASE = {
    "basis": lambda x: {"basis": qp.Fourier(3)},
    "line": lambda x: {"line": qp.Line(qp.GaussianFilter(0.2 + x), oversample=2)},
    "constant": lambda x: {"system": tuned(x)},
    "free duration": lambda x: {"duration": qp.Free(3.0, 2, 4)},
    "amplitude": lambda x: {"constraints": [qp.AmplitudeLimit(0.9 + x)]},
    "limited basis": lambda x: {
        "constraints": [qp.AmplitudeLimit(1.1 + x)],
        "basis": qp.Fourier(3),
    },
    "energy": lambda x: {"constraints": [qp.EnergyLimit(3 + x)]},
    "energy alone": lambda x: {"constraints": [qp.EnergyLimit(3 + x)], "costs": []},
    "worst case": lambda x: {"system": worst_of_three(x), "duration": 6.0},
}


@pytest.mark.filterwarnings("error::torch_qpronto.GradientWarning")
@pytest.mark.parametrize("kind", FREE_IN_PHASE)
def test_along_a_symmetry_the_pulse_moves_to_the_nearest_optimum(kind, fixed_grids):
    def build(x):
        system = qp.System((0.2 + x / 2) * Z, [X / 2, Y / 2])
        usual = {"system": system, "target": FLIP, "costs": [qp.Effort(0.02)]}
        return qubit(**usual | FREE_IN_PHASE[kind](x))

    def nearest(h):
        other = qp.solve(build(reals(h)[0]), solution.detach(), tol=1e-14).controls
        other, own = (torch.view_as_complex(u.contiguous()) for u in (other, solution.controls))
        return torch.view_as_real(other * (other.conj() * own.detach()).sum().sgn())[::4].flatten()

    x = variable()
    solution = qp.solve(build(x))
    found = [
        torch.autograd.grad(u, x, retain_graph=True)[0] for u in solution.controls[::4].ravel()
    ]
    expected = (nearest(1e-4) - nearest(-1e-4)) / 2e-4
    torch.testing.assert_close(torch.stack(found), expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_solve_ends_on_the_floor_of_a_flat_minimum_and_a_tighter_one_stays(seed):
    problem = phase_free(reals(0.3, 0.05), basis=qp.Fourier(3))
    solution = qp.solve(problem, seed=seed)
    tighter = qp.solve(problem, solution, tol=1e-15)
    torch.testing.assert_close(tighter.controls, solution.controls, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("error::torch_qpronto.GradientWarning")
@pytest.mark.parametrize(
    ("feature", "goal"), [("ensemble", 1e-6), ("worst", 1e-6), ("ensemble", None), ("decay", None)]
)
def test_a_pulse_in_a_valley_that_still_falls_moves_so_as_to_keep_its_cost(feature, goal):
    build, x = Transmon(3, 24, 5, 0.3, math.pi).features()[feature], variable(1.0)
    solution = qp.solve(build(x), infidelity=goal)
    inputs = solution.controls.flatten()
    slopes = torch.stack([torch.autograd.grad(u, x, retain_graph=True)[0] for u in inputs])
    with torch.no_grad():
        pulses = (solution.controls + step * slopes.view(24, 2) for step in (3e-3, 0))
        moved, held = (qp.evaluate(build(1.003), u).cost - solution.cost for u in pulses)
    assert moved < held / 50
