"""A limit on the energy, against closed forms and SLSQP."""

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z
from scipy.optimize import minimize

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")

FLIP = qp.StateTransfer([1, 0], [0, 1])


def flip(limit, **parts):
    parts = {"samples": 10, "constraints": [qp.EnergyLimit(limit)]} | parts
    return qp.Problem(qp.System(0 * X, [X / 2]), FLIP, parts.pop("duration", 2.0), **parts)


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"dtype": torch.float32}])
def test_the_best_pulse_of_too_little_energy_is_flat(options):
    limits = np.array([1.0, 3.0, 6.0, np.inf])
    found = qp.solve(flip(limits), lambda t: 5 + t, **options)
    best = np.cos(np.minimum(np.sqrt(2 * limits), np.pi) / 2) ** 2  # the angle is √(E T)
    assert found.converged.all()
    assert np.allclose(found.infidelity, best, atol=1e-4 if "dtype" in options else 1e-7)
    assert (0.2 * found.controls.double().square().sum((1, 2)).numpy() <= limits).all()


@pytest.mark.parametrize("basis", [None, qp.Splines(6), qp.Fourier(3, "free")])
def test_a_free_duration_trades_against_it(basis):
    problem = flip(1.0, duration=qp.Free(2.0, 0.5, 9), costs=[qp.Duration(0.03)], basis=basis)
    found, times = qp.solve(problem, lambda t: 0.5), np.linspace(0.5, 9, 100001)
    costs = np.cos(times**0.5 / 2) ** 2 / 2 + 0.03 * times
    assert found.converged and abs(found.cost - costs.min()) < 1e-7


def test_several_matrices_beside_pins_and_a_slew_limit_reach_the_minimum_of_slsqp():
    matrices = [np.array([[1, 0.4, 0], [0.4, 0.5, 0], [0, 0, 0]]), np.diag([0.0, 1, 1])]
    system = qp.Ensemble(qp.System(np.array([-0.5, 0.8])[:, None, None] * Z, [X, Y, Z]))
    held = qp.Bounds([None, None, 0.2], [None, None, 0.2])
    limits = [qp.EnergyLimit(0.4, matrices[0]), qp.EnergyLimit(0.15, matrices[1]), held]
    problem = qp.Problem(system, FLIP, 2.0, samples=5, constraints=[*limits, qp.SlewLimit(9.0)])
    found = qp.solve(problem, starts=2).best()

    def pulse(free):
        return np.c_[free.reshape(5, 2), np.full(5, 0.2)]

    def room(free):
        energies = [0.4 * np.sum(pulse(free) @ each * pulse(free)) for each in matrices]
        return np.array([0.4, 0.15]) - energies

    start = found.controls[:, :2].numpy().ravel()
    peer = minimize(
        lambda free: float(qp.evaluate(problem, pulse(free)).cost),
        0.9 * start,
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12},
    )
    assert found.converged and (room(start) >= 0).all() and room(start).max() < 1e-6
    assert abs(found.cost - peer.fun) < 1e-7


@pytest.mark.parametrize("levels", [2, 3])
def test_the_optimum_has_a_gradient_in_the_limit(levels):
    """Two photons excite as the fourth power of a weak pulse, whose cost is then concave."""
    ladder = np.eye(levels, k=1) + np.eye(levels, k=-1)
    system = qp.System(np.diag([0, 1.0, 0][:levels]), [ladder])
    climb = qp.StateTransfer(np.eye(levels)[0], np.eye(levels)[-1])

    def pulse(limit):
        problem = qp.Problem(system, climb, 2.0, samples=6, constraints=[qp.EnergyLimit(limit)])
        return qp.solve(problem, lambda t: 0.3, tol=1e-13).controls

    limit = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(pulse, limit, eps=1e-4, atol=1e-5, nondet_tol=1e-9)


def test_it_holds_on_a_large_system():
    lowering = np.diag(np.arange(1, 150) ** 0.5, 1)
    coherent = np.cumprod(np.r_[np.exp(-0.5), -1j / np.arange(1, 150) ** 0.5])
    system = qp.System(0 * lowering, [lowering + lowering.T])
    target = qp.StateTransfer(np.eye(150)[0], coherent)
    problem = qp.Problem(system, target, 1.0, samples=8, constraints=[qp.EnergyLimit(0.25)])
    found = qp.solve(problem, lambda t: 0.1 + t / 5)
    assert found.converged and abs(found.infidelity - (1 - np.exp(-0.25))) < 1e-7


def test_misuse_is_named():
    with pytest.raises(ValueError, match="EnergyLimit's limit must be positive"):
        qp.EnergyLimit(0)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        qp.EnergyLimit(1, Z)
    with pytest.raises(ValueError, match="EnergyLimit's matrix"):
        flip(1, constraints=[qp.EnergyLimit(1, np.eye(2))])
    with pytest.raises(ValueError, match=r"contradict each other.*EnergyLimit"):
        qp.solve(flip(1, constraints=[qp.Bounds(1, 2), qp.EnergyLimit(1)]))
