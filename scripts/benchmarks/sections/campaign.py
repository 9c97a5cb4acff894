"""Is every status and figure true, on problems that nobody chose?"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import torch_qpronto as qp
from benchmarks.campaign import coarse
from benchmarks.campaign.continuum import Continuum
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.problems import KINDS, RandomProblem
from benchmarks.progress import announced
from benchmarks.report import Report, Target, number
from benchmarks.settings import Settings

TOL = 1e-8  # the default
REPLAY_ERROR = 1e-10
GRID_ERROR = 0.01  # relative, where the solver chooses a grid
ALLOWED_UNFINISHED = 0.002
MOST_POLISHED_LEVELS = 4  # with jumps, unless the run is a full one
FINISHED = (qp.Status.CONVERGED, qp.Status.INFEASIBLE)


@dataclass(frozen=True)
class Verdict:
    seed: int
    iterations: int = 0
    raised: bool = False
    misreported: bool = False
    falsely_converged: bool = False
    unfinished: bool = False
    falsely_feasible: bool = False


FAULTS = {
    "Exceptions": "raised",
    "Off the replay": "misreported",
    "Falsely converged": "falsely_converged",
    "Stalled or out of iterations": "unfinished",
}
GRID_FAULTS = {
    "Exceptions": "raised",
    "Off the replay": "misreported",
    "Falsely feasible": "falsely_feasible",
    "Unresolved": "unfinished",
}


def campaign(settings: Settings) -> Report:
    """A thousand seeded random problems, each replayed and then polished by SciPy."""
    return _tally(settings, KINDS, partial(judged, full=settings.full), FAULTS)


def coarse_grids(settings: Settings) -> Report:
    """A thousand more with carriers, windows, lines and weighed states, replayed as an ODE."""
    return _tally(settings, coarse.KINDS, judged_on_no_grid, GRID_FAULTS)


def _tally(
    settings: Settings,
    kinds: Sequence[str],
    judge: Callable[[int], Verdict],
    faults: dict[str, str],
) -> Report:
    report, count = Report(), settings.size(1000, quick=3)
    for kind in announced(kinds[:count]):
        verdicts = [judge(seed) for seed in range(kinds.index(kind), count, len(kinds))]
        row = {"Kind": kind, "Problems": len(verdicts)}
        row["Median iterations"] = median(verdict.iterations for verdict in verdicts)
        for heading, fault in faults.items():
            seeds = [verdict.seed for verdict in verdicts if getattr(verdict, fault)]
            row[heading] = len(seeds)
            report.details.setdefault(heading, []).extend(seeds)
        report.rows.append(row)
    for heading, seeds in report.details.items():
        allowed = int(ALLOWED_UNFINISHED * count) * (faults[heading] == "unfinished")
        report.targets.append(
            Target.at_most(heading, number(len(seeds), "d"), number(allowed, "d"))
        )
    return report


def judged(seed: int, full: bool) -> Verdict:
    case = RandomProblem.drawn(seed)
    if (solution := _solved(case.problem, seed=seed)) is None:
        return Verdict(seed, raised=True)
    judge = Judge(case, solution.resolution.get("nodes", 1))
    pulse, cost = solution.controls.numpy(), float(solution.cost)
    relative = GRID_ERROR * (case.kind == "driven")
    gain = 0.0
    affordable = full or not judge.mixed or len(case.initial) <= MOST_POLISHED_LEVELS
    if affordable and solution.converged and cost > 10 * TOL:  # no cost here is negative
        gain = judge.cost(pulse.ravel())[0] - judge.polished(pulse, 200 if full else 40)
    return Verdict(
        seed,
        int(solution.iterations),
        misreported=_is_off(solution.infidelity, judge.infidelity(pulse), relative),
        falsely_converged=gain > max(0.01 * cost, 10 * TOL),
        unfinished=qp.Status(solution.status) not in FINISHED,
    )


def judged_on_no_grid(seed: int) -> Verdict:
    case = coarse.CoarseProblem.drawn(seed)
    if (solution := _solved(case.problem, seed=seed, infidelity=case.goal)) is None:
        return Verdict(seed, raised=True)
    truth = Continuum(case, solution.controls.numpy()).truth()
    pairs = (solution.infidelity, truth.infidelity), (solution.cost, truth.cost)
    return Verdict(
        seed,
        int(solution.iterations),
        misreported=any(_is_off(*pair, GRID_ERROR) for pair in pairs),
        unfinished=qp.Status(solution.status) == qp.Status.UNRESOLVED,
        falsely_feasible=bool(solution.feasible) and truth.peak > 1 + GRID_ERROR,
    )


def _solved(build: Callable[[], qp.Problem], **options: Any) -> qp.Solution | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return qp.solve(build(), **options)
        except Exception:  # which is what is counted
            return None


def _is_off(reported: Any, truth: float, relative: float) -> bool:
    return not abs(float(reported) - truth) <= max(relative * abs(truth), REPLAY_ERROR)
