"""How many intervals a smooth pulse needs. Counts are powers of two, so that grids nest."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.linalg.interpolation import STENCIL, interpolate
from torch_qpronto.model.trajectory import Trajectory

FEWEST_INTERVALS = 128
MOST_INTERVALS = 2**14
MOST_FOR_SHAPE = 2**11  # a weight that jumps makes a pulse that no grid would satisfy
INTERPOLATION_ERROR = 5e-3  # of a quintic, per unit of the sixth difference


def intervals_for(angle: float) -> int:
    """Enough that the fastest free motion turns by at most a radian in each."""
    intervals = FEWEST_INTERVALS
    while intervals < min(angle, MOST_INTERVALS):
        intervals *= 2
    return intervals


def on_nodes(controls: Tensor, smooth: bool, intervals: int) -> Tensor:
    """A smooth pulse, or one through the middles of constant pieces, on `intervals` + 1 nodes."""
    own = controls.shape[-2] - smooth
    if smooth and own == intervals:
        return controls
    nodes = torch.arange(intervals + 1, dtype=controls.dtype, device=controls.device)
    return interpolate(controls, nodes * (own / intervals) - (0 if smooth else 0.5))


def misses_replay(coarse: Trajectory, fine: Trajectory, tolerance: float) -> Tensor:
    """Whether the final states move when the same pulse is propagated on a finer grid."""
    change = (fine.states[:, -1] - coarse.states[:, -1]).abs().flatten(1).amax(1)
    return change > tolerance / 4 * fine.states[:, -1].abs().flatten(1).amax(1).clamp(min=1)


def misses_shape(coarse: Trajectory, fine: Trajectory, tolerance: float) -> Tensor:
    """Whether the pulse or its cost has detail between the nodes."""
    controls = coarse.controls
    wiggles = INTERPOLATION_ERROR * controls.diff(STENCIL, 1).norm(dim=1)
    rough = (wiggles > tolerance**0.5 / 10 * controls.norm(dim=1)).any(1)
    change = (fine.cost - coarse.cost).abs()
    return rough | (change > tolerance * (10 * fine.cost.abs() + 0.1))
