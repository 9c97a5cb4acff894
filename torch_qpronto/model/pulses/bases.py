"""Pulses u = Φw that are linear in their weights w.

The solver works with coefficients c of the same functions made orthonormal, w = w₀ + Tc. Damping
then weighs a step as it would weigh the samples, however much the functions overlap.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.eigen import eigh
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.convert import as_choice, as_count, as_real_tensor
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.pulses.free import Constants, Setting
from torch_qpronto.model.pulses.grid import input_fractions
from torch_qpronto.model.pulses.parametrisation import Source
from torch_qpronto.model.pulses.sources import PINS_MET, PulseBasis, pins_of, shares

DEPENDENT = 1e-12  # in the Gram matrix of normalised functions, a smaller eigenvalue is rounding


@dataclass(frozen=True)
class Functions:
    """Φ = envelopes · cos(angles · T / T₀ − lags), each (members, values, functions)."""

    envelopes: Tensor
    angles: Tensor | None = None
    lags: Tensor | None = None

    def matrix(self, stretch: Tensor | None = None) -> Tensor:
        if self.angles is None or self.lags is None:
            return self.envelopes
        angles = self.angles if stretch is None else self.angles * stretch[..., None, None]
        return self.envelopes * (angles - self.lags).cos()


class LinearBasis(PulseBasis):
    @abstractmethod
    def functions(self, fractions: np.ndarray, duration: Tensor, batch: Batch) -> Functions:
        """At `fractions` of the `duration` (members,)."""

    def bind(self, played: BoundProblem, batch: Batch, constants: Constants) -> Source:
        grid, precise = played.grid, batch.precise
        fractions = input_fractions(grid.intervals, grid.smooth)
        functions = self.functions(fractions, precise.cast(grid.duration), precise)
        moves = "duration" in constants.columns and functions.angles is not None
        pinned, pins = pins_of(played)
        sizes = functions.envelopes.detach().norm(dim=1)[:, None, None]
        sizes = torch.where(sizes > 0, sizes, 1)  # each function may have a unit of its own
        matrix, unit = functions.matrix()[:, None] / sizes, precise.cast(played.unit)
        start, free = None, None
        if pinned is not None and pins is not None and played.limits is not None:
            names = " and ".join(played.limits.pinning)
            if moves:
                raise ValueError(
                    f"{names} fixes some samples, which carriers cannot keep while a Free duration "
                    "shifts their phases. Fix the duration, or use Bounds that leave some room."
                )
            rows = precise.cast(pinned[:, 0, 0].double()).mT[..., None] * matrix
            start, free = _eliminated(rows, precise.cast(pins[:, 0, 0]).mT[..., None], unit, names)
        weights = precise.cast(shares(played))
        transform, used = _orthonormalising(matrix if free is None else matrix @ free, weights)
        transform = (transform if free is None else free @ transform) * unit[..., None, None]
        if bool(((used.diagonal(dim1=2, dim2=3).sum(2) - used.shape[2]).abs() < 0.5).all()):
            unused = None
        else:
            unused = batch.cast(identity(used.shape[2], used) - used)
        return Combination(
            batch.cast(matrix @ transform),
            batch.cast(transform / sizes.mT),
            None if start is None else batch.cast((start / sizes.mT).squeeze(3).mT)[:, None, None],
            map_tensors(batch.cast, functions),
            moves,
            unused,
            batch.cast(weights)[None],
            pinned,
            pins,
        )


def _eliminated(rows: Tensor, pins: Tensor, unit: Tensor, names: str) -> tuple[Tensor, Tensor]:
    """The least w₀ with `rows` w₀ = `pins`, and the projector on the weights that keep that."""
    inverse = torch.linalg.pinv(rows, rtol=DEPENDENT**0.5 / 100)
    start = inverse @ pins
    size = pins.abs().amax(2, keepdim=True).maximum(unit[..., None, None])
    if ((rows @ start - pins).abs() > 1e3 * PINS_MET * size).any():
        raise ValueError(
            f"{names} fixes some samples at values that no pulse of this basis has. Use more "
            "functions, or loosen the constraint."
        )
    return start, identity(rows.shape[3], rows) - inverse @ rows


@torch.no_grad()
def _orthonormalising(matrix: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Löwdin's T = G^(−1/2), which no machine's choice of eigenvectors affects, and the projector
    on its range. G is scaled so that coefficients and samples have equal mean squares."""
    values, count = matrix.shape[2:]
    gram = matrix.mT @ (matrix * weights[:, None]) * (count / values)
    eigenvalues, vectors = eigh(gram)
    kept = (eigenvalues > DEPENDENT * count / values)[..., None, :]
    root = torch.where(kept, vectors * eigenvalues[..., None, :].rsqrt(), 0) @ vectors.mT
    return root, (vectors * kept) @ vectors.mT


