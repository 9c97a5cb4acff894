"""Examples that go from a device's data sheet to a gate, with the device's own guess."""

from __future__ import annotations

import math

from torch_qpronto.devices import Atoms, Chip, Coupler, Drive, FluxDrive, Fluxonium, Spins, Transmon
from torch_qpronto.examples.example import Example
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.line import GaussianFilter, Line
from torch_qpronto.model.systems.ranges import Range


def cross_resonance_cnot(samples: int | None = 400) -> Example:
    """A CNOT of two fixed transmons, by driving the control at the target's frequency."""
    modes = {"a": Transmon(5.114, -0.33, 120e3, 100e3), "b": Transmon(5.014, -0.33, 90e3, 70e3)}
    drives = [Drive("a", limit=0.08, frequency="b"), Drive("b", limit=0.02)]
    chip = Chip(modes, {("a", "b"): 0.003}, drives)
    return _example(chip.gate("CNOT", duration=200, sample_rate=2), samples, 1e-5)


def coupler_cz(samples: int | None = 80) -> Example:
    """A CZ from flux on a tunable coupler and on one qubit, through a line that blurs it."""
    qubits = {"a": Transmon(4.16, -0.22), "b": Transmon(4.0, -0.21)}
    coupler = Coupler(5.45, -0.09, max_frequency=6.7)
    couplings = {("a", "c"): 0.0725, ("b", "c"): 0.0715, ("a", "b"): 0.005}
    chip = Chip(qubits | {"c": coupler}, couplings, [FluxDrive("c"), FluxDrive("b")])
    line = Line(GaussianFilter(0.5), padding=(2, 2))
    return _example(chip.gate("CZ", duration=40, sample_rate=2, line=line), samples, 1e-5)


def fluxonium_x(samples: int | None = 120) -> Example:
    """An X gate on a fluxonium of 0.58 GHz, with no rotating-wave approximation."""
    chip = Chip({"q": Fluxonium(ej=4.0, ec=1.0, el=1.0)}, drives=[Drive("q", limit=0.06)])
    return _example(chip.gate("X", duration=24, sample_rate=5), samples, 1e-5)


def nmr_rotation(samples: int | None = 80) -> Example:
    """Turn any magnetisation by 90°, over a band of 20 kHz and with the field up to 5% off."""
    spins = Spins(Range(-10e3, 10e3), rf=15e3, b1=Range(0.95, 1.05), t1=1.0, t2=0.1)
    return _example(spins.rotation(math.pi / 2, duration=400e-6, samples=80), samples, 1e-3)


def atoms_cz(samples: int | None = 170) -> Example:
    """A CZ of two rubidium atoms 4 µm apart, from one laser's amplitude and detuning."""
    atoms = Atoms([(0, 0), (4, 0)], 865723.02, 4 * math.pi, 40 * math.pi, lifetime=100)
    return _example(atoms.gate("CZ", duration=0.68), samples, 1e-6)


def _example(problem: Problem, samples: int | None, goal: float) -> Example:
    own = problem if samples == problem.samples else problem.replace(samples=samples)
    return Example(own, options={"infidelity": goal})
