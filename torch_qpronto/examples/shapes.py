"""Examples of pulses as a lab plays them: shapes, free constants and a control line."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.devices.atoms import Atoms
from torch_qpronto.examples.devices import transmon_cz
from torch_qpronto.examples.example import Example
from torch_qpronto.examples.operators import TAU, X, ket, transmons
from torch_qpronto.model.costs.builtin import Effort
from torch_qpronto.model.costs.duration import Duration
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.bases import Fourier, Splines
from torch_qpronto.model.pulses.free import Free
from torch_qpronto.model.pulses.line import GaussianFilter, Line
from torch_qpronto.model.pulses.sources import Shape
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate, StateTransfer


def drag(samples: int | None = 64) -> Example:
    """A transmon's X gate from a DRAG pulse: an amplitude, a derivative term and a detuning."""
    free = {"amplitude": Free(0.4), "beta": Free(0.0), "detuning": Free(0.0)}
    problem = _transmon_x_gate(samples, inputs=3, basis=Shape(_drag_pulse, free))
    return Example(problem, None, {"tol": 1e-12})


def fourier_x_gate(samples: int | None = 64) -> Example:
    """The same gate from five sines on each quadrature."""
    problem = _transmon_x_gate(samples, inputs=2, basis=Fourier(5))
    return Example(problem, _half_sine, {"infidelity": 1e-9})


def spline_cnot(samples: int | None = 200) -> Example:
    """A CNOT of two coupled transmons, from 40 cubic splines on each of four inputs."""
    drift, (a, b) = transmons([0.1, 0], -0.22, 3, 0.01)
    drives = np.stack([a + a.T, 1j * (a.T - a), b + b.T, 1j * (b.T - b)])
    cnot = Gate(np.eye(4)[:, [0, 1, 3, 2]], subspace=[0, 1, 3, 4])
    system = System(TAU * drift, TAU * drives)
    problem = Problem(system, cnot, 100.0, samples=samples, basis=Splines(40))
    return Example(problem, None, {"infidelity": 1e-6})


def filtered_cz(samples: int | None = 60) -> Example:
    """The transmon CZ within its limits, through a flux line that blurs it by a nanosecond."""
    plain = transmon_cz(samples)
    line = Line(GaussianFilter(1.0), oversample=4, padding=(3, 3))
    return Example(plain.problem.replace(line=line), plain.guess, {"infidelity": 1e-8})


def free_detuning(samples: int | None = 100) -> Example:
    """Flip a qubit with the least effort, and tune the drive's frequency together with it."""
    z = np.diag([1.0, -1.0])
    system = System(z, [X, z], coefficients=_detuned, inputs=1, parameters={"c": Free(0.7)})
    flip = StateTransfer(ket(0, 2), ket(1, 2))
    return Example(Problem(system, flip, 5.0, samples=samples, costs=[Effort(0.01)]), _weak_drive)


def rydberg_cz(samples: int | None = 100) -> Example:
    """The fastest CZ of two blockaded atoms, from the phase of one laser and a free duration.

    Levels 0 to 3 are the qubits'. |01⟩, |10⟩ and |11⟩ couple to the Rydberg levels 4, 5 and 6.
    """
    atoms = Atoms([(0, 0), (4, 0)], math.inf).gate("CZ", 1.0)
    words = [["00"], ["01"], ["10"], ["11"], ["0r"], ["r0"], ["1r", "r1"]]
    kets = np.array([np.isin(atoms.level_names, each) / len(each) ** 0.5 for each in words])
    rise = np.tril(kets @ atoms.plant.operators[0].real.numpy() @ kets.T)
    drives = [rise + rise.T, 1j * (rise - rise.T)]
    system = System(np.zeros((7, 7)), drives, coefficients=_phasor, inputs=1)
    cz = Gate(np.diag([1.0, 1.0, 1.0, -1.0]), subspace=[0, 1, 2, 3], phase="virtual-z")
    problem = Problem(system, cz, Free(8.0), samples=samples, costs=[Duration(2e-5)])
    return Example(problem, math.sin, {"tol": 1e-12})


def _transmon_x_gate(samples: int | None, inputs: int, basis: Any) -> Problem:
    drift, (a,) = transmons([0], -0.2, 4)
    drives = [(a + a.T) / 2, 1j * (a.T - a) / 2, a.T @ a]
    system = System(TAU * drift, drives[:inputs])
    return Problem(system, Gate(X, subspace=[0, 1]), 16.0, samples=samples, basis=basis)


def _half_sine(t: float) -> list[float]:
    return [0.3 * math.sin(math.pi * t / 16), 0]


def _weak_drive(t: float) -> float:
    return 0.2


def _drag_pulse(t: Tensor, p: dict[str, Tensor]) -> list[Tensor]:
    gauss = torch.exp(-((t - 8) ** 2) / 32)
    slope = (8 - t) / 16 * gauss
    return [p["amplitude"] * (gauss - math.exp(-2)), p["beta"] * slope, p["detuning"]]


def _detuned(u: Tensor, t: Tensor, p: dict[str, Tensor]) -> list[Tensor]:
    return [u[0], -p["c"]]


def _phasor(u: Tensor, t: Tensor) -> list[Tensor]:
    return [u[0].cos(), u[0].sin()]
