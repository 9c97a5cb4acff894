"""Spins' pulses, replayed from their files by rotations of the magnetisation."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_qpronto as qp
from torch_qpronto.devices import Spins, ppm


def rotations(fields, offsets, step):
    """`fields` (samples, spins) are complex, and `offsets` broadcast against them. In Hz."""
    total = Rotation.identity(fields.shape[1])
    for field, offset in zip(*np.broadcast_arrays(fields, offsets), strict=True):
        total = (
            Rotation.from_rotvec(2 * np.pi * step * np.c_[field.real, field.imag, offset]) * total
        )
    return total


def read_bruker(path, full_scale):
    header, rows = path.read_text().split("##XYPOINTS= (XY..XY)\n")
    percent, degrees = np.loadtxt(rows.splitlines(), delimiter=",").T
    length = 1e-6 * float(header.split("SHAPE_LENGTH=")[1].split()[0])
    return full_scale * percent / 100 * np.exp(1j * np.deg2rad(degrees)), length / len(percent)


def read_pulseq(path, **system):
    pp = pytest.importorskip("pypulseq")
    sequence = pp.Sequence(pp.Opts(**system))
    sequence.read(str(path))
    assert sequence.check_timing() == (True, [])
    return sequence


@pytest.mark.parametrize("format", ["bruker", "pulseq"])
def test_a_broadband_rotation_holds_over_its_ranges(format, tmp_path):
    spins = Spins(qp.Range(-10e3, 10e3), rf=15e3, b1=qp.Range(0.95, 1.05))
    solution = qp.solve(spins.rotation(np.pi / 2, 300e-6, 60, axis="-y"), infidelity=2e-3)
    spins.export(solution, tmp_path / "turn.seq", format)
    if format == "bruker":
        field, step = read_bruker(tmp_path / "turn.seq", 15e3)
    else:
        field, step = read_pulseq(tmp_path / "turn.seq").get_block(1).rf.signal, 1e-6
    offsets, gains = (
        x.ravel() for x in np.meshgrid(np.arange(-99, 100, 2) * 100, 0.955 + np.arange(10) / 100)
    )
    missed = rotations(field[:, None] * gains, offsets, step) * Rotation.from_rotvec(
        [0, np.pi / 2, 0]
    )
    assert solution.reached and len(field) * step == pytest.approx(300e-6)
    assert (np.sin(missed.magnitude() / 2) ** 2).mean() == pytest.approx(
        float(solution.infidelity), rel=0.05
    )


def test_each_band_in_ppm_has_its_own_target():
    bands = [ppm(low, high, 150e6, carrier=55) for low, high in [(45, 65), (170, 180)]]
    assert [float(bands[1].low), float(bands[1].high)] == pytest.approx([17250, 18750])
    spins = Spins(bands, 12e3, b1=[0.95, 1.05])
    solution = qp.solve(
        spins.transfer("z", ["-z", "z"], 300e-6, 40, combine="worst"), infidelity=1e-3
    )
    offsets = np.r_[np.linspace(-1500, 1500, 41), np.linspace(17250, 18750, 41)]
    fields = (solution.controls.numpy() @ [1, 1j])[:, None] + 0 * offsets
    for gain in 0.95, 1.05:
        along_z = rotations(gain * fields, offsets, 300e-6 / 40).apply([0, 0, 1])[:, 2]
        assert abs(along_z - np.repeat([-1, 1], 41)).max() / 2 < 1.05e-3
    np.testing.assert_allclose(
        spins.profile(solution, offsets, (1, 1, 0)),
        rotations(fields, offsets, 300e-6 / 40).apply([0.5**0.5, 0.5**0.5, 0]),
        atol=1e-10,
    )


def test_a_phase_only_pulse_may_use_the_whole_field(tmp_path):
    spins = Spins(qp.Range(-5e3, 5e3), 1e4)
    problem = spins.transfer("z", "-z", 200e-6, 20, basis=qp.PhaseOnly(1e4))
    spins.export(qp.solve(problem, infidelity=1e-2), tmp_path / "shape", "bruker")
    np.testing.assert_allclose(abs(read_bruker(tmp_path / "shape", 1e4)[0]), 1e4)
    with pytest.raises(ValueError, match="above rf"):
        spins.transfer("z", "-z", 200e-6, 20, basis=qp.PhaseOnly(2e4))


def test_spins_relax_as_blochs_equations_say():
    spins = Spins(0, 1e3, t1=0.02, t2=0.005)
    found = spins.profile(qp.Pulse(np.zeros((4, 2)), 0.004), [50.0], (1, 0, -1))[0]
    across = np.exp(2j * np.pi * 50 * 0.004 - 0.004 / 0.005) / 2**0.5
    np.testing.assert_allclose(found, [across.real, across.imag, 1 - (1 + 0.5**0.5) * np.exp(-0.2)])


def test_a_slice_is_excited_under_its_gradient(tmp_path):
    z = np.linspace(-0.01, 0.01, 21)
    positions, inside, edge = np.c_[0 * z, 0 * z, z], abs(z) < 0.0025, abs(abs(z) - 0.004) < 0.0015
    b0, b1 = np.where(edge, np.nan, 2e3 * z), np.exp(20j * z)
    spins = Spins.from_maps(b0, b1, 800, positions, mask=~edge)
    shape = np.interp(np.arange(100), [0, 6, 62, 74, 93, 99], [0, 1, 1, -1, -1, 0])
    gradients, final = np.outer(shape, [0, 0, 3e5]), np.where(inside[:, None], [0, 1, 0], [0, 0, 1])
    line = qp.Line(oversample=1, padding=(100e-6, 30e-6))  # the coil's dead time and ringing
    problem = spins.transfer("z", final, 1e-3, 100, gradients=gradients, line=line)
    solution = qp.solve(problem, infidelity=5e-3)
    spins.export(solution, tmp_path / "slice.seq", "pulseq")

    sequence = read_pulseq(tmp_path / "slice.seq", rf_dead_time=100e-6, rf_ringdown_time=30e-6)
    rf, times = sequence.get_block(1).rf, (np.arange(1130) + 0.5) * 1e-6
    field = np.pad(rf.signal, (round(rf.delay / 1e-6), 30))
    gradient = np.interp(times, *sequence.waveforms()[2])
    offsets = b0[~edge] + np.outer(gradient, z[~edge])
    ended = rotations(np.outer(field, b1[~edge]), offsets, 1e-6).apply([0, 0, 1])
    missed = (1 - (ended * final[~edge]).sum(1)).mean() / 2
    assert solution.reached and missed == pytest.approx(float(solution.infidelity), rel=0.05)


def test_each_transmit_channel_has_its_own_inputs(tmp_path):
    rng = np.random.default_rng(0)
    b0, b1 = rng.normal(0, 50, (3, 2))[::-1], rng.normal(0, 0.5, (3, 2, 2, 2)) @ [1, 1j]
    spins, pulse = Spins.from_maps(b0, b1, 500), rng.normal(0, 150, (10, 4))
    scored = qp.evaluate(spins.transfer("z", "x", 1e-3, 10), pulse)
    fields = pulse.view(complex) @ b1.reshape(6, 2).T
    along_x = rotations(fields, b0.ravel(), 1e-4).apply([0, 0, 1])[:, 0]
    np.testing.assert_allclose(scored.infidelities, (1 - along_x) / 2, atol=1e-12)
    with pytest.raises(ValueError, match="one RF channel"):
        spins.export(scored, tmp_path / "both.seq", "pulseq")


def test_the_field_is_a_batch_and_has_a_gradient():
    rf = torch.tensor([4e3, 5e3], dtype=torch.float64, requires_grad=True)
    solution = qp.solve(Spins(0, rf).transfer("z", "-z", 50e-6, 4), tol=1e-12)
    (2 * solution.cost).sum().backward()
    angles = 2 * np.pi * 50e-6 * rf.detach()
    np.testing.assert_allclose(solution.infidelity.detach(), (1 + angles.cos()) / 2, atol=1e-8)
    np.testing.assert_allclose(rf.grad, -np.pi * 50e-6 * angles.sin(), rtol=1e-4)


def test_a_plain_pulse_exports_in_cycles_per_unit_of_time(tmp_path):
    pulse = qp.Pulse(np.random.default_rng(0).normal(0, 0.4, (25, 2)), 0.05)
    pulse.export(tmp_path / "plain.seq", "pulseq", time_unit=1e-3)
    signal = read_pulseq(tmp_path / "plain.seq").get_block(1).rf.signal
    np.testing.assert_allclose(
        signal, 1e3 * (pulse.controls.numpy() @ [1, 1j]).repeat(2), atol=1e-4
    )


BAND = Spins(qp.Range(-1e3, 1e3), 1e4)
MISTAKES = {
    "T2 cannot exceed": lambda _: Spins(0, 1e4, t1=1, t2=3),
    "b1 is 90": lambda _: Spins(0, 1e4, b1=qp.Range(90, 110)),
    "larmor is 600": lambda _: ppm(0, 10, 600),
    "duration is 300": lambda _: BAND.rotation(1, 300, 60),
    "turns 100000 times": lambda _: BAND.rotation(1, 10, 60),
    "angle is 90": lambda _: BAND.rotation(90, 3e-4, 60),
    "final must be one of": lambda _: BAND.transfer("z", "down", 3e-4, 60),
    "final lists": lambda _: BAND.transfer("z", ["x", "y"], 3e-4, 60),
    "from_maps": lambda _: Spins(np.zeros((4, 4)), 1e4),
    "needs the positions": lambda _: BAND.rotation(1, 1e-3, 4, gradients=np.zeros((4, 3))),
    "b1 has shape": lambda _: Spins.from_maps(np.zeros((4, 4)), np.ones((4, 3)), 1e3),
    "multiple of 10 µs": lambda path: qp.Pulse(np.ones((5, 2)), 15).export(
        path, "pulseq", time_unit=1e-6
    ),
    "samples=20": lambda path: qp.Pulse(np.ones((8, 2)), 20).export(path, "pulseq", time_unit=1e-6),
    "start and end at zero": lambda path: qp.Pulse(np.ones((2, 3)), 20).export(
        path, "pulseq", time_unit=1e-6, pairs=[(0, 1)]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](tmp_path / "pulse.seq")


def test_a_solutions_profile_includes_its_line():
    spins, line = Spins(1e3, 5e3), qp.Line(qp.GaussianFilter(2e-5), padding=(1e-4, 1e-4))
    solution = qp.solve(spins.transfer("z", "x", 2e-4, 20, line=line), infidelity=1e-8)
    assert spins.profile(solution, [1e3])[0].tolist() == pytest.approx([1, 0, 0], abs=1e-3)
