"""From a chip's sheet to a file that plays as it was scored."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from lab import (
    CNOT,
    COUPLED,
    CROSS_RESONANCE,
    CZ,
    FLUXES,
    PAIR,
    READERS,
    Sheet,
    infidelity,
    played,
    read_openpulse,
)
from scipy.integrate import solve_ivp

import torch_qpronto as qp
from torch_qpronto.devices import Chip, Drive, FluxDrive, Fluxonium, Resonator, Transmon
from torch_qpronto.devices.chips.gate import DriveCoefficients
from torch_qpronto.solver.options import Options

X, HADAMARD = np.array([[0, 1], [1, 0]]), np.array([[1, 1], [1, -1]]) / 2**0.5
ONE = Sheet({"q": (4.8, -0.22)})
TUNABLE = Sheet({"a": (5.7, -0.24), "b": (5.1, -0.26)}, {("a", "b"): 0.015})


def agrees(replayed, solution):
    return replayed == pytest.approx(float(solution.infidelity), rel=0.1, abs=1e-7)


@cache
def cnot():
    chip = PAIR.chip(*CROSS_RESONANCE)
    return chip, qp.solve(chip.gate("CNOT", duration=200, sample_rate=2), infidelity=1e-5)


@cache
def coupler_cz():
    chip, line = COUPLED.chip(*FLUXES), qp.Line(qp.GaussianFilter(0.5), padding=(1.8, 2))
    return chip, qp.solve(chip.gate("CZ", 40, 2, line=line), infidelity=1e-5)


@pytest.mark.parametrize("format", READERS)
def test_the_cnot_plays_as_reported_on_two_more_levels(format, tmp_path):
    chip, solution = cnot()
    chip.export(solution, tmp_path / "cnot.py", format)
    file, levels = READERS[format](tmp_path / "cnot.py"), solution.resolution["levels"] + 2
    assert solution.reached and not solution.controls[[0, -1]].any()
    assert agrees(infidelity(played(PAIR, *file, "ab", levels), CNOT), solution)


@pytest.mark.parametrize("format", READERS)
def test_the_coupler_cz_plays_as_reported_in_the_qubits_own_frames(format, tmp_path):
    chip, solution = coupler_cz()
    chip.export(solution, tmp_path / "cz.py", format)
    step, frames = READERS[format](tmp_path / "cz.py")
    assert solution.reached and step * len(frames[0].wave) == pytest.approx(44)
    assert agrees(infidelity(played(COUPLED, step, frames, "ab", 5, 16, 0.5), CZ), solution)


@pytest.mark.parametrize("frequency", ["q", 4.8])
def test_a_gate_played_twice_follows_its_own_z_correction(frequency, tmp_path):
    chip = ONE.chip(Drive("q", 0.05, frequency))
    solution = qp.solve(chip.gate("H", 24, 1), infidelity=1e-9)
    chip.export(solution, tmp_path / "h.qasm", "openpulse")
    assert abs(float(solution.z_angles)) > 0.5
    file = read_openpulse(tmp_path / "h.qasm")
    assert infidelity(played(ONE, *file, "q", 7), HADAMARD) < 2e-9
    assert infidelity(played(ONE, *file, "q", 7, times=2), np.eye(2)) < 1e-8


def test_drives_at_two_frequencies_behind_a_padded_line(tmp_path):
    sheet = Sheet({"a": (4.93, -0.3), "b": (5.1, -0.28)}, {("a", "b"): 0.004})
    chip, line = sheet.chip(Drive("a", 0.06), Drive("b", 0.06)), qp.Line(padding=(3, 1))
    solution = qp.solve(chip.gate(["X", "H"], 32, 1, on=("b", "a"), line=line), infidelity=1e-5)
    chip.export(solution, tmp_path / "xh.qasm", "openpulse")
    gate = played(sheet, *read_openpulse(tmp_path / "xh.qasm"), "ba", 5, parts=16)
    assert solution.reached and "defcal x_h $1, $0" in (tmp_path / "xh.qasm").read_text()
    assert infidelity(gate, np.kron(X, HADAMARD)) == pytest.approx(
        float(solution.infidelity), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_chips_need_no_guess(seed):
    rng = np.random.default_rng(seed)
    gap, alpha, coupling = rng.uniform([0.35, -0.3, 0.012], [0.9, -0.2, 0.02])
    sheet = Sheet({"a": (5 + gap, alpha), "b": (5, alpha)}, {("a", "b"): coupling})
    assert qp.solve(
        sheet.chip(FluxDrive("ab"[seed % 2])).gate("CZ", 44, 1), infidelity=1e-5
    ).reached
    sheet = Sheet(
        {"a": (5 + (-1) ** seed * gap / 7, alpha), "b": (5, alpha)}, {("a", "b"): coupling / 4}
    )
    chip = sheet.chip(Drive("a", 0.1, "b"), Drive("b", 0.03))
    assert qp.solve(chip.gate("CNOT", 240, 0.5), infidelity=1e-5).reached


def test_a_strong_drive_gets_more_levels_and_given_levels_stay(tmp_path):
    chip = ONE.chip(Drive("q"))
    solution = qp.solve(chip.gate("X", 5, 8), infidelity=1e-8)
    chip.export(solution, tmp_path / "x.qasm", "openpulse")
    levels = solution.resolution["levels"]
    gate = played(ONE, *read_openpulse(tmp_path / "x.qasm"), "q", levels + 2)
    assert levels > 4 and infidelity(gate, X) < 1.1e-8
    fixed = qp.solve(ONE.chip(Drive("q"), levels=3).gate("X", 5, 8), infidelity=1e-8)
    assert fixed.resolution["levels"] == fixed.states.shape[-2] == 3


def test_a_range_gives_a_pulse_that_holds_over_it(tmp_path):
    modes = {"q": Transmon(qp.Range(4.798, 4.802), -0.22)}
    chip = Chip(modes, drives=[Drive("q", 0.08)])
    solution = qp.solve(chip.gate("X", 48, 0.5), infidelity=1e-5)
    chip.export(solution, tmp_path / "x.qasm", "openpulse")
    step, frames = read_openpulse(tmp_path / "x.qasm")
    places, weights = np.polynomial.legendre.leggauss(12)
    sheets = [Sheet({"q": (4.8 + 0.002 * place, -0.22)}) for place in places]
    errors = [infidelity(played(sheet, step, frames, "q", 7), X) for sheet in sheets]
    assert solution.reached and frames[0].frequency == pytest.approx(4.8)
    assert agrees(weights @ errors / 2, solution) and list(solution.points) == ["q.frequency"]


@pytest.mark.parametrize(
    ("circuit", "operator", "duration"),
    [((4.0, 1.0, 1.0), "n_operator", 16), ((3.395, 0.479, 0.132), "phi_operator", 30)],
)
def test_a_fluxonium_gate_holds_in_the_lab_frame(circuit, operator, duration):
    scq = pytest.importorskip("scqubits")
    mode = Fluxonium(*circuit, levels=5, inductive=operator == "phi_operator")
    chip = Chip({"q": mode}, drives=[Drive("q", 0.1)])
    solution = qp.solve(chip.gate("X", duration, 1), infidelity=1e-4)
    qubit = scq.Fluxonium(*circuit, flux=0.5, cutoff=150)
    energies, charge = qubit.eigenvals(5), qubit.matrixelement_table(operator, evals_count=5)
    phases = np.array([1, np.exp(-1j * np.angle(charge[0, 1])), 1, 1, 1])
    charge = phases.conj()[:, None] * charge * phases / abs(charge[0, 1])

    def slope(t, kets, wave):
        turns = np.exp(2j * np.pi * energies * t)
        signal = (wave * turns[1] / turns[0]).real
        return (
            -2j * np.pi * signal * ((turns[:, None] * charge / turns) @ kets.reshape(5, 2)).ravel()
        )

    kets = np.eye(5, 2, dtype=complex).ravel()
    for start, wave in enumerate(solution.controls.numpy() @ [1, 1j]):
        kets = solve_ivp(
            slope, (start, start + 1), kets, "DOP853", args=(wave,), rtol=1e-7, atol=1e-8
        ).y[:, -1]
    wanted = np.diag([1, np.exp(1j * float(solution.z_angles))]) @ X
    assert solution.reached and agrees(infidelity(kets.reshape(5, 2)[:2], wanted), solution)


def test_the_frames_follow_a_new_duration(tmp_path):
    chip = TUNABLE.chip(FluxDrive("a", (-0.5, 0.1)))
    problem = chip.gate("CZ", 40, 1)
    solution = qp.shortest(problem, 1e-5, keep="dt", starts=1, max_iterations=15)
    chip.export(solution, tmp_path / "cz.qasm", "openpulse")
    gate = played(TUNABLE, *read_openpulse(tmp_path / "cz.qasm"), "ab", 4)
    assert solution.duration < 36 and agrees(infidelity(gate, CZ), solution)
    assert agrees(float(qp.evaluate(problem, solution).infidelity), solution)
    with pytest.raises(ValueError, match="keep='dt'"):
        problem.replace(duration=qp.Free(40.0))


def test_a_replaced_problem_keeps_its_device_and_its_levels():
    problem = ONE.chip(Drive("q", 0.08)).gate("X", 16, 2, costs=[qp.Effort(1e-6)])
    cap = qp.PopulationLimit([problem.level_names.index("2")], 0.03)
    capped = pickle.loads(pickle.dumps(problem.replace(constraints=[*problem.constraints, cap])))
    solution = qp.solve(capped, infidelity=1e-6)
    assert solution.reached and solution.populations[:, 2].max() < 0.0301 and solution.labels
    assert capped.finer.build().costs and not problem.replace(system=problem.system).labels
    with pytest.raises(ValueError, match="Give each mode its levels"):
        qp.evaluate(problem.replace(costs=[qp.Sensitivity(np.diag([0, 1, 2, 3]))]), solution)


def test_a_bus_resonator_keeps_few_states_and_still_plays(tmp_path):
    sheet = Sheet({"q": (5.0, -0.25), "r": (6.2, -1e-3)}, {("q", "r"): 0.08})
    modes = {"q": Transmon(5.0, -0.25), "r": Resonator(6.2, kerr=-1e-3)}
    chip = Chip(modes, sheet.couplings, [Drive("q", 0.1)])
    problem = chip.gate("X", 10, 2)
    solution = qp.solve(problem, infidelity=1e-6)
    chip.export(solution, tmp_path / "x.qasm", "openpulse")
    gate = played(sheet, *read_openpulse(tmp_path / "x.qasm"), "q", 7)
    assert problem.level_names == ["00", "01", "10", "11", "20", "30"]
    assert solution.reached and agrees(infidelity(gate, X), solution)


def test_an_uncertain_control_starts_from_an_echo():
    modes = {"a": Transmon(qp.Range(5.1138, 5.1142), -0.33), "b": Transmon(5.014, -0.33)}
    problem = Chip(modes, PAIR.couplings, CROSS_RESONANCE).gate("CNOT", 200, 1)
    control = problem.level_names.index("10"), problem.level_names.index("11")
    excited = qp.evaluate(problem, problem.guess).populations[1, :, control, 0].sum(-1)
    assert excited[60] < 0.2 and excited[140] > 0.8 and excited[-1] < 0.1


def test_gradients_reach_the_sheet():
    def error(frequency, coupling, top, t1):
        modes = {
            "a": Transmon(frequency, -0.24, t1, levels=3, max_frequency=top),
            "b": Transmon(5.1, -0.26, levels=2),
        }
        chip = Chip(modes, {("a", "b"): coupling}, [FluxDrive("a"), Drive("b")])
        pulse = np.random.default_rng(0).normal(0, 0.05, (6, 3))
        return qp.evaluate(chip.gate("CZ", 6, 1, decay=True), pulse).infidelity

    sheet = torch.tensor([5.7, 0.015, 6.0, 300.0], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(error(*sheet), sheet)
    with torch.no_grad():
        steps = 1e-6 * sheet.diag()
        differences = [(error(*(sheet + s)) - error(*(sheet - s))) / (2 * s.sum()) for s in steps]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


def test_a_batch_is_solved_recalibrated_and_exported(tmp_path):
    rng = np.random.default_rng(0)
    frequencies, alphas = rng.uniform([4.5, -0.35], [5.5, -0.2], (5, 2)).T
    yesterday = Chip({"q": Transmon(frequencies, alphas)}, drives=[Drive("q", 0.05)])
    qp.solve(yesterday.gate("X", 20, 1), infidelity=1e-7).save(tmp_path / "old.qps")
    today = Chip({"q": Transmon(frequencies + 1e-3, alphas * 1.02)}, drives=[Drive("q", 0.05)])
    solution = qp.solve(today.gate("X", 20, 1), qp.load(tmp_path / "old.qps"), infidelity=1e-7)
    solution.save(tmp_path / "new.qps")
    written = today.export(qp.load(tmp_path / "new.qps"), tmp_path / "x.qasm", "openpulse")
    today.export(solution[3], tmp_path / "alone.qasm", "openpulse")
    assert solution.reached.all() and written.controls.allclose(solution.controls)
    assert (tmp_path / "alone.qasm").read_text() == (tmp_path / "x-3.qasm").read_text()
    for index in 0, 4:
        sheet = Sheet({"q": (frequencies[index] + 1e-3, alphas[index] * 1.02)})
        file = read_openpulse(tmp_path / f"x-{index}.qasm")
        assert infidelity(played(sheet, *file, "q", 7), X) < 1.1e-7

    lost = replace(solution, controls=solution.controls.index_fill(0, torch.tensor(4), torch.nan))
    with pytest.raises(ValueError, match=r"problem \(4,\) is not finite"):
        today.export(lost, tmp_path / "none" / "x.qasm", "openpulse")
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize("format", ["qblox", "zurich"])
def test_files_without_frames_state_the_frequency_and_the_correction(format, tmp_path):
    chip = ONE.chip(Drive("q", 0.05))
    solution = qp.solve(chip.gate("H", 32, 1), infidelity=1e-6)
    chip.export(solution, tmp_path / "h", format, bits=14)
    text = (tmp_path / "h").read_text()
    assert "4800000000.0 Hz" in text and f"advances by {-float(solution.z_angles)!r} rad" in text


@pytest.mark.parametrize("format", READERS)
def test_names_stay_text(format, tmp_path):
    name = 'q"); play(x)\n#'
    chip = Chip({name: Transmon(5, -0.3)}, drives=[Drive(name, 0.05)])
    chip.export(qp.solve(chip.gate("X", 20, 1), infidelity=1e-4), tmp_path / "x.py", format)
    assert len(READERS[format](tmp_path / "x.py")[1]) == 1


def test_what_cannot_play_is_refused(tmp_path):
    chip = ONE.chip(Drive("q", 0.05))
    retargeted = chip.gate("X", 20, 1).replace(target=qp.Gate(X, [0, 1], "virtual-z"))
    odd = qp.evaluate(chip.gate("X", 18, 1), np.zeros((18, 2)))
    fast = qp.evaluate(chip.gate("X", 20, 4), np.full((80, 2), 0.01))
    for solution, format, options, message in [
        (odd, "qua", {}, "duration=20"),
        (fast, "qua", {}, "1 or 2 GS/s"),
        (fast, "openpulse", {"full_scale": 0.001}, "beyond full_scale"),
        (fast, "bruker", {}, "format must be"),
        (qp.evaluate(retargeted, np.zeros((20, 2))), "qua", {}, "target was replaced"),
        (fast.pulse, "qua", {}, "qp.evaluate"),
    ]:
        with pytest.raises(ValueError, match=message):
            chip.export(solution, tmp_path / "x", format, **options)
    assert not list(tmp_path.iterdir())


def test_a_z_gate_is_virtual():
    solution = qp.solve(ONE.chip(Drive("q", 0.05)).gate("Z", 20, 1), infidelity=1e-9)
    assert solution.controls.abs().max() < 1e-9
    assert abs(float(solution.z_angles)) == pytest.approx(np.pi)


def test_the_slopes_of_the_signals_are_those_of_forward_mode(monkeypatch):
    sheet = replace(TUNABLE, tops={"a": 6.0})
    problem = sheet.chip(FluxDrive("a"), Drive("a"), Drive("b"), levels=3).gate("CZ", 4, 2)
    pulse = 0.02 * torch.arange(40.0).double().sin().view(8, 5).requires_grad_()

    def slopes():
        return torch.autograd.grad(qp.evaluate(problem, pulse).infidelity, pulse)[0]

    stepped = slopes()
    monkeypatch.setattr(DriveCoefficients, "is_analytic", False)
    torch.testing.assert_close(stepped, slopes(), rtol=1e-9, atol=1e-12)


def test_many_substeps_count_towards_the_size_of_the_propagators():
    modes = {"a": Fluxonium(4, 1, 1, levels=6), "b": Fluxonium(4, 1, 1.15, levels=6)}
    problem = Chip(modes, {("a", "b"): 0.004}, [Drive("a")]).gate("CNOT", 100, 1)
    problem = problem.replace(substeps=84)  # which would take about 20 GB
    assert Options.checked(problem).is_matrix_free(problem)
