"""The norm in which steps are damped."""

from __future__ import annotations

from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.dynamics import Dynamics
from torch_qpronto.model.bound_problem import BoundProblem

LEAST_RESPONSE = 1e-3  # a guess may sit where no input moves the state at all


def damping_metric(
    instance: BoundProblem, dynamics: Dynamics, terminal: Curvature
) -> tuple[Tensor, Tensor]:
    """The weight (members, m) of each value's squared change, and the scale of the cost.

    For one input the weight is N·mean‖B_j‖² times the terminal cost's curvature. A step of norm
    one then turns the state by about a radian, so damping is free of units.
    """
    members, values, count, _ = dynamics.inputs.shape
    systems, units = instance.mixture.shape[1], instance.unit.square()
    curvature = terminal.mean_diagonal
    response = (dynamics.strengths() * units).sum(1, keepdim=True)
    response = response.clamp_(min=LEAST_RESPONSE * count * systems / values)
    metric = response.mul_(curvature.unsqueeze(1)).div_(count) / units
    return metric, (systems * curvature).expand(members)
