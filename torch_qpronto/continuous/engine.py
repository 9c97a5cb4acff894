"""Propagate, linearise and project smooth pulses.

A pulse is its values on even nodes, interpolated. Whatever the ODE sweeps propose, its states and
cost come from propagating that very pulse, so that they survive a replay.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.continuous.model import ContinuousModel, linear_flow, track
from torch_qpronto.continuous.projection import project_curve, project_step
from torch_qpronto.continuous.sweeps import Gains
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.exponential import exponential
from torch_qpronto.linalg.interpolation import interpolate
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.instance import Instance
from torch_qpronto.model.regulator import Tracking
from torch_qpronto.model.trajectory import Trajectory

GAUSS_POINTS = (0.5 - math.sqrt(15) / 10, 0.5, 0.5 + math.sqrt(15) / 10)


@dataclass(frozen=True)
class ContinuousEngine:
    instance: Instance
    integrator: Integrator

    @property
    def least_damping(self) -> float:
        """Gains grow as the inverse of the damping, and amplify the integration's error."""
        return min(100 * self.integrator.tolerance, 1e-3)

    def rollout(self, controls: Tensor) -> Trajectory:
        return Trajectory.through(self.instance, controls, self._propagators(controls))

    def linearise(self, trajectory: Trajectory, extra: Expansion) -> ContinuousModel:
        return ContinuousModel.about(self.instance, self.integrator, trajectory, extra)

    def project(
        self, origin: Trajectory, step: Tensor, response: Tensor | None, regulator: Factors | None
    ) -> Trajectory:
        if not isinstance(regulator, Gains) or response is None:
            return self.rollout(origin.controls + step)
        return self.rollout(project_step(self.instance, origin, step, response, regulator))

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        curve = replace(self.rollout(controls), states=states)
        flow = linear_flow(self.instance, self.integrator, curve)
        regulator = track(flow, tracking.hessian(self.instance, curve.frame.native(states)))
        return project_curve(self.instance, curve, regulator)

    def _propagators(self, controls: Tensor) -> Tensor:
        """The sixth-order Magnus method on every interval at once."""
        grid = self.instance.grid
        edges = torch.arange(grid.intervals, dtype=controls.dtype, device=controls.device)
        positions = (edges[:, None] + controls.new_tensor(GAUSS_POINTS)).flatten()
        times = positions * grid.step[:, None]
        rates = self.instance.generator.at(interpolate(controls, positions), times)
        early, middle, late = (rates * per_member(grid.step, rates)).unflatten(1, (-1, 3)).unbind(2)
        slope, bend = math.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
        first = _bracket(middle, slope)
        second = _bracket(2 * bend + first, middle) / 60
        exponents = middle + bend / 12 + _bracket(first - 20 * middle - bend, slope + second) / 240
        return exponential(exponents, self.instance.space.unitary)


def _bracket(first: Tensor, second: Tensor) -> Tensor:
    """The commutator, for matrices that act from the right."""
    return second @ first - first @ second
