"""The price of differentiating through the optimum."""

from __future__ import annotations

import gc
import time
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
import psutil
import torch

import torch_qpronto as qp
from benchmarks.case import Case
from benchmarks.cases import CORE, qubit
from benchmarks.processes import in_fresh_process
from benchmarks.report import Report, Target, ratio, seconds
from benchmarks.sections.memory import FLAT
from benchmarks.settings import Settings
from benchmarks.solvers import as_problem

EFFORT = 0.01  # the paper's weight; without one, the optimum is not isolated
TIGHT = 1e-12  # at a looser tolerance, the gradient first needs the iterations that were saved
CASES = (("qubit", 1), ("qubit", 32), ("fluxonium_x", 1), ("beam_splitter", 1))


def backward(settings: Settings) -> Report:
    """The gradient of the optimal pulse and infidelity in the drift, in solver iterations."""
    report = Report()
    for name, problems in settings.size(CASES, quick=CASES[:1]):
        case, label = CORE[name](), name if problems == 1 else f"{name}, {problems} drifts"
        seeds = (settings.seeds, *range(settings.seeds))  # the first one warms up
        _, *runs = (_measure(case, problems, seed) for seed in seeds)
        finished = [run for run in runs if run is not None] or [(np.nan,) * 4]
        iteration, *prices = (median(column) for column in zip(*finished, strict=True))
        loose, tight, back = (ratio(price / iteration) for price in prices)
        report.rows.append(
            {
                "Case": label,
                "One iteration": seconds(iteration),
                "`backward()`": back,
                f"Added to `solve`, `tol={TIGHT}`": tight,
                "Added at the default `tol`": loose,
                "Failures": runs.count(None),
            }
        )
        what = f"`backward()` over one iteration, {label}"
        report.targets.append(Target.at_most(what, back, ratio(3)))

    resident = in_fresh_process(_memory_by_step, settings.size(500, quick=20))
    tenth = len(resident) // 10
    growth = ratio(median(resident[-tenth:]) / median(resident[tenth : 2 * tenth]))
    what = f"Memory after {len(resident)} training steps, over that after {2 * tenth}"
    report.targets.append(Target.at_most(what, growth, ratio(FLAT)))
    report.details["memory by step"] = resident
    return report


def _measure(case: Case, problems: int, seed: int) -> tuple[float, ...] | None:
    """Seconds for an iteration, for what gradients add to two solves, and for `backward`."""
    scales = torch.linspace(1, 1.05, problems, dtype=torch.float64, device="cpu")
    drift = scales[:, None, None] * torch.tensor(case.drift, device="cpu")
    plain, tracked = _with_drift(case, drift.clone()), _with_drift(case, drift.requires_grad_())

    def solve(problem: qp.Problem, guess: Any, **options: Any) -> tuple[qp.Solution, list[float]]:
        """With the time of each iteration, and of the return."""
        stamps: list[float] = []
        gc.collect()
        callbacks = [lambda record: stamps.append(time.process_time())]
        solution = qp.solve(problem, guess, callbacks=callbacks, progress=False, **options)
        return solution, [*stamps, time.process_time()]

    def added(guess: Any, **options: Any) -> tuple[qp.Solution, list[float], float]:
        _, stamps = solve(plain, guess, **options)
        solution, later = solve(tracked, guess, **options)
        return solution, stamps, (later[-1] - later[-2]) - (stamps[-1] - stamps[-2])

    found, stamps, loose = added(case.guess(seed))
    solution, _, tight = added(found.controls.detach(), tol=TIGHT)
    start = time.process_time()
    (solution.controls.square().sum() + solution.infidelity.sum()).backward()
    back = time.process_time() - start
    if not solution.converged.all() or not drift.grad.flatten(1).any(1).all():
        return None
    # Until the first member stops, an iteration is one of the whole batch.
    whole = np.diff(stamps[: int(found.iterations.min())])
    return float(whole.mean()), loose, tight, back


def _with_drift(case: Case, drift: torch.Tensor) -> qp.Problem:
    return as_problem(replace(case, drift=drift), [qp.Effort(EFFORT)])  # type: ignore[arg-type]


def _memory_by_step(steps: int) -> list[int]:
    """Learn the qubit's splitting through the optimum, each solve starting from the last."""
    case = replace(qubit(), samples=50)
    drift = torch.tensor(case.drift, device="cpu")
    scale = torch.ones((), dtype=torch.float64, device="cpu", requires_grad=True)
    layer = qp.nn.OptimalPulse(lambda scale: _with_drift(case, scale * drift))
    optimiser, process = torch.optim.Adam([scale], lr=1e-3), psutil.Process()
    guess, resident = torch.tensor(case.guess(0), device="cpu"), []
    for _ in range(steps):
        optimiser.zero_grad()
        pulse = layer(scale, guess=guess)
        pulse.square().mean().backward()
        optimiser.step()
        guess = pulse.detach()
        resident.append(process.memory_info().rss)
    return resident
