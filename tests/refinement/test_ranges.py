"""`Ensemble.over` reports what holds between its points too."""

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Y, Z

import torch_qpronto as qp

PAULI = torch.tensor(np.array([X, Y, Z]) / 2)


def spins(offset, gain=None, **more_offsets):
    gain = torch.ones_like(offset) if gain is None else gain
    offset = offset + sum(more_offsets.values())
    return qp.System(
        offset[..., None, None] * PAULI[2], [gain[..., None, None] * p for p in PAULI[:2]]
    )


def flip_errors(solution, offset, gain=1.0, **more_offsets):
    """By the closed form of each sample's rotation."""
    offset = np.asarray(offset + sum(more_offsets.values()))
    up, down = np.ones_like(offset), np.zeros_like(offset)
    for x, y in solution.controls.detach().numpy():
        drive = np.asarray(gain) * (x + 1j * y)
        rate = np.hypot(abs(drive), offset)
        half = rate * float(solution.duration) / len(solution.controls) / 2
        a, b = np.cos(half) - 1j * np.sin(half) * offset / rate, -1j * np.sin(half) * drive / rate
        up, down = a * up - b.conj() * down, b * up + a.conj() * down
    return abs(up) ** 2


def drawn(ranges, count=20_000):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(each.low, each.high, count) for name, each in ranges.items()}


COMBINED = {
    "mean": np.mean,
    "worst": np.max,
    qp.Tail(0.2): lambda errors: np.sort(errors)[-len(errors) // 5 :].mean(),
}


@pytest.mark.parametrize("combine", COMBINED, ids=str)
def test_the_figure_holds_over_two_ranges(combine):
    ranges = {"offset": qp.Range(-1, 1), "gain": qp.Range(0.9, 1.1)}
    problem = qp.Problem(qp.Ensemble.over(spins, combine, **ranges), FLIP, 8.0, samples=16)
    solution = qp.solve(problem.replace(constraints=[qp.AmplitudeLimit(2)]), infidelity=6e-3)
    assert solution.reached
    truth = COMBINED[combine](flip_errors(solution, **drawn(ranges)))
    assert float(solution.infidelity) == pytest.approx(truth, rel=0.05)
    np.testing.assert_allclose(
        solution.infidelities, flip_errors(solution, **solution.points), atol=1e-12
    )
    assert np.prod([*solution.resolution["points"].values()]) == len(solution.points["gain"])


@pytest.mark.parametrize("through_function", [False, True])
def test_a_broad_band_is_not_met_on_a_few_offsets_alone(through_function):
    def build(offset):
        if not through_function:
            return spins(offset)
        arguments = {"inputs": 2, "parameters": {"offset": offset}}
        return qp.System(0 * Z, PAULI, coefficients=lambda u, t, p: [*u, p["offset"]], **arguments)

    ranges = {"offset": qp.Range(-40, 40)}
    problem = qp.Problem(qp.Ensemble.over(build, **ranges), FLIP, 1.0, samples=60)
    solution = qp.solve(problem, infidelity=1e-3)
    truth = flip_errors(solution, **drawn(ranges)).mean()
    assert solution.reached and float(solution.infidelity) == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_any_pulse_is_scored_over_the_whole_range(combine, seed):
    rng = np.random.default_rng(seed)
    ranges = {"offset": qp.Range(-rng.uniform(0, 9), 1), "gain": qp.Range(0.6, rng.uniform(1, 2))}
    problem = qp.Problem(qp.Ensemble.over(spins, combine, **ranges), FLIP, 6.0, samples=8)
    scored = qp.evaluate(problem, rng.normal(1, 2, (8, 2)))
    truth = COMBINED[combine](flip_errors(scored, **drawn(ranges)))
    assert float(scored.infidelity) == pytest.approx(truth, rel=0.05)


def test_many_ranges_share_their_points():
    ranges = {name: qp.Range(-0.1, 0.1) for name in ["offset", *"abcdefghijk"]}
    solution = qp.solve(
        qp.Problem(qp.Ensemble.over(spins, **ranges), FLIP, 5.0, samples=8), infidelity=1e-3
    )
    assert solution.reached and len(solution.points["k"]) <= 4096
    truth = flip_errors(solution, **drawn(ranges)).mean()
    assert float(solution.infidelity) == pytest.approx(truth, rel=0.05)


def test_ranges_with_batch_axes_make_a_batch_and_have_gradients():
    width = torch.tensor([0.1, 0.3], dtype=torch.float64, requires_grad=True)
    problem = qp.Problem(
        qp.Ensemble.over(spins, offset=qp.Range(-width, width)), FLIP, np.pi, samples=4
    )
    scored = qp.evaluate(problem, lambda t: [1, 0])
    # A π pulse of strength one has the error d², whose mean is w² / 3.
    np.testing.assert_allclose(scored.infidelity.detach(), width.detach() ** 2 / 3, rtol=0.05)
    np.testing.assert_allclose(
        torch.autograd.grad(scored.infidelity.sum(), width)[0], 2 * width.detach() / 3, rtol=0.1
    )
    assert scored.points["offset"].shape == scored.infidelities.shape
    assert scored[1].points["offset"].max() > 0.2


def test_the_points_are_stored(tmp_path):
    problem = qp.Problem(qp.Ensemble.over(spins, offset=qp.Range(0, 1)), FLIP, 5.0, samples=8)
    solution = qp.solve(problem, starts=2, infidelity=1e-3)
    solution.save(tmp_path / "a.qps")
    assert solution.points["offset"].shape == solution.infidelities.shape[1:]
    assert qp.load(tmp_path / "a.qps").points["offset"].equal(solution.points["offset"])


BAND = qp.Range(-1, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qp.Range(1, 0), "low is above its high"),
        (lambda: qp.Range(0, np.inf), "Range's high"),
        (lambda: qp.Ensemble.over(spins), "needs a range"),
        (lambda: qp.Ensemble.over(spins, offset=(0, 1)), "offset must be a qp.Range"),
        (lambda: qp.Ensemble.over(spins, "max", offset=BAND), "combine must be"),
        (lambda: qp.Ensemble.over(lambda d: qp.System(Z, [X]), d=BAND), "its last batch axis"),
        (lambda: qp.Ensemble.over(lambda d: d, d=BAND), "must return one batched qp.System"),
        (
            lambda: qp.Problem(qp.Ensemble.over(spins, offset=BAND), [FLIP] * 3, 1.0),
            "Pass one target",
        ),
        (lambda: qp.Effort(BAND), "a Range stands only in"),
    ],
)
def test_bad_ranges_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
