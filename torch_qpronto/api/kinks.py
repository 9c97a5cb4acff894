"""Find the members that have stopped on a kink of a user's function, as that of |u| at zero.

Newton's method cannot leave a kink, nor tell whether it is a minimum. Across one, the second
difference c(δ) = g(u + δ) + g(u − δ) − 2 g(u) grows as δ, where a smooth cost's grows as δ².
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.driver.scoring import Scorer
from torch_qpronto.linalg.batch import irregular
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.status import Status

STEP = 1e-5  # in natural units: beyond where a search ends, and within where g is quadratic
SIZES = (0, 1, -1, 4, -4)  # in steps
ROUNDING = 1e-12  # of the cost, or of one


@torch.no_grad()
def on_kinks(scorer: Scorer, controls: Tensor, status: Tensor) -> Tensor | None:
    """Among the members that have converged or stalled, if the problem could have kinks at all."""
    if not _runs_user_code(scorer.grids.problem):
        return None
    ended = ((status == Status.CONVERGED) | (status == Status.STALLED)).to(controls.device)
    kinked = torch.zeros_like(ended)
    for chunk in scorer.chunks(controls, len(SIZES)) if ended.any() else ():
        if len(members := chunk[ended[chunk]]):
            kinked[members] = _has_kink(scorer, controls[members], members)
    return kinked


def _runs_user_code(problem: Problem) -> bool:
    functions = problem.target.has_function or problem.plant.function is not None
    return functions or any(isinstance(cost, RunningCost) for cost in problem.costs)


def _has_kink(scorer: Scorer, controls: Tensor, members: Tensor) -> Tensor:
    engine = scorer.grids.engine(scorer.grid(controls), members.repeat(len(SIZES)))
    sizes = controls.new_tensor(SIZES).repeat_interleave(len(members))[:, None, None]
    steps = STEP * sizes * irregular(controls) * engine.instance.unit[:, None]
    trajectory = engine.rollout(controls.repeat(len(SIZES), 1, 1) + steps)
    costs = trajectory.cost
    if scorer.grids.problem.tail_fraction < 1:  # the barrier handles a worst case's own kinks
        costs = costs - engine.instance.terminal.value(trajectory.states[:, -1])[0]
    here, *others = costs.view(len(SIZES), -1)
    near, far = others[0] + others[1] - 2 * here, others[2] + others[3] - 2 * here
    linear = (16 * near - far) / 12  # aδ, from c(δ) = aδ + bδ²
    return (linear > near.abs() / 4) & (linear > ROUNDING * here.abs().clamp(min=1))
