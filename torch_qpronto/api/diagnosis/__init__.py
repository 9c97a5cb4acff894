"""Say why no start reached a target, where that can be known.

Most reasons are proofs, with a floor on the infidelity that no pulse can beat. Silence does not
show that a target can be reached.

- **Purity or overlaps.** Without decay, ρ keeps its eigenvalues, and kets their overlaps.
- **A conserved quantity.** The target moves kets between sectors that no operator couples.
- **The determinant.** Traceless controls leave det U to the drift. This needs a fixed phase, on all
  levels.
- **No controllability.** The dynamical Lie algebra conserves a quadratic quantity, as uncoupled
  qubits do their entanglement. This needs no decay, and at most 16 levels.
- **Too little time.** In the drift's frame, a ket turns no faster than half the spread of the
  controls' energies. This needs one closed system, with linear and bounded inputs.
- **Too few unknowns,** fewer than the dimension of the reachable states. This gives no floor, and
  needs one closed system of at most 16 levels, with no running cost.
- **Pressed limits.** The best pulse lies on its limits for half of the duration. This is a hint,
  for one closed system with no running cost.

All are for `StateTransfer` and `Gate` with a free or fixed phase, on up to 256 levels. A problem is
examined if all its starts miss the goal, and one converged, stalled or ran out of 50 or more
iterations. Without a goal, a miss is an infidelity above 1e-4, or above 0.05 with running costs,
decay or an ensemble. In a batch the first four such problems are examined.
"""

from __future__ import annotations

import numpy as np

from torch_qpronto.api.diagnosis.means import pressed_limits, too_few_unknowns, too_little_time
from torch_qpronto.api.diagnosis.symmetry import conserved, determinant, entanglement, spectrum
from torch_qpronto.api.diagnosis.task import Task
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.warn import is_silenced
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.results.warnings import FarFromTargetWarning, warn

# Without a goal, a miss is an infidelity above this: the first where nothing else competes.
EXACT_MISS, TRADED_MISS = 1e-4, 5e-2
PATIENT = 50  # iterations, after which running out of them counts as a miss
MOST_EXAMINED = 4  # problems of a batch

PROOFS = (spectrum, conserved, determinant, entanglement, too_little_time)


def diagnose(problem: Problem, solution: Solution, goal: float | None) -> bool:
    """Warn of a missed target, if there is a reason to give. Returns whether there was."""
    infidelity = solution.infidelity
    if infidelity is None:
        return False
    worst = infidelity.item() if infidelity.ndim == 0 else infidelity.detach().max().item()
    if worst <= (EXACT_MISS if goal is None else goal) or is_silenced(FarFromTargetWarning):
        return False
    if goal is None:
        traded = problem.costs or problem.ensemble_shape or not problem.space.unitary
        goal = TRADED_MISS if traded else EXACT_MISS
    if worst <= goal:
        return False
    missed = _missed(problem, solution, goal)
    for index in missed[:MOST_EXAMINED]:
        if reason := explain(Task.of(problem, solution, int(index)), goal):
            place = tuple(map(int, np.unravel_index(index, problem.batch_shape)))
            where = f" in {len(missed)} problem(s). In problem {place}" if place else ""
            warn(f"No start reached the target{where}: {reason}", FarFromTargetWarning)
            return True
    return False


def explain(task: Task | None, goal: float) -> str | None:
    if task is None:
        return None
    for proof in PROOFS:
        if (found := proof(task)) and found.floor > max(goal, 1e-12):
            return f"{found.cause} So the infidelity is at least {found.floor:.2g}. {found.remedy}"
    return (too_few_unknowns(task) or pressed_limits(task)) if task.is_plain else None


def _missed(problem: Problem, solution: Solution, goal: float) -> np.ndarray:
    """The problems whose starts all miss, though one at least had its chance."""
    assert solution.infidelity is not None
    status = solution.status
    ended = (status == Status.CONVERGED) | (status == Status.STALLED)
    ended |= (status == Status.MAX_ITERATIONS) & (solution.iterations >= PATIENT)
    shape = -1, problem.batch_shape.numel()
    missed = ~(solution.infidelity <= goal).reshape(shape).any(0) & ended.reshape(shape).any(0)
    return missed.nonzero()[:, 0].cpu().numpy()
