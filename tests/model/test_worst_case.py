"""Ensembles that count by their worst system, or by their worst fraction."""

import pickle

import numpy as np
import pytest
import torch
from objective_cases import CZ, X, Y, Z, ensemble, propagator, tail_mean
from scipy.optimize import minimize

import torch_qpronto as qp

FLIP = qp.StateTransfer([1, 0], [0, 1])
OFFSETS = np.linspace(-1, 1.3, 7)
WEIGHTS = [1, 2, 0.5, 1, 3, 1, 0.7]


def detuned(combine, offsets=OFFSETS, weights=WEIGHTS, **options):
    system = qp.System(torch.as_tensor(offsets)[:, None, None] * torch.tensor(Z), [X, Y])
    options = {"samples": 6, "constraints": [qp.Bounds(-0.9, 1.0)]} | options
    return qp.Problem(qp.Ensemble(system, weights, combine=combine), FLIP, 3.0, **options)


def replay(controls, offsets=OFFSETS, operators=(X, Y), duration=3.0):
    finals = [propagator(d * Z, np.array(operators), controls, duration) for d in offsets]
    return 1 - np.abs(np.array(finals)[:, 1, 0]) ** 2


GUESS = np.stack([np.cos(np.arange(6)), np.sin(np.arange(6))], 1) * 0.7


@pytest.mark.parametrize("fraction", [1e-9, 0.1, 1 / 9.2, 0.5, 1])
def test_a_tail_counts_its_boundary_in_part(fraction):
    scored, truth = qp.evaluate(detuned(qp.Tail(fraction)), GUESS), replay(GUESS)
    assert np.allclose(scored.infidelities, truth, atol=1e-13)
    assert float(scored.infidelity) == pytest.approx(tail_mean(truth, WEIGHTS, fraction), abs=1e-12)
    assert float(scored.cost) == pytest.approx(float(scored.infidelity) / 2, abs=1e-14)


def test_the_worst_case_skips_systems_without_weight_and_running_costs_stay_means():
    truth = replay(GUESS)
    weights, costs = truth < truth.max(), [qp.Population([1], 0.3)]
    worst, mean = (
        qp.evaluate(detuned(combine, weights=1.0 * weights, costs=costs), GUESS)
        for combine in ("worst", "mean")
    )
    assert float(worst.infidelity) == pytest.approx(truth[weights].max(), abs=1e-13)
    assert float(worst.cost - worst.infidelity / 2) == pytest.approx(
        float(mean.cost - mean.infidelity / 2), abs=1e-13
    )
    assert qp.solve(detuned("worst", weights=1.0 * weights), GUESS).converged


def test_the_broadband_inversion_reaches_the_minimax_of_slsqp():
    offsets, gains = np.linspace(-10, 10, 21), np.array([0.9, 1, 1.1])
    drives = [np.pi * gains[:, None, None] * each for each in (X, Y)]
    system = qp.System(np.pi * offsets[:, None, None, None] * Z, drives)
    limits = [qp.AmplitudeLimit(10)]
    problem = qp.Problem(
        qp.Ensemble(system, combine="worst"), FLIP, 0.2, samples=50, constraints=limits
    )
    phase = 1.5 * np.pi * ((2 * np.arange(50) + 1) / 50 - 1) ** 2
    solution = qp.solve(problem, 9 * np.stack([np.cos(phase), np.sin(phase)], 1))
    truth = [replay(solution.controls, offsets, (g * X, g * Y), 0.2 * np.pi) for g in gains]
    assert solution.converged and solution.iterations < 40
    assert float(solution.infidelity) == pytest.approx(np.max(truth), abs=1e-12)
    assert np.max(truth) == pytest.approx(9.7684e-3, abs=1e-7)
    assert np.mean(truth) == pytest.approx(6.3874e-3, abs=1e-6)


@pytest.mark.parametrize("fraction", [0.01, 0.4])
def test_slsqp_cannot_improve_on_an_optimum(fraction):
    solution = qp.solve(detuned(qp.Tail(fraction)), GUESS, tol=1e-11)
    caps, costs = np.array(WEIGHTS) / sum(WEIGHTS) / fraction, replay(solution.controls)
    best = minimize(
        lambda z: z[12] + caps @ z[13:],
        np.r_[solution.controls.flatten(), costs.max(), 0 * costs],
        method="SLSQP",
        bounds=[(-0.9, 1)] * 12 + [(None, None)] + [(0, None)] * 7,
        constraints={
            "type": "ineq",
            "fun": lambda z: z[12] + z[13:] - replay(z[:12].reshape(6, 2)),
        },
        options={"ftol": 1e-12, "maxiter": 6},
    )
    found = tail_mean(replay(best.x[:12].reshape(6, 2)), WEIGHTS, fraction)
    assert solution.converged and float(solution.infidelity) < found + 1e-9


def test_a_start_ends_alike_alone_in_a_batch_and_after_a_checkpoint(tmp_path):
    problem, path = detuned("worst"), tmp_path / "run.qpc"
    together = qp.solve(problem, starts=3)
    qp.solve(problem, starts=range(2, 3), max_iterations=5, checkpoint=path)
    alone = qp.solve(problem, starts=range(2, 3), checkpoint=path)
    assert together.converged.all()
    assert torch.allclose(alone.controls[0], together.controls[2], atol=1e-6)
    with pytest.raises(ValueError, match="combine"):
        qp.solve(detuned("mean"), starts=range(2, 3), checkpoint=path, regulator="optimal")


