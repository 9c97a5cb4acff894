"""Propagate, linearise and project piecewise-constant pulses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.interface import ExactEngine
from torch_qpronto.engines.sampled.feedback import BlockFeedback
from torch_qpronto.engines.sampled.model import SampledModel, linear_dynamics
from torch_qpronto.engines.sampled.stepper import Stepper, TorchStepper
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.condense import condense
from torch_qpronto.linalg.riccati import sweep
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion


@dataclass(frozen=True)
class SampledEngine(ExactEngine):
    instance: BoundProblem
    stepper: Stepper
    length: int | None = None  # of blocks; by default, whatever is fastest

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int = 1) -> SampledEngine:
        return cls(instance, TorchStepper.of(instance, substeps))

    def rollout(self, controls: Tensor) -> DenseTrajectory:
        return self.stepper.rollout(self.instance, controls)

    def linearise(self, trajectory: DenseTrajectory, extra: Expansion) -> SampledModel:
        return SampledModel.about(self.instance, self.stepper, trajectory, extra, self.length)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        curve = replace(self.rollout(controls), states=states)
        derivatives = self.stepper.derivatives(curve)
        dynamics = linear_dynamics(self.instance, derivatives, curve)
        hessian = tracking.hessian(self.instance, curve.frame.native(states))
        feedback = BlockFeedback.of(sweep(condense(dynamics, hessian, length=1)))
        return feedback.project(self, curve, torch.zeros_like(controls), None).controls
