"""Every feature through every interface."""

from __future__ import annotations

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch

import torch_qpronto as qp
from benchmarks.features import SIZES, goal_of
from benchmarks.progress import announced
from benchmarks.report import Report, number, seconds
from benchmarks.settings import Settings
from benchmarks.timing import median_seconds, set_aside_old_objects, timed
from torch_qpronto.cli import main

PROBLEM_FILE = """from benchmarks.features import SIZES, goal_of
problem, options = SIZES[{size!r}].features()[{name!r}](), dict(infidelity=goal_of({name!r}))
"""


def small(settings: Settings) -> Report:
    """Each feature on 3 levels and 48 samples, through each way of calling the solver."""
    return _table("small", settings.size(32, quick=2), settings)


def large(settings: Settings) -> Report:
    """The same on 5 levels and 300 samples."""
    return _table("large", settings.size(4, quick=2), settings)


def _table(size: str, starts: int, settings: Settings) -> Report:
    names = settings.size([*SIZES[size].features()], quick=["plain", "splines"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [_row(size, name, starts, settings.size(3, quick=1)) for name in announced(names)]
    note = f"A batch has {starts} starts. `evaluate` and the warm-started layer include `backward`."
    return Report(rows, note=note)


def _row(size: str, name: str, starts: int, seeds: int) -> dict[str, Any]:
    build, options = SIZES[size].features()[name], {"infidelity": goal_of(name), "progress": False}
    problem = build()
    first = qp.solve(problem, **options)
    set_aside_old_objects()
    runs = [timed(partial(qp.solve, problem, seed=seed, **options)) for seed in range(seeds)]
    taken, batch = timed(lambda: qp.solve(problem, starts=starts, **options))
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    return {
        "Feature": name,
        "One start": seconds(median(each for each, _ in runs)),
        "Iterations": number(median(int(each.iterations) for _, each in runs), ".0f"),
        "Per start in a batch": seconds(taken / starts),
        "Ended well": f"{int((batch.reached | batch.converged).sum())} of {starts}",
        "`evaluate`": seconds(
            median_seconds(lambda: qp.evaluate(build(scale), first).cost.backward(), seeds)
        ),
        "Layer": seconds(_layer_step(build, first, goal_of(name))),
        "Command": seconds(_command(size, name)),
    }


def _layer_step(build: Callable[..., qp.Problem], first: qp.Solution, goal: float | None) -> float:
    """After the drift has changed by a part in ten thousand."""
    layer = qp.nn.OptimalPulse(build, warm_start=True, infidelity=goal)
    scales = [torch.tensor(s, dtype=torch.float64, requires_grad=True) for s in (1, 1 + 1e-4)]
    layer(scales[0], guess=first).square().sum().backward()
    return timed(lambda: layer(scales[1]).square().sum().backward())[0]


def _command(size: str, name: str) -> float:
    """With its logs, checkpoint, files and plot, but without Python's start."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source = Path(folder, "gate.py")
        source.write_text(PROBLEM_FILE.format(size=size, name=name))
        return timed(lambda: main(["run", str(source), "--out", f"{folder}/run"]))[0]
