"""Newton's step on the measured landscape, and the probes that teach most about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_qpronto.calibration.directions import Directions
from torch_qpronto.calibration.landscape import Landscape
from torch_qpronto.calibration.playable import Neighbourhood, Playable

LEAST_CURVATURE = 0.3  # of the typical one: noise must not make a direction seem flat
HIGHEST_PROBE = 0.03  # the infidelity that a probe may add, on the model or on the device
LONGEST_PROBE, LONGEST_STEP = 0.5, 1.0  # ‖x‖: about the angle by which the change alone would turn
PROBE_SIZES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 32)  # of the longest in each direction
SIDEWAYS = 3e-3  # of the largest stiffness: the price of moving along the model's flat directions
STENCIL = 0.01  # in x
DRAWS = 6


def neighbourhood(playable: Playable, directions: Directions, centre: np.ndarray) -> Neighbourhood:
    return playable.around(centre, directions.vectors, 1 / (SIDEWAYS * directions.softness))


def longest_probes(near: Neighbourhood, directions: Directions, rise: float) -> np.ndarray:
    """Moves (2 · directions, w) to each side in turn, which raise the model's error by `rise`."""
    sizes = np.minimum(rise**0.5, LONGEST_PROBE / directions.softness**0.5)
    return near.nearest(directions.moves(np.kron(np.diag(sizes), [[1], [-1]])))


@dataclass(frozen=True)
class Outlook:
    """What is left to gain."""

    seen: float  # by Newton's step
    unseen: float  # beyond that, if the gradient were known exactly
    deviation: float  # of their sum
    share: float  # of the unseen gain that the limits allow, which `unseen` includes


@dataclass(frozen=True)
class LocalModel:
    """The landscape near `centre`, as g·δ + δᵀCδ. Newton's step δ = −C⁻¹g / 2 gains gᵀC⁻¹g / 4."""

    landscape: Landscape
    directions: Directions
    centre: np.ndarray  # in z

    @cached_property
    def _steps(self) -> np.ndarray:
        return STENCIL / self.directions.softness**0.5

    @cached_property
    def _stencil(self) -> np.ndarray:
        return self.centre + np.vstack([np.diag(self._steps), -np.diag(self._steps)])

    def _slopes(self, on_stencil: np.ndarray) -> np.ndarray:
        ahead, behind = np.split(on_stencil, 2)
        return ((ahead - behind).T / (2 * self._steps)).T

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._slopes(self.landscape.mean(self._stencil))

    @cached_property
    def bends(self) -> np.ndarray:
        """C as it was measured."""
        count, steps = self.directions.count, np.diag(self._steps)
        rows, columns = np.triu_indices(count)
        both = steps[rows] + steps[columns]
        sums = self.landscape.mean(self.centre + both) + self.landscape.mean(self.centre - both)
        bends = np.zeros((count, count))
        bends[rows, columns] = bends[columns, rows] = sums / 2 - self.landscape.mean(
            self.centre[None]
        )
        own = bends.diagonal() / 4
        return (bends - own - own[:, None]) / (2 * np.outer(self._steps, self._steps))

    @cached_property
    def curvature(self) -> np.ndarray:
        """C, made safely positive."""
        values, vectors = np.linalg.eigh(self.bends)
        least = LEAST_CURVATURE * max(np.median(values), self.landscape.prior.scale / 2)
        return vectors * np.maximum(values, least) @ vectors.T

    @cached_property
    def _whitening(self) -> np.ndarray:
        """W, such that an error e of the gradient costs ‖We‖²."""
        return np.linalg.inv(np.linalg.cholesky(self.curvature)) / 2

    @cached_property
    def _gradient_covariance(self) -> np.ndarray:
        return self._slopes(self._slopes(self.landscape.covariance(self._stencil)).T)

    def _gains(self, gradients: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return -((gradients + changes @ self.curvature) * changes).sum(1)

    def steps(
        self, playable: Playable, origin: np.ndarray, gradients: np.ndarray, trust: float = 1.0
    ) -> np.ndarray:
        """For each gradient, the best move within the limits from the point `origin`."""
        directions, roots = self.directions, self.directions.stiffness**0.5
        for damping in 0, *np.geomspace(1e-4, 1e4, 28):  # Levenberg's, until the first is short
            weights = damping * self.landscape.prior.scale * directions.softness
            curvature = self.curvature + np.diag(weights)
            changes = -np.linalg.solve(curvature, gradients.T).T / 2
            if changes[0] ** 2 @ directions.softness <= LONGEST_STEP**2:
                break
        values, vectors = np.linalg.eigh(roots[:, None] * curvature * roots)
        near = playable.around(
            origin, directions.vectors @ vectors, values / (SIDEWAYS * values[-1])
        )
        return near.nearest(trust * directions.moves(changes))

    def outlook(self, playable: Playable | None, origin: np.ndarray) -> Outlook:
        """Without `playable`, limits are left out of account."""
        spread = self._whitening @ self._gradient_covariance @ self._whitening.T
        values, vectors = np.linalg.eigh(spread)
        values, seen = values.clip(0), vectors.T @ self._whitening @ self.gradient
        deviation = (2 * values @ values + 4 * values @ seen**2) ** 0.5
        if playable is None:
            return Outlook(seen @ seen, values.sum(), deviation, 1.0)
        # Steps for other likely gradients tell what share of the unseen gain the limits allow.
        draws = np.random.default_rng(0).normal(size=(DRAWS, len(values))) * values**0.5
        errors = np.linalg.solve(self._whitening, vectors @ draws.T).T
        gradients = self.gradient + np.vstack([0 * errors[0], errors, -errors])
        changes = self.directions.coordinates(self.steps(playable, origin, gradients))
        gains = self._gains(gradients, changes)
        share = np.clip((gains[1:].mean() - gains[0]) / ((draws**2).sum(1).mean() + 1e-300), 0, 1)
        return Outlook(max(gains[0], 0), share * values.sum(), share * deviation, share)

    def chosen(self, changes: np.ndarray, count: int) -> tuple[list[int], float]:
        """Which `count` of these probes to play, and how much unseen gain they should uncover.

        Each in turn is the one that gains most, given those before it.
        """
        z, size = self.centre + changes, len(self._stencil)
        joint = self.landscape.covariance(np.vstack([self._stencil, z]))
        among, cross = joint[size:, size:], self._whitening @ self._slopes(joint[:size, size:])
        variances = among.diagonal().clip(0) + self.landscape.noise(self.landscape.mean(z))
        least, factors = variances - among.diagonal().clip(0), np.zeros((count, len(z)))
        picks, total = [], 0.0
        for index in range(count):
            gains = (cross**2).sum(0) / variances
            picks.append(pick := int(gains.argmax()))
            total += gains[pick]
            factors[index] = (among[pick] - factors[:, pick] @ factors) / variances[pick] ** 0.5
            cross = cross - np.outer(cross[:, pick] / variances[pick] ** 0.5, factors[index])
            variances = np.maximum(variances - factors[index] ** 2, least)
        return picks, total
