"""A control problem in plain NumPy, which every solver is given in its own terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Case:
    """Steer the columns of `initial` to those of `final`, up to one global phase."""

    drift: Array  # (n, n)
    controls: Array  # (operators, n, n)
    initial: Array  # (n, k)
    final: Array  # (n, k)
    duration: float
    samples: int
    noise: float  # standard deviation of the random part of a guess
    shape: Callable[[Array], Array] = np.zeros_like  # the fixed part, a function of time
    shaken: bool = False  # one input u, with coefficients (sin u, 1 - cos u)
    jumps: tuple[Array, ...] = ()  # Lindblad operators, each (n, n)
    bound: float | None = None  # on abs(u)
    goal: float = 1e-6  # the infidelity to reach

    def guess(self, seed: int) -> Array:
        times = (np.arange(self.samples) + 0.5) * self.duration / self.samples
        size = (self.samples, 1 if self.shaken else len(self.controls))
        return self.shape(times)[:, None] + np.random.default_rng(seed).normal(0, self.noise, size)

    def hamiltonians(self, pulse: Array) -> Array:
        weights = np.hstack([np.sin(pulse), 1 - np.cos(pulse)]) if self.shaken else pulse
        return self.drift + np.tensordot(weights, self.controls, 1)

    def guesses(self, starts: int, first: int = 0) -> Array:
        return np.stack([self.guess(seed) for seed in range(first, first + starts)])
