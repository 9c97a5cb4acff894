"""Many starts in one call, in a process of their own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import torch

import torch_qpronto as qp
from benchmarks.cases import CLOSED
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.replay import solves
from benchmarks.solvers import as_problem
from benchmarks.timing import timed

MOST_REPLAYED = 256  # the replay is slower than the solve


@dataclass(frozen=True)
class BatchRun:
    seconds: float
    solved: int
    peak: int  # bytes

    @property
    def per_solved_start(self) -> float:
        return self.seconds / self.solved if self.solved else torch.inf


@cache
def run_batch(name: str, starts: int, threads: int, memory: float | None) -> BatchRun:
    """Sections that need the same run share it."""
    return in_fresh_process(_measure, name, starts, threads, memory, threads=threads)


def _measure(name: str, starts: int, threads: int, memory: float | None) -> BatchRun:
    torch.set_num_threads(threads)
    case = CLOSED[name]()
    qp.solve(as_problem(case), case.guesses(2, first=starts), infidelity=case.goal)
    problem, guesses = as_problem(case), case.guesses(starts)
    seconds, solution = timed(
        lambda: qp.solve(problem, guesses, infidelity=case.goal, memory=memory)
    )
    peak, claimed = peak_bytes(), solution.controls[solution.reached].numpy()
    stride = max(1, -(-len(claimed) // MOST_REPLAYED))
    refuted = sum(not solves(case, pulse) for pulse in claimed[::stride])
    return BatchRun(seconds, max(0, len(claimed) - stride * refuted), peak)
