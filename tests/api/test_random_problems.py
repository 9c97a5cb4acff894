"""On seeded problems of many shapes, a member that converges is at a minimum of the plain cost."""

import numpy as np
import pytest
import torch
from closed_cases import random_model
from device_replay import random_kets

import torch_qpronto as qp

SETTINGS = [
    {},
    {"regulator": "none"},
    {"regulator": "phase-free"},
    {"method": "paper"},
    {"method": "paper", "regulator": "optimal"},
]


def random_case(rng):
    """A problem, and its cost as a plain torch function of the pulse."""
    levels, inputs, samples = rng.integers(2, 5), rng.integers(1, 3), rng.choice([1, 4, 9])
    kets, duration = rng.integers(1, levels + 1), rng.choice([1.0, 4.0])
    drift, operators = random_model(rng, levels, inputs)
    initial, final = random_kets(rng, levels, kets), random_kets(rng, levels, kets)
    phase, bent = rng.choice(["free", "fixed"]), rng.random() < 0.3
    effort, avoidance, step = rng.choice([0.01, 0.1]), rng.choice([0, 0.1]), duration / samples

    def coefficients(u, t):
        return 2 * (u / 2).sin() if bent else u

    def cost(flat):
        pulse, psi = flat.view(samples, inputs), torch.tensor(initial)
        drives = torch.tensordot(coefficients(pulse, 0) + 0j, torch.tensor(np.array(operators)), 1)
        total = effort * step * flat @ flat / 2
        for propagator in torch.matrix_exp(-1j * step * (torch.tensor(drift) + drives)):
            ends = torch.stack([psi, psi := propagator @ psi])[:, 0]
            total = total + avoidance * step * (ends * ends.conj()).real.sum() / 4
        o = (torch.tensor(final).conj() * psi).sum() / kets
        return total + kets * (1 - o.real if phase == "fixed" else (1 - (o * o.conj()).real) / 2)

    nonlinear = {"coefficients": coefficients, "inputs": inputs} if bent else {}
    system, target = (
        qp.System(drift, operators, **nonlinear),
        qp.StateTransfer(initial, final, phase),
    )
    costs = [qp.Effort(effort), qp.Population([0], avoidance)]
    return qp.Problem(system, target, duration, samples=samples, costs=costs), cost


@pytest.mark.filterwarnings("ignore::torch_qpronto.FarFromTargetWarning")
@pytest.mark.parametrize("seed", range(20))
def test_converged_is_a_minimum(seed, fixed_grids):
    problem, cost = random_case(np.random.default_rng(seed))
    guess = None if seed % 2 else np.zeros((problem.samples, problem.inputs))
    solution = qp.solve(problem, guess, **SETTINGS[seed % len(SETTINGS)])
    assert solution.converged
    assert (solution.history.cost.diff() < 1e-13).all()

    pulse = solution.controls.flatten()
    gradient = torch.autograd.functional.jacobian(cost, pulse)
    hessian = torch.autograd.functional.hessian(cost, pulse)
    assert float(solution.cost) == pytest.approx(float(cost(pulse)), abs=1e-12)
    assert torch.linalg.eigvalsh(hessian)[0] > 0
    assert gradient @ torch.linalg.solve(hessian, gradient) < 1e-8
