"""Find the members that have stopped on a kink of a user's function, as that of |u| at zero.

Newton's method cannot leave a kink, nor tell whether it is a minimum. Across one, the second
difference c(δ) = g(u + δ) + g(u − δ) − 2 g(u) grows as δ, where a smooth cost's grows as δ².
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.driver.scoring import Scorer
from torch_qpronto.linalg.batch import irregular
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.limits import Limits, common_box
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.foreign import is_foreign
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.line import Distortion
from torch_qpronto.model.pulses.sources import Shape
from torch_qpronto.model.targets.aggregate import Mean
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.solver.state import SolverState

# In natural units: beyond where a search ends, and within where g is quadratic. Each comes with the
# share of c(δ) that must be linear. All but the first are for members that have found no minimum.
PROBES = ((1e-5, 0.25), (1e-5, 1e-2), (1e-4, 1e-2), (1e-3, 0.25))
SIZES = (0, 1, -1, 4, -4)  # in steps
ROUNDING = 1e-12  # of the cost, or of one
SLOPING, STEEP = 1e2, 1e4  # times the tolerance: the −Dg of a last search that failed
LEAST_TOLERANCE = 1e-8
CREEPING = 50  # iterations, after which a kink explains why they ran out


@torch.no_grad()
def with_kinks(scorer: Scorer, controls: Tensor, state: SolverState, tol: float) -> Tensor:
    """The statuses of `state`, which has ended, with no minimum claimed that a kink has faked."""
    status = state.status.to(controls.device)
    if not _runs_user_code(scorer.grids.problem):
        return status
    slope = (state.dg / state.cost.abs().clamp(min=1)).to(status.device) / max(tol, LEAST_TOLERANCE)
    converged = status == Status.CONVERGED
    crept = (status == Status.MAX_ITERATIONS) & (state.iterations.to(status.device) >= CREEPING)
    stuck = crept | (status == Status.STALLED) | converged & (slope > SLOPING)
    kinked, due = torch.zeros_like(stuck), converged | stuck
    for probe in PROBES:
        for chunk in scorer.chunks(controls, len(SIZES)) if due.any() else ():
            if len(members := chunk[due[chunk]]):
                kinked[members] = _has_kink(scorer, controls[members], members, *probe)
        due = stuck & ~kinked
    return decide_status(status, stalled=converged & (slope > STEEP), kinked=kinked)


def _runs_user_code(problem: Problem) -> bool:
    stages = () if problem.line is None else problem.line.stages
    parts = problem.target, problem.basis, *problem.costs, *stages
    own = (isinstance(p, RunningCost | Shape | Distortion) or is_foreign(p) for p in parts if p)
    return problem.target.has_function or problem.plant.function is not None or any(own)


def _has_kink(
    scorer: Scorer, controls: Tensor, members: Tensor, length: float, share: float
) -> Tensor:
    engine = scorer.grids.engine(scorer.grid(controls), members.repeat(len(SIZES)))
    instance, controls = engine.instance, controls.repeat(len(SIZES), 1, 1)
    sizes = controls.new_tensor(SIZES).repeat_interleave(len(members))[:, None, None]
    step = (length * irregular(controls) * instance.unit[:, None]).expand_as(controls)
    trajectory = engine.rollout(controls + sizes * _within_limits(instance, controls, step))
    costs = trajectory.cost
    if scorer.grids.problem.tail_fraction < 1:  # the barrier handles a worst case's own kinks
        value, final = instance.terminal.value, trajectory.states[:, -1]
        costs = costs - value(final)[0] + value(final, Mean(instance.mixture))[0]
    here, *others = costs.view(len(SIZES), -1)
    near, far = others[0] + others[1] - 2 * here, others[2] + others[3] - 2 * here
    linear = (16 * near - far) / 12  # aδ, from c(δ) = aδ + bδ²
    return (linear > share * near.abs()) & (linear > ROUNDING * here.abs().clamp(min=1))


def _within_limits(instance: BoundProblem, controls: Tensor, step: Tensor) -> Tensor:
    """Inputs that are pinned or on a bound stay, since the solver never crosses a kink there."""
    if (limits := instance.limits) is None:
        return step
    if isinstance(limits, Limits) and (box := common_box(limits.parts)):
        lower, upper = box
        room = torch.minimum(controls - lower, upper - controls)
        step = step * (room > max(SIZES) * step.abs())
    return limits.unpinned(step)
