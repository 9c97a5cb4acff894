"""The real numbers that the matrix-free engine holds for one member, at the most."""

from __future__ import annotations

from torch_qpronto.engines.matrix_free.choice import Sizes
from torch_qpronto.engines.matrix_free.routes import MOST_ENTRIES, Route, StepSizes
from torch_qpronto.linalg.lq.conjugate_gradients import MOST_DIRECTIONS
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.targets.builtin import PerfectEntangler, TerminalCost

PER_ENTRY = 24  # while the indices are put together


def working_numbers(problem: Problem, iterates: bool) -> int:
    """For an iteration, or else for a rollout alone."""
    sizes = Sizes.of(problem)
    shape = sizes.shape
    states = (shape.samples + 1) * shape.size
    rollout = (3 + 4 * problem.space.mixed) * states + (PER_ENTRY + shape.systems) * sizes.entries
    if not iterates:
        return rollout
    models = shape, shape.for_newton(problem.space.unitary)
    linear = (5 + 3 * shape.inputs + 4 * shape.weighs_states) * states
    hessian = sum(_hessian(shape, route, states) for route in {each.route() for each in models})
    for guide in filter(None, map(StepSizes.guide, models)):
        hessian += _hessian(guide, guide.matrix_route(), states)
        hessian += 4 * guide.size * guide.rows * guide.width
    if problem.is_parametrised:  # each variable has its own signals, and its own sweep
        stages = 0 if problem.line is None else len(problem.line.stages)
        each = (8 + 6 * stages + 2 * shape.systems * shape.rows) * shape.unknowns + 6 * shape.size
        hessian = sizes.variables * (each + 6 * sizes.variables)
        hessian += 6 * min(shape.unknowns * shape.size, int(MOST_ENTRIES))
    return rollout + linear + hessian + _functions(problem, shape)


def _hessian(shape: StepSizes, route: Route, states: int) -> int:
    unknowns = shape.unknowns
    if route is Route.CONJUGATE_GRADIENTS:
        return 4 * unknowns * min(unknowns, MOST_DIRECTIONS) + 5 * states * shape.weighs_states
    if route is Route.PRODUCTS:
        return 4 * unknowns**2 + 6 * states * min(unknowns, shape.cases_at_once)
    if route is Route.BACKWARD:
        return 12 * unknowns * shape.size + 8 * unknowns * min(unknowns, 2 * shape.size)
    return 4 * unknowns * shape.size + (6 + shape.systems * shape.rows) * unknowns**2


def _functions(problem: Problem, shape: StepSizes) -> int:
    """The dense Hessians of users' own costs, of perfect entanglers and of unlike targets."""
    square = shape.systems * (shape.rows * shape.width + shape.inputs) ** 2
    running = any(isinstance(cost, RunningCost) for cost in problem.costs)
    targets = getattr(problem.target, "distinct", [problem.target])
    final = any(isinstance(each, TerminalCost | PerfectEntangler) for each in targets)
    final |= len({(type(each), each.phase) for each in targets}) > 1
    return 28 * square * shape.samples * running + 10 * square * final
