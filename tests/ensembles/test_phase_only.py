"""A pair of constant magnitude, against the same pulse with its phases as the system's inputs."""

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("ignore:.*(far from the target|not strict)")

FLIP = qp.StateTransfer([1, 0], [0, 1])
OFFSETS = np.linspace(-1, 1, 5)[:, None, None] * Z


def chirp(samples):
    return 4 * np.linspace(-1, 0.8, samples) ** 2


def quadratures(phases):
    return np.stack([np.cos(phases), np.sin(phases)], 1)


def band(samples, amplitude=1.0, **parts):
    system = qp.Ensemble(qp.System(OFFSETS, [X, Y]))
    return qp.Problem(system, FLIP, 2.5, samples=samples, basis=qp.PhaseOnly(amplitude), **parts)


@pytest.mark.parametrize("samples", [12, 300])
def test_it_finds_the_minimum_in_the_phases(samples):
    def turning(u, t):
        return torch.cat([u.cos(), u.sin()])

    found = qp.solve(band(samples), 3 * quadratures(chirp(samples)))
    system = qp.Ensemble(qp.System(OFFSETS, [X, Y], coefficients=turning, inputs=1))
    phases = torch.atan2(*found.controls.flip(1).T)[:, None].requires_grad_()
    scored = qp.evaluate(qp.Problem(system, FLIP, 2.5, samples=samples), phases)
    scored.cost.backward()
    assert found.status == qp.Status.CONVERGED and phases.grad.abs().max() < 1e-5
    assert torch.allclose(scored.cost, found.cost)
    assert (found.controls.norm(dim=1) - 1).abs().max() < 1e-14


@pytest.mark.parametrize("samples", [10, 140])
def test_other_inputs_stay_free_within_their_limits(samples):
    envelope = np.r_[0, np.ones(samples - 2), 0]
    problem = qp.Problem(
        qp.Ensemble(qp.System(OFFSETS, [Y, Z, X])),
        FLIP,
        2.5,
        samples=samples,
        basis=qp.PhaseOnly(qp.PerSample(envelope), pair=(2, 0)),
        costs=[qp.Smoothness(1e-3)],
        constraints=[qp.Bounds([None, -0.2, None], [None, 0.2, None]), qp.ZeroEnds()],
    )
    found = qp.solve(problem, starts=2)
    assert (found.status == qp.Status.CONVERGED).all() and found.feasible.all()
    assert np.allclose(found.controls[..., [2, 0]].norm(dim=2), envelope)
    assert 0.01 < found.controls[..., 1].abs().max() <= 0.2


def test_it_combines_with_a_line_a_free_duration_and_a_slew_limit():
    problem = band(16, line=qp.Line(qp.Crosstalk([[1, 0.1], [0, 1]])), costs=[qp.Duration(0.01)])
    problem = problem.replace(duration=qp.Free(2.5, 1, 4), constraints=[qp.SlewLimit(4.0)])
    found = qp.solve(problem, quadratures(chirp(16)))
    assert found.status == qp.Status.CONVERGED and found.feasible
    assert torch.allclose(found.controls.norm(dim=1), torch.ones(16, dtype=torch.float64))


def test_amplitudes_batch_and_the_optimum_has_a_gradient_in_them():
    def infidelity(amplitudes):
        problem = band(8, amplitudes[:, None], costs=[qp.Smoothness(1e-2)])
        return qp.solve(problem, quadratures(chirp(8)), tol=1e-13).infidelity

    amplitudes = torch.tensor([0.9, 1.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(infidelity, amplitudes, eps=1e-4, atol=1e-5, nondet_tol=1e-9)


@pytest.mark.parametrize(
    "limits",
    [
        [qp.AmplitudeLimit(1.0)],
        [qp.AmplitudeLimit(1.0, (1, 0)), qp.SlewLimit(100.0)],
        [qp.Bounds(-1, 1)],
        [qp.EnergyLimit(2.5)],
    ],
)
def test_limits_that_every_phase_keeps_change_nothing(limits):
    guess = quadratures(chirp(12))
    found, plain = qp.solve(band(12, constraints=limits), guess), qp.solve(band(12), guess)
    assert found.converged and found.cost == pytest.approx(plain.cost.item(), abs=1e-7)
    assert found.feasible and qp.evaluate(band(12, constraints=limits), found).feasible


def test_a_limit_is_kept_or_binds_in_each_problem_by_itself():
    limits = [qp.AmplitudeLimit(1.0), qp.Bounds(-0.9, 0.9)]
    problem = band(8, [[0.9], [1.0]], constraints=limits).replace(duration=qp.Free(2.5, 2, 3))
    found = qp.solve(problem, quadratures(chirp(8)))
    assert found.feasible.all() and found.controls.abs().max() <= 0.9
    for tighter in qp.AmplitudeLimit(0.999), qp.EnergyLimit(2.499):
        with pytest.raises(ValueError, match="leave no room"):
            qp.solve(band(8, constraints=[tighter]))


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"PerSample.*PerProblem"):
        band(8, np.ones((8, 1)))
    with pytest.raises(ValueError, match="ZeroEnds fixes some samples of PhaseOnly's pair"):
        band(8, constraints=[qp.ZeroEnds()])
    with pytest.raises(ValueError, match="PhaseOnly's pair has an input out of range"):
        band(8).replace(basis=qp.PhaseOnly(1, (0, 2)))
    with pytest.raises(ValueError, match="PhaseOnly: only for sampled problems"):
        band(None)
    with pytest.raises(ValueError, match="must not be negative"):
        qp.PhaseOnly(-1)
