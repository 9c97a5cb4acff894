"""Large ensembles of spins, beside the specialist."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from statistics import median

import torch_qpronto as qp
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.progress import announced
from benchmarks.report import Report, Target, memory, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.spins.cases import BANDS, Band, Transmit
from benchmarks.timing import geometric_mean, medians_in_turns, set_aside_old_objects, timed

ITERATIONS = 10  # of the solves whose growth is timed


def broadband(settings: Settings) -> Report:
    """Time to the goal on broadband pulses for NMR, beside a GRAPE for spins-1/2 alone."""
    cases = settings.size(BANDS, quick=dict([*BANDS.items()][4:6]))
    report, ratios = _race(cases, settings.size(3, quick=1), settings)
    report.targets += [
        Target.at_least("Geometric mean", ratio(geometric_mean(ratios)), ratio(2)),
        Target.at_least("Least speed-up", ratio(min(ratios)), ratio(0.7)),
    ]
    return report


def transmit(settings: Settings) -> Report:
    """Time to a flip by parallel transmit under a limit on the energy, beside that GRAPE."""
    report, (own,) = _race({"transmit": Transmit(settings.size(36, quick=10))}, 1, settings)
    report.targets.append(Target.at_least("Speed-up", ratio(own), ratio(0.5)))
    return report


def growth(settings: Settings) -> Report:
    """Memory and time as an ensemble of spins grows, and its worst case beside its mean."""
    band, scale = BANDS["excitation, I/Q"], settings.size(1, quick=10)
    band = replace(band, offsets=band.offsets // scale, samples=band.samples // scale)
    largest = replace(band, offsets=500 // scale, samples=1000 // scale)
    peak, tenfold = in_fresh_process(_peak, largest), replace(band, offsets=10 * band.offsets)
    few = partial(qp.solve, guess=band.guess(0), max_iterations=ITERATIONS)
    to_goal = partial(qp.solve, guess=band.guess(0), infidelity=band.goal)
    solves = {
        f"{ITERATIONS} iterations": partial(few, band.problem()),
        "Ten times the systems": partial(few, tenfold.problem()),
        "The mean to its goal": partial(to_goal, band.problem()),
        "The worst case to that goal": partial(to_goal, band.problem("worst")),
    }
    for solve in solves.values():
        solve()
    runs = medians_in_turns([partial(timed, each) for each in solves.values()], settings.budget(3))
    small, large, mean, worst = (taken for taken, _ in runs)
    rows = [
        {"Solve": name, "Time": seconds(taken), "Iterations": int(solution.iterations)}
        for name, (taken, solution) in zip(solves, runs, strict=True)
    ]
    sizes = f"{len(largest.rates):,} spins by {largest.samples:,} samples"
    targets = [
        Target.at_most(f"Peak memory of the process, {sizes}", memory(peak), memory(0.6e9)),
        Target.at_most("Time for ten times the systems", ratio(large / small), ratio(10)),
        Target.at_most("Worst case over mean", ratio(worst / mean), ratio(5)),
    ]
    return Report(rows, targets)


def _peak(band: Band) -> int:
    qp.solve(band.problem(), band.guess(0), infidelity=band.goal)
    return peak_bytes()


def _race(
    cases: Mapping[str, Band | Transmit], seeds: int, settings: Settings
) -> tuple[Report, list[float]]:
    """Missing the goal in a replay counts as never finishing, for either."""
    report, ratios = Report(), []
    for name in announced(cases):
        case = cases[name]
        solvers = partial(_ours, case, case.problem()), case.specialist
        for solve in solvers:
            solve(seeds)
        set_aside_old_objects()
        times = []
        for seed in range(seeds):
            runs = [partial(timed, partial(solve, seed)) for solve in solvers]
            found = medians_in_turns(runs, settings.budget(0.5))
            times.append([t if case.replay(pulse) <= case.goal else math.inf for t, pulse in found])
        ours, theirs = map(median, zip(*times, strict=True))
        ratios.append(theirs / ours)
        own = {"torch_qpronto": seconds(ours), "Specialist": seconds(theirs)}
        report.rows.append({"Case": name, **own, "Speed-up": ratio(ratios[-1])})
    return report, ratios


def _ours(case: Band | Transmit, problem: qp.Problem, seed: int) -> object:
    return qp.solve(problem, case.guess(seed), infidelity=case.goal).controls.numpy()
