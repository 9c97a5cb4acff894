"""The numbers that TensorBoard shows: of each problem's best start, averaged over the problems."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.model.problem import Problem
from torch_qpronto.results.record import Record, best_starts, trusted
from torch_qpronto.results.solution import Solution
from torch_qpronto.solver.options import Options

if TYPE_CHECKING:
    from PIL.Image import Image

_SPREAD = {"min": 0.0, "median": 0.5, "max": 1.0}


def iteration_figures(record: Record) -> dict[str, float]:
    curves = {"cost": record.cost, "infidelity": record.infidelity, "dg": record.dg}
    curves |= {"step_size": record.step_size, "newton": record.newton}
    present = {name: values for name, values in curves.items() if values is not None}
    figures = _at_best(present, record.cost, record.feasible, record.reached)
    figures |= logarithms(figures, "log10/") | {"running": float(record.running.sum())}
    if len(record.cost) > 1:
        names = [name for name in ("cost", "infidelity") if name in present]
        values = torch.stack([present[name] for name in names]).nan_to_num(*[math.nan] * 3)
        levels = values.new_tensor(list(_SPREAD.values()))
        for level, row in zip(
            _SPREAD, values.nanquantile(levels, 1).nanmean(2).tolist(), strict=True
        ):
            figures |= {f"{name}_spread/{level}": x for name, x in zip(names, row, strict=True)}
    return figures


def logarithms(figures: Mapping[str, float], prefix: str) -> dict[str, float]:
    """TensorBoard's axes start out linear, and on them both soon look like zero."""
    names = (name for name in ("infidelity", "dg") if figures.get(name, 0) > 0)
    return {prefix + name: math.log10(figures[name]) for name in names}


def final_figures(solution: Solution) -> dict[str, float]:
    named = {"cost": solution.cost, "infidelity": solution.infidelity}
    named |= {"iterations": solution.iterations, "duration": solution.durations}
    named |= {"succeeded": solution.converged | solution.reached}
    return _at_best_start(solution, named)


def constants(solution: Solution) -> dict[str, float]:
    """The values of the problem's `Free` constants, without a basis's weights."""
    variables = solution.variables.items()
    named = {f"variables/{name}": each for name, each in variables if each.shape == solution.shape}
    return _at_best_start(solution, named) if named else {}


def settings(problem: Problem, options: Options, starts: int) -> dict[str, Any]:
    """What a sweep may vary: the solver's options, the problem's sizes, and its single numbers."""
    named: dict[str, Any] = {
        "method": options.method,
        "regulator": options.regulator.kind,
        "starts": starts,
        "seed": options.seed,
        "tol": options.tol,
        "goal": options.goal,
        "max_iterations": options.max_iterations,
        "dtype": str(options.dtype).removeprefix("torch."),
        "device": str(options.device),
        "samples": problem.samples or 0,
        "levels": problem.space.levels,
        "inputs": problem.inputs,
    }
    time = problem.duration.min().item() / (2 * (problem.samples or 64))
    tensors = [("duration", problem.duration)]
    for part in (problem.plant, *problem.costs, *problem.constraints):
        tensors += [(name, tensor) for name, (tensor, _) in part.tensors(time).items()]
    for name, tensor in tensors:
        if tensor.numel() == 1 and not tensor.is_complex() and math.isfinite(tensor.item()):
            while name in named:  # two parts of one kind
                name += "'"
            named[name] = tensor.item()
    return {name: value for name, value in named.items() if value is not None}


def picture(solution: Solution) -> Image:
    """Of the first problem's best pulse."""
    from torch_qpronto.report.sketch import sketch  # most solves need no Pillow

    start = (int(best_starts(*_merits(solution))[0]),) * solution.has_starts
    member = start + (0,) * (len(solution.shape) - len(start))
    bounds = [solution.limits[name] for name in ("lower", "upper") if name in solution.limits]
    controls, *limits = (each[member].numpy(force=True) for each in (solution.controls, *bounds))
    return sketch(controls, solution.durations[member].item(), solution.smooth, limits)


def _by_start(solution: Solution, values: Tensor) -> Tensor:
    return values.detach().reshape(len(solution) if solution.has_starts else 1, -1)


def _at_best_start(solution: Solution, named: Mapping[str, Tensor | None]) -> dict[str, float]:
    present = {name: _by_start(solution, each) for name, each in named.items() if each is not None}
    return _at_best(present, *_merits(solution))


def _merits(solution: Solution) -> list[Tensor]:
    claims = trusted(solution.status, solution.feasible, solution.reached)
    return [_by_start(solution, x) for x in (solution.cost, *claims)]


def _at_best(named: Mapping[str, Tensor], cost: Tensor, *merits: Any) -> dict[str, float]:
    """All tensors are (starts, problems)."""
    values = torch.stack([each.to(cost.dtype) for each in named.values()])
    if len(cost) > 1:
        values = values.gather(1, best_starts(cost, *merits).expand(len(values), 1, -1))
    means = values.nanmean((1, 2)) if values.shape[2] > 1 else values.flatten()
    return dict(zip(named, means.tolist(), strict=True))
