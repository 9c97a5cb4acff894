"""A gate with a free phase on a broad band, against the same gate with a fixed one."""

import numpy as np
import pytest
import torch
from objective_cases import X, Y, Z
from scipy.linalg import expm

import torch_qpronto as qp

OFFSETS = np.linspace(-1, 1, 15)[:, None, None]


def rotation(gate, drift=Z, combine="mean"):
    system = qp.Ensemble(qp.System(OFFSETS * drift, [X, Y]), combine=combine)
    return qp.Problem(system, gate, 8.0, samples=24, constraints=[qp.AmplitudeLimit(1.0)])


@pytest.mark.parametrize(
    "angle, drift, combine",
    [(90, Z, "mean"), (180, np.diag([0, 2]), "mean"), (90, Z, qp.Tail(0.5))],
)
def test_no_system_is_left_between_two_signs(angle, drift, combine):
    unitary = np.exp(0.7j) * expm(-0.5j * np.radians(angle) * X)
    found = qp.solve(rotation(qp.Gate(unitary), drift, combine), starts=6, max_iterations=25)
    assert found.infidelities.max() < 0.2


def test_figures_are_those_of_the_free_phase_and_a_resume_changes_nothing(tmp_path):
    problem = rotation(qp.Gate(X))
    early = qp.solve(problem, starts=3, max_iterations=2, checkpoint=tmp_path / "run")
    assert torch.allclose(early.history.cost[:, -1], qp.evaluate(problem, early).cost, atol=1e-5)
    resumed = qp.solve(problem, starts=3, max_iterations=9, checkpoint=tmp_path / "run")
    alone = qp.solve(problem, starts=range(2, 3), max_iterations=9)
    assert torch.allclose(resumed.controls[2], alone.controls[0], atol=1e-7)


def test_two_bands_that_a_guess_serves_with_opposite_signs_keep_them():
    gains = np.repeat([1.0, 3.0], 5)[:, None, None] * (1 + 0.02 * OFFSETS[:10])
    problem = qp.Problem(qp.Ensemble(qp.System(0 * Z, [gains * X])), qp.Gate(X), 1.0, samples=2)
    assert qp.solve(problem, lambda t: 1.5).infidelity < 1e-2
