"""Error budgets against QuTiP and closed forms."""

import numpy as np
import pytest
import torch
from lab import CNOT, CROSS_RESONANCE, PAIR

import torch_qpronto as qp
from torch_qpronto.devices import Chip, Drive, Spins, Transmon
from torch_qpronto.solver.options import Options

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER, PLUS = np.array([[0, 1], [0, 0]]), np.array([1, 1]) / 2**0.5


def test_the_cnots_total_agrees_with_qutip():
    qutip = pytest.importorskip("qutip")
    chip = PAIR.chip(*CROSS_RESONANCE)
    problem = chip.gate("CNOT", 200, 0.5)
    solution = qp.solve(problem, infidelity=1e-4)
    budget = qp.budget(problem, solution, bits=7)

    steps = np.array([0.08, 0.08, 0.02, 0.02]) / 63
    controls, a = (solution.controls.numpy() / steps).round() * steps, PAIR.lowering(4)
    frame, times = float(chip.frequencies["b"]), np.arange(101) * 2.0
    drives = [each for own in a.values() for each in (own + own.T, 1j * (own - own.T))]
    terms = [
        [qutip.Qobj(np.pi * drive), qutip.coefficient(np.r_[values, 0], tlist=times, order=0)]
        for drive, values in zip(drives, controls.T, strict=True)
    ]
    jumps = [a[k] / t1**0.5 for k, (t1, _) in PAIR.times.items()]
    jumps += [a[k].T @ a[k] * (2 / t2 - 1 / t1) ** 0.5 for k, (t1, t2) in PAIR.times.items()]
    h = [qutip.Qobj(2 * np.pi * PAIR.hamiltonian(4, frame)), *terms]
    generator = qutip.liouvillian(
        qutip.QobjEvo(h).to("csr"), [qutip.Qobj(j).to("csr") for j in jumps]
    )
    kets, bits = PAIR.dressed(4, "ab")
    detunings = np.array([float(chip.frequencies[k]) - frame for k in "ab"])
    wanted = (
        kets * np.exp(1j * bits @ (solution.z_angles.numpy() - 2 * np.pi * 200 * detunings)) @ CNOT
    )
    fidelity = 0
    for i, j in zip(*np.triu_indices(4), strict=True):
        start = qutip.Qobj(np.outer(kets[:, i], kets[:, j]))
        options = {"atol": 1e-9, "rtol": 1e-8, "nsteps": 10**6, "normalize_output": False}
        end = qutip.mesolve(generator, start, [0, 200], options=options).states[-1].full()
        fidelity += (1 + (i != j)) * (wanted[:, i].conj() @ end @ wanted[:, j]).real / 16

    rows = {cause: float(value) for cause, value in budget.items()}
    assert rows["total"] == pytest.approx(1 - fidelity, rel=2e-3)
    assert rows["coherent"] == pytest.approx(float(solution.infidelity), rel=0.05)
    assert sum(rows[k] for k in ("a T1", "a Tφ", "b T1", "b Tφ")) == pytest.approx(
        rows["decay"], rel=0.01
    )
    assert 0 <= rows["leakage"] <= rows["coherent"] and rows["bits"] > 1e-5
    assert "  a T1" in str(budget) and budget.plot().png()


def test_each_cause_of_a_plain_problem_has_its_closed_form():
    def idle(detuning):
        jumps = [0.02**0.5 * LOWER, 0.005**0.5 * Z]
        return qp.System(detuning[:, None, None] * Z / 2, [X], jumps=jumps)

    ensemble = qp.Ensemble.over(idle, detuning=qp.Range(-0.1, 0.3))
    problem = qp.Problem(
        ensemble, qp.StateTransfer(PLUS, PLUS), 2.0, samples=4, costs=[qp.Effort(1)]
    )
    budget = qp.budget(problem, np.zeros((4, 1)))
    middle, mean = np.cos(0.2), (np.sin(0.6) + np.sin(0.2)) / 0.8
    expected = {
        "coherent": (1 - middle) / 2,
        "leakage": 0,
        "decay": middle * (1 - np.exp(-0.04)) / 2,
        "jump 0": middle * (1 - np.exp(-0.02)) / 2,
        "jump 1": middle * (1 - np.exp(-0.02)) / 2,
        "detuning": (middle - mean) / 2,
        "bits": 0,
        "total": (1 - mean * np.exp(-0.04)) / 2,
    }
    assert {cause: float(value) for cause, value in budget.items()} == pytest.approx(
        expected, abs=1e-7
    )


