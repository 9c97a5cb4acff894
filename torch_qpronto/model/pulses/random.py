"""Smooth random pulses that depend on a seed and their own index alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import CPU, precise_device

MODES = 24
DIVISORS = np.sqrt(1 + (np.arange(MODES) / 4) ** 2) / 2  # of their amplitudes
WIDEST_STEP = 64  # between starts, up to which it is quicker to draw those in between too


def random_pulses(
    seed: int, starts: Sequence[int], fractions: np.ndarray, inputs: int, device: torch.device = CPU
) -> Tensor:
    """Cosine series (starts, times, inputs) whose slow modes each turn the state by about a radian.

    They are in natural units of the inputs, and the same function of time on every grid.
    """
    waves = np.cos(np.pi * np.outer(fractions, np.arange(MODES))) / DIVISORS
    draws = normal_draws(seed, starts, MODES * inputs, device).reshape(len(starts), MODES, inputs)
    if draws.is_cpu:  # NumPy's sums, whose last bit does not depend on the number of starts
        return torch.from_numpy(waves @ draws.numpy())
    on_device = torch.from_numpy(waves).to(draws.device, non_blocking=True)
    return torch.einsum("tk,skm->stm", on_device, draws).contiguous()


def normal_draws(
    seed: int, starts: Sequence[int], count: int, device: torch.device, stream: int = 0
) -> Tensor:
    """Standard normal doubles (starts, count), on `device` if it has doubles.

    Each start has its own stretch of one Philox sequence, so neighbours take a single call. Every
    32 bits become one number, by the inverse of the normal distribution function.
    """
    blocks = -(-count // 8)  # each step of the counter gives 256 bits

    def bits(first: int, length: int) -> np.ndarray:
        generator = np.random.Philox([stream, seed], counter=first * blocks % 2**256)
        return generator.random_raw((length, 4 * blocks))

    if isinstance(starts, range) and starts and 0 < starts.step <= WIDEST_STEP:
        words = bits(starts[0], starts[-1] - starts[0] + 1)[:: starts.step]
    else:
        words = np.concatenate([bits(start, 1) for start in starts] or [bits(0, 0)])
    integers = torch.from_numpy(np.ascontiguousarray(words).view(np.int32)[:, :count])
    uniform = integers.to(precise_device(device), non_blocking=True).double()
    return torch.special.ndtri(uniform.add_(2**31 + 0.5).mul_(2.0**-32))
