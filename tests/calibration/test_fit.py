"""Constants from counts, against closed forms and simulated devices."""

import math
from dataclasses import replace

import numpy as np
import pytest
from benchmarks import data_sheets
from benchmarks.data_sheets import deviations
from benchmarks.laboratory import CrossResonance
from scipy.linalg import expm

import torch_qpronto as qp
from torch_qpronto.devices import Chip, Drive, Transmon

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 1], [0, 0]])
PULSE, READOUT = qp.Pulse([[math.pi]], 1.0), np.array([[0.98, 0.05], [0.02, 0.95]])
PRIORS = {"detuning": (0, 0.1), "gain": (1, 0.05)}


def qubit(detuning, gain, rate=None):
    jumps = None if rate is None else [abs(rate) ** 0.5 * LOWER]
    system = qp.System(detuning * Z / 2, [gain * X / 2], jumps=jumps)
    return qp.Problem(system, qp.Gate(X), 1.0, samples=1)


def counted(circuits, random, detuning, gain, rate=0.0, shots=1000):
    """By SciPy's exponential of the Liouvillian, on density matrices flattened by rows."""
    loss = -0.5j * (detuning * Z + math.pi * gain * X) - rate / 2 * LOWER.T @ LOWER
    eye, rows = np.eye(2), []
    liouvillian = np.kron(loss, eye) + np.kron(eye, loss.conj()) + rate * np.kron(LOWER, LOWER)
    for repeats, before, after in zip(
        circuits.repeats, circuits.before, circuits.after, strict=True
    ):
        first, last = (np.kron(each[0].numpy(), each[0].numpy().conj()) for each in (before, after))
        state = last @ expm(int(repeats) * liouvillian) @ first[:, 0]
        rows.append(random.multinomial(shots, READOUT @ state[[0, 3]].real))
    return np.array(rows, float)


def test_error_bars_cover_the_truth_as_often_as_they_claim():
    scores = []
    for seed in range(12):
        random, circuits = np.random.default_rng(seed), qp.Circuits.random(PULSE, 9, 1, seed=seed)
        truth = {name: random.normal(*prior) for name, prior in PRIORS.items()}
        fitted = qp.fit(qubit, PRIORS, circuits, counted(circuits, random, **truth), READOUT)
        assert fitted.errors["gain"] < 0.005
        scores += list(deviations(fitted, truth))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_rabi_angle_has_the_textbook_error():
    """N shots after a turn by θ give θ to 1 / √N."""
    idle = np.tile(np.eye(2), (2, 1, 1, 1))
    circuits = qp.Circuits(qp.Pulse([[math.pi / 2]], 1.0), 1, idle, idle)
    fitted = qp.fit(lambda gain: qubit(0, gain), {"gain": (1, 0.3)}, circuits, [[5000, 5000]] * 2)
    assert fitted.values["gain"] == pytest.approx(1, abs=1e-5)
    assert fitted.errors["gain"] == pytest.approx(2 / math.pi / 20_000**0.5, rel=1e-3)


def test_a_rate_of_decay_is_fitted_through_the_jumps():
    circuits, truth = (
        qp.Circuits.random(PULSE, 30, 1),
        {"detuning": 0.05, "gain": 1.03, "rate": 0.1},
    )
    counts = counted(circuits, np.random.default_rng(0), **truth, shots=20_000)
    fitted = qp.fit(qubit, PRIORS | {"rate": (0.05, 0.05)}, circuits, counts, READOUT)
    assert abs(deviations(fitted, truth)).max() < 4 and fitted.errors["rate"] < 0.02


def test_missing_and_outlying_circuits_are_ignored():
    circuits, truth = qp.Circuits.random(PULSE, 15, 1), {"detuning": 0.05, "gain": 1.03}
    counts = counted(circuits, np.random.default_rng(0), **truth)
    counts[3], counts[4, 0], counts[5] = 0, math.nan, np.eye(2)[counts[5].argmin()] * 1000
    fitted = qp.fit(qubit, PRIORS, circuits, counts, READOUT)
    assert fitted.ignored.nonzero().flatten().tolist() == [3, 4, 5]
    assert abs(deviations(fitted, truth)).max() < 4 and "12 of 15" in str(fitted)


def test_a_model_that_lacks_a_constant_says_so():
    circuits = qp.Circuits.random(PULSE, 15, 1)
    counts = counted(circuits, np.random.default_rng(0), detuning=0.6, gain=1)
    with pytest.warns(UserWarning, match="do not explain the counts"):
        fitted = qp.fit(lambda gain: qubit(0, gain), {"gain": (1, 0.05)}, circuits, counts, READOUT)
    assert fitted.misfit > 10


