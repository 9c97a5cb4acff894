"""Examples with the troubles of real devices: hard limits, miscalibration and decay."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from torch_qpronto.devices.spins import Spins
from torch_qpronto.examples.example import Example
from torch_qpronto.examples.operators import (
    TAU,
    X,
    Y,
    ket,
    lambda_hamiltonians,
    lowering,
    transmons,
)
from torch_qpronto.model.constraints import (
    AmplitudeLimit,
    Bounds,
    PopulationLimit,
    SlewLimit,
    ZeroEnds,
)
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate, StateTransfer


def limited_x_gate(samples: int | None = 80) -> Example:
    """A transmon's X gate within a generator's amplitude and slew rate, in GHz and ns."""
    return _limited_transmon_example(samples, caps=[])


def limited_x_gate_capped(samples: int | None = 80) -> Example:
    """The limited X gate, with never more than 1% in level 2."""
    return _limited_transmon_example(samples, caps=[PopulationLimit([2], 0.01)])


def transmon_cz(samples: int | None = 60) -> Example:
    """A CZ up to virtual Z, from a flux pulse u that shifts one of two transmons, in GHz and ns.

    At u = −0.35, |11⟩ meets |20⟩, and one full swap there and back changes its sign.
    """
    duration, detuning, anharmonicity, coupling = 30.0, 0.6, -0.25, 0.02
    drift, (a, _) = transmons([detuning, 0], anharmonicity, 3, coupling)
    eigenvectors = np.linalg.eigh(drift).eigenvectors
    qubits = eigenvectors[:, np.abs(eigenvectors[[0, 1, 3, 4]]).argmax(axis=1)]
    problem = Problem(
        System(TAU * drift, [TAU * a.T @ a]),
        Gate(np.diag([1.0, 1.0, 1.0, -1.0]), subspace=qubits, phase="virtual-z"),
        duration,
        samples=samples,
        constraints=[Bounds(-0.45, 0.05), SlewLimit(0.2), ZeroEnds()],
    )
    swap_time, resonance = 1 / (2 * math.sqrt(2) * coupling), -(detuning + anharmonicity)
    return Example(
        problem, partial(_flat_top, resonance, swap_time, duration), {"infidelity": 1e-8}
    )


def robust_lambda(samples: int | None = 500) -> Example:
    """One Λ transfer for drives that are up to 10% too weak or too strong."""
    drift, operators = lambda_hamiltonians()
    gains = np.array([0.9, 0.95, 1.0, 1.05, 1.1])[:, None, None]
    ensemble = Ensemble(System(drift, [gains * operator for operator in operators]))
    # The phase of the krotov package's ensemble example, which comes from its rotating frame.
    transfer = StateTransfer(ket(0, 3), np.exp(27.5j) * ket(1, 3), phase="fixed")
    return Example(Problem(ensemble, transfer, 5.0, samples=samples), None, {"infidelity": 1e-6})


def nmr_inversion(samples: int | None = 50) -> Example:
    """Invert nuclear spins over a band of 20 kHz, with a field up to 10% off, in kHz and ms.

    The worst of 21 offsets and three field strengths counts. The nominal field is at most 10 kHz.
    """
    duration, field = 0.2, 10.0
    spins = Spins(np.linspace(-10, 10, 21), field, b1=[0.9, 1.0, 1.1])
    own = spins.transfer("z", "-z", duration, 1, combine="worst")
    # A plain problem, since the plots and files of `Spins` would read these numbers as Hz and s.
    problem = Problem(
        own.system, own.target, duration, samples=samples, constraints=own.constraints
    )
    return Example(problem, partial(_chirp, 0.9 * field, 30.0, duration))


def decaying_flip(samples: int | None = 40) -> Example:
    """Excite a qubit that decays, with a bounded drive. The best pulse flips it late."""
    return _decaying_qubit_example(samples, StateTransfer(ket(0, 2), ket(1, 2)))


def decaying_x_gate(samples: int | None = 40) -> Example:
    """An X gate on the decaying qubit, scored by its process fidelity."""
    return _decaying_qubit_example(samples, Gate(X))


def _limited_transmon_example(samples: int | None, caps: list[PopulationLimit]) -> Example:
    drift, (a,) = transmons([0], -0.2, 4)
    problem = Problem(
        System(TAU * drift, [TAU * (a + a.T), TAU * 1j * (a.T - a)]),
        Gate(X, subspace=[0, 1]),
        20.0,
        samples=samples,
        constraints=[AmplitudeLimit(0.015), SlewLimit(0.005), ZeroEnds(), *caps],
    )
    return Example(problem, None, {"infidelity": 1e-9})


def _decaying_qubit_example(samples: int | None, target: StateTransfer | Gate) -> Example:
    system = System(np.zeros((2, 2)), [X / 2, Y / 2], jumps=[math.sqrt(0.02) * lowering(2)])
    return Example(Problem(system, target, 4.0, samples=samples, constraints=[Bounds(-2.0, 2.0)]))


def _flat_top(level: float, hold: float, duration: float, t: float) -> list[float]:
    ramp = 3.0
    height = 1 + (hold / 2 - abs(t - duration / 2)) / ramp
    return [level * min(max(height, 0.0), 1.0)]


def _chirp(amplitude: float, sweep: float, duration: float, t: float) -> list[float]:
    """I and Q of a drive whose frequency rises evenly from −sweep / 2 to sweep / 2."""
    phase = math.pi * sweep / duration * (t - duration / 2) ** 2
    return [amplitude * math.cos(phase), amplitude * math.sin(phase)]
