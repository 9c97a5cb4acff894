"""What to play next, and what to make of its readings.

    start   the first pulse three times, for the level and the noise
    sweep   probes around the best pulse, which teach the slope and the curvature
    check   Newton's step twice, beside the best pulse. It takes over only if it is measured better

Sweeps and checks take turns. A step that fails its check is shortened, and checked once more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_qpronto.calibration import newton
from torch_qpronto.calibration.directions import Directions
from torch_qpronto.calibration.landscape import Landscape, Prior, Readings
from torch_qpronto.calibration.newton import LocalModel
from torch_qpronto.calibration.playable import Playable

REPEATS, CHECK = 3, 3  # experiments at the start, and in a check
LOWEST_FIRST_PROBE = 1e-3
LEAST_SCALE, DEAF = 0.01, 0.1  # of the model's curvature
ABSURD = 1e6  # a larger reading counts as none
SILENCE = 12  # missing readings in a row, after which the measurement counts as broken
FEWEST_SWEEPS = 3  # before which a drift cannot be told from noise
FRUITLESS = 4  # sweeps in a row without a better pulse, after which the search has stalled
# Probes. Short sweeps remove the stiff directions' error early, and with it most of the noise.
LONGEST_SWEEP = 24
# A sweep is worth playing if it promises this share of a reading's noise, or of the first error.
WORTH_OF_NOISE, WORTH_OF_ERROR = 0.05, 0.02


@dataclass(frozen=True)
class Findings:
    """Of the best pulse. All is NaN until enough has been measured."""

    error: float = np.nan
    noise: float = np.nan
    remaining: float = np.nan
    uncertainty: float = np.nan


@dataclass(frozen=True)
class Search:
    """All that has been played and concluded. It is replaced, never changed."""

    points: np.ndarray  # w of each experiment
    readings: np.ndarray
    ignored: np.ndarray  # which readings are missing or outliers
    bests: np.ndarray  # after each experiment, the one that played the best pulse
    logarithms: np.ndarray  # of the landscape's variances, or empty before the first sweep
    jumps: tuple[int, ...] = ()  # the experiments just before which the device changed at once
    phase: str = "start"  # of the next batch
    scale: float = 1.0
    last_gain: float = np.inf  # that the last step promised
    reachable: float = 1.0  # the share of an unseen gain that the limits allow
    lowest: float = np.inf  # error so far
    checked: float = -np.inf  # the lowest reading of the latest check
    failures: int = 0  # checks since the last sweep
    fruitless: int = 0
    sweeps: int = 0
    findings: Findings = Findings()

    @classmethod
    def empty(cls, size: int) -> Search:
        none = np.zeros(0)
        return cls(np.zeros((0, size)), none, none.astype(bool), none.astype(int), none)

    @property
    def best(self) -> int:
        return int(self.bests[-1]) if len(self.bests) else 0

    @property
    def first_readings(self) -> np.ndarray:
        return self.readings[~self.points.any(1) & (np.abs(self.readings) < ABSURD)][:REPEATS]

    @property
    def first_level(self) -> float:
        return float(np.median(self.first_readings))


@dataclass(frozen=True)
class Plan:
    """The next batch, which is empty if the budget allows none."""

    points: np.ndarray
    phase: str
    verdict: str | None = None  # why it is not worth playing


@dataclass(frozen=True)
class Strategy:
    playable: Playable
    directions: Directions

    def plan(self, search: Search, left: float) -> Plan:
        """With at most `left` more experiments in all."""
        plan, latest = self._plan(search, left), search.readings[-SILENCE:]
        if len(latest) == SILENCE and not (np.abs(latest) < ABSURD).any() and len(plan.points):
            return replace(plan, verdict="silent")
        return plan

    def _plan(self, search: Search, left: float) -> Plan:
        if search.phase == "start":
            return Plan(np.zeros((int(min(REPEATS, left)), search.points.shape[1])), "start")
        if search.phase == "check" and left >= CHECK and (check := self._check(search, left)):
            return check
        if left < CHECK + 2:
            return Plan(search.points[:0], "sweep")
        if not len(search.logarithms):
            return self._first_sweep(search, left - CHECK)
        return self._sweep(search, left - CHECK)

    def _first_sweep(self, search: Search, most: float) -> Plan:
        """To both sides, so that a wrong curvature cannot pass for a slope."""
        level, noise = search.findings.error, search.findings.noise
        rise = np.clip(max(abs(level), 10 * noise), LOWEST_FIRST_PROBE, newton.HIGHEST_PROBE)
        near = newton.neighbourhood(self.playable, self.directions, search.points[0])
        moves = newton.longest_probes(near, self.directions, rise)
        moves = moves[moves.reshape(len(moves) // 2, -1).any(1).repeat(2)]
        count = 2 * int(min(len(moves), most, LONGEST_SWEEP) / 2)
        verdict = "blocked" if not len(moves) else "unresponsive" if search.scale == 0 else None
        return Plan(moves[:count], "sweep", verdict)

    def _sweep(self, search: Search, most: float) -> Plan:
        centre, findings, directions = search.points[search.best], search.findings, self.directions
        wanted = 16 * max(abs(findings.error), findings.remaining, 10 * findings.noise)
        rise = min(wanted / search.scale, newton.HIGHEST_PROBE / max(search.scale, 1))
        near = newton.neighbourhood(self.playable, directions, centre)
        longest = newton.longest_probes(near, directions, rise)
        moves = near.shortened(np.kron(np.array([0, *newton.PROBE_SIZES])[:, None], longest))
        moves = moves[len(longest) - 1 :]  # the centre once
        count = min(max(directions.count + 1, 4), LONGEST_SWEEP)
        count = int(most if most < 1.5 * count + CHECK else count)
        quadratic = self._quadratic(search, self._landscape(search))
        picks, gain = quadratic.chosen(directions.coordinates(moves), count)
        size = quadratic.landscape.prior.size
        worth = min(WORTH_OF_NOISE * findings.noise, WORTH_OF_ERROR * size)
        quiet = search.ignored[-2 * CHECK :].sum() < 2  # else the device may just have changed
        settled = quiet and search.last_gain < findings.noise / 3
        settled &= search.sweeps >= FEWEST_SWEEPS and search.reachable * gain < worth
        verdict = "converged" if settled else "stalled" if search.fruitless >= FRUITLESS else None
        return Plan(centre + moves[picks], "sweep", verdict)

    def _check(self, search: Search, left: float) -> Plan | None:
        landscape, centre = self._landscape(search), search.points[search.best]
        quadratic, trust = self._quadratic(search, landscape), 0.5**search.failures
        (step,) = quadratic.steps(self.playable, centre, quadratic.gradient[None], trust)
        if not step.any():
            return None
        first, new = 0 * centre, centre + step
        points = [new, centre, new]
        lead, doubt = self._lead(landscape, new, first)
        risen = search.findings.error - search.lowest > 3 * search.findings.noise
        # The device may have drifted back, so that the first pulse is the best again.
        if centre.any() and (risen or lead < 3 * doubt) and left > CHECK:
            points.append(first)
        return Plan(np.array(points), "check")

    def told(self, search: Search, plan: Plan, readings: np.ndarray) -> Search:
        """The search after the `readings` of this `plan`."""
        before, usable = search, np.abs(readings) < ABSURD
        search = replace(
            search,
            points=np.vstack([search.points, plan.points]),
            readings=np.append(search.readings, readings),
            ignored=np.append(search.ignored, ~usable),
            bests=np.append(search.bests, [search.best] * len(readings)),
        )
        if not usable.any():
            return search
        if plan.phase == "start":
            return _started(search)
        if not len(search.logarithms):
            scale = self._rough_scale(search, len(before.readings))
            if (search := replace(search, scale=scale)).scale == 0:
                return search
        if plan.phase == "check":
            search = replace(search, checked=float(readings[usable].min()))
        landscape, window = self._landscape(search).refitted(), self._window(search)
        ignored = search.ignored.copy()
        ignored[window] = ~landscape.kept
        search = replace(
            search, ignored=ignored, logarithms=landscape.logarithms, jumps=landscape.jumps
        )
        if plan.phase == "check":
            search = self._judged(search, landscape, len(before.readings))
            search = replace(search, scale=self._revised_scale(search, landscape))
        else:
            counts: dict[str, Any] = {
                "fruitless": search.fruitless + 1,
                "sweeps": search.sweeps + 1,
            }
            search = replace(search, phase="check", failures=0, **counts)
        return self._described(search, landscape, plan.phase)

    def _judged(self, search: Search, landscape: Landscape, start: int) -> Search:
        """Choose among the pulses that were just measured, from the experiment `start` on."""
        best, points = search.best, search.points
        for index in start + np.flatnonzero(~search.ignored[start:]):
            lead, doubt = self._lead(landscape, points[index], points[best])
            # Only clear evidence replaces the first pulse.
            if lead > (0 if points[best].any() else 3 * doubt):
                best = int(index)
        if best != search.best:
            return replace(
                search, bests=np.append(search.bests[:-1], best), phase="sweep", fruitless=0
            )
        again = not search.failures and search.last_gain > 3 * search.findings.noise
        return replace(search, phase="check" if again else "sweep", failures=search.failures + 1)

    def _described(self, search: Search, landscape: Landscape, phase: str) -> Search:
        quadratic, centre = self._quadratic(search, landscape), search.points[search.best]
        outlook = quadratic.outlook(self.playable if self.playable.knows_rules else None, centre)
        error = landscape.mean(quadratic.centre[None])
        # Only a floor below zero, which the readings would show, lets more go than is there.
        most = abs(error[0]) if (search.readings[~search.ignored] > 0).all() else np.inf
        left = np.minimum([outlook.seen + outlook.unseen, outlook.deviation], most)
        return replace(
            search,
            findings=Findings(*map(float, (error[0], landscape.noise(error)[0] ** 0.5, *left))),
            last_gain=float(outlook.seen) if phase == "sweep" else search.last_gain,
            reachable=float(outlook.share),
            lowest=min(search.lowest, float(error[0])),
        )

    def _lead(
        self, landscape: Landscape, point: np.ndarray, other: np.ndarray
    ) -> tuple[float, float]:
        """By how much `point` has less error than `other`, and the deviation of that."""
        z, signs = self.directions.coordinates(np.array([point, other])), np.array([-1, 1])
        variance = signs @ landscape.covariance(z) @ signs
        return float(signs @ landscape.mean(z)), max(float(variance), 0) ** 0.5

    def _rough_scale(self, search: Search, start: int) -> float:
        """The device's curvature over the model's, from the pairs of a first sweep.

        It is zero if the readings clearly do not rise, and one if they do not tell.
        """
        pairs = np.arange(start, len(search.readings) - 1, 2)[:, None] + np.arange(2)
        z = self.directions.coordinates(search.points[pairs])
        rises = (z**2).sum(2).mean(1)
        opposite = (z.sum(1) ** 2).sum(1) < rises / 25
        chosen = opposite & ~search.ignored[pairs].any(1) & (rises > rises.max(initial=0) / 4)
        if not chosen.any():
            return 1.0
        ratios = (search.readings[pairs[chosen]].mean(1) - search.first_level) / rises[chosen]
        ratio, scatter = np.median(ratios), np.ptp(search.first_readings) / rises[chosen].mean()
        doubt = 2 * scatter + 4 * np.median(abs(ratios - ratio)) / len(ratios) ** 0.5
        return float(ratio) if ratio > max(doubt, LEAST_SCALE) else float(ratio + doubt > DEAF)

    def _revised_scale(self, search: Search, landscape: Landscape) -> float:
        """A drift during the first sweep passes for curvature, until a check shows it."""
        ratio = np.median(self._quadratic(search, landscape).bends.diagonal()) / search.scale
        revised = search.scale * np.clip(ratio, 1 / 4, 4)
        return search.scale if 1 / 2 < ratio < 2 else float(max(revised, LEAST_SCALE))

    def _window(self, search: Search) -> np.ndarray:
        """The experiments that a fit uses: old ones cost time, and add little."""
        usable = np.flatnonzero(np.abs(search.readings) < ABSURD)
        return usable[-max(120, 4 * self.directions.count) :]

    def _landscape(self, search: Search) -> Landscape:
        window, z = self._window(search), self.directions.coordinates(search.points)
        level = max(search.first_level, search.checked)  # the device may have drifted far away
        prior = Prior(self.directions.softness, level, search.scale)
        values, offsets = search.readings[window], z[window] - z[search.best]
        # A reading must not count as precise for being low, nor excuse itself by being high.
        likely = abs(search.findings.error + search.scale * (offsets**2).sum(1))
        levels = (likely + abs(values).clip(max=4 * likely + prior.size)) / 2
        readings = Readings(z[window], values, window, offsets, levels)
        logarithms = search.logarithms if len(search.logarithms) else prior.expected()[0]
        return Landscape.of(prior, readings, ~search.ignored[window], logarithms, search.jumps)

    def _quadratic(self, search: Search, landscape: Landscape) -> LocalModel:
        centre = self.directions.coordinates(search.points[search.best])
        return LocalModel(landscape, self.directions, centre)


def _started(search: Search) -> Search:
    readings = search.first_readings
    gaps = np.diff(np.sort(readings))  # the least of them is safe from one outlier
    findings = Findings(search.first_level, float(gaps.min()) if len(gaps) else np.nan)
    return replace(search, phase="sweep" if len(gaps) else "start", findings=findings)