def test_nine_constants_repair_a_cross_resonance_gate():
    device = data_sheets.FAR_OFF
    problem = data_sheets.cross_resonance(**data_sheets.SHEET, samples=100)
    designed = qp.solve(problem, data_sheets.cross_resonance_guess, infidelity=1e-6)
    fitted, solution = data_sheets.repaired(device, designed, seed=0, rounds=1)
    assert device.error(designed.controls.numpy()) > 1e-2
    assert device.error(solution.controls.numpy()) < 2e-4
    assert abs(deviations(fitted, data_sheets.constants_of(device))).max() < 4
    assert fitted.covariance.shape == (9, 9)


def test_a_chips_drives_and_frames_stay_where_they_were_played():
    def build(f_a, f_b):
        modes = {"a": Transmon(f_a, -0.33, levels=3), "b": Transmon(f_b, -0.33, levels=3)}
        chip = Chip(modes, {("a", "b"): 0.003}, [Drive("b")])
        return chip.gate(["I", "SX"], duration=41, sample_rate=1)

    solution = qp.solve(build(5.114, 5.014), infidelity=2e-3)
    circuits = qp.Circuits.random(solution, 12, qubits=2)
    # The simulated device knows only the frame of its carrier, and has a drive on each transmon.
    carrier, (f_a, f_b) = float(solution.sheet["carriers"]), solution.sheet["qubits"].tolist()
    turns = np.array([np.diag([1, np.exp(82j * np.pi * (f - carrier))]) for f in (f_a, f_b)])
    pulse = qp.Pulse(np.pad(solution.controls.numpy(), [(0, 0), (2, 0)]), 41)
    ends = circuits.before, circuits.after, circuits.between.numpy() @ turns
    exact = CrossResonance((5.1143, 5.0138), (-0.33, -0.33), 0.003, (1, 1), 0, 0, misread=(0, 0))
    device = replace(exact, carrier=carrier, duration=41.0)
    counts = device.counts(
        qp.Circuits(pulse, circuits.repeats, *ends), 4000, np.random.default_rng(0)
    )
    fitted = qp.fit(build, {"f_a": (5.114, 5e-4), "f_b": (5.014, 5e-4)}, circuits, counts)
    assert abs(deviations(fitted, {"f_a": 5.1143, "f_b": 5.0138})).max() < 4
    assert max(fitted.errors.values()) < 1e-4


IDLE = np.tile(np.eye(2), (3, 1, 1, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"build": qubit(0, 1)}, "build must be a function"),
        ({"build": lambda **_: 1}, "must return a qp.Problem"),
        ({"build": lambda **_: qubit(np.zeros((2, 1, 1)), 1)}, "one device"),
        ({"priors": {}}, "priors must"),
        ({"priors": PRIORS | {"gain": 1}}, r"priors\['gain'\]"),
        ({"priors": PRIORS | {"gain": (1, 0)}}, "deviation"),
        ({"circuits": [PULSE]}, "circuits must"),
        ({"circuits": qp.Circuits.random(PULSE, 3, qubits=2)}, "2 qubit"),
        ({"counts": np.ones((2, 3))}, "a row for each circuit"),
        ({"counts": [{"0": 1}] * 3}, "table of numbers"),
        ({"counts": -np.ones((3, 2))}, "not negative"),
        ({"counts": np.full((3, 2), 0.5)}, "probabilities"),
        ({"readout": READOUT.T}, "transpose"),
        ({"readout": np.eye(3)}, "a column for each"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"build": qubit, "priors": PRIORS, "circuits": qp.Circuits(PULSE, 1, IDLE, IDLE)}
    with pytest.raises((TypeError, ValueError), match=message):
        qp.fit(**arguments | {"counts": np.ones((3, 2))} | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PULSE.controls, 1, IDLE, IDLE), "qp.Pulse"),
        ((PULSE, 1.5, IDLE, IDLE), "repeats"),
        ((PULSE, [1, 2], IDLE, IDLE), "repeats"),
        ((PULSE, 1, IDLE[:, 0], IDLE), "before must have shape"),
        ((PULSE, 1, IDLE, IDLE[:2]), "after must too"),
        ((PULSE, 1, IDLE, 2 * IDLE), "unitary"),
        ((qp.Pulse(np.ones((2, 1, 1)), 1), 1, IDLE, IDLE), "one for each of the 3"),
    ],
)
def test_bad_circuits_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.Circuits(*arguments)
