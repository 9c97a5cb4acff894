"""Instruments' files: each is read back by its own parser where there is one, and replayed."""

import json
import pickle
import re
import runpy
import struct
from contextlib import nullcontext
from functools import cache, reduce

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torch_qpronto as qp

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
FORMATS = ["openpulse", "bruker", "qblox", "zurich"]
OPTIONS = {"time_unit": 1e-9, "full_scale": 0.25, "pairs": [(0, 1)]}
AWKWARD = ['a"; play(x); //', "two\nlines\r##END=", "Ω drive $$ */", "1st", "port", "wave", "end\\"]


@cache
def gate():
    limit = qp.AmplitudeLimit(0.25)
    system = qp.System(0.05 * Z, [X / 2, Y / 2])
    problem = qp.Problem(system, qp.Gate(X), 32.0, samples=32, constraints=[limit])
    return problem, qp.solve(problem, infidelity=1e-10)


def random_pulse(samples, inputs):
    return qp.Pulse(np.random.default_rng(0).uniform(-0.7, 0.7, (samples, inputs)), samples)


def read_openpulse(path):
    """Each played waveform, by the name of its frame's port."""
    openpulse = pytest.importorskip("openpulse")
    ast = openpulse.ast

    def number(node):
        if isinstance(node, ast.BinaryExpression):
            return number(node.lhs) + {"+": 1, "-": -1}[node.op.name] * number(node.rhs)
        if isinstance(node, ast.UnaryExpression):
            return -number(node.expression)
        return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)

    _, cal, defcal, call = openpulse.parse(path.read_text(encoding="utf-8")).statements
    assert isinstance(defcal, ast.CalibrationDefinition) and call.name.name == defcal.name.name
    declared = {each.identifier.name: each.init_expression for each in cal.body}
    assert len(declared) == len(cal.body)
    played = {}
    for statement in defcal.body:
        frame, wave = (declared[each.name] for each in statement.expression.arguments)
        played[frame.arguments[0].name] = np.array([*map(number, wave.values)])
    return played


def read_bruker(path):
    header, rows = path.read_text(encoding="ascii").split("##XYPOINTS= (XY..XY)\n")
    percent, degrees = np.loadtxt(rows.splitlines(), delimiter=",", ndmin=2).T
    assert f"##NPOINTS= {len(percent)}\n" in header
    assert 0 <= percent.min() <= percent.max() <= 100 and 0 <= degrees.min() <= degrees.max() < 360
    return percent / 100 * np.exp(1j * np.deg2rad(degrees))


def read_qblox(path):
    waveforms = json.loads(path.read_text())
    assert [entry["index"] for entry in waveforms.values()] == list(range(len(waveforms)))
    return {name: entry["data"] for name, entry in waveforms.items()}


