"""A gate up to Z rotations exp(iθn) of its q qudits, by free angles θ.

The target and the cost are trigonometric polynomials of degree d − 1 in the angle of a qudit of d
levels, so their values at 2d − 1 angles give them everywhere. With G such points in all,
f(θ) = Σ_g f(θ_g) Σ_n cos n·(θ − θ_g) / G, over the G frequencies with |n| < d.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.targets.aggregate import Aggregate
from torch_qpronto.model.targets.forms import ChannelFidelity, FreePhase

SEARCH_POINTS = 1024  # Newton's method starts from the best of about this many angles
LARGEST = 2e9  # bytes of tables


def _lattice(axes: Iterable[Iterable[float]]) -> Tensor:
    return torch.from_numpy(np.array(list(itertools.product(*axes)), float))


def _samples(dims: Sequence[int]) -> Tensor:
    return _lattice(np.arange(1 - d, d) * (2 * math.pi / (2 * d - 1)) for d in dims)


def rotations(angles: Tensor, dims: Sequence[int]) -> Tensor:
    """The diagonals of ⊗ exp(iθn) for `angles` (..., q), the first qudit the most significant."""
    return (1j * (angles @ _lattice(map(range, dims)).T.to(angles))).exp()


def sampled_rotations(dims: Sequence[int]) -> Tensor:
    """Those at every θ_g: (G, k)."""
    return rotations(_samples(dims), dims)


def check_size(dims: Sequence[int], entries: int) -> None:
    """Refuse what would not fit, for a target of so many `entries`."""
    points = math.prod(2 * d - 1 for d in dims)
    if (size := 16 * points * (entries + points * len(dims))) > LARGEST:
        raise ValueError(
            f"phase='virtual-z' on {len(dims)} qudits tabulates the gate at {points:,} angles, "
            f"which takes {size / 1e9:,.1f} GB. The limit is {LARGEST / 1e9:g} GB. Optimise a "
            "gate on fewer, or use phase='free' with the Z rotations in the gate."
        )


@dataclass(frozen=True)
class VirtualZ:
    form: FreePhase | ChannelFidelity  # its targets are (members, G, 1, rows, d), one per θ_g
    frequencies: Tensor  # (1, G, q)
    samples: Tensor  # θ_g: (1, G, q)
    candidates: Tensor  # (1, count, q)
    candidate_weights: Tensor  # (1, count, G): of each θ_g

    @classmethod
    def over(cls, form: FreePhase | ChannelFidelity, dims: Sequence[int]) -> VirtualZ:
        count = min(16, max(3, round(SEARCH_POINTS ** (1 / len(dims)))))
        axes = [np.linspace(0, 2 * math.pi, count * (d - 1), endpoint=False) for d in dims]
        weights = np.ones((1, 1))
        for d, axis in zip(dims, axes, strict=True):  # the sum over n factorises
            offsets = axis[:, None, None] - _samples([d]).numpy()
            weights = np.kron(weights, np.cos(offsets * np.arange(1 - d, d)).mean(-1))
        frequencies = _lattice(range(1 - d, d) for d in dims)
        tables = (frequencies, _samples(dims), _lattice(axes), torch.from_numpy(weights))
        return cls(form, *(table[None].to(form.target.real) for table in tables))

    def near_best(self, x: Tensor, aggregate: Aggregate) -> Angles:
        costs = self.form.cost(x[:, None])
        with torch.no_grad():
            scores = aggregate.value((self.candidate_weights @ costs).transpose(0, 1))
        return Angles(self, costs, self.candidates[0, scores.nan_to_num(0.0).argmin(0)])


@dataclass(frozen=True)
class Angles:
    family: VirtualZ
    costs: Tensor  # (members, G, systems): at each θ_g
    angles: Tensor  # (members, q)

    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        weights, first, second = self._kernel()
        hessians = (second @ self.costs[:, None]).movedim(3, 1)
        return (weights[:, None] @ self.costs)[:, 0], (first @ self.costs).mT, hessians

    def moved(self, step: Tensor) -> Angles:
        return Angles(self.family, self.costs, self.angles + step)

    def form(self) -> FreePhase | ChannelFidelity:
        form, weights = self.family.form, self._kernel()[0]
        return replace(form, target=(weights[..., None, None, None] * form.target).sum(1))

    def cross(self, x: Tensor) -> Tensor:
        gradients = self.family.form.gradient(x[:, None])
        return (self._kernel()[1] @ gradients.flatten(2)).unflatten(2, (x.shape[1], -1))

    def reports(self) -> dict[str, Tensor]:
        return {"z_angles": torch.remainder(self.angles + math.pi, 2 * math.pi) - math.pi}

    def _kernel(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weight of each θ_g, with its two derivatives in θ."""
        frequencies = self.family.frequencies[0]
        offsets = self.angles[:, None] - self.family.samples
        phases = frequencies @ offsets.mT  # (members, frequencies, samples)
        cosines, sines = phases.cos() / len(frequencies), phases.sin() / len(frequencies)
        pairs = frequencies.T[:, None] * frequencies.T
        return cosines.sum(1), -frequencies.T @ sines, -pairs @ cosines[:, None]
