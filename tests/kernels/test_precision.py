"""Gates that are large enough for their first iterations to run in single precision."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from spying import before_each_iteration

import torch_qpronto as qp

RANDOM = np.random.default_rng(0)
_DRAWN = RANDOM.normal(size=(4, 6, 6, 2)) @ [1, 1j] / 5
DRIFT, *DRIVES, _GOAL = _DRAWN + _DRAWN.conj().swapaxes(1, 2)
GATE = expm(3j * _GOAL)


def gate(system=None, samples=120, duration=25.0, **more):
    system = system or qp.System(DRIFT, DRIVES)
    return qp.Problem(system, qp.Gate(GATE), duration, samples=samples, **more)


@pytest.mark.parametrize(
    "end", [{"max_iterations": 2}, {"infidelity": 0.1}, {"callbacks": [lambda record: True]}]
)
def test_an_early_end_reports_exact_figures(end, monkeypatch):
    rough = []
    before_each_iteration(lambda ledger: rough.append(ledger["rough"].all()), monkeypatch.setattr)
    solution, total = qp.solve(gate(), **end), np.eye(6)
    for sample in solution.controls.numpy():
        total = expm(-25j / 120 * (DRIFT + np.tensordot(sample, DRIVES, 1))) @ total
    expected = 1 - abs(np.vdot(GATE, total) / 6) ** 2
    assert rough[0] and float(solution.infidelity) == pytest.approx(expected, abs=1e-12)


def test_a_sparse_problem_ends_beside_a_dense_one_as_it_does_alone():
    drifts, ladder = np.stack([np.diag(DRIFT.diagonal()), DRIFT]), np.eye(6, k=1) + np.eye(6, k=-1)
    both, alone = (
        qp.solve(gate(qp.System(drift, [ladder]), 60), np.full((60, 1), 0.3), max_iterations=4)
        for drift in (drifts, drifts[0])
    )
    torch.testing.assert_close(both.controls[0], alone.controls, rtol=0, atol=1e-11)


def test_members_of_different_ages_iterate_as_they_do_alone(tmp_path, monkeypatch):
    """Ctrl-C between two chunks leaves the first an iteration ahead."""
    case, calls = gate(samples=12, duration=5.0, constraints=[qp.Bounds(-3, 3)]), []
    options = {"starts": 2, "max_iterations": 6}
    monkeypatch.setattr("torch_qpronto.solver.options.PATIENCE", 2)
    expected = qp.solve(case, **options)

    def interrupt(ledger):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt

    before_each_iteration(interrupt, monkeypatch.setattr)
    options["checkpoint"] = tmp_path / "run.qpc"
    assert qp.solve(case, batch_size=1, **options).iterations.tolist() == [1, 0]
    resumed = qp.solve(case, **options)
    torch.testing.assert_close(resumed.controls, expected.controls, rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_long_pulse_resumes_from_its_rough_scores(backend, tmp_path):
    case, options = gate(samples=3000, duration=600.0), {"starts": 4, "max_iterations": 1}
    first = qp.solve(case, checkpoint=tmp_path / "run.qpc", **options)
    assert ((first.history.cost[:, 0] - first.cost).abs() > 1e-4 * (1 + first.cost)).any()
    resumed = qp.solve(case, checkpoint=tmp_path / "run.qpc", backend=backend, **options)
    assert resumed.controls.equal(first.controls)
