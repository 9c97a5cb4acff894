"""Seeded random problems with too few samples for what happens inside them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torch_qpronto as qp
from benchmarks.case import Array

FEATURES = ("carrier", "window", "bump", "line", "population cost", "own cost", "population limit")
KINDS = (*FEATURES, "two of these")


@dataclass(frozen=True, eq=False)
class CoarseProblem:
    """H = drift + kick(t) · kicked + gain(t) Σ v_a operators[a], where v is u behind the line."""

    seed: int
    features: frozenset[str]
    drift: Array
    kicked: Array
    operators: Array  # (m, n, n)
    jump: Array  # (n, n), and zero without decay
    initial: Array  # (n, k)
    final: Array
    duration: float
    samples: int
    frequency: float  # of the carrier
    window: tuple[float, float, float]  # its centre, its width and the angle that it turns by
    line: tuple[str, float, float]  # its kind, its time and its padding
    effort: float
    weight: float  # of the last level's population
    limit: float  # on that population
    bound: float  # on each input
    goal: float | None
    is_timed: bool  # whether the costs rise in the window, and the limits fall to half

    def __str__(self) -> str:
        sizes = f"{len(self.drift)} levels, {self.samples} samples"
        return f"{self.seed}: {' and '.join(sorted(self.features))}, {sizes}"

    @classmethod
    def drawn(cls, seed: int) -> CoarseProblem:
        rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
        features = frozenset(
            [kind] if kind in FEATURES else map(str, rng.choice(FEATURES, 2, False))
        )
        watched = any("cost" in name or "limit" in name for name in features)
        levels, inputs = int(rng.integers(2 + watched, 5)), int(rng.integers(1, 3))
        room = levels - watched  # the kets keep clear of a level that is watched
        kets = 2 if rng.random() < 0.25 else 1

        def matrix(rows: int = levels) -> Array:
            return rng.normal(size=(rows, rows)) + 1j * rng.normal(size=(rows, rows))

        def hermitian() -> Array:
            return ((drawn := matrix()) + drawn.conj().T) / (2 * levels**0.5)

        def columns() -> Array:
            return np.pad(np.linalg.qr(matrix(room)).Q[:, :kets], ((0, levels - room), (0, 0)))

        conditions = kets * (2 * levels - kets)
        duration = rng.uniform(1, 2) * (2 + conditions / inputs / 2)
        samples = conditions // inputs + int(rng.integers(4, 20))
        step, drift = duration / samples, hermitian()
        # Half of the fast motions are in step with the samples, where they can hide.
        turns = rng.integers(1, 5) if rng.random() < 0.5 else rng.uniform(0.1, 4)
        frequency = 2 * np.pi * turns / step
        if "carrier" in features:
            drift = drift + frequency * np.diag(np.arange(levels) % 2)
        if watched and rng.random() < 0.5:
            drift[-1, -1] += frequency
        width = duration * 10 ** rng.uniform(-4.4 if seed % 3 == 0 else -3, -1.3)
        window = rng.uniform(0.1, 0.9) * duration, width, rng.uniform(0.2, 2)
        # The padding is whole samples, so that the replay need not know how it is rounded.
        stage = str(rng.choice(["gaussian", "lowpass", "echo"]))
        line = stage, rng.uniform(0.2, 1.5) * step, int(rng.integers(0, 4)) * step
        jump = 0.05 * matrix() / levels**0.5 * (rng.random() < 0.15)
        physics = drift, hermitian(), np.stack([hermitian() for _ in range(inputs)]), jump
        effort = 10 ** rng.uniform(-3, -2) * (rng.random() < 0.5)
        weight = 10 ** rng.uniform(-2, 0)
        limits = 10 ** rng.uniform(-2, -0.4), rng.uniform(2, 6) if rng.random() < 0.3 else np.inf
        goal = 10 ** rng.uniform(-8, -3) if rng.random() < 0.4 else None
        times, ends = (duration, samples, frequency, window, line), (columns(), columns())
        is_timed = width > duration / 3000 and rng.random() < 0.4  # the resolution in plain Python
        return cls(seed, features, *physics, *ends, *times, effort, weight, *limits, goal, is_timed)

    def gain(self, t: Any, library: Any) -> Any:
        return 2 * library.cos(self.frequency * t) if "carrier" in self.features else 1.0

    def kick(self, t: Any, library: Any) -> Any:
        centre, width, angle = self.window
        shape = 0 * t
        if "window" in self.features:
            shape = shape + self._inside(t)
        if "bump" in self.features:
            shape = shape + library.exp(-np.pi * ((t - centre) / width) ** 2)
        return angle / width * shape

    def rise(self, t: Any) -> Any:
        """Of the costs, whose integral it doubles."""
        return 1 + self.is_timed * self.duration / self.window[1] * self._inside(t)

    def fall(self, t: Any) -> Any:
        return 1 - self.is_timed * self._inside(t) / 2

    def _inside(self, t: Any) -> Any:
        centre, width, _ = self.window
        return (t > centre - width / 2) & (t < centre + width / 2)

    def _scaled(self, value: float, factor: Callable[[Any], Any]) -> Any:
        return (lambda t: value * factor(t)) if self.is_timed else value

    def own_cost(self, population: Any, u: Any, t: Any, library: Any) -> Any:
        return self.weight * population * (self.rise(t) + library.sin(t) ** 2 + 0.1 * (u**2).sum())

    def problem(self) -> qp.Problem:
        features, last = self.features, len(self.drift) - 1
        jumps = [self.jump] if self.jump.any() else None
        system = qp.System(self.drift, self.operators, jumps=jumps)
        if features & {"carrier", "window", "bump"}:
            own = {"coefficients": self._coefficients, "inputs": len(self.operators)}
            system = qp.System(self.drift, [*self.operators, self.kicked], jumps=jumps, **own)
        effort, weight = (self._scaled(each, self.rise) for each in (self.effort, self.weight))
        bounds = (self._scaled(each, self.fall) for each in (-self.bound, self.bound))
        limit = self._scaled(self.limit, self.fall)
        costs: list[Any] = [qp.Effort(effort)] * bool(self.effort)
        costs += [qp.Population([last], weight)] * ("population cost" in features)
        costs += [qp.RunningCost(self._running_cost)] * ("own cost" in features)
        limits: list[Any] = [qp.Bounds(*bounds)] * bool(np.isfinite(self.bound))
        limits += [qp.PopulationLimit([last], limit)] * ("population limit" in features)
        kind, time, padding = self.line
        stages = {
            "gaussian": qp.GaussianFilter(time),
            "lowpass": qp.Lowpass(time),
            "echo": qp.Response([0.7, 0.3], time),
        }
        return qp.Problem(
            system,
            qp.StateTransfer(self.initial, self.final),
            self.duration,
            samples=self.samples,
            costs=costs,
            constraints=limits,
            line=qp.Line(stages[kind], padding=(padding, padding)) if "line" in features else None,
        )

    def _coefficients(self, u: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.gain(t, torch) * u, self.kick(t, torch)[None]])

    def _running_cost(self, psi: torch.Tensor, u: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        last = psi[:, -1, -1].real if self.jump.any() else psi[-1].real ** 2 + psi[-1].imag ** 2
        return self.own_cost(last.sum(), u, t, torch)
