"""An I/Q pair of given magnitude A, whose phases are the unknowns: (I, Q) = A (cos φ, sin φ)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.amplitude import Disc
from torch_qpronto.model.constraints.base import Limit, rounding
from torch_qpronto.model.constraints.bounds import Box
from torch_qpronto.model.constraints.energy import Ellipsoid
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.layout import Batch, Layout
from torch_qpronto.model.operators import as_pair, check_indices
from torch_qpronto.model.pulses.free import Constants
from torch_qpronto.model.pulses.parametrisation import Source
from torch_qpronto.model.pulses.sources import PINS_MET, Pointwise, PulseBasis, Samples, pins_of
from torch_qpronto.model.time_function import TimeFunction, not_negative


class PhaseOnly(PulseBasis):
    """A `basis` in which an I/Q pair has a given magnitude, and only its phases are optimised.

    All other inputs stay free. `controls` still holds I and Q, and so does a guess, of which the
    phases are kept.

    Args:
        amplitude: √(I² + Q²). A number, one for each problem of a batch as (B, 1), or an envelope
            as a function of t or a `PerSample`.
        pair: The inputs that are I and Q.
    """

    needs_samples = True
    pointwise = True

    def __init__(self, amplitude: Any, pair: tuple[int, int] = (0, 1)) -> None:
        self.amplitude = TimeFunction(amplitude, "PhaseOnly's amplitude", not_negative)
        self.pair = as_pair(pair)

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.amplitude.tensors(time)

    def bind(self, played: BoundProblem, batch: Batch, constants: Constants) -> Source:
        check_indices(self.pair, played.unit.shape[1], "PhaseOnly's pair", "input")
        if self.amplitude.function is not None and "duration" in constants.columns:
            raise ValueError(
                "PhaseOnly's amplitude is a Python function of t, which cannot follow a Free "
                "duration. Pass qp.PerSample(values), which stretches with the pulse."
            )
        amplitude = self.amplitude.table(_layout_of(played, batch), 1)[:, None, None]
        amplitude = amplitude.expand(-1, 1, 1, played.grid.intervals, 1)
        samples, (i, q) = Samples.of(played), self.pair
        # A variable of one moves the pair by one of its natural units, as a sample's does.
        unit = played.unit[:, [i, q]].detach().mean(1).view(-1, 1, 1, 1, 1)
        rate = torch.where(amplitude > 0, unit / amplitude.detach().amax(3, keepdim=True), 0)
        lag = torch.zeros_like(rate)
        pinned, pins = pins_of(played)
        if pinned is not None and pins is not None and played.limits is not None:
            fixed = pinned[..., [i, q]].any(4, keepdim=True)
            size = torch.hypot(pins[..., [i]], pins[..., [q]]).detach()
            if (fixed & ((size - amplitude).abs() > PINS_MET * amplitude.maximum(unit))).any():
                raise ValueError(
                    f"{' and '.join(played.limits.pinning)} fixes some samples of PhaseOnly's pair "
                    "at another magnitude than its amplitude. Make the amplitude a "
                    "qp.PerSample(values) that agrees there, or drop the constraint."
                )
            rate = torch.where(fixed, 0, rate)
            lag = torch.where(fixed, _phase(pins[..., [i]], pins[..., [q]]), lag)
        return Phases(samples, amplitude, rate, lag, (i, q))


def _layout_of(played: BoundProblem, batch: Batch) -> Layout:
    duration = played.grid.duration
    duration = duration.view(batch.shape if len(duration) > 1 else ())
    parts = played.mixture, played.unit, played.initial, False, played.terminal.aggregate
    return Layout(batch, played.space, played.grid, duration, *parts)


def _phase(i: Tensor, q: Tensor) -> Tensor:
    return torch.atan2(q, torch.where((i == 0) & (q == 0), 1, i))


@dataclass(frozen=True)
class Phases(Pointwise):
    """φ = rate · variable + lag. That variable has the place of I, and Q has none.

    The tensors are signals with one input.
    """

    others: Samples  # for the inputs beside the pair
    amplitude: Tensor
    rate: Tensor  # zero where the phase is no unknown
    lag: Tensor
    pair: tuple[int, int]

    @property
    def count(self) -> int:
        return self.others.count

    @property
    def is_affine(self) -> bool:
        return False

    @cached_property
    def owners(self) -> list[int]:
        i, q = self.pair
        places = [i if index == q else index for index in range(self.others.scale.shape[4])]
        return [place - (place > q) for place in places]

    def __call__(self, signal: Tensor) -> Tensor:
        cos, sin = self._turned(signal)
        return self._merged(signal, self.amplitude * cos, self.amplitude * sin, self.others)

    def rates(self, signal: Tensor) -> Tensor:
        cos, sin = self._turned(signal)
        speed = self.amplitude * self.rate
        return self._merged(signal, -speed * sin, speed * cos, lambda _: self.others.scale)

    def curvature(self, signal: Tensor, gradient: Tensor) -> Tensor:
        cos, sin = self._turned(signal)
        bend = -self.amplitude * self.rate.square()
        second = self._merged(signal, bend * cos, bend * sin, torch.zeros_like)
        return torch.diag_embed(self.gathered(second * gradient))

    def fit(self, samples: Tensor) -> Tensor:
        i, q = self.pair
        phases = _phase(samples[..., [i]], samples[..., [q]])
        own = torch.where(self.rate > 0, phases / self.rate, 0)
        return self.gathered(self._merged(None, own, 0 * own, lambda _: self.others.fit(samples)))

    def idle(self, coefficients: Tensor) -> Tensor | None:
        if self.others.pins is None and bool((self.rate > 0).all()):
            return None
        return coefficients * self.unused

    @cached_property
    def unused(self) -> Tensor:
        speeds = self._merged(None, self.rate, self.rate, lambda _: self.others.scale)
        return self.gathered(speeds) == 0

    @torch.no_grad()
    def without_kept(self, limits: Limits, stretches: bool) -> Limits:
        """Less the limits that hold at all phases. A barrier could not start on or cross them."""
        own = zip(limits.parts, limits.split(limits.live), strict=True)
        rows = [(live & ~self._keeps(part, stretches)).flatten(1) for part, live in own]
        live = torch.cat([row.expand(max(map(len, rows)), -1) for row in rows], 1)
        return replace(limits, live=live, all_live=bool(live.all()))

    def _keeps(self, limit: Limit, stretches: bool) -> Tensor:
        """Whether each c ≤ 0, to rounding, whatever the phases and the other inputs are."""
        size, pair = self.amplitude[:, 0, 0] * (1 - 4 * rounding(self.amplitude)), list(self.pair)
        if isinstance(limit, Box | Disc):  # their largest c lies on an axis
            probes = size.new_full((4, *size.shape[:2], len(self.owners)), math.nan)
            axes = size.new_tensor([[1, 0], [-1, 0], [0, 1], [0, -1]])
            probes[..., pair] = size * axes[:, None, None]
            return torch.stack([limit.values(each, each) for each in probes]).amax(0) <= 0
        if isinstance(limit, Ellipsoid) and not stretches:
            largest = eigvalsh(limit.matrices[..., pair, :][..., pair])[..., 1]
            others = [index for index in range(len(self.owners)) if index not in pair]
            alone = ~limit.matrices[..., others].flatten(1).any(1, keepdim=True)
            return alone & ((largest * size[..., 0].square()).sum(1, keepdim=True) <= 1)
        return size.new_zeros((), dtype=torch.bool)

    def _turned(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        place = self.owners[self.pair[0]]
        phases = torch.addcmul(self.lag, self.rate, signal[..., place : place + 1])
        return phases.cos(), phases.sin()

    def _merged(self, signal: Tensor | None, i: Tensor, q: Tensor, others: Any) -> Tensor:
        """A signal of all inputs: `i` and `q` for the pair, and else `others` of the variables."""
        columns: list[Tensor] = [i, q]
        if len(self.owners) > 2:
            columns = list(others(None if signal is None else signal[..., self.owners]).split(1, 4))
        columns[self.pair[0]], columns[self.pair[1]] = i, q
        return torch.cat(torch.broadcast_tensors(*columns), 4)
