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
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.linalg.host import Array, as_tensor, to_host
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.targets.aggregate import Aggregate, Mean
from torch_qpronto.model.targets.forms import ChannelFidelity, FreePhase

SEARCH_POINTS = 1024  # Newton's method starts from the best of about this many angles
SWEEPS = 30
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
    frequencies: Tensor  # n: (1, G, q)
    transform: Tensor  # exp(−i n·θ_g) / G: (1, G, G), from values to Fourier coefficients
    orders: Tensor  # (1, 1 + q + q², G): what no, one and two derivatives bring down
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
        transform = (-1j * (frequencies @ _samples(dims).T)).exp() / len(frequencies)
        first = 1j * frequencies.T
        orders = torch.cat(
            [first.new_ones(1, len(frequencies)), first, (first[:, None] * first).flatten(0, 1)]
        )
        real = form.target.real
        waves = (
            each[None].to(real.device, real.dtype.to_complex()) for each in (transform, orders)
        )
        search = (each[None].to(real) for each in (_lattice(axes), torch.from_numpy(weights)))
        return cls(form, frequencies[None].to(real), *waves, *search)

    def near_best(self, x: Tensor, aggregate: Aggregate) -> Angles:
        costs = self.form.cost(x[:, None])
        with torch.no_grad():
            scores = aggregate.value((self.candidate_weights @ costs).transpose(0, 1))
            angles = self.candidates[0].index_select(0, scores.nan_to_num(0.0).argmin(0))
            if isinstance(aggregate, Mean):  # then the whole cost is such a polynomial
                means = aggregate.value(costs.transpose(0, 1)).T.to(self.transform.dtype)
                spectra = as_real(means @ self.transform[0].T)
                given, frequencies, found = to_host(spectra, self.frequencies, angles)
                _descend(given, frequencies[0], found := found.copy())
                angles = as_tensor(found, angles)
        return Angles(self, costs, angles)


@kernel(_nrt=False)
def _descend(spectra: Array, frequencies: Array, angles: Array) -> None:
    """Lower Re Σ_n c_n exp(i n·θ), one angle at a time. Near a good gate they hardly couple."""
    for member in range(len(angles)):
        c, theta = spectra[member], angles[member]
        for _ in range(SWEEPS):
            longest = 0.0
            for a in range(len(theta)):
                slope = curvature = 0.0
                for g in range(len(frequencies)):
                    n, phase = frequencies[g], 0.0
                    for b in range(len(theta)):
                        phase += n[b] * theta[b]
                    cos, sin = math.cos(phase), math.sin(phase)
                    slope -= n[a] * (c[2 * g] * sin + c[2 * g + 1] * cos)
                    curvature -= n[a] * n[a] * (c[2 * g] * cos - c[2 * g + 1] * sin)
                if curvature > abs(slope):
                    step = math.atan(slope / curvature)  # for a qubit, this is the minimum
                    theta[a], longest = theta[a] - step, max(longest, abs(step))
            if longest < 1e-15:
                break


@dataclass(frozen=True)
class Angles:
    family: VirtualZ
    costs: Tensor  # (members, G, systems): at each θ_g
    angles: Tensor  # (members, q)

    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        count = self.angles.shape[1]
        value, first, second = (self._kernel @ self.costs).mT.split([1, count, count**2], 2)
        return value.squeeze(2), first, second.unflatten(2, (count, count))

    def moved(self, step: Tensor) -> Angles:
        return Angles(self.family, self.costs, self.angles + step)

    def form(self) -> FreePhase | ChannelFidelity:
        form, weights = self.family.form, self._kernel[:, 0]
        return replace(form, target=(weights[..., None, None, None] * form.target).sum(1))

    def cross(self, x: Tensor) -> Tensor:
        gradients = self.family.form.gradient(x[:, None])
        slopes = self._kernel[:, 1 : 1 + self.angles.shape[1]]
        return (slopes @ gradients.flatten(2)).unflatten(2, (x.shape[1], -1))

    def reports(self) -> dict[str, Tensor]:
        return {"z_angles": torch.remainder(self.angles + math.pi, 2 * math.pi) - math.pi}

    @cached_property
    def _kernel(self) -> Tensor:
        """The weight of each θ_g, then its derivatives in θ: (members, 1 + q + q², G)."""
        family = self.family
        phases = self.angles @ family.frequencies[0].T
        waves = torch.complex(phases.cos(), phases.sin()).unsqueeze(1)
        return ((family.orders * waves) @ family.transform[0]).real.contiguous()
