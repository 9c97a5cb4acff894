"""From a generator's samples to fine pieces: held as they are, or through a linear filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torch_qpronto.model.pulses.free import Setting
from torch_qpronto.model.pulses.parametrisation import Stage


@dataclass(frozen=True)
class Hold(Stage):
    """Each sample over `oversample` pieces, with zeros `before` and `after` them."""

    oversample: int = 1
    before: int = 0
    after: int = 0
    weighed: int = 1  # how many nodes of each sample count for costs and limits on the states

    def pieces(self, samples: int) -> int:
        return self.before + self.oversample * samples + self.after

    @property
    def stride(self) -> int:
        return self.oversample // self.weighed

    @property
    def nodes(self) -> slice:
        """Those that count, among the fine ones."""
        return slice(self.before, -self.after or None, self.stride)

    @property
    def limits_padding(self) -> bool:
        """Whether limits on the states hold on every fine node, from end to end of the padding.

        They do once there are more nodes than samples, as in the check of every result.
        """
        return self.weighed > 1 and self.before + self.after > 0

    @property
    def limited_nodes(self) -> slice:
        return slice(None) if self.limits_padding else self.nodes

    def jvp(self, signal: Tensor) -> Tensor:
        return pad(signal.repeat_interleave(self.oversample, -2), (0, 0, self.before, self.after))

    def vjp(self, signal: Tensor) -> Tensor:
        played = signal[..., self.before : -self.after or None, :]
        return played.unflatten(-2, (-1, self.oversample)).sum(-2)


@dataclass(frozen=True)
class Kernel:
    """What a filter delivers for one of so many held `samples`."""

    step_response: Callable[..., Tensor]
    values: tuple[Tensor, ...]  # the filter's own
    length: Tensor  # (members,): of a fine piece
    hold: Hold
    samples: int

    def spectrum(self) -> Tensor:
        """For each of a sample's r pieces: (members, 1, systems or 1, r, 1, frequencies).

        The convolution is circular, and long enough for nothing to wrap around.
        """
        phases, length = self.hold.oversample, self.length
        least = math.ceil(self.hold.pieces(self.samples) / phases)
        half = min(factor << (math.ceil(least / factor) - 1).bit_length() for factor in (1, 3, 5))
        places = torch.arange(-(half + 1) * phases, half * phases, device=length.device)
        times = ((places - self.hold.before).to(length) + 0.5) * length[:, None, None]
        steps = self.step_response(times, *self.values).unflatten(-1, (-1, phases)).mT
        return rfft(steps.diff(dim=-1).roll(-half, -1))[:, None, :, :, None]


@dataclass(frozen=True)
class Convolution(Stage):
    """The pieces at one place in all samples are a short convolution of the samples."""

    spectrum: Tensor
    hold: Hold
    samples: int
    moving: Kernel | None  # if the duration is free

    @property
    def moves(self) -> bool:
        return self.moving is not None

    def at(self, setting: Setting) -> Stage:
        if self.moving is None or setting.stretch is None:
            return self
        kernel = replace(self.moving, length=self.moving.length * setting.stretch)
        return replace(self, spectrum=kernel.spectrum())

    def jvp(self, signal: Tensor) -> Tensor:
        pieces = self.hold.pieces(self.samples)
        by_phase = irfft(rfft(signal.mT, self._size).unsqueeze(3) * self.spectrum)
        used = by_phase[..., : math.ceil(pieces / self.hold.oversample)]
        return used.movedim(5, 3).flatten(3, 4)[..., :pieces, :]

    def vjp(self, signal: Tensor) -> Tensor:
        phases = self.hold.oversample
        if missing := -signal.shape[3] % phases:
            signal = pad(signal, (0, 0, 0, missing))
        by_phase = rfft(signal.unflatten(3, (-1, phases)).movedim(3, 5), self._size)
        return irfft((by_phase * self.spectrum.conj()).sum(3))[..., : self.samples].mT

    @property
    def _size(self) -> int:
        return 2 * (self.spectrum.shape[5] - 1)
