"""A trajectory, with its cost, its constraint values and its merit function."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.host import Array


@dataclass(frozen=True)
class Point:
    trajectory: Trajectory
    values: Tensor | None  # c (members, count) of the limits, if there are any
    cost: Array
    infidelity: Array | None
    merit: Array  # what the line search lowers: the cost plus the barrier. NaN unless it is finite
    feasible: Array | None  # if a step could change that
