"""Adapt a problem to a given pulse, so that what is scored is what would be played."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import is_function
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.per_sample import PerProblem
from torch_qpronto.model.pulses.survey import free_in
from torch_qpronto.results.lazy import while_pending
from torch_qpronto.results.pulse import Pulse, misread_nodes
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn

# For each phase of a gate: the solution's field that completes it, and that field's own axes.
CORRECTIONS = {"virtual-z": ("z_angles", 1), "local": ("single_qubit_gates", 4)}


@dataclass(frozen=True)
class Playback:
    """`problem` has the pulse's samples, duration and corrections.

    Where these differ between the starts, those have become its first batch axis.
    """

    problem: Problem
    pulse: Pulse
    has_starts: bool
    corrections: dict[str, tuple[Tensor, int]]

    @classmethod
    def of(cls, problem: Problem, given: Pulse | Solution, refit: bool) -> Playback:
        axes = len(problem.batch_shape)
        if isinstance(given, Solution):
            pulse, corrections = _from_solution(given, problem, refit)
        else:
            _check_variables(given, problem)
            controls = given.controls.expand(*given.batch_shape, -1, -1)
            pulse, corrections = replace(given, controls=controls), {}
        _check_fits(pulse, problem)
        changes: dict[str, Any] = {}
        # Resampling or stretching would score another pulse, so the problem adapts instead.
        if not pulse.smooth and pulse.controls.shape[-2] != problem.samples:
            changes["samples"] = pulse.controls.shape[-2]
        if "duration" in problem.free:
            pulse = replace(
                pulse, variables={**(pulse.variables or {}), "duration": pulse.duration}
            )
        elif _has_own_duration(pulse, problem, misread_nodes(given, problem.duration)):
            changes["duration"] = PerProblem(pulse.duration)
        adapted = problem.replace(**changes) if changes else problem
        for found, _ in corrections.values():  # only now: a device's target follows the duration
            adapted = adapted.replace(target=adapted.target.corrected(found))
        return cls(adapted, pulse, len(pulse.batch_shape) > axes, corrections)

    def restored(self, scored: Solution) -> Solution:
        """In the terms of the problem that was given."""
        fields: dict[str, Any] = {
            name: found.to(scored.cost.device, _like(found, scored.cost)).expand(
                *scored.shape, *found.shape[-axes:]
            )
            for name, (found, axes) in self.corrections.items()
        }
        if not fields and scored.has_starts == self.has_starts:
            return scored
        return while_pending(partial(replace, has_starts=self.has_starts, **fields), scored)


def _like(values: Tensor, real: Tensor) -> torch.dtype:
    return real.dtype.to_complex() if values.is_complex() else real.dtype


def _from_solution(
    solution: Solution, problem: Problem, refit: bool
) -> tuple[Pulse, dict[str, tuple[Tensor, int]]]:
    missing = len(problem.batch_shape) + 1 - len(solution.shape)

    def lifted(values: Tensor) -> Tensor:
        """The starts stay in front of a wider batch."""
        in_front = solution.has_starts and values.ndim and missing > 0
        return values[(slice(None), *[None] * missing)] if in_front else values

    corrections = {}
    name, axes = CORRECTIONS.get(problem.target.phase, ("", 0))
    if not refit and (found := getattr(solution, name, None)) is not None:
        idle = torch.eye(2, device=found.device) if found.is_complex() else 0
        corrections[name] = lifted(found.where(found.isfinite(), idle)), axes
    variables = {name: lifted(values) for name, values in solution.variables.items()}
    controls, duration = lifted(solution.controls), lifted(solution.duration)
    return Pulse(controls, duration, solution.smooth, variables), corrections


def check_array(given: Any, problem: Problem) -> None:
    """Bare samples have no duration or constants, so they take the problem's initial ones."""
    if not problem.free or isinstance(given, Pulse | Solution) or is_function(given):
        return
    if acting := _acting(problem) + ["duration"] * ("duration" in problem.free):
        warn(f"{_which_value(acting[0], 'an array')} It takes the initial value.", UserWarning)


def _check_variables(pulse: Pulse, problem: Problem) -> None:
    """A pulse that was solved without the constants leaves them at their initial values."""
    if not (lacking := [name for name in _acting(problem) if name not in (pulse.variables or ())]):
        return
    if pulse.variables is None:
        raise ValueError(_which_value(lacking[0], "the pulse"))
    known = {"weights", *(name.partition("[")[0] for name in problem.free)}
    if strange := sorted(pulse.variables.keys() - known):
        raise ValueError(_which_value(lacking[0], f"the pulse, which names {strange[0]!r},"))


def _acting(problem: Problem) -> list[str]:
    """The constants on which the scores of given samples depend. A vector goes by its own name."""
    parts = problem.system, problem.line, problem.target, problem.costs
    return [name.partition("[")[0] for own in free_in(parts) for name in own]


def _which_value(name: str, subject: str) -> str:
    variables = "" if name == "duration" else f", variables={{{name!r}: value}}"
    return (
        f"The problem's {name!r} is Free, and {subject} does not say which value it was made for. "
        f"Pass the Solution, its pulse, or qp.Pulse(controls, duration{variables})."
    )


def _check_fits(pulse: Pulse, problem: Problem) -> None:
    own, batch = tuple(pulse.batch_shape), tuple(problem.batch_shape)
    sizes = zip(reversed(own), reversed(batch), strict=False)
    if 0 in own or len(own) > len(batch) + 1 or any(a not in (1, b) for a, b in sizes):
        raise ValueError(
            f"controls has leading axes {own}, but the problem's batch shape is {batch}. Give it "
            "those axes, with at most one more in front for the starts."
        )


def _has_own_duration(pulse: Pulse, problem: Problem, doubt: str | None) -> bool:
    own, wanted = (each.duration.numpy(force=True) for each in (pulse, problem))
    yields = problem.duration.ndim == 0 and not problem.duration.requires_grad
    if np.allclose(own, wanted, rtol=8 * np.finfo(own.dtype).eps, atol=0):
        return yields and pulse.duration.requires_grad
    if doubt:
        raise ValueError(doubt)
    if not yields:
        kind = "requires grad" if problem.duration.requires_grad else "is batched"
        raise ValueError(
            f"The pulse has another duration than the problem, whose own {kind}. Pass "
            "pulse.controls to stretch it to the problem's, or "
            "problem.replace(duration=pulse.duration) to score it as it is."
        )
    return True
