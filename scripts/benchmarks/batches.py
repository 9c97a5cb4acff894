"""Many starts in one call. Run these in a process of their own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch

import torch_qpronto as qp
from benchmarks.baseline import grape
from benchmarks.case import Array, Case
from benchmarks.cases import CLOSED
from benchmarks.processes import peak_bytes
from benchmarks.replay import solves
from benchmarks.solvers import as_problem
from benchmarks.timing import in_turns, timed

MOST_REPLAYED = 256  # the replay is slower than the solve
SECONDS = 20.0  # for which short batches are repeated

Claims = Callable[[], Sequence[Array]]  # solves, and returns the pulses said to reach the goal


@dataclass(frozen=True)
class BatchRun:
    seconds: float
    solved: int
    peak: int  # bytes, of the whole process

    @property
    def per_solved_start(self) -> float:
        return self.seconds / self.solved if self.solved else math.inf


def within_memory(name: str, starts: int, memory: float) -> BatchRun:
    case = CLOSED[name]()
    seconds, claimed = timed(_ours(case, starts, 1, memory))
    peak = peak_bytes()  # before the replay adds to it
    return BatchRun(seconds, _confirmed(case, claimed), peak)


def beside_baseline(name: str, starts: int) -> list[BatchRun]:
    """Ours, and the baseline's on the same guesses."""
    case = CLOSED[name]()
    return _compare(case, [partial(_ours, case, starts, 1), partial(_baseline, case, starts)])


def on_one_and_two_threads(name: str, starts: int) -> list[BatchRun]:
    case = CLOSED[name]()
    return _compare(case, [partial(_ours, case, starts, threads) for threads in (1, 2)])


def _ours(case: Case, starts: int, threads: int, memory: float | None = None) -> Claims:
    torch.set_num_threads(threads)
    qp.solve(as_problem(case), case.guesses(2, first=starts), max_iterations=2)
    problem, guesses = as_problem(case), case.guesses(starts)

    def run() -> Sequence[Array]:
        solution = qp.solve(problem, guesses, infidelity=case.goal, memory=memory)
        return solution.controls[solution.reached].numpy()

    return run


def _baseline(case: Case, starts: int) -> Claims:
    guesses = case.guesses(starts)
    return lambda: [grape(case, guess) for guess in guesses]


def _compare(case: Case, preparations: Sequence[Callable[[], Claims]]) -> list[BatchRun]:
    runs, peak = in_turns(preparations, SECONDS), peak_bytes()
    return [BatchRun(time, _confirmed(case, claimed), peak) for time, claimed in runs]


def _confirmed(case: Case, claimed: Sequence[Array]) -> int:
    stride = max(1, -(-len(claimed) // MOST_REPLAYED))
    refuted = sum(not solves(case, pulse) for pulse in claimed[::stride])
    return max(0, len(claimed) - stride * refuted)