def test_the_goal_holds_for_the_worst_system():
    problem = detuned("worst", OFFSETS / 4, samples=12, constraints=[])
    solution = qp.solve(problem, infidelity=1e-6)
    assert solution.reached and replay(solution.controls, OFFSETS / 4).max() <= 1.001e-6


@pytest.mark.parametrize("phase", ["virtual-z", "local"])
def test_shared_variables_minimise_the_worst_case(phase):
    problem = qp.Problem(ensemble(4, combine="worst"), qp.Gate(CZ, phase=phase), 2.0, samples=4)
    scored = qp.evaluate(problem, GUESS[:4])
    gates = scored.states[:, -1].numpy()
    if phase == "local":
        before, after = (np.kron(*each.numpy()) for each in scored.local_gates)
    else:
        turns = [np.diag([1, np.exp(-1j * angle)]) for angle in scored.z_angles.tolist()]
        before, after = np.eye(4), np.kron(*turns)

    def infidelities(angles):
        left = np.kron(*(np.diag(np.exp([0, 1j * angle])) for angle in angles))
        return 1 - np.abs(np.trace(CZ @ left @ after @ gates @ before, axis1=1, axis2=2) / 4) ** 2

    assert np.allclose(scored.infidelities, infidelities([0, 0]), atol=1e-12)
    nearby = np.random.default_rng(0).normal(size=(100, 2)) * 1e-4
    assert min(infidelities(each).max() for each in nearby) > float(scored.infidelity) - 1e-12


@pytest.mark.parametrize("limits", [[], [qp.Bounds(-0.9, 1.0)]], ids=["free", "bounded"])
@pytest.mark.parametrize("combine", ["worst", qp.Tail(0.4)], ids=str)
def test_gradients_of_the_optimum_match_differences(combine, limits):
    def figures(shift, guess):
        weights = torch.tensor(WEIGHTS) * (1 + shift * torch.arange(7))
        costs = [qp.Effort([0.02, 0.05])]
        problem = detuned(
            combine, torch.tensor(OFFSETS) * (1 + shift), weights, costs=costs, constraints=limits
        )
        solution = qp.solve(problem, guess, tol=1e-13)
        return solution, torch.stack([solution.cost, solution.infidelity, solution.controls[2, 0]])

    shift, h = torch.zeros((), dtype=torch.float64, requires_grad=True), 1e-4
    solution, values = figures(shift, GUESS)
    exact = torch.stack([torch.autograd.grad(v, shift, retain_graph=True)[0] for v in values])
    ahead, behind = (figures(shift.detach() + d, solution.detach())[1] for d in (h, -h))
    assert torch.allclose(exact, (ahead - behind) / (2 * h), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "changes, options",
    [
        ({}, {"dtype": torch.float32}),
        ({"costs": [qp.Effort(0.02)]}, {"method": "paper"}),
        ({"constraints": [qp.Bounds(-0.9, 1), qp.PopulationLimit([1], 0.99)]}, {}),
        ({"samples": None, "constraints": [], "costs": [qp.Effort([0.02, 0.05])]}, {"tol": 1e-6}),
    ],
    ids=["float32", "paper", "population limit", "continuous"],
)
def test_the_worst_case_beats_the_optimum_of_the_mean(changes, options):
    worst, mean = (
        detuned(each, OFFSETS[:: 1 if changes.get("samples", 1) else 3], None, **changes)
        for each in ("worst", "mean")
    )
    first = qp.solve(mean, qp.Pulse(GUESS, 3.0), **options)
    solution = qp.solve(worst, first, **options)
    assert solution.converged and solution.cost < qp.evaluate(worst, first).cost - 1e-5


def test_a_lost_member_leaves_the_others_alone():
    offsets = torch.tensor(np.stack([OFFSETS, 1e200 * OFFSETS]))[..., None, None]
    system = qp.Ensemble(qp.System(offsets * torch.tensor(Z), [X, Y]), WEIGHTS, 1, "worst")
    solution = qp.solve(detuned("worst").replace(system=system), GUESS)
    assert solution.status.tolist() == [qp.Status.CONVERGED, qp.Status.NOT_FINITE]


def test_bad_combinations_are_refused_and_good_ones_pickle():
    for combine in "max", 0.1, None:
        with pytest.raises(ValueError, match="combine must be"):
            detuned(combine)
    for fraction in 0, 1.5, float("nan"):
        with pytest.raises(ValueError, match="Tail's fraction"):
            qp.Tail(fraction)
    assert pickle.loads(pickle.dumps(detuned(qp.Tail(0.3)))).system.combine.fraction == 0.3


@pytest.mark.parametrize("regulator", ["optimal", "global"])
@pytest.mark.parametrize(
    "options, target, changes",
    [
        ({}, qp.Gate(X, [0, 1], "fixed"), {"samples": 30}),
        ({"weights": [1, 0, 2]}, qp.Gate(X, [0, 1]), {"costs": [qp.Population([2], 0.1)]}),
        ({"decay": True}, qp.Gate(X, [0, 1]), {"constraints": [qp.Bounds(-2, 2)]}),
    ],
)
@pytest.mark.parametrize("combine", ["worst", qp.Tail(0.6)], ids=str)
def test_the_backends_take_the_same_steps(
    combine, options, target, changes, regulator, exact_derivatives
):
    system = ensemble(3, combine=combine, **options)
    problem = qp.Problem(system, target, 4.0, **{"samples": 8} | changes)
    compiled, plain = (
        qp.solve(problem, max_iterations=6, regulator=regulator, backend=backend)
        for backend in ("compiled", "torch")
    )
    assert torch.allclose(compiled.history.cost, plain.history.cost, rtol=1e-5)
    assert compiled.history.newton.equal(plain.history.newton)
