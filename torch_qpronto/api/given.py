"""What calibration and families ask of a problem, beside solving and scoring it."""

from __future__ import annotations

from typing import Any

from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.problem import WIDEST_CHECKED, Problem


def check_sampled(problem: Any, name: str) -> Problem:
    """`problem`, if it is one whose pulses a generator can play."""
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} must be a qp.Problem, but is {type(problem).__name__}.")
    if problem.samples is None:
        raise ValueError(
            f"{name} is continuous, but a generator plays samples. Pass samples=N to Problem."
        )
    return problem


def lean_batch(problem: Problem) -> Batch:
    """One that binds a large system without its dense matrices."""
    wide = problem.space.levels ** (1 + problem.space.mixed) > WIDEST_CHECKED
    return problem.batch(matrix_free=wide and problem.needs_matrices is None)


def limits_of(problem: Problem) -> Limits | None:
    """`values(controls, None)` of the result is at most zero for pulses within the input limits."""
    assert problem.samples is not None
    if not problem.constraints:
        return None
    return problem.bind(problem.samples, False, lean_batch(problem)).limits
