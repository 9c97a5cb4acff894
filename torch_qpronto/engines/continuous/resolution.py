"""How many intervals a smooth pulse needs. Counts are powers of two, so that grids nest."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.interpolation import STENCIL, interpolate
from torch_qpronto.model.finer import Tolerance

FEWEST_INTERVALS = 128
MOST_INTERVALS = 2**14
MOST_FOR_SHAPE = 2**11  # a weight that jumps makes a pulse that no grid would satisfy
MOST_DOUBLINGS = 3  # at once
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


def smoothed(samples: Tensor) -> Tensor:
    """The smooth pulse that acts as constant pieces do, on their edges.

    Holding a value weakens each frequency ω by (ω dt)² / 24, and so must the smooth pulse.
    """
    controls = on_nodes(samples, False, samples.shape[-2])
    second = controls.diff(2, -2)
    nodes = torch.arange(controls.shape[-2], dtype=controls.dtype, device=controls.device)
    return controls + interpolate(second, nodes - 1) / 24


def distance(final: Tensor, other: Tensor) -> Tensor:
    """Between two sets of final states, relative to their size if they have grown."""
    return (final - other).abs().flatten(1).amax(1) / final.abs().flatten(1).amax(1).clamp(min=1)


def allowed_replay_error(tolerance: float, controls: Tensor) -> float:
    """In the final states. It leaves the infidelity right to a tenth of the tolerance."""
    return _above_rounding(tolerance / 40, controls)


def shape_errors(coarse: Trajectory, fine: Trajectory, unit: Tensor, tolerance: float) -> Tensor:
    """The detail that the pulse or its cost has between the nodes, over what is allowed.

    `fine` is the same pulse on twice as many intervals.
    """
    controls = coarse.controls
    wiggles = INTERPOLATION_ERROR * controls.diff(STENCIL, 1).norm(dim=1)
    # An input that the optimum leaves unused holds noise, which is small beside its `unit`.
    sizes = controls.norm(dim=1).maximum(unit * controls.shape[1] ** 0.5)
    roughness = (wiggles / sizes).amax(1) / (tolerance**0.5 / 30)
    moved = distance(fine.states[:, -1], coarse.states[:, -1])
    change = (fine.cost - coarse.cost).abs() / (fine.cost.abs() + 0.01)
    return roughness.maximum(moved.maximum(change) / _above_rounding(tolerance, fine.controls))


def cost_errors(coarse: Trajectory, fine: Trajectory) -> Tensor:
    """The same for the cost alone, by what every reported figure must keep."""
    rounding = _above_rounding(Tolerance.absolute, fine.controls)
    return (fine.cost - coarse.cost).abs() / (Tolerance.relative * fine.cost.abs() + rounding)


def doublings(errors: Tensor) -> Tensor:
    """Of the grid, to bring errors of the sixth order down to one."""
    return (errors.log2() / STENCIL).ceil().nan_to_num(0.0).clamp(0, MOST_DOUBLINGS).long()


def is_abrupt(samples: Tensor, unit: Tensor) -> Tensor:
    """Whether constant pieces are large or uneven enough to do what a smooth pulse could not."""
    angles = samples / (unit[:, None] * samples.shape[1])
    return (angles.diff(2, 1).abs().amax((1, 2)) > 0.1) | (angles.abs().amax((1, 2)) > 1)


def _above_rounding(tolerance: float, controls: Tensor) -> float:
    return max(tolerance, controls.shape[1] * torch.finfo(controls.dtype).eps)
