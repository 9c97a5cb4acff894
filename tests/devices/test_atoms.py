"""Rydberg atoms against Pulser: its Hamiltonian, and its reading of our files."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torch_qpronto as qp
from torch_qpronto.devices import Atoms
from torch_qpronto.storage.export.pulser import LEVELS

C6, PAIR = 865723.02, [(0, 0), (4.5, 0)]


def read(path):
    return pytest.importorskip("pulser").Sequence.from_abstract_repr(path.read_text())


def emulator(sequence):
    return pytest.importorskip("pulser_simulation").QutipEmulator.from_sequence(sequence)


def places(words, emulated):
    """Of our levels among Pulser's, whose g is a gate's 1."""
    letters = list(emulated.basis)
    words = [word.replace("1", "g").replace("0", "h") for word in words]
    return [int("".join(str(letters.index(c)) for c in word), len(letters)) for word in words]


def test_the_table_of_c6_is_pulsers():
    device = pytest.importorskip("pulser").MockDevice
    for level, c6 in LEVELS.items():
        assert (
            type(device)(
                **device._params(init_only=True) | {"rydberg_level": level}
            ).interaction_coeff
            == c6
        )


def test_the_hamiltonian_is_pulsers(tmp_path):
    rng = np.random.default_rng(0)
    atoms = Atoms(rng.uniform(0, 12, (3, 3)).round(3), C6)
    problem, pulse = atoms.transfer("ggg", "rgr", 0.032), rng.uniform([0, -9], [9, 9], (8, 2))
    atoms.export(qp.evaluate(problem, pulse), tmp_path / "sweep.json")
    emulated = emulator(read(tmp_path / "sweep.json"))
    order = np.ix_(*[places(problem.level_names, emulated)] * 2)
    for sample, (rabi, detuning) in enumerate(pulse):
        ours = problem.system.drift + rabi * problem.system.operators[0]
        ours = ours + detuning * problem.system.operators[1]
        np.testing.assert_allclose(
            emulated.get_hamiltonian(4 * sample + 1).full()[order], ours, atol=1e-5
        )


def test_the_cz_plays_in_pulser_with_its_z_corrections(tmp_path):
    pulser = pytest.importorskip("pulser")
    atoms = Atoms(PAIR, C6, rabi=4 * math.pi, detuning=40 * math.pi)
    solution = qp.solve(atoms.gate("CZ", 0.72), infidelity=1e-6)
    atoms.export(solution, tmp_path / "cz.json")
    sequence = read(tmp_path / "cz.json")
    # A π/2 pulse on both qubits, whose axis Pulser turns by the file's corrections.
    sequence.add(pulser.Pulse.ConstantPulse(100, 5 * math.pi, 0, 0), "raman", "wait-for-all")
    emulated = emulator(sequence)
    qubits = places(["00", "01", "10", "11"], emulated)
    kets = np.eye(9)[:, qubits]
    for start in range(0, 820, 4):
        kets = expm(-4e-3j * emulated.get_hamiltonian(start + 1).full()) @ kets
    turn = np.array([[1, -1j], [-1j, 1]]) / 2**0.5
    frame = np.diag([1, np.exp(1j * sequence.current_phase_ref("q0"))])
    wanted = np.kron(frame @ turn, frame @ turn) @ np.diag([1, 1, 1, -1])
    missed = 1 - abs(np.trace(wanted.conj().T @ kets[qubits]) / 4) ** 2
    assert solution.reached and missed == pytest.approx(float(solution.infidelity), abs=1e-7)
    assert solution.controls[:, 0].min() == 0 and not solution.controls[[0, -1], 0].any()


def test_a_perfect_blockade_is_the_limit_of_a_strong_one():
    pulse = np.random.default_rng(0).uniform([0, -9], [12, 9], (8, 2))
    errors = [
        float(qp.evaluate(atoms.gate("CZ", 0.8, 10), pulse).infidelity)
        for atoms in (Atoms(PAIR, math.inf), Atoms(PAIR, C6, blockade=5), Atoms(PAIR, 1e4 * C6))
    ]
    assert errors == pytest.approx([errors[0]] * 3, abs=1e-4)
    assert "rr" not in Atoms(PAIR, math.inf).gate("CZ", 0.8).level_names


def test_a_ring_is_ordered_from_no_guess():
    ring = [(6 * math.cos(k * math.pi / 3), 6 * math.sin(k * math.pi / 3)) for k in range(6)]
    problem = Atoms(ring, C6, 4 * math.pi, blockade=7).transfer(
        "g" * 6, ["rg" * 3, "gr" * 3], 1.5, 20
    )
    solution = qp.solve(problem, infidelity=1e-4)
    populations = dict(zip(problem.level_names, solution.populations[-1, :, 0], strict=True))
    assert len(populations) == 18 and float(populations["rgrgrg"]) == pytest.approx(0.5, abs=1e-4)


def test_an_excited_atom_decays_and_distances_have_gradients():
    lone = Atoms([(0, 0)], C6, lifetime=2.0).transfer("r", "r", 1.0, 4, decay=True)
    assert float(qp.evaluate(lone, np.zeros((4, 2))).infidelity) == pytest.approx(
        1 - math.exp(-0.5)
    )

    def error(distance):
        positions = distance[..., None, None] * torch.tensor([[0.0, 0], [1, 0]])
        return qp.evaluate(Atoms(positions, C6).gate("CZ", 0.8, 5), np.full((4, 2), 7.0)).infidelity

    distance = torch.tensor(6.5, dtype=torch.float64, requires_grad=True)
    below, above = error(distance.detach() + torch.tensor([-1e-4, 1e-4], dtype=torch.float64))
    (slope,) = torch.autograd.grad(error(distance), distance)
    assert float(slope) == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


def exported(atoms, path, duration=0.1, rate=100):
    problem = atoms.gate("CZ", duration, rate)
    atoms.export(qp.evaluate(problem, np.ones((problem.samples, 2))), path)


MISTAKES = {
    "4e-06 µm apart": lambda _: Atoms([(0, 0), (4e-6, 0)], C6),
    "rabi is 1.2e.07": lambda _: Atoms(PAIR, C6, rabi=12e6),
    "lifetime is 0.0001": lambda _: Atoms(PAIR, C6, lifetime=100e-6),
    "duration is 700": lambda _: Atoms(PAIR, C6).gate("CZ", 700),
    "must be diagonal": lambda _: Atoms(PAIR, C6).gate("CNOT", 1),
    "there are 2 atoms": lambda _: Atoms(PAIR, C6).gate("CCZ", 1),
    "a g or an r": lambda _: Atoms(PAIR, C6).transfer("gg", "11", 1),
    "forbids the state 'rr'": lambda _: Atoms(PAIR, math.inf).transfer("gg", "rr", 1),
    "too many": lambda _: Atoms([(5 * k, 0) for k in range(30)], C6).transfer(
        "g" * 30, "r" * 30, 1
    ),
    "c6=865723.02": lambda path: exported(Atoms(PAIR, 860e3), path),
    "finite blockade": lambda path: exported(Atoms(PAIR, math.inf), path),
    "multiples of 4": lambda path: exported(Atoms(PAIR, C6), path, 0.09),
    "cannot be negative": lambda path: qp.Pulse(-np.ones((4, 2)), 16).export(
        path, "pulser", time_unit=1e-9
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](tmp_path / "pulse.json")


def test_a_ccz_near_its_least_duration_needs_no_guess():
    """The least is 16.4 / Ω, and here it has 17.6 / Ω."""
    atoms = Atoms([(0, 0), (3, 0), (1.5, 2.6)], np.inf, 2 * np.pi, 40)
    assert qp.solve(atoms.gate("CCZ", 2.8, 25), infidelity=1e-5).reached
