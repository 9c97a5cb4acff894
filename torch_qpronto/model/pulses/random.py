"""Smooth random pulses that depend on a seed and their own index alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import CPU
from torch_qpronto.model.draws.normal import normal_draws

MODES = 24
DIVISORS = np.sqrt(1 + (np.arange(MODES) / 4) ** 2) / 2  # of their amplitudes


def random_pulses(
    seed: int, starts: Sequence[int], fractions: np.ndarray, inputs: int, device: torch.device = CPU
) -> Tensor:
    """Cosine series (starts, times, inputs) whose slow modes each turn the state by about a radian.

    They are in natural units of the inputs, and the same function of time on every grid.
    """
    waves = np.cos(np.pi * np.outer(fractions, np.arange(MODES))) / DIVISORS
    draws = normal_draws(seed, starts, MODES * inputs, device)
    shape = len(starts), MODES, inputs
    if draws.is_cpu:  # NumPy's sums, whose last bit does not depend on the number of starts
        return torch.from_numpy(waves @ draws.numpy().reshape(shape))
    return _series(waves, draws.view(shape))


def _series(waves: np.ndarray, draws: Tensor) -> Tensor:
    on_device = torch.from_numpy(waves).to(draws.device, non_blocking=True)
    return torch.einsum("tk,skm->stm", on_device, draws).contiguous()
