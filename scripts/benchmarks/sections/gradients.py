"""The price of differentiating through the optimum."""

from __future__ import annotations

import time
from dataclasses import replace
from statistics import median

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
from benchmarks.timing import timed

EFFORT = 0.01  # the paper's weight; without one, the optimum is not isolated


def backward(settings: Settings) -> Report:
    """The gradient of the optimal pulse with respect to the drift, in solver iterations."""
    report = Report()
    for name in settings.size(("qubit", "fluxonium_x", "beam_splitter"), quick=("qubit",)):
        case = CORE[name]()
        _, *runs = (_measure(case, seed) for seed in (settings.seeds, *range(settings.seeds)))
        finished = [run for run in runs if run is not None] or [(np.nan,) * 3]
        iteration, forward, back = (median(column) for column in zip(*finished, strict=True))
        report.rows.append(
            {
                "Case": name,
                "One iteration": seconds(iteration),
                "Added to `solve`": seconds(forward),
                "`backward()`": seconds(back),
                "Failures": runs.count(None),
            }
        )
        price = ratio((forward + back) / iteration)
        report.targets.append(Target.at_most(f"Both, over one iteration, {name}", price, ratio(3)))

    resident = in_fresh_process(_memory_by_step, settings.size(500, quick=20))
    tenth = len(resident) // 10
    growth = ratio(median(resident[-tenth:]) / median(resident[tenth : 2 * tenth]))
    what = f"Memory after {len(resident)} training steps, over that after {2 * tenth}"
    report.targets.append(Target.at_most(what, growth, ratio(FLAT)))
    report.details["memory by step"] = resident
    return report


def _measure(case: Case, seed: int) -> tuple[float, float, float] | None:
    """Seconds for an iteration, the gradient's part of `solve`, and `backward`, if it converges."""

    def solve(drift: torch.Tensor) -> tuple[qp.Solution, list[float], float]:
        problem, stamps = _with_drift(case, drift), []
        callbacks = [lambda record: stamps.append(time.perf_counter())]
        solution = qp.solve(problem, case.guess(seed), callbacks=callbacks)
        return solution, stamps, time.perf_counter() - stamps[-1]

    drift = torch.tensor(case.drift, device="cpu")
    _, stamps, plain_ending = solve(drift)
    solution, _, tracked_ending = solve(drift.requires_grad_())
    back, _ = timed(solution.controls.square().sum().backward)
    if not solution.converged or drift.grad is None or not drift.grad.abs().sum() > 0:
        return None
    return float(np.diff(stamps).mean()), max(0.0, tracked_ending - plain_ending), back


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
