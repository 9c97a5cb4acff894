"""Solvers side by side: the same guesses, a warm-up each, and every result replayed."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import TypeVar

from benchmarks.case import Case
from benchmarks.replay import solves
from benchmarks.solvers import Solver

Result = TypeVar("Result")
MOST_ROUNDS = 7


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    gc.collect()  # nobody pays for another's garbage
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def set_aside_old_objects() -> None:
    """Or each collection walks all of torch, and the solve that follows finds the caches cold."""
    gc.collect()
    gc.freeze()


def median_seconds(call: Callable[[], object], repeats: int) -> float:
    call()
    return median(timed(call)[0] for _ in range(repeats))


def in_turns(
    preparations: Sequence[Callable[[], Callable[[], Result]]], seconds: float
) -> list[tuple[float, Result]]:
    """The median time and the result of each prepared call."""
    return medians_in_turns([partial(_prepare_and_time, each) for each in preparations], seconds)


def _prepare_and_time(prepare: Callable[[], Callable[[], Result]]) -> tuple[float, Result]:
    return timed(prepare())


def medians_in_turns(
    runs: Sequence[Callable[[], tuple[float, Result]]], seconds: float
) -> list[tuple[float, Result]]:
    """The same for runs that time themselves.

    They take turns, so that a slow spell of the machine hits them all. Short ones go round again,
    until they have used `seconds`.
    """
    rounds = [[run() for run in runs]]
    while len(rounds) < MOST_ROUNDS and sum(t for each in rounds for t, _ in each) < seconds:
        rounds.append([run() for run in runs])
    return [(median(t for t, _ in own), own[-1][1]) for own in zip(*rounds, strict=True)]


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


def race(case: Case, solvers: Sequence[Solver], seeds: int, seconds: float = 0.5) -> list[Timings]:
    for solver in solvers:
        solver.warm_up(case, case.guess(seeds))
    set_aside_old_objects()
    timings = [Timings() for _ in solvers]
    for seed in range(seeds):
        preparations = [partial(each.prepare, case, case.guess(seed)) for each in solvers]
        for (taken, pulse), own in zip(in_turns(preparations, seconds), timings, strict=True):
            own.seconds.append(taken)
            own.solved.append(solves(case, pulse))
    return timings


def speed_up(ours: Timings, peer: Timings) -> float:
    """Failures count against us: ours never finish, and a peer's finish when it gives up."""
    return peer.at_least / ours.at_most


def geometric_mean(ratios: Sequence[float]) -> float:
    """Unlike the standard library's, it accepts the zero of a failure."""
    return math.prod(ratios) ** (1 / len(ratios))
