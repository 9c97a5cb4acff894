"""Many starts at once."""

from __future__ import annotations

from benchmarks.batches import run_batch
from benchmarks.cases import CORE
from benchmarks.report import Report, Target, memory, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import Baseline, Qpronto
from benchmarks.timing import geometric_mean, race


def many_starts(settings: Settings) -> Report:
    """Time per solved start, for 256 starts in one call and for the baseline in turn."""
    report, ratios = Report(), []
    starts, tried = settings.starts, settings.size(10, quick=1)
    for name, build in CORE.items():
        ours = run_batch(name, starts, 1, None)
        (theirs,) = race(build(), [Baseline()], tried)
        each = sum(theirs.seconds) / max(1, sum(theirs.solved))
        ratios.append(each / ours.per_solved_start)
        report.details[name] = {Qpronto.name: vars(ours), Baseline.name: vars(theirs)}
        report.rows.append(
            {
                "Case": name,
                Qpronto.name: seconds(ours.per_solved_start),
                Baseline.name: seconds(each),
                "Speed-up": ratio(ratios[-1]),
                "We solved": f"{ours.solved} of {starts}",
                "It solved": f"{sum(theirs.solved)} of {tried}",
                "Our peak memory": memory(ours.peak),
            }
        )
    cnot = memory(run_batch("transmon_cnot", starts, 1, None).peak)
    report.targets += [
        Target.at_least("Geometric mean", ratio(geometric_mean(ratios)), ratio(15)),
        Target.at_most("Peak memory, transmon_cnot", cnot, memory(4e9)),
    ]
    return report


def two_threads(settings: Settings) -> Report:
    """Time per solved start, for 256 starts on one thread and on two."""
    report, ratios = Report(), []
    for name in CORE:
        one, two = (run_batch(name, settings.starts, threads, None) for threads in (1, 2))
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
    report.targets.append(Target.at_least("Geometric mean", mean, ratio(1.5)))
    return report
