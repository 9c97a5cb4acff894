"""The gradient of the optimum, against finite differences of problems that are solved anew."""

import math

import pytest
import torch
from gradient_cases import (
    BOTH_ENGINES,
    LIMITED,
    SAMPLED,
    X,
    Y,
    Z,
    assert_matches_differences,
    by_autograd,
    by_differences,
    qubit,
    reals,
    variable,
)

import torch_qpronto as qp

pytestmark = [
    pytest.mark.filterwarnings("error::torch_qpronto.GradientWarning"),
    pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning"),
    pytest.mark.filterwarnings("ignore::torch_qpronto.ReplayWarning"),
]
CASES = BOTH_ENGINES | SAMPLED | LIMITED


@pytest.mark.parametrize("kind", CASES)
def test_sampled_gradients_match_finite_differences(kind):
    assert_matches_differences(CASES[kind])


@pytest.mark.parametrize("kind", ["drift", "duration"])
def test_continuous_gradients_match_finite_differences(kind):
    assert_matches_differences(lambda x: BOTH_ENGINES[kind](x, samples=None), 1e-3, step=1e-3)


@pytest.mark.parametrize("kind", ["gate", "parameters", "jump rate", "ensemble weights", "batch"])
def test_continuous_gradients_are_the_limit_of_sampled_ones(kind):
    def slopes(samples):
        x = variable()
        solution = qp.solve(BOTH_ENGINES[kind](x, samples=samples))
        middle = solution.pulse.resample(16).controls
        outputs = solution.cost, solution.infidelity, solution.states[..., -1, :, :].imag, middle
        return [float(torch.autograd.grad(v.sum(), x, retain_graph=True)[0]) for v in outputs]

    assert slopes(None) == pytest.approx(slopes(16 * 55), rel=1e-3)


@pytest.mark.parametrize("kind", ["drift", "amplitude"])
@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-3}, {"tol": 0}, {"dtype": torch.float32}, {"method": "paper"}],
    ids=["loose", "tight", "float32", "paper"],
)
def test_the_gradient_does_not_depend_on_how_the_minimum_was_found(kind, options):
    _, solution = by_autograd(CASES[kind])
    slopes, _ = by_autograd(CASES[kind], guess=solution.controls + 0.02, **options)
    assert slopes == pytest.approx(by_differences(CASES[kind], solution), rel=1e-5)


def test_one_sample_without_drift_matches_the_closed_form():
    # The cost is cos²(uT/2) / 2 + wTu² / 2, so that sin(uT) = 4wu at the minimum.
    weight, duration = variable(0.02), variable(2.0)
    flip = qp.StateTransfer([1, 0], [0, 1])
    problem = qubit(qp.System(0 * Z, [X / 2]), flip, duration, [qp.Effort(weight)], samples=1)
    control = qp.solve(problem, [[1.0]]).controls.sum()
    u = control.item()
    slope = 2 * math.cos(2 * u) - 4 * 0.02
    expected = reals(4 * u / slope, -u * math.cos(2 * u) / slope)
    torch.testing.assert_close(
        torch.stack(torch.autograd.grad(control, (weight, duration))), expected
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_problems_match_finite_differences_in_all_tensors_at_once(seed):
    generator = torch.Generator().manual_seed(seed)
    levels, inputs, samples = 2 + seed % 3, 1 + seed % 2, (3, 40, 7, 21)[seed]
    matrices = torch.randn(2, inputs + 3, levels, levels, dtype=X.dtype, generator=generator)

    def build(x):
        moved = matrices[0] + x * matrices[1]
        drift, first, last, *operators = (moved + moved.mH) / 2
        kets = [torch.matrix_exp(1j * h)[:, : 1 + seed // 2] for h in (first, last)]
        costs = [qp.Effort(0.1 + x), qp.Population([1], 0.05 + x)]
        return qubit(qp.System(drift, operators), qp.StateTransfer(*kets), 3 + x, costs, samples)

    assert_matches_differences(build, step=1e-5)


def test_a_complex_tensor_gets_the_gradient_of_its_real_and_imaginary_parts():
    direction = 0.3 * X - 0.7 * Y + 0.2 * Z
    drift, x = (0.3 * Z).requires_grad_(), variable()
    for given in (drift, 0.3 * Z + x * direction):
        qp.solve(qubit(qp.System(given, [X / 2, Y / 2]))).controls.sum().backward()
    torch.testing.assert_close((drift.grad.conj() * direction).sum().real, x.grad)


def test_times_carry_the_gradient_of_each_duration():
    duration = reals(2.0, 3.0).requires_grad_()
    qp.solve(qubit(duration=duration), starts=3).times[..., 6].sum().backward()
    torch.testing.assert_close(duration.grad, reals(1.5, 1.5))


def test_the_best_start_carries_its_own_gradient():
    x = variable()
    best = qp.solve(CASES["gate"](x), starts=4).best()
    alone = qp.solve(CASES["gate"](x), best.controls)
    slopes = [torch.autograd.grad(each.controls.sum(), x) for each in (best, alone)]
    torch.testing.assert_close(*slopes, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", ["batch", "bounds"])
def test_gradients_change_no_value(kind):
    tracked, plain = qp.solve(CASES[kind](variable())), qp.solve(CASES[kind](reals(0)[0]))
    for name in ("controls", "states", "cost", "infidelity", "iterations", "duration"):
        torch.testing.assert_close(getattr(tracked, name), getattr(plain, name), rtol=0, atol=1e-13)
    assert not plain.controls.requires_grad


def test_only_an_active_limit_has_a_gradient():
    def area(limit):
        return qp.solve(qubit(constraints=[qp.Bounds(-limit, limit)])).controls.abs().sum()

    loose, tight = variable(5.0), variable(0.3)
    (area(loose) + area(tight)).backward()
    assert abs(loose.grad) < 1e-9 and tight.grad > 1
    assert float(tight.grad) == pytest.approx(float(area(0.3001) - area(0.2999)) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"batch_size": 4}])
def test_gradients_make_no_tensor_on_the_default_device(options):
    def gradient(kind, default_device):
        x = variable()
        problem = CASES[kind](x)
        with torch.device(default_device):
            return torch.autograd.grad(qp.solve(problem, **options).states.real.sum(), x)[0]

    for kind in "batch", "amplitude", "many samples of one input":
        expected = gradient(kind, "cpu")
        assert abs(expected) > 1e-3
        torch.testing.assert_close(gradient(kind, "meta"), expected, rtol=1e-9, atol=0)
