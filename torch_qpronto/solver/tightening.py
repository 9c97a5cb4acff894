"""How fast each member's barrier shrinks."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.model.limits import Limits
from torch_qpronto.model.trajectory import Trajectory
from torch_qpronto.solver.barrier import LARGEST_PENALTY, Barrier
from torch_qpronto.solver.state import State
from torch_qpronto.solver.stopping import Thresholds


def tighten_barrier(
    barrier: Barrier,
    limits: Limits,
    trajectory: Trajectory,
    state: State,
    feasible: Tensor,
    thresholds: Thresholds,
) -> tuple[Barrier, Tensor]:
    """Shrink μ once its own problem is nearly solved, and raise ρ if that solution is infeasible.

    Also says for whom ρ can rise no further.
    """
    gap, size = barrier.gap(limits), trajectory.cost.abs()
    solved = (state.dg < gap) | (state.dg < thresholds.slope)
    shrunk = gap * (gap / size).sqrt().clamp(1e-2, 0.2).nan_to_num(0.2)
    gap = torch.where(solved, shrunk, gap)
    if trajectory.infidelity is not None:  # where the cost heads for zero, the gap must lead it
        gap = gap.minimum(0.1 * size)
    hopeless = ~feasible & (barrier.penalty[:, 0] > LARGEST_PENALTY)
    settled = solved | (state.dg < 1e-3 * size)
    barrier = barrier.with_gap(limits, gap.maximum(thresholds.gap))
    return barrier.stiffened(settled & ~feasible & ~hopeless), hopeless
