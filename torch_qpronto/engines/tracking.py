"""The weights Q_r, R_r and Π_r of the paper's regulators."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.dynamics import Hessian
from torch_qpronto.linalg.real import as_real, identity, squared_norm
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.regulator import Regulator


@dataclass(frozen=True)
class Tracking:
    """The weights of a "global" or "phase-free" regulator."""

    phase_free: bool
    control: Tensor  # (members, m)
    terminal: Tensor  # (members,)

    @classmethod
    def of(cls, regulator: Regulator, instance: BoundProblem) -> Tracking:
        ones = torch.ones_like(instance.unit[:1])
        weights = regulator.control_weight * ones, regulator.terminal_weight * ones[:, 0]
        return cls(regulator.kind == "phase-free", *weights)

    @classmethod
    def natural(cls, phase_free: bool, instance: BoundProblem) -> Tracking:
        """Weights that do not depend on the units of time or of the inputs."""
        return cls(phase_free, instance.unit**-2, instance.grid.duration)

    def about(self, instance: BoundProblem, trajectory: DenseTrajectory) -> Hessian:
        still = trajectory.steps is None  # in its own frame, it stands at its final state
        return self.hessian(instance, trajectory.states[:, -1:] if still else trajectory.states)

    def hessian(self, instance: BoundProblem, curve: Tensor) -> Hessian:
        """The regulator's cost about states (members, nodes or 1, systems or 1, rows, d)."""
        grid = instance.grid
        blocks = self._error_metric(curve) * instance.mixture[:, None, :, None, None, None]
        blocks = blocks.flatten(2, 3)
        return Hessian(
            control=torch.diag_embed(self.control[:, None] * grid.weights[..., None]),
            terminal=Curvature(blocks[:, -1] * self.terminal[:, None, None, None]),
            state=blocks * grid.node_weights(torch.ones_like(grid.weights))[..., None, None, None],
        )

    def _error_metric(self, curve: Tensor) -> Tensor:
        """I, or Φ(α) = I − (ααᵀ + (iα)(iα)ᵀ) / ‖α‖². A density matrix has no phase to ignore."""
        reals = as_real(curve)
        if not (self.phase_free and curve.is_complex()):
            return identity(reals.shape[-1], reals).expand(1, 1, 1, reals.shape[-2], -1, -1)
        plane = as_real(torch.stack([curve, 1j * curve], 3)).flatten(4)
        norms = squared_norm(curve, 2).clamp(min=torch.finfo(reals.dtype).tiny)
        along = plane.mT @ plane / norms[..., None, None]
        return (identity(plane.shape[-1], plane) - along)[:, :, :, None]
