"""Propagate, linearise and project piecewise-constant pulses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.backend import compiled_stepper
from torch_qpronto.engines.interface import ExactEngine, Prices
from torch_qpronto.engines.sampled.feedback import BlockFeedback
from torch_qpronto.engines.sampled.frame import FrameLayout, MovingFrame, first_rows
from torch_qpronto.engines.sampled.model import FramedTrajectory, SampledModel, linear_dynamics
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.sampled.stepper import Errors, TorchStepper, Weights
from torch_qpronto.engines.sampled.tracked import tracked_states
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import OftenShared
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.systems.generator import Generator

MOST_ENTRIES = 3e7  # of the terms of a function H(u, t), which has one for each real entry


@dataclass(frozen=True)
class SampledEngine(ExactEngine, OftenShared):
    instance: BoundProblem
    pieces: Pieces
    stepper: TorchStepper
    start: Tensor  # the rows at time zero
    layout: FrameLayout

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int = 1, compiled: bool = False) -> SampledEngine:
        pieces, terms = Pieces.of(instance, substeps), _with_operators(instance.generator, compiled)
        compiled = compiled and terms.operators is not None
        kind = compiled_stepper(terms.drift.device) if compiled else TorchStepper
        stepper = kind(terms, pieces.length, pieces.count)
        with torch.no_grad():
            return cls(
                instance, pieces, stepper, *first_rows(instance.initial, terms.space.unitary)
            )

    @property
    def is_compiled(self) -> bool:
        return self.stepper.is_compiled

    @property
    def prices(self) -> Prices:
        """Its gradient takes the whole linearisation, so a step costs little more."""
        return Prices(quasi_newton=2.0)

    @property
    def roughness(self) -> float | Array:
        return self.stepper.roughness(self.instance.grid.intervals)

    def rollout(self, controls: Tensor, errors: Errors = None) -> Trajectory:
        """With gradients enabled it is for autograd, and cannot be linearised."""
        if torch.is_grad_enabled():
            return self.tracked(controls)
        values = self.pieces.read(self.instance.generator.amplitudes, controls)
        frame = self.stepper.frame(self.stepper.propagate(values, self.start, errors), self.layout)
        states = frame.states
        return FramedTrajectory(
            controls, states, *self.instance.score(controls, states), values, frame
        )

    def tracked(self, controls: Tensor, known: Tensor | None = None) -> Trajectory:
        """A rollout that autograd can follow. Its states may be `known`."""
        instance = self.instance
        values = self.pieces.read(instance.generator.amplitudes, controls)
        states, final = tracked_states(self.stepper, values, instance.initial, known)
        return Trajectory(controls, states, *instance.score(controls, states, final))

    def linearise(
        self, trajectory: FramedTrajectory, extra: Expansion, errors: Errors = None
    ) -> SampledModel:
        weights = self._with_slopes(trajectory.weights, trajectory.controls)
        return SampledModel.about(self, trajectory, weights, extra, errors)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        """A curve keeps nothing orthonormal, so its frame stands beside its states."""
        instance, stepper = self.instance, self.stepper
        start, layout = first_rows(instance.initial, instance.space.unitary, tangent=False)
        values = self.pieces.read(instance.generator.amplitudes, controls)
        rows = stepper.propagate(values, start)
        rows[:, :, :, : layout.kets] = states
        frame: MovingFrame = stepper.frame(rows, layout)
        dynamics = linear_dynamics(self, self._with_slopes(values, controls), frame, None)
        hessian = tracking.hessian(instance, states)
        feedback = BlockFeedback.of(dynamics, frame, hessian, length=1)
        return feedback.closed_loop(self, controls, states)

    def _with_slopes(self, values: Tensor, controls: Tensor) -> Weights:
        generator = self.instance.generator
        linear = generator.function is None
        return Weights(values, None if linear else self.pieces.slopes(generator, controls))


def _with_operators(generator: Generator, compiled: bool) -> Generator:
    """Where H is any function, the kernels get an operator for each of its entries."""
    count, size = 2 * generator.space.levels**2, generator.drift.shape[-1]
    if generator.operators is not None or not compiled or count * size**2 > MOST_ENTRIES:
        return generator
    operators = generator.drive(identity(count, generator.drift.real)[None, :, None])
    return replace(generator, operators=operators.expand(-1, -1, *generator.drift.shape[1:]))
