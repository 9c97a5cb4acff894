"""Gates by name."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_choice
from torch_qpronto.model.operators import as_operator, orthonormalised

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _swap(cosine: float, sine: complex) -> np.ndarray:
    return np.array([[1, 0, 0, 0], [0, cosine, sine, 0], [0, sine, cosine, 0], [0, 0, 0, 1]])


NAMED = {
    "I": np.eye(2),
    "X": X,
    "Y": Y,
    "Z": Z,
    "H": (X + Z) / 2**0.5,
    "SX": (np.eye(2) - 1j * X) / 2**0.5,
    "SY": (np.eye(2) - 1j * Y) / 2**0.5,
    "CNOT": np.eye(4)[[0, 1, 3, 2]],
    "CX": np.eye(4)[[0, 1, 3, 2]],
    "CZ": np.diag([1, 1, 1, -1]),
    "ZX90": (np.eye(4) - 1j * np.kron(Z, X)) / 2**0.5,
    "SWAP": _swap(0, 1),
    "ISWAP": _swap(0, 1j),
    "SQRT_ISWAP": _swap(0.5**0.5, 1j * 0.5**0.5),
    "CCZ": np.diag([1] * 7 + [-1]),
    "TOFFOLI": np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]],
}


def read_gate(gate: Any) -> tuple[str, Tensor]:
    """The name and unitary of a named gate, a list of them for qubit after qubit, or a matrix."""
    names = [gate] if isinstance(gate, str) else gate
    if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
        names = [as_choice(name.upper(), "gate", NAMED) for name in names]
        unitary = functools.reduce(np.kron, [NAMED[name] for name in names])
        return "_".join(names), torch.tensor(unitary, dtype=torch.complex128)
    return "gate", orthonormalised(as_operator(gate, "gate").cpu(), "gate", "unitary")


def count_qubits(unitary: Tensor) -> int:
    size = unitary.shape[-1]
    if size < 2 or size.bit_count() != 1:
        raise ValueError(f"gate must act on qubits, but has size {size}. Use 2, 4, 8, … rows.")
    return size.bit_length() - 1
