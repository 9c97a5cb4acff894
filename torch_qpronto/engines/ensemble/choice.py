"""Whether an ensemble is large enough for its own engine, and can do without its states."""

from __future__ import annotations

import math

from torch_qpronto.model.constraints import Constraint
from torch_qpronto.model.costs import Cost
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.operator import centre

LEAST_SYSTEMS = 32  # of two levels. Larger systems need so many for each real number of a state
LEAST_STEPS = 4000  # systems times samples
LONGEST_DRIFT = 256.0  # radians in a sample: a series grows with them, and squarings hardly do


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
    has_closed_form = space.levels == 2 and space.unitary and not space.mixed
    if not has_closed_form and _drift_angle(problem) > LONGEST_DRIFT:
        return False
    # The kernels give all systems the same amplitudes.
    parameters = {} if plant.function is None else plant.function.tensors()
    own_line = problem.line is not None and math.prod(problem.line.batch_shape) > 1
    return not own_line and all(values.numel() == 1 for values, _ in parameters.values())


def _drift_angle(problem: Problem) -> float:
    """About the most by which the drift and the jumps move a state in one sample."""
    terms = problem.plant.terms
    assert terms.drift is not None and problem.samples is not None
    drift, *jumps = (each.with_values(each.values.detach()) for each in (terms.drift, *terms.jumps))
    speed = float(drift.shifted(-centre(drift)).norm_bound().max()) * (1 + problem.space.mixed)
    speed += 2 * sum(float(jump.norm_bound().max()) ** 2 for jump in jumps)
    return speed * float(problem.duration.detach().max()) / problem.samples