@dataclass(frozen=True)
class Combination(Source):
    """Tensors with an axis of inputs after the members' have one matrix for each input."""

    matrix: Tensor  # ΦT: (members, m, values, count)
    transform: Tensor  # T: (members, m, count, count)
    start: Tensor | None  # w₀, as a signal
    functions: Functions
    stretches: bool  # whether Φ changes with a free duration
    unused: Tensor | None  # the projector on the coefficients that change no sample
    shares: Tensor  # (1, values)
    pinned: Tensor | None
    pins: Tensor | None

    @property
    def moves(self) -> bool:
        return self.stretches

    @property
    def count(self) -> int:
        return self.matrix.shape[3]

    @property
    def rank(self) -> Tensor | int:
        if self.unused is None:
            return self.count
        return self.count - self.unused.diagonal(dim1=2, dim2=3).sum(2).round()[..., None, None]

    def at(self, setting: Setting) -> Combination:
        if not self.stretches:
            return self
        return replace(
            self, matrix=self.functions.matrix(setting.stretch)[:, None] @ self.transform
        )

    def __call__(self, signal: Tensor) -> Tensor:
        if self.pinned is None or self.pins is None:
            return self.jvp(signal)
        return torch.where(self.pinned, self.pins, self.jvp(signal) + self._start_samples())

    def jvp(self, signal: Tensor) -> Tensor:
        return _by_input(self.matrix, signal)

    def vjp(self, signal: Tensor) -> Tensor:
        return _by_input(self.matrix.mT, signal)

    def fit(self, samples: Tensor) -> Tensor:
        roots = self.shares[0, :, None].sqrt()
        matrix = self.matrix * roots
        if self.stretches:
            inverse = torch.linalg.pinv(matrix, rtol=torch.finfo(roots.dtype).eps ** 0.5)
        else:  # the columns are orthogonal
            squares = matrix.square().sum((2, 3), keepdim=True)
            inverse = matrix.mT * self.rank / torch.where(squares > 0, squares, 1)
        wanted = (samples - self._start_samples()) * roots
        first = _by_input(inverse, wanted)  # nearly dependent functions leave it a residual
        return first + _by_input(inverse, wanted - _by_input(matrix, first))

    def idle(self, coefficients: Tensor) -> Tensor | None:
        return None if self.unused is None else _by_input(self.unused, coefficients)

    def weights(self, coefficients: Tensor) -> Tensor:
        """w: (members, functions, m)."""
        weights = _by_input(self.transform, coefficients)
        return (weights if self.start is None else weights + self.start)[:, 0, 0]

    def _start_samples(self) -> Tensor | float:
        return 0.0 if self.start is None else self.functions.matrix()[:, None, None] @ self.start


def _by_input(matrices: Tensor, signal: Tensor) -> Tensor:
    """Each input's matrix (members, m or 1, after, before) times its column of `signal`."""
    if matrices.shape[:2] == (1, 1):  # one product serves all
        members, directions, _, before, inputs = signal.shape
        product = torch.mm(signal.mT.reshape(-1, before), matrices[0, 0].T)
        return product.view(members, directions, 1, inputs, -1).mT.contiguous()
    if matrices.shape[1] == 1:  # in the layout that the engines have
        columns = signal[:, :, 0].movedim(1, 3)
        product = matrices[:, 0] @ columns.flatten(2)
        return product.unflatten(2, columns.shape[2:]).movedim(3, 1).unsqueeze(2)
    rows = signal[:, :, 0].permute(0, 3, 1, 2)
    return (rows @ matrices.mT).permute(0, 2, 3, 1).unsqueeze(2)


class Fourier(LinearBasis):
    """A linear basis: Σ w_j sin(πjt/T) for j = 1…terms.

    Args:
        terms: How many functions each input has.
        ends: `"zero"`, or `"free"` for Σ w_j cos(πjt/T) with j = 0…terms − 1.
    """

    def __init__(self, terms: int, ends: str = "zero") -> None:
        self.terms = as_count(terms, "Fourier's terms")
        self.size = self.terms
        self.ends = as_choice(ends, "Fourier's ends", ("zero", "free"))

    def least_intervals(self, duration: float) -> float:
        return 8 * self.terms

    def functions(self, fractions: np.ndarray, duration: Tensor, batch: Batch) -> Functions:
        wave, first = (np.sin, 1) if self.ends == "zero" else (np.cos, 0)
        table = wave(np.pi * np.outer(fractions, first + np.arange(self.terms)))
        table[np.abs(table) < DEPENDENT] = 0  # a wave may vanish on all samples
        return Functions(batch.cast(torch.from_numpy(table))[None])


