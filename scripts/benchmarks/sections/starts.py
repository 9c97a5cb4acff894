"""Many starts at once."""

from __future__ import annotations

from benchmarks.batches import beside_baseline, on_one_and_two_threads
from benchmarks.cases import CORE
from benchmarks.processes import in_fresh_process
from benchmarks.progress import announced
from benchmarks.report import Report, Target, memory, number, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import Baseline, Qpronto
from benchmarks.timing import geometric_mean

ALLOWED_FAILURES = {"ising_qft": 6}  # among these 256 guesses, and none in the other cases


def many_starts(settings: Settings) -> Report:
    """Time per solved start, for 256 starts in one call and for the baseline in turn."""
    report, ratios, peaks, counts = Report(), [], {}, []
    starts, tried = settings.starts, settings.baseline_starts
    for name in announced(CORE):
        ours, theirs = in_fresh_process(beside_baseline, name, settings)
        ratios.append(theirs.per_solved_start / ours.per_solved_start)
        peaks[name] = memory(ours.peak)
        wanted = number(starts - settings.size(ALLOWED_FAILURES.get(name, 0), quick=0), "d")
        counts.append(Target.at_least(f"Solved, {name}", number(ours.solved, "d"), wanted))
        report.details[name] = {Qpronto.name: vars(ours), Baseline.name: vars(theirs)}
        report.rows.append(
            {
                "Case": name,
                Qpronto.name: seconds(ours.per_solved_start),
                Baseline.name: seconds(theirs.per_solved_start),
                "Speed-up": ratio(ratios[-1]),
                "We solved": f"{ours.solved} of {starts}",
                "It solved": f"{theirs.solved} of {tried}",
                "Our peak memory": peaks[name],
            }
        )
    report.targets += [
        Target.at_least("Geometric mean", ratio(geometric_mean(ratios)), ratio(100)),
        *counts,
        Target.at_most("Peak memory, transmon_cnot", peaks["transmon_cnot"], memory(4e9)),
    ]
    if tried < starts:
        report.note = f"The baseline had the first {tried} guesses. `--full` gives it all."
    return report


def two_threads(settings: Settings) -> Report:
    """Time per solved start, for 256 starts on one thread and on two."""
    report, ratios = Report(), []
    for name in announced(CORE):
        one, two = in_fresh_process(on_one_and_two_threads, name, settings, threads=2)
        ratios.append(one.per_solved_start / two.per_solved_start)
        report.rows.append(
            {
                "Case": name,
                "One thread": seconds(one.per_solved_start),
                "Two threads": seconds(two.per_solved_start),
                "Speed-up": ratio(ratios[-1]),
                "Solved on two": f"{two.solved} of {settings.starts}",
            }
        )
    mean = ratio(geometric_mean(ratios))
    report.targets.append(Target.at_least("Geometric mean", mean, ratio(1.8)))
    return report
