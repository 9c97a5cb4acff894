"""Score pulses anew, which shows any edit of the problem that matters to them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_qpronto.driver.grids import Grids, by_grid
from torch_qpronto.linalg.batch import take
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.ledger import ledger_of
from torch_qpronto.solver.state import SolverState
from torch_qpronto.solver.step import rollout_errors

DIFFERING = "the system, the target, the costs, the basis or the line"
# Of one plus a score. A sampled member that has ended was scored exactly. Others may have been
# scored in single precision or by an adaptive integrator, and a solve in float32 is rougher still.
EXACT, ROUGH, SINGLE = 1e-9, 1e-4, 1e-3
PER_SAMPLE = 5e-7  # what single precision adds, where another backend scores the pulse again


@torch.no_grad()
def rescored(state: SolverState, grids: Grids, budget: Budget) -> Tensor:
    """(members, 2): the cost and the infidelity of each member's pulse, on that member's grid."""
    scores = state.cost.new_full((len(state.cost), 2), math.nan)
    for grid, members in by_grid(state):
        for chunk in (members[rows] for rows in budget.chunks(len(members), grid)):
            controls = state.controls[chunk, : grids.values(grid)]
            errors = rollout_errors(ledger_of(take(state, chunk)))  # as the solver scored them
            trajectory = grids.engine(grid, chunk).rollout(controls, errors)
            scores[chunk, 0] = trajectory.cost
            if trajectory.infidelity is not None:
                scores[chunk, 1] = trajectory.infidelity
    return scores


def changed_scores(state: SolverState, grids: Grids, budget: Budget) -> str:
    """In words, and empty if the pulses of `state` still have the scores that it holds."""
    if any(grids.values(grid) > state.controls.shape[1] for grid, _ in by_grid(state)):
        return "the number of unknowns"
    stored = torch.stack([state.cost, state.infidelity], 1)
    scores = rescored(state, grids, budget)
    changed = ~state.fresh[:, None] & disagree(stored, scores, state)
    if not changed.any():
        return ""
    member, figure = changed.nonzero()[0].tolist()
    then, now = stored[member, figure], scores[member, figure]
    name = ("cost", "infidelity")[figure]
    return f"{DIFFERING}: the {name} of a stored pulse was {then:.10g}, and is now {now:.10g}"


def disagree(known: Tensor, scores: Tensor, state: SolverState) -> Tensor:
    """Where the `scores` of the pulses in `state` are not the finite ones that are `known`."""
    tolerance = torch.where((state.status == Status.RUNNING) | state.smooth, ROUGH, EXACT)
    tolerance = tolerance + PER_SAMPLE * state.intervals * state.rough
    tolerance = tolerance.clamp(min=SINGLE * (known.dtype == torch.float32))
    return known.isfinite() & ~((scores - known).abs() <= tolerance[:, None] * (1 + known.abs()))
