"""How time and memory grow with the size of a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

import torch_qpronto as qp
from benchmarks.case import Array
from benchmarks.cases import lambda_transfer, transmon_cnot
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.report import Report, Target, memory, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import as_problem
from benchmarks.timing import timed

ITERATIONS = 4  # few enough that no start finishes early and leaves the batch
STARTS = 4

Workload = Callable[[int, int], tuple[qp.Problem, Array]]  # of a size and a seed


def tenfold(settings: Settings) -> Report:
    """Time per iteration and memory, for ten times the samples, starts or systems."""
    report = Report()
    axes = (
        ("samples", "transmon_cnot", _with_samples, settings.size(200, quick=20)),
        ("starts", "transmon_cnot", _with_starts, settings.size(STARTS, quick=1)),
        ("systems", "robust lambda", _with_systems, settings.size(10, quick=2)),
    )
    for axis, name, workload, small in axes:
        sizes = small, 10 * small
        runs = [in_fresh_process(_measure, workload, size, settings.seeds) for size in sizes]
        for size, (time, space) in zip(sizes, runs, strict=True):
            row = {"Case": name, "Size": f"{size} {axis}", "Per iteration": seconds(time)}
            report.rows.append(row | {"Added memory": memory(space)})
        for what, before, after in zip(("Time", "Memory"), *runs, strict=True):
            growth = ratio(after / before if before else np.inf)
            report.targets.append(Target.at_most(f"{what}, 10× the {axis}", growth, ratio(12)))
    return report


def _measure(workload: Workload, size: int, seeds: int) -> tuple[float, int]:
    """Seconds per iteration, and the bytes beyond what a tiny solve takes."""

    def per_iteration(size: int, seed: int) -> float:
        problem, guesses = workload(size, seed)
        time, solution = timed(partial(qp.solve, problem, guesses, max_iterations=ITERATIONS))
        return time / int(solution.iterations.max())

    tiny = replace(transmon_cnot(), duration=4, samples=8)
    qp.solve(as_problem(tiny), tiny.guess(0), max_iterations=ITERATIONS)  # loads torch's kernels
    floor = peak_bytes()
    per_iteration(size, seeds)
    added = peak_bytes() - floor
    return median(per_iteration(size, seed) for seed in range(seeds)), added


def _with_samples(samples: int, seed: int) -> tuple[qp.Problem, Array]:
    case = replace(transmon_cnot(), samples=samples)
    return as_problem(case), case.guesses(STARTS, first=seed * STARTS)


def _with_starts(starts: int, seed: int) -> tuple[qp.Problem, Array]:
    case = transmon_cnot()
    return as_problem(case), case.guesses(starts, first=seed * starts)


def _with_systems(systems: int, seed: int) -> tuple[qp.Problem, Array]:
    """One Λ transfer for drives up to 10% too weak or too strong."""
    case, gains = replace(lambda_transfer(), samples=100), np.linspace(0.9, 1.1, systems)
    drives = [np.multiply.outer(gains, each) for each in case.controls]
    transfer = qp.StateTransfer(case.initial, case.final, phase="fixed")
    ensemble = qp.Ensemble(qp.System(case.drift, drives))
    problem = qp.Problem(ensemble, transfer, case.duration, samples=case.samples)
    return problem, case.guesses(STARTS, first=seed * STARTS)
