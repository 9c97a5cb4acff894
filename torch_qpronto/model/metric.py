"""The norm in which steps are damped."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.model.instance import Instance

LEAST_RESPONSE = 1e-3  # a guess may sit where no input moves the state at all


def damping_metric(
    instance: Instance, inputs: Tensor, terminal: Curvature
) -> tuple[Tensor, Tensor]:
    """The weight (members, m) of each value's squared change, and the scale of the cost.

    For one input the weight is N·mean‖B_j‖² times the terminal cost's curvature. A step of norm
    one then turns the state by about a radian, so damping is free of units.
    """
    values, systems = inputs.shape[1], instance.mixture.shape[1]
    curvature = systems * terminal.blocks.diagonal(dim1=-2, dim2=-1).mean((1, 2))
    scale = torch.where(curvature > 0, curvature, 1).expand(len(inputs))
    norms = torch.linalg.vector_norm(inputs, dim=-1) * instance.unit[:, None]
    response = norms.square().mean((1, 2)) * (values**2 / systems)
    weight = scale * response.clamp(min=LEAST_RESPONSE) / values
    return weight[:, None] / instance.unit.square(), scale
