"""The continuous engine, in units of the baseline's time for the transmon CNOT."""

from __future__ import annotations

import subprocess
import tempfile
from functools import partial
from statistics import median

import torch_qpronto as qp
from benchmarks.cases import transmon_cnot
from benchmarks.report import Report, Target, ratio, seconds
from benchmarks.settings import ROOT, Settings
from benchmarks.solvers import Baseline
from benchmarks.timing import median_seconds, race, timed


def against_cnot(settings: Settings) -> Report:
    """The continuous qubit example with `"paper"`, and the README's main command."""
    starts = settings.size(32, quick=2)
    (cnot,) = race(transmon_cnot(), [Baseline()], settings.seeds)
    one, one_iteration, one_failures = _time_qubit(None, settings.seeds)
    many, many_iteration, many_failures = _time_qubit(starts, settings.seeds)
    command = median_seconds(_run_main_command, settings.size(3, quick=1))
    rows = [
        ("baseline, transmon_cnot", seconds(cnot.at_least), "", cnot.solved.count(False)),
        ("qubit, one start", seconds(one), seconds(one_iteration), one_failures),
        (f"qubit, {starts} starts", seconds(many), seconds(many_iteration), many_failures),
        ("`scripts/run`", seconds(command), "", ""),
    ]
    headings = "Run", "Time", "Per iteration", "Failures"
    growth = ratio(many_iteration / one_iteration)
    return Report(
        [dict(zip(headings, row, strict=True)) for row in rows],
        [
            Target.at_most("One start, over the CNOT", ratio(one / cnot.at_least), ratio(10)),
            Target.at_most(f"An iteration of {starts} starts, over one's", growth, ratio(4)),
            Target.at_most(
                "`scripts/run`, over the CNOT", ratio(command / cnot.at_least), ratio(20)
            ),
        ],
    )


def _time_qubit(starts: int | None, seeds: int) -> tuple[float, float, int]:
    """Median seconds in all and per iteration, and how many starts did not converge."""
    qp.examples.qubit().solve(starts=starts, max_iterations=2)
    runs = [
        timed(partial(qp.examples.qubit().solve, starts=starts, seed=seed)) for seed in range(seeds)
    ]
    return (
        median(time for time, _ in runs),
        median(time / int(solution.iterations.max()) for time, solution in runs),
        sum(int((~solution.converged).sum()) for _, solution in runs),
    )


def _run_main_command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(ROOT / "scripts" / "run", cwd=folder, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"scripts/run failed:\n{run.stderr}")
