"""What it costs to check a result on a finer grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import torch_qpronto as qp
from benchmarks.features import SIZES, goal_of
from benchmarks.progress import announced
from benchmarks.report import Report, Target, number, seconds
from benchmarks.settings import Settings
from benchmarks.timing import in_turns, set_aside_old_objects

ALLOWED = 0.2


def overhead(settings: Settings) -> Report:
    """Cold solves that need no refinement, with and without their check."""
    report, features = Report(), SIZES["large"].features()
    drifting = {"coefficients": lambda u, t: u * (1 + 0.1 * (t / 5).sin()), "inputs": 2}
    cases = {name: features[name] for name in ("population", "running-cost", "lab")}
    cases["H of t"] = partial(features["plain"], system=drifting)
    for name in announced(settings.size([*cases], quick=["population"])):
        for starts in settings.size([1, 4], quick=[1]):
            solve = partial(_prepared, cases[name], starts=starts, infidelity=goal_of(name))
            solve()()
            set_aside_old_objects()
            runs = [solve, lambda solve=solve: partial(_unchecked, solve())]
            (checked, solution), (plain, _) = in_turns(runs, settings.budget(2))
            extra = number(checked / plain - 1, ".0%")
            row = {"Problem": name, "Starts": starts, "Resolution": str(solution.resolution)}
            report.rows.append(row | {"Unchecked": seconds(plain), "The check adds": extra})
            limit = number(ALLOWED, ".0%")
            report.targets.append(Target.at_most(f"{name}, {starts} start(s)", extra, limit))
    return report


def _prepared(build: Callable[[], qp.Problem], **options: Any) -> Callable[[], qp.Solution]:
    """On a new problem, which remembers nothing."""
    return partial(qp.solve, build(), progress=False, **options)


def _unchecked(solve: Callable[[], qp.Solution]) -> qp.Solution:
    with patch.object(import_module("torch_qpronto.api.solve"), "grids_of", lambda problem: []):
        return solve()
