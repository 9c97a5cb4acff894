"""The norm in which steps are damped."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.kernels.vectors import row_of
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import Array, as_tensor, to_host
from torch_qpronto.linalg.lq.dynamics import Dynamics
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.targets.forms import DensityDistance, OperatorOverlap

LEAST_RESPONSE = 1e-3  # a guess may sit where no input moves the state at all
# A density's cost is relative to ‖τ‖². More curvature only shows that ρ is small, as in NMR.
STEEPEST_DENSITY = 100.0


def damping_metric(
    instance: BoundProblem, dynamics: Dynamics, terminal: Curvature
) -> tuple[Tensor, Tensor]:
    """The weight (members, m) of each value's squared change, and the scale of the cost.

    For one input the weight is N·mean‖B_j‖² times the terminal cost's curvature. A step of norm
    one then turns the state by about a radian, so damping is free of units.
    """
    return metric_for(instance, dynamics.strengths(), dynamics.inputs.shape[1], terminal)


def metric_for(
    instance: BoundProblem, squares: Tensor, values: int, terminal: Curvature
) -> tuple[Tensor, Tensor]:
    """The same for the `squares` (members, m) Σ_j ‖B_j‖² of so many `values`."""
    diagonal = terminal.blocks.diagonal(0, -2, -1)
    strengths, unit, curvatures = to_host(squares, instance.unit, diagonal)
    systems = instance.mixture.shape[1]
    metric, scale = np.empty_like(strengths), np.empty(len(strengths))
    least = LEAST_RESPONSE * unit.shape[1] * systems / values
    relative = isinstance(
        getattr(instance.terminal, "form", None), DensityDistance | OperatorOverlap
    )
    limits = least, STEEPEST_DENSITY / systems if relative else np.inf
    _weigh(strengths, unit, curvatures.reshape(len(curvatures), -1), *limits, metric, scale)
    return as_tensor(metric, diagonal), as_tensor(systems * scale, diagonal)


@kernel(_nrt=False)
def _weigh(
    strengths: Array,
    units: Array,
    diagonals: Array,
    least: float,
    steepest: float,
    metric: Array,
    scale: Array,
) -> None:
    for i in range(len(metric)):
        unit, diagonal = row_of(units, i), row_of(diagonals, i)
        response = curvature = 0.0
        for a in range(len(unit)):
            response += strengths[i, a] * unit[a] * unit[a]
        for entry in diagonal:
            curvature += entry / len(diagonal)
        if curvature > steepest:
            response, curvature = response * curvature / steepest, steepest
        scale[i] = 1.0 if curvature <= 0 else curvature
        response = least if response < least else response
        for a in range(len(unit)):
            metric[i, a] = response * scale[i] / (len(unit) * unit[a] * unit[a])
