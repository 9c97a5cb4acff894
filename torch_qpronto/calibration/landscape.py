"""What the readings say of the device's error, by Gaussian-process regression.

In the stiff coordinates z the model's error is ‖z‖². The device's is taken to be

    floor + g·z + α‖z‖² + errors of curvature + higher orders + drift + noise,

where each term is random, with a size that the readings themselves decide by their likelihood.
So one fit serves a clean device and a noisy one, a right model and a wrong one, and says how sure
it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

ROUNDING = 1e-13  # of a reading's prior variance: the least noise that a Cholesky factor can tell
OUTLYING = 4.0  # standard deviations
OUTLIER_RATE, JUMP_RATE = 2e-2, 1e-4  # for each experiment
LATEST_SUSPECTS = 12  # outliers, at each of which a jump is tried instead
STEADY = 20  # experiments, over which a steady drift and a random one go equally far
VAGUE = 8  # the spread of the logarithm of a variance that may be anything
TYPICAL_NOISE, MOST_NOISE = 0.02, 0.4  # of a reading


@dataclass(frozen=True)
class Prior:
    """What is known before the readings."""

    softness: np.ndarray  # of each direction, against the stiffest
    level: float  # the first pulse's reading, or a higher one to which the device has drifted
    scale: float  # α, roughly

    @property
    def size(self) -> float:
        """Of the errors in question."""
        return float(np.clip(abs(self.level), 1e-4 * self.scale, 0.1 * self.scale))

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the spread of the logarithm of each variance: `terms`, then `noises`."""
        scale, size, count = self.scale, self.size, len(self.softness)
        slope, level = scale * size / count, max(abs(self.level), size)
        variances, spreads = np.transpose(
            [
                (4 * slope, 3),  # slope, mostly in the stiff directions
                (0.1 * slope, 3),  # slope, in all alike
                ((0.15 * scale) ** 2, 2),  # curvature along each direction
                ((0.07 * scale) ** 2, 2),  # curvature between them
                ((0.1 * size) ** 2, 3),  # curvature that the model lacks
                ((0.2 * scale) ** 2, 2),  # third order
                ((0.01 * scale) ** 2, 2),  # third order, from long changes of the pulse
                *2 * [(1e-7 * slope, VAGUE), ((1e-4 * size) ** 2, VAGUE)],  # `Readings.drifts`
                ((0.1 * TYPICAL_NOISE * level) ** 2, VAGUE),  # constant noise
                ((0.1 * TYPICAL_NOISE) ** 2 * level, 6),  # shot noise
                (TYPICAL_NOISE**2, 4),  # noise in proportion
            ]
        )
        return np.log(variances), spreads

    def mean(self, z: np.ndarray) -> np.ndarray:
        return self.level + self.scale * (z**2).sum(1)

    def known(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The covariance of the floor, of α, and of the bend with which an infidelity saturates."""
        rises = np.outer((a**2).sum(1), (b**2).sum(1))
        return (10 * self.size) ** 2 + self.scale**2 * (rises + rises**2 / 4)

    def terms(self, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        """The covariances of unit terms that do not change in time.

        A device also errs in proportion to the change of the pulse, x = z √softness.
        """
        zz, xx = a @ b.T, (a * self.softness) @ b.T
        lengths = np.outer(a**2 @ self.softness, b**2 @ self.softness)
        slopes = [(a / self.softness**0.5) @ b.T, zz]  # errors gather in the stiff directions
        curvatures = [a**2 @ (b**2).T, zz * zz, xx * xx + lengths]
        return [*slopes, *curvatures, zz * zz * zz, zz * xx * xx]


def _noises(levels: np.ndarray) -> np.ndarray:
    """Variances (3, count) of a constant noise, of shot noise, and of one in proportion."""
    return np.abs(levels) ** np.arange(3)[:, None]


@dataclass(frozen=True)
class Readings:
    z: np.ndarray
    values: np.ndarray
    times: np.ndarray  # the numbers of their experiments, rising
    offsets: np.ndarray  # z less that of the best pulse, about which the device drifts
    levels: np.ndarray  # that their noise goes by

    def drifts(self) -> list[np.ndarray]:
        """Of the slope and the floor, which walk at random, or smoothly. All are zero now.

        A minimum that moves at a speed v turns the slope by 2vt, and bends the floor by v²t².
        """
        ages, along = self.times[-1] - self.times, self.offsets @ self.offsets.T
        rough, steady = np.minimum.outer(ages, ages), np.outer(ages, ages) / STEADY
        turning = rough**2 * (3 * np.maximum.outer(ages, ages) - rough) / (6 * STEADY**2)
        smooth = steady + turning  # its speed walks at random
        return [rough * along, rough, smooth * along, smooth + steady**2 / STEADY]


@dataclass(frozen=True)
class Landscape:
    """The posterior of the error as it is now, given the `kept` readings."""

    prior: Prior
    readings: Readings
    kept: np.ndarray
    logarithms: np.ndarray  # of the variances
    jumps: tuple[int, ...]  # the experiments just before which the device changed at once
    terms: np.ndarray  # (variances − 3, count, count)

    @classmethod
    def of(
        cls,
        prior: Prior,
        readings: Readings,
        kept: np.ndarray,
        logarithms: np.ndarray,
        jumps: tuple[int, ...],
    ) -> Landscape:
        terms = np.stack([*prior.terms(readings.z, readings.z), *readings.drifts()])
        return cls(prior, readings, kept, logarithms, jumps, terms)

    def refitted(self) -> Landscape:
        """With the variances, the outliers and the jumps that explain the readings best."""
        expected, spreads = self.prior.expected()
        screened = self._screened()
        # A variance that is too small to matter has no slope, so other starts are tried too.
        wider = expected + np.where(spreads < VAGUE, 0, 1.7 * spreads)
        whole = replace(self, kept=np.ones_like(self.kept), logarithms=wider)
        starts = screened, replace(self, logarithms=expected)._screened(), whole
        rivals = [start._optimised() for start in starts]
        rivals = [min(rivals, key=Landscape._surprise)]
        rivals.append(rivals[0]._screened()._optimised())
        if not screened.kept.all():
            times = self.readings.times[~screened.kept].tolist()[-LATEST_SUSPECTS:]
            jumped = (replace(self, jumps=(*self.jumps, time)) for time in times)
            rivals.append(min((each._screened() for each in jumped), key=Landscape._surprise))
        return min(rivals, key=Landscape._surprise)

    def noise(self, levels: np.ndarray) -> np.ndarray:
        """The variance of readings of this size."""
        return (
            np.exp(self.logarithms[-3:]) @ _noises(levels)
            + ROUNDING * self._signal.diagonal().max()
        )

    def mean(self, z: np.ndarray) -> np.ndarray:
        cross = self._prior_covariance(z, self.readings.z[self.kept])
        return self.prior.mean(z) + cross @ self._weights

    def covariance(self, z: np.ndarray) -> np.ndarray:
        import scipy

        cross = self._prior_covariance(self.readings.z[self.kept], z)
        explained = scipy.linalg.solve_triangular(self._root, cross, lower=True)
        return self._prior_covariance(z, z) - explained.T @ explained

    def _prior_covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = self.prior.known(a, b)
        for logarithm, term in zip(self.logarithms, self.prior.terms(a, b), strict=False):
            total += np.exp(logarithm) * term
        return total

    @cached_property
    def _signal(self) -> np.ndarray:
        """The prior covariance of all readings, without their noise."""
        z, offsets, size = self.readings.z, self.readings.offsets, self.prior.size
        total = np.tensordot(np.exp(self.logarithms[:-3]), self.terms, 1) + self.prior.known(z, z)
        for time in self.jumps:  # by about as much as the device was off at first
            earlier = self.readings.times < time
            change = size**2 + 4 * self.prior.scale * size / z.shape[1] * offsets @ offsets.T
            total += np.outer(earlier, earlier) * change
        return total

    @cached_property
    def _root(self) -> np.ndarray:
        import scipy

        total = self._signal + np.diag(self.noise(self.readings.levels))
        return scipy.linalg.cholesky(total[np.ix_(self.kept, self.kept)], lower=True)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return (self.readings.values - self.prior.mean(self.readings.z))[self.kept]

    @cached_property
    def _weights(self) -> np.ndarray:
        import scipy

        return scipy.linalg.cho_solve((self._root, True), self._residuals)

    @cached_property
    def _inverse(self) -> np.ndarray:
        import scipy

        return scipy.linalg.cho_solve((self._root, True), np.eye(len(self._root)))

    def _surprise(self) -> float:
        """−log probability of the readings and the variances. An outlier may be anything."""
        expected, spreads = self.prior.expected()
        scores = (self.logarithms - expected) / spreads
        misfit = self._residuals @ self._weights + scores @ scores
        volume = np.log(self._root.diagonal() * (2 * np.pi) ** 0.5).sum()
        widths = 4 * abs(self.readings.values[~self.kept] - self.prior.level).clip(self.prior.size)
        mishaps = np.log(widths / OUTLIER_RATE).sum() - len(self.jumps) * np.log(JUMP_RATE)
        return float(misfit / 2 + volume + mishaps)

    def _optimised(self) -> Landscape:
        """With the most probable variances."""
        import scipy

        expected, spreads = self.prior.expected()
        noises, full = _noises(self.readings.levels), np.zeros(self.terms.shape[1:])

        def surprise(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
            trial = replace(self, logarithms=logarithms)
            pull = trial._inverse - np.outer(trial._weights, trial._weights)
            full[np.ix_(self.kept, self.kept)] = pull
            traces = np.append(np.tensordot(self.terms, full, 2), noises @ full.diagonal())
            slopes = np.exp(logarithms) * traces / 2 + (logarithms - expected) / spreads**2
            return trial._surprise(), slopes

        bounds = np.column_stack([expected - 6 * spreads, expected + 4 * spreads])
        bounds[-1, 1] = 2 * np.log(MOST_NOISE)  # beyond it, noise would explain anything away
        options = {"maxfun": 40, "ftol": 0, "gtol": 0.1}
        start = self.logarithms.clip(*bounds.T)
        best = scipy.optimize.minimize(surprise, start, jac=True, bounds=bounds, options=options)
        return replace(self, logarithms=best.x)

    def _screened(self) -> Landscape:
        """Without the readings that the others contradict, the worst first.

        If two contradict only each other, either may be the outlier, so both go.
        """
        current = replace(self, kept=np.ones_like(self.kept))
        while True:
            scores = np.abs(current._weights) / current._inverse.diagonal() ** 0.5
            if scores.max() < OUTLYING:
                return current
            kept = current.kept.copy()
            kept[kept] = scores < 0.85 * scores.max()
            if kept.mean() < 0.5:
                return current
            current = replace(current, kept=kept)
