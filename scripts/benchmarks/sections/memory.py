"""Peak memory of large and long runs."""

from __future__ import annotations

from dataclasses import replace

import torch_qpronto as qp
from benchmarks.batches import within_memory
from benchmarks.cases import transmon_cnot
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.report import Report, Target, memory, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import as_problem

BUDGET = 4e9
FLAT = 1.05  # room for the allocator's whims


def large_runs(settings: Settings) -> Report:
    """Peak memory of the whole process under `memory=4e9`, and over many iterations."""
    report = Report()
    counts = {"qubit": settings.size(10_000, 100), "transmon_cnot": settings.size(1000, 4)}
    for name, starts in counts.items():
        run = in_fresh_process(within_memory, name, starts, BUDGET)
        peak, time = memory(run.peak), seconds(run.seconds)
        report.rows.append(
            {"Case": name, "Starts": starts, "Solved": run.solved, "Time": time, "Peak": peak}
        )
        report.targets.append(Target.at_most(f"Peak memory, {name}", peak, memory(BUDGET)))

    peaks = in_fresh_process(_peak_by_iteration, settings.size(100, quick=12))
    early = max(1, len(peaks) // 4)
    what = f"Peak after {len(peaks)} iterations, over that after {early}"
    report.targets.append(Target.at_most(what, ratio(peaks[-1] / peaks[early - 1]), ratio(FLAT)))
    report.details["peak by iteration"] = peaks
    return report


def _peak_by_iteration(iterations: int) -> list[int]:
    """A gate with too little time keeps the solver busy for as long as it is allowed."""
    case, peaks = replace(transmon_cnot(), duration=20, samples=100), []
    qp.solve(
        as_problem(case),
        case.guesses(2),
        max_iterations=iterations,
        callbacks=[lambda record: peaks.append(peak_bytes())],
    )
    return peaks