def compile_zurich(path, core=0, outputs=2):
    """The samples in the ELF file that an HDAWG would get. Their lowest two bits are markers."""
    compiler = pytest.importorskip("zhinst.seqc_compiler")
    text = path.read_text(encoding="utf-8").replace("CORE = 0", f"CORE = {core}")
    elf, report = compiler.compile_seqc(text, "HDAWG8", "", core, samplerate=2.4e9)
    assert not report["messages"]
    (table,), (size, count, names) = (
        struct.unpack_from("<I", elf, 32),
        struct.unpack_from("<3H", elf, 46),
    )
    sections = [struct.unpack_from("<6I", elf, table + size * index) for index in range(count)]
    (codes,) = (
        np.frombuffer(elf, "<i2", length // 2, start)
        for name, *_, start, length in sections
        if elf[sections[names][4] + name :].startswith(b".wf_")
    )
    return codes.reshape(-1, outputs) / 32767


def read_back(format, path):
    """The instrument's I and Q, as fractions of the full output."""
    if format == "zurich":
        return compile_zurich(path)
    if format == "qblox":
        return np.transpose(list(read_qblox(path).values()))
    (drive,) = read_openpulse(path).values() if format == "openpulse" else [read_bruker(path)]
    return np.column_stack([drive.real, drive.imag])


def to_pauli(format):
    """Y is i(a† − a), and so minus a mixer's Q."""
    return np.array([1, 1 if format == "bruker" else -1])


@pytest.mark.parametrize("bits", [None, 6])
@pytest.mark.parametrize("format", FORMATS)
def test_the_file_replays_as_the_returned_pulse_scores(format, bits, tmp_path):
    problem, solution = gate()
    written = solution.pulse.export(tmp_path / "gate", format, bits=bits, **OPTIONS)
    played = 0.25 * read_back(format, tmp_path / "gate") * to_pauli(format)
    np.testing.assert_allclose(played, written.controls, atol=3e-5 if format == "zurich" else 1e-15)
    unitary = np.eye(2)
    for i, q in played:
        unitary = expm(-1j * (0.05 * Z + i * X / 2 + q * Y / 2)) @ unitary
    replayed = 1 - abs(np.trace(X @ unitary) / 2) ** 2
    scored = qp.evaluate(problem, written).infidelity.item()
    assert replayed == pytest.approx(scored, abs=1e-6 if format == "zurich" else 1e-12)
    assert 1e-7 < scored < 1e-2 if bits else scored < 1e-9


A = np.diag(np.sqrt([1, 2]), 1)
ANHARMONIC = 2 * np.pi * np.diag([0, 0, -0.25])


@cache
def transmon_gate(sign):
    system = qp.System(ANHARMONIC, [A + A.T, sign * 1j * (A - A.T)])
    target = qp.Gate(X, subspace=[0, 1])
    problem = qp.Problem(system, target, 16.0, samples=32, constraints=[qp.AmplitudeLimit(0.3)])
    return qp.solve(problem, infidelity=1e-9)


def lab_frame_infidelity(iq, duration, frequency=2 * np.pi * 20):
    """Under (I cos ωt − Q sin ωt) · 2(a + a†), in the interaction picture of ω a†a."""
    count = 600 * len(iq)
    t = (np.arange(count) + 0.5) * (duration / count)
    i, q = np.repeat(iq, 600, 0).T
    signal = 2 * (i * np.cos(frequency * t) - q * np.sin(frequency * t))
    lowering = (signal * np.exp(-1j * frequency * t))[:, None, None] * A
    energies, kets = np.linalg.eigh(ANHARMONIC + lowering + lowering.conj().swapaxes(1, 2))
    steps = kets * np.exp(-1j * energies * duration / count)[:, None] @ kets.conj().swapaxes(1, 2)
    return 1 - abs(np.trace(X @ reduce(lambda u, step: step @ u, steps)[:2, :2]) / 2) ** 2


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("format", ["openpulse", "qblox", "zurich"])
def test_a_mixer_plays_the_reported_gate_in_the_lab_frame(format, sign, tmp_path):
    pulse, path = transmon_gate(sign).pulse, tmp_path / "gate"
    unit = 2e-9 if format == "qblox" else 1e-9
    written = pulse.export(path, format, time_unit=unit, full_scale=0.3, pairs=[(0, 1)])
    np.testing.assert_allclose(written.controls, pulse.controls, atol=1e-12)
    iq = 0.3 * read_back(format, path)
    assert lab_frame_infidelity(iq, 16.0) < 2e-5 < 1e-3 < lab_frame_infidelity(iq * [1, -1], 16.0)
    assert f"I cos(wt) - Q sin(wt), with I = u0 and Q = {'-' * (sign < 0)}u1" in path.read_text()
    if format == "zurich":
        assert "playWave(1, 2, w_d0_I, 1, 2, w_d0_Q);" in path.read_text()


def played_by_a_mixer(format, path):
    """I and Q at a full output of 0.3."""
    if format != "qua":
        return 0.3 * read_back(format, path)
    pytest.importorskip("qm.qua")
    config = runpy.run_path(str(path))["config"]
    (waves,) = (each["waveforms"] for each in config["pulses"].values())
    volts = np.transpose([config["waveforms"][waves[part]]["samples"] for part in "IQ"])
    return 0.3 * volts / (0.5 - 2**-16)


def rough_gate(system, **parts):
    """Far from the target, so that a wrong sign or order shows in the first digits."""
    problem = qp.Problem(system, qp.Gate(X, subspace=[0, 1]), 16.0, samples=32, **parts)
    return qp.evaluate(problem, 0.07 + 0.1 * random_pulse(32, 2).controls)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("format", ["openpulse", "qblox", "zurich", "qua"])
def test_swapped_inputs_an_ensemble_and_a_line_play_as_reported(format, sign, tmp_path):
    gains, leak = np.array([0.9, 1.1]), np.array([[1, 0.05], [0.1, 0.9]])
    drives = [gains[:, None, None] * each for each in (sign * 1j * (A - A.T), A + A.T)]
    solution = rough_gate(
        qp.Ensemble(qp.System(ANHARMONIC, drives)), line=qp.Line(qp.Crosstalk(leak))
    )
    unit = 2e-9 if format == "qblox" else 1e-9
    solution.pulse.export(tmp_path / "gate", format, time_unit=unit, full_scale=0.3)
    to_inputs = np.array([[0, sign], [1, 0]])
    iq = played_by_a_mixer(format, tmp_path / "gate") @ (to_inputs.T @ leak @ to_inputs).T
    replayed = [lab_frame_infidelity(gain * iq, 16.0) for gain in gains]
    np.testing.assert_allclose(replayed, solution.infidelities, atol=2e-3)


def test_a_line_that_mirrors_a_pair_leaves_the_sign_of_q_to_the_user(tmp_path):
    system = qp.System(ANHARMONIC, [A + A.T, 1j * (A.T - A)])
    pulse = rough_gate(system, line=qp.Line(qp.Crosstalk(np.diag([1, -1])))).pulse
    with pytest.raises(ValueError, match="sign of Q"):
        pulse.export(tmp_path / "gate", "openpulse", pairs=[(0, 1)])
    pulse.export(tmp_path / "gate", "openpulse")
    assert "not as a mixer's I or Q" in (tmp_path / "gate").read_text()


@pytest.mark.parametrize("drives", [(X, Y), (X, -Y), (Y, X), (-Y, X)])
def test_pulseq_turns_the_spins_as_the_model_does(drives, tmp_path):
    sequence = pytest.importorskip("pypulseq").Sequence()
    problem = qp.Problem(qp.System(0.1 * Z, np.pi * np.array(drives)), qp.Gate(X), 10.0, samples=10)
    solution = qp.evaluate(problem, 0.1 * random_pulse(10, 2).controls)
    solution.pulse.export(tmp_path / "gate.seq", "pulseq", time_unit=1e-6)
    sequence.read(str(tmp_path / "gate.seq"))
    unitary = np.eye(2)
    for field in 1e-6 * np.pi * sequence.get_block(1).rf.signal:
        unitary = expm(-1j * (0.1 * Z + field.real * X + field.imag * Y)) @ unitary
    np.testing.assert_allclose(unitary, solution.final_states, atol=1e-5)


@pytest.mark.parametrize("format", ["bruker", "pulseq"])
def test_a_shape_does_not_take_a_detuning_for_a_quadrature(format, tmp_path):
    scored(qp.System(Z, [X, Y])).export(tmp_path / "shape", format, time_unit=1e-5)
    for drives in [X, Z], [np.kron(X, np.eye(2)), np.kron(np.eye(2), Y)]:
        with pytest.raises(ValueError, match="no transition in common"):
            scored(qp.System(0 * drives[0], drives)).export(
                tmp_path / "shape", format, time_unit=1e-5
            )


def test_quadratures_are_paired_unless_the_user_says_otherwise(tmp_path):
    def written(drives, **options):
        problem = qp.Problem(qp.System(0 * Z, drives), qp.Gate(X), 4.0, samples=4)
        pulse = qp.evaluate(problem, np.full((4, len(drives)), 0.5)).pulse
        pulse.export(tmp_path / "x.json", "qblox", time_unit=1e-9, **options)
        return {name: values[0] for name, values in read_qblox(tmp_path / "x.json").items()}

    assert written([Z, X, Y]) == {"d0": 0.5, "d1_I": 0.5, "d1_Q": -0.5}
    assert written([X, Y], pairs=[]) == {"d0": 0.5, "d1": 0.5}
    with pytest.raises(ValueError, match="Pass pairs"):
        written([X, Y, X, Y])


def test_a_pulse_keeps_the_sign_of_q_in_files_and_copies(tmp_path):
    solution = transmon_gate(-1)
    solution.save(tmp_path / "gate.qps")
    solution.pulse.save(tmp_path / "gate.csv")
    for pulse in (
        qp.load(tmp_path / "gate.qps").pulse,
        qp.Pulse.load(tmp_path / "gate.csv"),
        pickle.loads(pickle.dumps(solution)).pulse.resample(32),
        solution.pulse.export(tmp_path / "first", "bruker"),
    ):
        for pair, expected in ((0, 1), [1, -1j]), ((1, 0), [1j, 1]):
            pulse.export(tmp_path / "file", "openpulse", pairs=[pair])
            played = read_openpulse(tmp_path / "file")["d0"]
            np.testing.assert_allclose(played, solution.controls.numpy() @ expected, atol=1e-6)


def scored(system):
    problem = qp.Problem(system, qp.Gate(np.eye(system.levels)), 2.0, samples=4)
    return qp.evaluate(problem, np.full((4, system.inputs), 0.1)).first().pulse


def turning(u, t, p):
    field = p["gain"] * torch.sin(t) * torch.complex(u[0], u[1]) * torch.exp(0.7j * t)
    return torch.stack([field.real, field.imag])


def test_the_sign_of_q_is_read_from_any_form_of_system():
    big, one = np.diag(np.sqrt(np.arange(1, 40)), 1), np.eye(2)
    x, y = torch.tensor(X + 0j), torch.tensor(Y)
    two = [np.kron(X, one), np.kron(one, X), np.kron(Y, one), -np.kron(one, Y)]
    gains = {"gain": [0.0, 1.0, 1.1]}
    for system, ladders in [
        (qp.System(0 * big, [big + big.T, 1j * (big - big.T)]), [(0, 1, 1)]),
        (qp.System(np.eye(4), two), [(0, 2, -1), (1, 3, 1)]),
        (qp.System(Z, [X, Y], coefficients=turning, inputs=2, parameters=gains), [(0, 1, -1)]),
        (qp.System.from_function(lambda u, t: u[0] * x - u[1] * y, 2), [(0, 1, 1)]),
        (qp.System(Z, [X, [Y, 1.1 * Y]]), [(0, 1, -1)]),
        (qp.System(Z, [X, [Y, -Y]]), []),
        (qp.System(Z, [X, Z]), []),
    ]:
        assert list(scored(system).roles.ladders) == ladders


@pytest.mark.parametrize(
    ("coefficients", "inputs", "refused"),
    [
        (lambda u, t: [u[0].cos(), u[0].sin(), 0], 1, FORMATS),
        (lambda u, t: [u[0] * u[1].cos(), u[0] * u[1].sin(), 0], 2, FORMATS),
        (lambda u, t: [u[0].tanh(), 0, 0], 1, ["bruker"]),
        (lambda u, t: [u[0], 0, u[0] ** 2], 1, []),
    ],
)
def test_an_input_that_is_not_the_field_is_refused(coefficients, inputs, refused, tmp_path):
    scored(qp.System(Z, [X, Y, Z], coefficients=coefficients, inputs=inputs)).save(tmp_path / "u")
    pulse = qp.Pulse.load(tmp_path / "u").resample(32)
    for format in FORMATS:
        with pytest.raises(ValueError, match="PhaseOnly") if format in refused else nullcontext():
            pulse.export(tmp_path / "file", format, time_unit=16e-9)


@pytest.mark.parametrize("format", ["openpulse", "qblox", "zurich"])
def test_bits_round_to_the_nearest_level(format, tmp_path):
    pulse = random_pulse(32, 3)
    codes = 127 * pulse.export(tmp_path / "file", format, time_unit=1e-9, bits=8).controls
    np.testing.assert_allclose(codes, (127 * pulse.controls).round(), atol=1e-12)


@pytest.mark.parametrize("bits", [None, 4])
def test_a_drive_on_its_limit_stays_within_the_unit_circle(bits, tmp_path):
    angles = torch.linspace(0, 6, 50, dtype=torch.float32)
    pulse = qp.Pulse(0.4 * torch.stack([angles.cos(), angles.sin()], 1), 1.0)
    pulse.export(tmp_path / "file", "openpulse", full_scale=0.4, pairs=(0, 1), bits=bits, q_sign=1)
    assert 0.99 < np.abs(read_openpulse(tmp_path / "file")["d0"]).max() <= 1


def test_pairs_names_and_scales_lead_each_input_to_its_output(tmp_path):
    pulse, path, scales = random_pulse(208, 5), tmp_path / "file", np.array([1, 2, 3, 4, 5])
    options = {"pairs": [(3, 0)], "names": list("abcd"), "full_scale": scales, "time_unit": 1e-9}
    options["q_sign"], u = -1, pulse.controls.numpy().T / scales[:, None]
    u[0] *= -1
    pulse.export(path, "openpulse", **options)
    np.testing.assert_equal(
        read_openpulse(path), {"a": u[3] + 1j * u[0], "b": u[1], "c": u[2], "d": u[4]}
    )
    assert "208 samples of 1e-09 s" in path.read_text()
    pulse.export(path, "qblox", **options)
    np.testing.assert_equal(
        read_qblox(path), {"a_I": u[3], "a_Q": u[0], "b": u[1], "c": u[2], "d": u[4]}
    )
    pulse.export(path, "zurich", **options)
    for core, inputs in enumerate([[3, 0], [1, 2], [4]]):
        np.testing.assert_allclose(compile_zurich(path, core, len(inputs)).T, u[inputs], atol=2e-4)


@pytest.mark.parametrize("inputs", [1, 2])
def test_a_bruker_shape_peaks_at_100_and_loads_in_the_users_units(inputs, tmp_path):
    pulse = qp.Pulse(4e4 * random_pulse(20, inputs).controls, 2.5e-4)
    written = pulse.export(tmp_path / "shape", "bruker", time_unit=1)
    assert np.abs(read_bruker(tmp_path / "shape")).max() == pytest.approx(1)
    loaded = qp.Pulse.load(tmp_path / "shape")
    np.testing.assert_allclose(loaded.controls, written.controls, atol=1e-9)
    np.testing.assert_allclose(loaded.controls, pulse.controls, atol=0.1)
    assert loaded.duration == pulse.duration


@pytest.mark.parametrize("q_sign", [None, -1])
def test_a_bruker_shape_loads_with_its_inputs_in_the_users_order(q_sign, tmp_path):
    pulse = random_pulse(20, 2)
    pulse.export(tmp_path / "shape", "bruker", pairs=[(1, 0)], q_sign=q_sign)
    np.testing.assert_allclose(
        qp.Pulse.load(tmp_path / "shape").controls, pulse.controls, atol=1e-5
    )


@pytest.mark.filterwarnings("ignore:Extraneous line")
def test_nmrglue_reads_a_bruker_header(tmp_path):
    nmrglue = pytest.importorskip("nmrglue")
    random_pulse(20, 2).export(tmp_path / "shape", "bruker", time_unit=1e-6)
    header = nmrglue.bruker.read_jcamp(str(tmp_path / "shape"))
    assert header["SHAPE_LENGTH"] == 20
    assert {"SHAPE_TOTROT", "SHAPE_BWFAC", "SHAPE_MODE"} <= header.keys()


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("format", FORMATS)
def test_names_stay_text(format, name, tmp_path):
    path = tmp_path / "file"
    written = gate()[1].pulse.export(path, format, names=[name], **OPTIONS)
    np.testing.assert_allclose(
        0.25 * read_back(format, path) * to_pauli(format), written.controls, atol=3e-5
    )
    text = path.read_text(encoding="utf-8")
    if format == "qblox":
        assert list(read_qblox(path)) == [f"{name}_I", f"{name}_Q"]
    elif format == "bruker":
        title = text.splitlines()[0].removeprefix("##TITLE= ")
        assert title.encode().decode("unicode_escape") == name
        assert "$$" not in title and text.count("##END") == 1
    else:
        assert json.loads(re.search(r'^// (".*"): u0', text, re.M)[1]) == name


def test_names_that_differ_only_in_punctuation_stay_apart(tmp_path):
    names = ["a b", "a_b", "a_b_wf"]
    random_pulse(4, 3).export(tmp_path / "file", "openpulse", names=names)
    assert list(read_openpulse(tmp_path / "file")) == ["a_b_", "a_b", "a_b_wf"]


PULSE = random_pulse(32, 2)
REFUSED = [
    (random_pulse(100, 1), "zurich", {}, "samples=112"),
    (random_pulse(16, 1), "zurich", {}, "samples=32"),
    (PULSE, "qblox", {}, "time_unit"),
    (PULSE, "qblox", {"time_unit": 1.5e-9}, "samples=48"),
    (PULSE, "qblox", {"time_unit": 2e-9}, r"samples=64.*pulse.resample\(64\)"),
    (qp.Pulse(PULSE.controls, 31.5), "qblox", {"time_unit": 1e-9}, "duration=32 and samples=32"),
    (PULSE, "qblox", {"time_unit": 1e-6}, "memory"),
    (PULSE, "zurich", {"full_scale": [1, 0.5]}, "Input 1 reaches 0.6.*full_scale=0.5.*Bounds"),
    (PULSE, "openpulse", {"full_scale": 0.7, "pairs": [(0, 1)], "q_sign": 1}, "AmplitudeLimit"),
    (PULSE, "zurich", {"full_scale": 0.7, "pairs": [(0, 1)], "q_sign": 1}, "AmplitudeLimit"),
    (PULSE, "zurich", {"time_unit": 1e-10}, "at most 2.4"),
    (random_pulse(6000, 3), "qblox", {"time_unit": 1e-9}, "holds 5461 ns"),
    (PULSE, "openpulse", {"pairs": [(0, 1)]}, r"sign of Q.*q_sign=\+1"),
    (PULSE, "openpulse", {"q_sign": 1}, "Pass pairs"),
    *((PULSE, "zurich", {"pairs": (0, 1), "q_sign": s}, "q_sign must") for s in (0, [1, 1], True)),
    (PULSE, "bruker", {"full_scale": 0.7}, "beyond full_scale"),
    (PULSE, "bruker", {"full_scale": [1, 2]}, "one full_scale"),
    (random_pulse(8, 4), "bruker", {"pairs": [(0, 1), (2, 3)]}, "one channel"),
    (qp.Pulse(PULSE.controls, 1.0, smooth=True), "openpulse", {}, "resample"),
    (qp.Pulse(np.zeros((2, 32, 1)), 1.0), "openpulse", {}, "batch"),
    (qp.Pulse([[np.nan]], 1.0), "openpulse", {}, "not finite"),
    (PULSE, "qblocks", {}, "Did you mean 'qblox'"),
    *((PULSE, "openpulse", {"pairs": p}, "pairs must") for p in ([(0, 0)], [(0, 2)], [(0,)], 1)),
    *((PULSE, "openpulse", {"names": n}, "names must") for n in ("ab", ["a", "a"], ["a", ""], 3)),
    *((PULSE, "zurich", {"full_scale": s}, "full_scale must") for s in (0, [1, 1, 1], "x")),
    *((PULSE, "zurich", {"bits": bits}, "bits must") for bits in (1, 8.5, True)),
    *((PULSE, "zurich", {"time_unit": unit}, "time_unit must") for unit in (0, "ns")),
]


@pytest.mark.parametrize(("pulse", "format", "options", "message"), REFUSED)
def test_what_cannot_be_played_is_refused_with_the_remedy(
    pulse, format, options, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        pulse.export(tmp_path / "file", format, **options)
    assert not list(tmp_path.iterdir())
