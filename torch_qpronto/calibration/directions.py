"""The few directions in which the model's error rises.

Near a good pulse the infidelity is ‖Jw‖², and J has only as many rows as the gate has ways to be
wrong. So its Hessian has that low rank, however many samples there are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.calibration.playable import Playable

STEP = 1e-5  # of the differences of gradients
MOST_DIRECTIONS, SKETCHED = 96, 112
SOFTEST = 2e-4  # of the stiffest: a device's own curvature outweighs a smaller one
SURELY_STIFF = 0.02
FLAT = 1e-8


@dataclass(frozen=True)
class Directions:
    """The model's error rises by Σ stiffness_i (vectors_i · w)², which is ‖z‖²."""

    vectors: np.ndarray  # orthonormal columns, the stiffest first
    stiffness: np.ndarray

    @classmethod
    def of(cls, playable: Playable) -> Directions:
        products, size = _hessian_products(playable), playable.basis.slope.shape[1]
        if size <= 2 * SKETCHED:
            span = np.eye(size)
        else:  # Halko, Martinsson and Tropp's randomised range finder
            sketch = np.random.default_rng(0).normal(size=(size, SKETCHED)) / size**0.5
            span = np.linalg.qr(products(sketch))[0]
        reduced = span.T @ products(span)
        if not np.isfinite(reduced).all():
            raise ValueError("The problem's infidelity is not finite near solution. Check both.")
        values, vectors = np.linalg.eigh((reduced + reduced.T) / 4)
        if values[-1] < FLAT:
            raise ValueError(
                "The model's error rises in no direction from solution, so it is not near a "
                "minimum. Solve the problem first."
            )
        # What error the model has left bends the flat directions too, up as much as down.
        least = np.clip(-2 * values[0], SOFTEST * values[-1], SURELY_STIFF * values[-1])
        kept = np.flatnonzero(values > least)[::-1][:MOST_DIRECTIONS]
        return cls(span @ vectors[:, kept], values[kept])

    @property
    def count(self) -> int:
        return len(self.stiffness)

    @property
    def softness(self) -> np.ndarray:
        return self.stiffness[0] / self.stiffness

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """z, from w."""
        return points @ self.vectors * self.stiffness**0.5

    def moves(self, coordinates: np.ndarray) -> np.ndarray:
        """The shortest w, from z."""
        return coordinates / self.stiffness**0.5 @ self.vectors.T


def _hessian_products(playable: Playable) -> Callable[[np.ndarray], np.ndarray]:
    """From columns v to Hv. One batch of first derivatives is faster than second derivatives."""
    rules, slope = playable.needed_rules(), playable.basis.slope
    problem = rules.problem.replace(costs=(), constraints=(), finer=None)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def products(columns: np.ndarray) -> np.ndarray:
        samples = playable.basis(STEP * np.vstack([columns.T, 0 * columns[:, 0]]))
        controls = torch.tensor(samples, device=problem.device, requires_grad=True)
        scored = evaluate(problem, rules.pulse(controls.view(-1, *rules.start.controls.shape), {}))
        errors = scored.cost if scored.infidelity is None else scored.infidelity
        if problem.tail_fraction < 1 and scored.infidelities is not None:  # a worst case has kinks
            errors = scored.infidelities.flatten(1).mean(1)
        gradients = torch.autograd.grad(errors.sum(), controls)[0].numpy(force=True)
        return slope.T @ (gradients[:-1] - gradients[-1]).T / STEP

    return products
