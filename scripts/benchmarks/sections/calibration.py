"""Calibration against CMA-ES, fitted constants, and families of gates."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

import torch_qpronto as qp
from benchmarks import data_sheets
from benchmarks.case import Array
from benchmarks.families import FAMILIES
from benchmarks.laboratory import Laboratory, cnot_error, x_gate_error
from benchmarks.progress import announced
from benchmarks.report import Figure, Report, Target, number, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.timing import timed

GOOD = 1e-4  # the true error to which the experiments are counted
# The design for a seed, the device, the budget, the goal, the lead over CMA-ES, and its step sizes.
GATES = {
    "X gate": (lambda _: data_sheets.x_gate(), x_gate_error, 40, 2e-5, 5, (0.003, 0.01, 0.03)),
    "CNOT": (data_sheets.cnot, cnot_error, 200, 1e-4, 40, (1e-5, 3e-5, 1e-4)),
}
PATIENCE = 1.5  # CMA-ES is stopped at this times the experiments that would miss the target


def against_cma(settings: Settings) -> Report:
    """Experiments on a simulated device to a true error of 1e-4, against CMA-ES on all samples."""
    if not find_spec("cma"):
        return Report(note="Skipped: cma is not installed. `scripts/setup benchmark` installs it.")
    report = Report(note="Medians over the seeds. CMA-ES has the best of three step sizes.")
    for name in announced(GATES):
        design, error, budget, goal, lead, sizes = GATES[name]
        runs = [_ours(*design(seed), error, budget, seed) for seed in range(settings.size(20, 1))]
        first, last, count = np.median(runs, 0)
        cap = settings.size(30_000 if settings.full else PATIENCE * lead * min(count, budget), 50)
        peer = min(
            np.median(
                [
                    _cma(design(seed)[1].controls.numpy(), error, size, cap, seed)
                    for seed in range(settings.slow_seeds)
                ]
            )
            for size in sizes
        )
        capped = bool(peer >= cap)
        fewer, worse = ratio(peer / count, capped), sum(run[1] > run[0] for run in runs)
        report.rows.append(
            {
                "Gate": name,
                "First error": number(first, ".1e"),
                "Budget": budget,
                "Last error": number(last, ".1e"),
                "Worst": number(max(run[1] for run in runs), ".1e"),
                "To 1e-4": number(count, ".0f"),
                "CMA-ES": Figure(peer, f"{peer:.0f}", capped),
                "Fewer": fewer,
            }
        )
        report.targets += [
            Target.at_most(f"Last error, {name}", number(last, ".1e"), number(goal, ".0e")),
            Target.at_least(f"Fewer experiments, {name}", fewer, ratio(lead)),
            Target.at_most(f"Seeds that end worse, {name}", number(worse, "d"), number(0, "d")),
        ]
    return report


def _ours(
    problem: qp.Problem, solution: qp.Solution, error: Callable[..., float], budget: int, seed: int
) -> tuple[float, float, float]:
    """The first and the last true error, and the experiments until it is `GOOD`."""
    history = qp.calibrate(problem, solution, Laboratory(error, seed), budget).history
    bests = history.best.tolist()
    errors = {index: error(history.pulses.controls[index].numpy()) for index in set(bests)}
    good = (count for count, index in enumerate(bests, 1) if errors[index] <= GOOD)
    return errors[0], errors[bests[-1]], next(good, math.inf)


def _cma(pulse: Array, error: Callable[..., float], size: float, cap: float, seed: int) -> int:
    """The experiments until the mean of its population is `GOOD`, or until the `cap`."""
    import cma

    device, options = Laboratory(error, seed), {"seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(pulse.ravel(), size, options)
    while search.countevals < cap and error(search.mean.reshape(pulse.shape)) > GOOD:
        trials = search.ask()
        search.tell(trials, [device.read(each.reshape(pulse.shape)) for each in trials])
    return search.countevals


def nine_constants(settings: Settings) -> Report:
    """A cross-resonance CNOT, solved again after 24 circuits of 1,000 shots in two rounds."""
    problem = data_sheets.cross_resonance(**data_sheets.SHEET, samples=settings.size(400, 100))
    designed = qp.solve(problem, data_sheets.cross_resonance_guess, infidelity=1e-6)
    device, errors, scores = data_sheets.FAR_OFF, [], []
    for seed in announced(range(settings.size(20, 1))):
        fitted, solution = data_sheets.repaired(device, designed, seed)
        errors.append(device.error(solution.controls.numpy()))
        scores.append(data_sheets.deviations(fitted, data_sheets.constants_of(device)))
    after = number(np.median(errors), ".1e")
    row = {
        "Before": number(device.error(designed.controls.numpy()), ".1e"),
        "After": after,
        "Worst": number(max(errors), ".1e"),
        "Within 1σ": number((np.abs(scores) < 1).mean(), ".0%"),
        "Within 2σ": number((np.abs(scores) < 2).mean(), ".0%"),
    }
    return Report([row], [Target.at_most("Median error", after, number(2e-4, ".0e"))])


def families(settings: Settings) -> Report:
    """Time to design a family, and its worst infidelity at 1,000 random values, by SciPy."""
    report = Report()
    for name in announced(FAMILIES):
        case = FAMILIES[name]()
        case.design(infidelity=1e-2)  # whatever compiles does so here
        taken, family = timed(case.design)
        time, worst = seconds(taken), number(case.worst(family, settings.size(1000, 5)), ".1e")
        nodes = family.coefficients.shape[:-1].numel()
        report.rows.append({"Family": name, "Time": time, "Nodes": nodes, "Worst": worst})
        report.targets += [
            Target.at_most(f"Time, {name}", time, seconds(2 if len(case.ranges) == 1 else 30)),
            Target.at_most(f"Worst, {name}", worst, number(1e-6, ".0e")),
        ]
    return report
