"""Check a finished solve, and warn if it is not what it seems."""

from __future__ import annotations

from torch_qpronto.model.costs.builtin import Population
from torch_qpronto.model.costs.duration import Duration
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.results.warnings import FarFromTargetWarning, ReplayWarning, warn

FAR = {True: 0.1, False: 0.4}  # an infidelity, by whether the system is closed


def check_resolved(solution: Solution) -> None:
    if unresolved := int((solution.status == Status.UNRESOLVED).sum()):
        message = f"{unresolved} of {solution.shape.numel()} members: {Status.UNRESOLVED.advice}"
        warn(message, ReplayWarning)


def refuse_constant_costs(problem: Problem) -> None:
    """A cost that no unknown can change is a slip, since it asks for something and gets nothing."""
    duration = problem.duration
    if "duration" in problem.free or problem.sweeps_duration or duration.requires_grad:
        return
    for cost in problem.costs:
        if isinstance(cost, Duration) and duration.numel() == 1:
            remedy = "Pass duration=qp.Free(initial, lower, upper), use qp.shortest, or drop it."
            cause = "Duration is a constant cost, since the problem's duration is fixed."
        elif isinstance(cost, Population) and cost.states.size == problem.plant.levels:
            if not problem.plant.hermitian:
                continue
            cause = "Population is a constant cost, since its states are all that the system has."
            remedy = "Integers name levels: [1] is level 1, and so is the ket [0.0, 1.0]."
        else:
            continue
        weight = cost.weight.constant
        if weight is None or (weight.any() and not weight.requires_grad):
            raise ValueError(f"{cause} {remedy}")


def check_outcome(solution: Solution, has_running_costs: bool, closed: bool) -> None:
    if solution.smooth:
        check_resolved(solution)
    if not has_running_costs or solution.infidelity is None:
        return
    ended = solution.converged
    if "duration" in solution.variables:  # one that shrinks to nothing stalls there
        ended = ended | (solution.status == Status.STALLED)
    held = ended & (solution.infidelity > FAR[closed])
    if count := int((held.all(0) if solution.has_starts else held).sum()):
        warn(
            f"In {count} problem(s) every start converged far from the target, with an infidelity "
            f"above {FAR[closed]}. Running costs may outweigh the target, so that doing nothing is "
            "optimal: lower their weights, or lengthen the duration.",
            FarFromTargetWarning,
        )
