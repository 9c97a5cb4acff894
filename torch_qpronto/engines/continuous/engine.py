"""Propagate, linearise and project smooth pulses.

A pulse is its values on even nodes, interpolated. Whatever the ODE sweeps propose, its states and
cost come from propagating that very pulse, so that they survive a replay.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.model import ContinuousModel, track
from torch_qpronto.engines.continuous.offset import Offset
from torch_qpronto.engines.continuous.projection import project_curve, project_step
from torch_qpronto.engines.continuous.propagators import find_switches, propagators
from torch_qpronto.engines.continuous.resolution import MOST_FOR_SHAPE, distance
from torch_qpronto.engines.interface import Prices
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import DenseTrajectory, Trajectory
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.scan import total_product
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion

JUMP_ERROR = 0.05  # of the cost of one interval


@dataclass(frozen=True)
class ContinuousEngine:
    instance: BoundProblem
    integrator: Integrator
    switches: Tensor | None
    offset: Offset
    roughness = 0.0
    prices = Prices()

    @classmethod
    def of(cls, instance: BoundProblem, integrator: Integrator) -> ContinuousEngine:
        return cls(instance, integrator, find_switches(instance), Offset.of(instance))

    @property
    def centred(self) -> BoundProblem:
        return self.offset.centred(self.instance)

    @property
    def least_damping(self) -> float:
        """The integration's error could make a less damped Gramian look indefinite."""
        return max(self.integrator.tolerance / 100, 1e3 * torch.finfo(self.instance.unit.dtype).eps)

    @property
    def cost_precision(self) -> float:
        intervals, function = self.instance.grid.intervals, self.instance.generator.function
        jumps = self.switches is not None or (function is not None and function.breaks)
        if jumps and intervals >= MOST_FOR_SHAPE:
            return JUMP_ERROR / intervals  # the grid stays as it is, and quadrature blurs the jump
        return self.integrator.tolerance**1.5

    def rollout(self, controls: Tensor, errors: Array | None = None) -> DenseTrajectory:
        return DenseTrajectory.through(self.instance, controls, self._propagators(controls))

    def replay_errors(self, trajectory: Trajectory) -> Tensor:
        """How far the final states move when the same pulse is propagated in half steps."""
        steps = self._propagators(trajectory.controls, parts=2)
        return distance(self.instance.initial @ total_product(steps), trajectory.states[:, -1])

    def linearise(
        self, trajectory: DenseTrajectory, extra: Expansion, errors: Array | None = None
    ) -> ContinuousModel:
        return ContinuousModel.about(self.instance, self.integrator, trajectory, extra)

    def project(
        self, origin: DenseTrajectory, step: Tensor, response: Tensor, gains: Tensor
    ) -> DenseTrajectory:
        grid = self.instance.grid
        origin, (response, gains) = self.offset.centred_curve(grid, origin, response, gains)
        curve = origin, step, response
        return self.rollout(project_step(self.centred, self.integrator, *curve, gains))

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        curve = replace(self.rollout(controls), states=states)
        flow = Flow.about(self.instance, self.integrator, curve)
        hessian = tracking.hessian(self.instance, curve.frame.native(states))
        tracking_gains = track(flow, hessian, torch.zeros_like(controls))
        curve, (gains,) = self.offset.centred_curve(self.instance.grid, curve, tracking_gains.gains)
        return project_curve(self.centred, self.integrator, curve, gains)

    def _propagators(self, controls: Tensor, parts: int = 1) -> Tensor:
        steps = propagators(self.centred, controls, self.switches, parts)
        return self.offset.restored(self.instance.grid, steps)
