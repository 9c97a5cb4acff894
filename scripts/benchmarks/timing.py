"""Solvers side by side: the same guesses, a warm-up each, and every result replayed."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import TypeVar

from benchmarks.case import Case
from benchmarks.replay import solves
from benchmarks.solvers import Solver

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    gc.collect()  # nobody pays for another's garbage
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def median_seconds(call: Callable[[], object], repeats: int) -> float:
    call()
    return median(timed(call)[0] for _ in range(repeats))


@dataclass
class Timings:
    """One solver on one case, seed by seed."""

    seconds: list[float] = field(default_factory=list)
    solved: list[bool] = field(default_factory=list)

    @property
    def at_least(self) -> float:
        """The median time to the goal, if each failure was just about to reach it."""
        return median(self.seconds)

    @property
    def at_most(self) -> float:
        """The median time to the goal, if no failure would ever have reached it."""
        runs = zip(self.seconds, self.solved, strict=True)
        return median(seconds if solved else math.inf for seconds, solved in runs)


def race(case: Case, solvers: Sequence[Solver], seeds: int) -> list[Timings]:
    """The solvers take turns on each seed, so that a slow spell of the machine hits them all."""
    for solver in solvers:
        solver.warm_up(case, case.guess(seeds))
    timings = [Timings() for _ in solvers]
    for seed in range(seeds):
        for solver, own in zip(solvers, timings, strict=True):
            seconds, pulse = timed(solver.prepare(case, case.guess(seed)))
            own.seconds.append(seconds)
            own.solved.append(solves(case, pulse))
    return timings


def speed_up(ours: Timings, peer: Timings) -> float:
    """Failures count against us: ours never finish, and a peer's finish when it gives up."""
    return peer.at_least / ours.at_most


def geometric_mean(ratios: Sequence[float]) -> float:
    """Unlike the standard library's, it accepts the zero of a failure."""
    return math.prod(ratios) ** (1 / len(ratios))
