"""The matrices that the examples share."""

from __future__ import annotations

import math

import numpy as np

from torch_qpronto.devices.chips import modes
from torch_qpronto.devices.chips.chip import Chip
from torch_qpronto.devices.chips.circuit import Circuit, product_states
from torch_qpronto.devices.chips.modes import Transmon
from torch_qpronto.devices.constants import TAU, middle
from torch_qpronto.devices.gates import X, Y, Z

__all__ = ["TAU", "X", "Y", "Z", "ket", "lambda_hamiltonians", "lowering", "transmons"]


def ket(level: int, levels: int) -> np.ndarray:
    return np.eye(levels, dtype=complex)[level]


def lowering(levels: int) -> np.ndarray:
    """The annihilation operator a. It is real, so a† is `a.T`."""
    return modes.lowering(levels).numpy()


def transmons(
    detunings: list[float], anharmonicity: float, levels: int, coupling: float = 0.0
) -> tuple[np.ndarray, list[np.ndarray]]:
    """H / 2π and each a, for one or two as a `Chip` models them, but on their bare states."""
    frame, names = 5.0, "ab"[: len(detunings)]
    own = {k: Transmon(frame + f, anharmonicity) for k, f in zip(names, detunings, strict=True)}
    chip = Chip(own, {("a", "b"): coupling} if coupling else {})
    values = {name: middle(constant) for name, constant in chip.constants.items()}
    circuit = Circuit(chip, values, product_states([levels] * len(own), math.inf))
    drift = circuit.bare_hamiltonian - frame * circuit.quanta.diag()
    each = [circuit.bare(name, modes.lowering(levels)).numpy() for name in names]
    return drift.numpy(), each


def lambda_hamiltonians() -> tuple[np.ndarray, np.ndarray]:
    """The drift and the four operators of a Λ system, whose levels 0 and 1 meet only through 2.

    The operators are the two quadratures of the pump (0 ↔ 2), then those of the Stokes field.
    """
    pump, stokes = np.outer(ket(0, 3), ket(2, 3)), np.outer(ket(2, 3), ket(1, 3))
    quadratures = [pump + pump.T, 1j * (pump - pump.T), stokes + stokes.T, 1j * (stokes - stokes.T)]
    return np.diag([-0.5, -0.5, 0.0]), -0.5 * np.stack(quadratures)
