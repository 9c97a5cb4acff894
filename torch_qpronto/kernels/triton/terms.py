"""The terms G_c of a generator, in the form that the kernels read."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.kernels.dense.terms import real_terms

MOST_NONZEROS, MOST_PRODUCTS = 600, 600  # with more, compiling would take minutes
LONGEST_DRIFT = 256.0  # radians in a piece, from which squarings are quicker than a series

Triples = tuple[tuple[tuple[int, int, int], ...], ...]


class Pattern:
    """A sparse matrix, as a constant of compilation. Equal or opposite entries share a register.

    Each distinct entry sums triples of a place in `Terms.values`, a term and a sign. Each component
    of a product with a row sums triples of the row's component, an entry and a sign.
    """

    def __init__(self, sums: Triples, rows: Triples) -> None:
        self.sums, self.rows, self.nonzeros = sums, rows, sum(map(len, rows))
        self._name = f"P{hashlib.sha256(repr((sums, rows)).encode()).hexdigest()[:16]}"

    def __repr__(self) -> str:  # by which Triton files compiled kernels
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._name


@dataclass(frozen=True)
class Terms:
    values: Tensor  # (problems, systems, ·): a sample's phase, the terms' norms, and their numbers
    single: Tensor  # the same in single precision
    forward: tuple[Pattern, Pattern]  # of X = G₀ + Σ w_c G_c, and of a direction Σ s_c G_c
    backward: tuple[Pattern, Pattern]  # of their transposes
    count: int  # C
    pieces: int  # in a sample
    is_complex: bool

    @property
    def width(self) -> int:
        return len(self.forward[0].rows)

    @property
    def norms(self) -> Tensor:
        """Of the driven terms: (problems, systems, C)."""
        return self.values[..., 3 : 3 + self.count]

    def sizes(self, weights: Tensor) -> tuple[int, int, int]:
        """The members, samples and systems of `weights`, which must fit: kernels check no index."""
        (problems, systems, _), (members, pieces, own, count) = self.values.shape, weights.shape
        fit = problems in (1, members) and own in (1, systems) and count == self.count
        if not fit or pieces % self.pieces or weights.dtype != self.values.dtype:
            raise ValueError(f"Weights of shape {tuple(weights.shape)} do not fit the kernel.")
        return members, pieces // self.pieces, systems


def terms_of(matrices: np.ndarray, pieces: int, like: Tensor) -> Terms | None:
    """From (problems, systems, 1 + C, d, d), which is overwritten. `None` if they do not fit."""
    real = real_terms(matrices, pieces)
    problems, systems, count, _, width = real.sizes.shape
    numbers = real.values.reshape(problems * systems, count, width, width)
    norms = _norms(numbers)
    present = (numbers != 0).any(0)
    if present.any(0).sum() > MOST_NONZEROS or (norms[:, 0] > LONGEST_DRIFT).any():
        return None

    # Each distinct number, as a function of the problem and the system, gets a signed label from 1.
    columns = numbers[:, present]
    signs = np.where(columns[(columns != 0).argmax(0), np.arange(columns.shape[1])] < 0, -1, 1)
    known: dict[bytes, int] = {}
    firsts = [
        known.setdefault((each + 0.0).tobytes(), i) for i, each in enumerate((columns * signs).T)
    ]
    kept, numbered = np.unique(np.array(firsts, int), return_inverse=True)
    labels = np.zeros(present.shape, np.int64)
    labels[present] = signs * (1 + numbered)

    whole, driven = (_patterns(labels.tobytes(), width, first) for first in (0, 1))
    if sum(map(len, whole[0].sums)) > MOST_PRODUCTS:
        return None
    angles = pieces * real.angles.reshape(-1, 1)
    table = np.hstack([np.cos(angles), np.sin(angles), norms, (columns * signs)[:, kept]])
    values = torch.from_numpy(table).view(problems, systems, -1).to(like.dtype)
    patterns = (whole[0], driven[0]), (whole[1], driven[1])
    values = values.to(like.device)
    return Terms(values, values.float(), *patterns, count - 1, pieces, real.complex)


def _norms(matrices: np.ndarray) -> np.ndarray:
    """A close bound on ‖G‖₂, from ‖(GᵀG)⁴‖₁. Singular values would take longer."""
    peaks = abs(matrices).max((2, 3))
    scaled = matrices / np.where(peaks > 0, peaks, 1)[..., None, None]
    power = np.linalg.matrix_power(scaled.swapaxes(2, 3) @ scaled, 4)
    return peaks * abs(power).sum(3).max(2) ** (1 / 8)


@lru_cache(64)
def _patterns(given: bytes, width: int, first: int) -> tuple[Pattern, Pattern]:
    """Of the sum of the terms from the `first` on, and of its transpose."""
    labels = np.frombuffer(given, np.int64).reshape(-1, width, width).copy()
    labels[:first], offset = 0, 1 + len(labels)
    entries: dict[tuple[tuple[int, int, int], ...], int] = {}
    forward: list[list[tuple[int, int, int]]] = [[] for _ in range(width)]
    backward: list[list[tuple[int, int, int]]] = [[] for _ in range(width)]
    for read, written in np.argwhere(labels.any(0)).tolist():
        own = [
            (label, term) for term, label in enumerate(labels[:, read, written].tolist()) if label
        ]
        sign = 1 if own[0][0] > 0 else -1
        key = tuple(
            (offset + abs(label), term, 1 if sign * label > 0 else -1) for label, term in own
        )
        entry = entries.setdefault(key, len(entries))
        forward[written].append((read, entry, sign))
        backward[read].append((written, entry, sign))
    sums = tuple(entries)
    return Pattern(sums, tuple(map(tuple, forward))), Pattern(sums, tuple(map(tuple, backward)))