class Splines(LinearBasis):
    """A linear basis of clamped B-splines on even knots.

    Args:
        count: How many splines each input has.
        degree: Of the polynomials.
        carriers: Angular frequencies ω. There are then `count` splines times cos ωt and `count`
            times sin ωt, carrier after carrier. ω = 0 has no sine.
    """

    def __init__(self, count: int, degree: int = 3, carriers: Any = None) -> None:
        self.degree = as_count(degree, "Splines' degree", 0)
        self.count = as_count(count, f"Splines' count, for degree {self.degree},", self.degree + 1)
        self.carriers = None if carriers is None else _checked_carriers(carriers)
        self.size = self.count * (1 if self.carriers is None else 2 * self.carriers.shape[-1])

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {} if self.carriers is None else {"Splines' carriers": (self.carriers, 1)}

    def least_intervals(self, duration: float) -> float:
        fastest = 0.0 if self.carriers is None else float(self.carriers.detach().abs().max())
        return 8 * self.count + 2 * fastest * duration

    def functions(self, fractions: np.ndarray, duration: Tensor, batch: Batch) -> Functions:
        splines = batch.cast(torch.from_numpy(_b_splines(fractions, self.count, self.degree)))[None]
        if self.carriers is None:
            return Functions(splines)
        carriers = batch.rows(self.carriers, 1)
        waves = [
            (index, lag)
            for index, frequency in enumerate(carriers[0].tolist())
            for lag in ((0.0, math.pi / 2) if frequency else (0.0,))
        ]
        indices, lags = zip(*waves, strict=True)
        times = duration[:, None] * batch.cast(torch.from_numpy(fractions))
        angles = times[..., None] * carriers[:, None, list(indices)]
        return Functions(
            splines.repeat(1, 1, len(waves)),
            angles.repeat_interleave(self.count, 2),
            angles.new_tensor(lags).repeat_interleave(self.count)[None, None],
        )


def _checked_carriers(value: Any) -> Tensor:
    carriers = torch.atleast_1d(as_real_tensor(value, "Splines' carriers"))
    zero = (carriers == 0).reshape(-1, carriers.shape[-1])
    if (zero != zero[0]).any():
        raise ValueError(
            "Splines' carriers are zero for some problems of the batch only, which would give "
            "them fewer weights. Make each carrier zero for all or for none."
        )
    return carriers


def _b_splines(fractions: np.ndarray, count: int, degree: int) -> np.ndarray:
    """(values, count), by the recursion of Cox and de Boor."""
    spans = count - degree
    knots = np.clip(np.arange(-degree, count + 1), 0, spans)
    at = np.round(fractions * spans, 12)[:, None]  # a value on a knot belongs to the later span
    values = 1.0 * (np.minimum(at // 1, spans - 1) + degree == np.arange(count + degree))
    for order in range(1, degree + 1):
        rising = (at - knots[:-order]) / np.maximum(knots[order:] - knots[:-order], 1)
        values = (rising * values)[:, :-1] + ((1 - rising) * values)[:, 1:]
    return values


class Basis(LinearBasis):
    """Any linear basis, for a sampled problem.

    As for every linear basis, the functions may depend on each other and have any scale, a guess is
    fitted by least squares, and `solution.variables["weights"]` is `(..., count, m)`.

    Args:
        matrix: `(..., N, count)`, with one row for each sample.
    """

    needs_samples = True

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_real_tensor(matrix, "Basis' matrix")
        if self.matrix.ndim < 2:
            raise ValueError(
                f"Basis' matrix must be (N, count), but has shape {tuple(self.matrix.shape)}. For "
                "one function, pass matrix[:, None]."
            )
        self.size = self.matrix.shape[-1]

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {"Basis' matrix": (self.matrix, 2)}

    def functions(self, fractions: np.ndarray, duration: Tensor, batch: Batch) -> Functions:
        if self.matrix.shape[-2] != len(fractions):
            raise ValueError(
                f"Basis' matrix has {self.matrix.shape[-2]} rows, but the problem has "
                f"{len(fractions)} samples. Give it one row for each sample."
            )
        return Functions(batch.rows(self.matrix, 2))
