"""Whether an ensemble is large enough for its own engine, and can do without its states."""

from __future__ import annotations

import math

from torch_qpronto.model.constraints import Constraint
from torch_qpronto.model.costs import Cost
from torch_qpronto.model.problem import Problem

LEAST_SYSTEMS = 32  # of two levels. Larger systems need so many for each real number of a state
LEAST_STEPS = 4000  # systems times samples


def is_lean(problem: Problem) -> bool:
    """Whether only its final states need be kept, as the engine of large ensembles does."""
    systems, plant = math.prod(problem.ensemble_shape), problem.plant
    if systems < LEAST_SYSTEMS or systems * (problem.samples or 0) < LEAST_STEPS:
        return False
    space = problem.space
    reals = (space.kets * space.levels) ** 2 if space.mixed else 2 * space.kets * space.levels
    if space.levels > 2 and systems < LEAST_SYSTEMS * reals:
        return False
    parts: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
    if problem.needs_matrices or any(part.reads_states for part in parts):
        return False
    # The kernels give all systems the same amplitudes.
    parameters = {} if plant.function is None else plant.function.tensors()
    own_line = problem.line is not None and math.prod(problem.line.batch_shape) > 1
    return not own_line and all(values.numel() == 1 for values, _ in parameters.values())
