"""The most probable constants, given counts and Gaussian priors.

The unknowns x are the constants in units of their priors, and last the decay. With the deviance
residuals r of the counts, −2 log posterior = ‖r‖² + ‖x‖², which is a least-squares problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torch_qpronto.calibration.prediction import Predictor

DECAY_PRIOR = 0.02  # for each repetition
STEP = 1e-6  # of the differences
UNLIKELY = 1e-5  # a misfit that chance gives more rarely has another cause
RESTARTS = 4
MOST_OUTLIERS = 0.2  # of the circuits


@dataclass(frozen=True)
class Estimate:
    x: np.ndarray
    used: np.ndarray  # which circuits
    deviance: float
    freedom: float  # its mean, if the model is right

    @property
    def misfit(self) -> float:
        return self.deviance / self.freedom

    @property
    def is_plausible(self) -> bool:
        """Both the counts and the priors must agree with it."""
        import scipy

        chances = scipy.special.chdtrc(
            [self.freedom, len(self.x)], [self.deviance, self.x @ self.x]
        )
        return bool((chances > UNLIKELY).all())


class Likelihood:
    def __init__(
        self,
        populations: Callable[[np.ndarray], np.ndarray],
        predictor: Predictor,
        counts: np.ndarray,
    ) -> None:
        self._populations = lru_cache(256)(lambda *x: populations(np.array(x)))
        self._predictor, self._counts = predictor, np.nan_to_num(counts)
        self._usable = np.isfinite(counts).all(1) & (self._counts.sum(1) > 0)
        self._repeats = np.hstack([each.repeats for each in predictor.rounds])

    def most_probable(self, size: int) -> Estimate:
        """From the priors' means, and from random draws of them while the fit is implausible."""
        starts = np.random.default_rng(0).normal(size=(RESTARTS, size + 1))
        starts[:, -1], estimates = 0, []
        for start in np.zeros(size + 1), *starts:
            if np.isfinite(self._expected(start)).all():
                estimates.append(self._descended(start))
                if estimates[-1].is_plausible:
                    return estimates[-1]
        if not estimates:
            raise ValueError("The model's states are not finite at the priors' means. Check build.")
        return min(estimates, key=lambda each: each.misfit + each.x @ each.x / each.freedom)

    def covariance(self, estimate: Estimate) -> np.ndarray:
        """The inverse of Fisher's information and the priors'. A misfit widens it."""
        information = self._information(estimate.x, estimate.used) / max(estimate.misfit, 1)
        return np.linalg.inv(information + np.eye(len(information)))

    def _descended(self, x: np.ndarray) -> Estimate:
        """Many repetitions leave many minima, so the few repetitions come first."""
        import scipy

        longest, used = self._repeats[self._usable].max(), self._usable
        most = max(self._repeats[used].min(), 1)
        while most < 3 * longest:
            x, most = self._minimised(x, used & (self._repeats <= most), "huber", 1e-2), 3 * most
        deviances = (self._residuals(x, used) ** 2).sum(1)
        freedom = self._counts.shape[1] - 1
        usual = max(np.median(deviances) / scipy.special.chdtri(freedom, 0.5), 1)
        outlying = deviances > usual * scipy.special.chdtri(freedom, UNLIKELY)
        if outlying.mean() <= MOST_OUTLIERS:
            used = used.copy()
            used[used] = ~outlying
        x = self._minimised(x, used, "linear", 1e-4)
        information = self._information(x, used)
        spent = np.linalg.solve(information + np.eye(len(x)), information).trace()
        deviance = (self._residuals(x, used) ** 2).sum()
        return Estimate(x, used, float(deviance), max(float(freedom * used.sum() - spent), 1.0))

    def _minimised(
        self, x: np.ndarray, used: np.ndarray, loss: str, tolerance: float
    ) -> np.ndarray:
        import scipy

        def residuals(x: np.ndarray) -> np.ndarray:
            return np.append(self._residuals(x, used), x)

        options = {"loss": loss, "f_scale": 3, "ftol": tolerance, "max_nfev": 40}
        # SciPy takes its first trust radius from ‖start‖, which makes it one for a start of zero.
        change = scipy.optimize.least_squares(
            lambda y: residuals(x + y), 0 * x, lambda y: _jacobian(residuals, x + y), **options
        ).x
        return x + change

    def _expected(self, x: np.ndarray) -> np.ndarray:
        chances = self._predictor.probabilities(self._populations(*x[:-1]), DECAY_PRIOR * x[-1])
        return chances * self._counts.sum(1, keepdims=True)

    def _residuals(self, x: np.ndarray, used: np.ndarray) -> np.ndarray:
        import scipy

        counts, expected = self._counts[used], self._expected(x)[used]
        return (
            np.sign(expected - counts) * (2 * scipy.special.kl_div(counts, expected).clip(0)) ** 0.5
        )

    def _information(self, x: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Σ (∂μ)² / μ, for the expected counts μ."""
        slopes = _jacobian(lambda x: 2 * self._expected(x)[used].ravel() ** 0.5, x)
        return slopes.T @ slopes


def _jacobian(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """By differences, so that the model may be any Python. A constant at its end has no slope."""
    changes = np.array([function(x + step) for step in STEP * np.eye(len(x))]) - function(x)
    return np.nan_to_num(changes.T / STEP)
