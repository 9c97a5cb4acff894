"""Check a finished solve, and warn if it is not what it seems."""

from __future__ import annotations

from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.results.warnings import FarFromTargetWarning, ReplayWarning, warn

FAR = {True: 0.1, False: 0.4}  # an infidelity, by whether the system is closed


def check_resolved(solution: Solution) -> None:
    if unresolved := int((solution.status == Status.UNRESOLVED).sum()):
        message = f"{unresolved} of {solution.shape.numel()} members: {Status.UNRESOLVED.advice}"
        warn(message, ReplayWarning)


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