def test_a_lossy_drift_a_batch_and_a_cost_have_budgets():
    rates = np.array([0.1, 0.2])
    lossy = qp.System(-0.5j * rates[:, None, None] * np.diag([0, 1]), [X], hermitian=False)
    budget = qp.budget(qp.Problem(lossy, qp.StateTransfer([0, 1], [0, 1]), 1.0), lambda t: 0)
    np.testing.assert_allclose(budget["loss"], 1 - np.exp(-rates), atol=1e-7)
    assert budget["coherent"].abs().max() < 1e-9 and "worst" in str(budget)

    cooling = qp.Expectation([0, 1], np.diag([0, 1]))
    problem = qp.Problem(qp.System(Z, [X], jumps=[LOWER]), cooling, 1.0, samples=2)
    budget = qp.budget(problem, np.zeros((2, 1)))
    assert float(budget["total"]) == pytest.approx(np.exp(-1)) and "terminal cost" in str(budget)


def test_ranges_of_decay_count_and_gradients_flow():
    t2 = torch.tensor(2e4, dtype=torch.float64, requires_grad=True)
    qubit = Transmon(5.0, -0.3, t1=qp.Range(2e4, 6e4), t2=t2, levels=2)
    problem = Chip({"q": qubit}, drives=[Drive("q", gain=qp.Range(0.9, 1.1))]).gate("I", 100, 0.1)
    budget = qp.budget(problem, np.zeros((10, 2)))
    # An idle qubit has the infidelity T (1 / 4T1 + 1 / 2T2).
    assert budget["q.t1"].item() == pytest.approx(25 * (np.log(3) - 1) / 4e4, rel=0.02)
    (slope,) = torch.autograd.grad(budget["total"], t2)
    assert float(slope) == pytest.approx(-50 / 2e4**2, rel=0.01) and abs(budget["q.gain"]) < 1e-12


def test_the_worst_case_and_the_best_start_count():
    problem = Spins(qp.Range(-2e3, 2e3), 1e4, t2=0.01).transfer(
        "z", "-z", 1e-4, 10, combine="worst"
    )
    solution = qp.solve(problem, starts=2, infidelity=1e-3)
    budget = qp.budget(problem, solution)
    added = float(budget["coherent"] + budget["offsets"])
    assert added == pytest.approx(float(solution.best().infidelity), rel=0.05)
    with pytest.raises(ValueError, match="Pass bits too"):
        qp.budget(problem, solution, full_scale=1e4)


def test_a_replay_does_not_pay_for_the_propagators_of_density_matrices(monkeypatch):
    a = np.diag(np.sqrt(np.arange(1, 8)), 1)
    system = qp.System(-0.1 * a.T @ a.T @ a @ a, [a + a.T], jumps=[0.05 * a])
    problem = qp.Problem(system, qp.Gate(np.eye(2), [0, 1]), 20, samples=100)
    pulse, choose, chosen = 0.1 * np.sin(np.arange(100))[:, None], Options.is_matrix_free, set()
    assert not choose(Options.checked(problem), problem)

    def noted(options, problem):
        chosen.add(is_free := choose(options, problem))
        return is_free

    monkeypatch.setattr(Options, "is_matrix_free", noted)
    swept = qp.evaluate(problem, pulse).infidelity
    assert chosen == {True}
    monkeypatch.setattr(Options, "is_matrix_free", lambda *_: False)
    assert swept == pytest.approx(float(qp.evaluate(problem, pulse).infidelity), abs=1e-11)


@pytest.mark.parametrize("offsets", [[0.0, 0.0], [qp.Range(-100, 100), qp.Range(-50, 50)]])
def test_ranges_beside_bands_and_listed_spins_have_their_rows(offsets):
    spins = Spins(offsets, 1e4, b1=qp.Range(0.98, 1.02))
    rows = qp.budget(spins.transfer("z", "-z", 1e-4, 10), np.tile([5e3, 0], (10, 1)))
    assert rows["coherent"] < 1e-12
    assert rows["b1"] == pytest.approx((np.pi / 2 * 0.02) ** 2 / 3, rel=0.06)
    detuned = (100**2 + 50**2) / 6 / 5e3**2 if spins.bands else 0
    assert rows.get("offsets", 0) == pytest.approx(detuned, rel=0.06)
    assert rows["total"] == pytest.approx(float(rows["b1"] + rows.get("offsets", 0)), rel=0.01)
