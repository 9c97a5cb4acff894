"""The matrices that the examples share."""

from __future__ import annotations

import numpy as np

TAU = 2 * np.pi  # turns a frequency into an angular one

X = np.array([[0, 1], [1, 0]], dtype=complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.array([[1, 0], [0, -1]], dtype=complex)


def ket(level: int, levels: int) -> np.ndarray:
    return np.eye(levels, dtype=complex)[level]


def lowering(levels: int) -> np.ndarray:
    """The annihilation operator a. It is real, so a† is `a.T`."""
    return np.diag(np.sqrt(np.arange(1, levels)), k=1)


def lambda_hamiltonians() -> tuple[np.ndarray, np.ndarray]:
    """The drift and the four operators of a Λ system, whose levels 0 and 1 meet only through 2.

    The operators are the two quadratures of the pump (0 ↔ 2), then those of the Stokes field.
    """
    pump, stokes = np.outer(ket(0, 3), ket(2, 3)), np.outer(ket(2, 3), ket(1, 3))
    quadratures = [pump + pump.T, 1j * (pump - pump.T), stokes + stokes.T, 1j * (stokes - stokes.T)]
    return np.diag([-0.5, -0.5, 0.0]), -0.5 * np.stack(quadratures)
