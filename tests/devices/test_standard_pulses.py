"""Each standard pulse has the property that it is known for."""

import numpy as np
import pytest

import torch_qpronto as qp
from torch_qpronto.devices import (
    Chip,
    Drive,
    Spins,
    Transmon,
    bb1,
    corpse,
    drag,
    hyperbolic_secant,
    wurst,
)


def errors(pulse, angle, offsets=0, b1=1):
    problem = Spins(offsets, 1e6, b1).rotation(angle, 1e-3, len(pulse.controls))
    return qp.evaluate(problem, pulse).infidelities.flatten().numpy()


def test_drag_cancels_the_phase_error_or_the_leakage():
    problem = Chip({"q": Transmon(5, -0.25)}, drives=[Drive("q")]).gate("X", 16, 4)
    plain, half, full = (
        qp.evaluate(problem, drag(np.pi, 16, 64, -0.25, beta=b)) for b in (0, 0.5, 1)
    )
    assert half.infidelity < plain.infidelity / 30 and full.leakage < plain.leakage / 5
    assert float(drag(np.pi, 16, 64, -0.25).controls[:, 0].mean()) * 16 == pytest.approx(0.5)


@pytest.mark.parametrize("angle", [np.pi, np.pi / 2, -1.0])
@pytest.mark.parametrize("samples", [45, 64])
def test_bb1_is_of_sixth_order_in_the_amplitude(angle, samples):
    exact, small, large = errors(bb1(angle, 1e-3, samples), angle, b1=[1, 1.02, 1.04])
    assert exact < 1e-13 and large / small == pytest.approx(2**6, rel=0.05)


@pytest.mark.parametrize("angle", [np.pi, np.pi / 2, -1.0])
def test_corpse_cancels_a_detuning_to_first_order(angle):
    exact, small, large = errors(corpse(angle, 1e-3, 400), angle, offsets=[0, 100, 200])
    assert exact < 1e-13 and large / small > 15


def test_the_adiabatic_pulses_invert_their_bands_whatever_the_field():
    for pulse in wurst(4e3, 30e3, 4e-3, 800), hyperbolic_secant(8e3, 30e3, 4e-3, 800):
        for gain in 1, 1.5:
            louder = qp.Pulse(gain * pulse.controls, pulse.duration)
            along_z = Spins(0, 1e5).profile(louder, [-30e3, -9e3, 0, 9e3, 30e3])[:, 2]
            np.testing.assert_allclose(along_z, [1, -1, -1, -1, 1], atol=0.01)
        phases = np.unwrap(np.angle(pulse.controls.numpy() @ [1, 1j]))
        frequencies = np.diff(phases) / (2 * np.pi * 5e-6)
        assert frequencies[[0, -1]] == pytest.approx([-15e3, 15e3], rel=0.01)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="angle is 180"):
        bb1(180, 1e-3, 50)
    with pytest.raises(ValueError, match="cannot play a sweep"):
        wurst(4e3, 30e3, 4, 800)
