"""Rates of decay that depend on the inputs or on time."""

import numpy as np
import pytest
import torch
from device_replay import FLIP, X, Z, lowering
from scipy.integrate import solve_ivp

import torch_qpronto as qp

U, T = np.array([[1.2], [-0.4], [0.9], [2.0]]), 2.0
DOWN = lowering(2)


def rate(u, t):
    return 0.1 * u[0] ** 2 + 0.05 * t


def replay(drift, drive, jumps, controls=U, duration=T):
    """1 − the final population of level 1. `jumps` are pairs of L and a rate."""

    def change(t, flat, u):
        rho, h = flat.reshape(drift.shape), drift + u[0] * drive
        total = -1j * (h @ rho - rho @ h)
        for jump, of in jumps:
            number = jump.conj().T @ jump
            total += of(u, t) * (jump @ rho @ jump.conj().T - (number @ rho + rho @ number) / 2)
        return total.ravel()

    rho, edges = np.eye(1, drift.size)[0] + 0j, np.linspace(0, duration, len(controls) + 1)
    for u, *span in zip(controls, edges, edges[1:], strict=False):
        rho = solve_ivp(change, span, rho, "DOP853", args=(u,), rtol=1e-11, atol=1e-13).y[:, -1]
    return 1 - rho.reshape(drift.shape)[1, 1].real


def scored(system, controls=U, **options):
    problem = qp.Problem(system, FLIP, T, samples=len(controls), substeps=16, **options)
    return qp.evaluate(problem, controls)


@pytest.mark.parametrize("form", ["operators", "coefficients", "function", "parameters"])
def test_a_rate_multiplies_the_dissipator(form):
    jumps, x, z = [0.1 * Z, (DOWN, rate), (X, 0.02)], torch.tensor(X), torch.tensor(Z)
    if form == "parameters":
        jumps[1] = DOWN, lambda u, t, p: p["scale"] * rate(u, t)
    system = {
        "operators": lambda: qp.System(0.3 * Z, [X / 2], jumps=jumps),
        "coefficients": lambda: qp.System(
            0 * Z, [X, Z], coefficients=lambda u, t: [u[0] / 2, 0.3], inputs=1, jumps=jumps
        ),
        "function": lambda: qp.System.from_function(
            lambda u, t: 0.3 * z + u[0] * x / 2, 1, jumps=jumps
        ),
        "parameters": lambda: qp.System(0.3 * Z, [X / 2], jumps=jumps, parameters={"scale": 1.0}),
    }[form]()
    expected = replay(
        0.3 * Z, X / 2, [(Z, lambda u, t: 0.01), (DOWN, rate), (X, lambda u, t: 0.02)]
    )
    assert float(scored(system).infidelity) == pytest.approx(expected, abs=1e-8)


def test_listed_systems_keep_their_own_rates():
    jumps = [[(DOWN, rate)], [0.2 * DOWN, 0.1 * Z], []]
    systems = [qp.System(0.3 * Z, [X / 2], jumps=own) for own in jumps]
    alone = [float(scored(system).infidelity) for system in systems]
    assert scored(qp.Ensemble(systems)).infidelities.tolist() == pytest.approx(alone, abs=1e-8)


@pytest.mark.parametrize("levels", [2, 14])
def test_a_solve_weighs_the_decay_that_its_pulse_causes(levels):
    a = lowering(levels)
    drift, drive = np.diag(np.arange(levels) >= 2) * 3.0, (a + a.T) / 2
    jumps = [(a, lambda u, t: 0.02 * u[0] ** 2)]
    flip = qp.StateTransfer(*np.eye(levels)[:2])
    problem = qp.Problem(qp.System(drift, [drive], jumps=jumps), flip, 6.0, samples=4)
    solution = qp.solve(problem, lambda t: 0.5)
    controls, step = solution.controls.numpy(), 1e-3 * U
    here, up, down = (replay(drift, drive, jumps, controls + k * step, 6.0) for k in (0, 1, -1))
    assert solution.converged and float(solution.infidelity) == pytest.approx(here, abs=1e-9)
    assert here < min(up, down)


def test_a_negative_rate_is_its_members_failure():
    system = qp.System(0 * Z, [X / 2], jumps=[(DOWN, lambda u, t: 0.1 * u[0])])
    problem = qp.Problem(system, FLIP, T, samples=4)
    status = qp.evaluate(problem, np.stack([abs(U), U])).status
    assert status.tolist() == [qp.Status.EVALUATED, qp.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ((DOWN, rate), "Wrap this one"),
        ([(DOWN, -0.1)], "must not be negative"),
        ([(DOWN, lambda u, t: torch.stack([t, t]))], "one real number"),
    ],
)
def test_bad_rates_are_refused(jumps, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.System(Z, [X], jumps=jumps)


def test_a_budget_has_a_row_for_a_jump_with_a_rate():
    problem = qp.Problem(
        qp.System(0.3 * Z, [X / 2], jumps=[0.1 * Z, (DOWN, rate)]), FLIP, T, samples=4
    )
    budget, closed = qp.budget(problem, U), replay(0.3 * Z, X / 2, [])
    assert float(budget["coherent"]) == pytest.approx(closed, abs=1e-9)
    assert float(budget["jump 1"]) == pytest.approx(
        replay(0.3 * Z, X / 2, [(DOWN, rate)]) - closed, rel=1e-2
    )
