"""Propagators and their derivatives by the kernels, for any cost, constraint or pulse shape.

The kernels compute in double precision, whatever the solve's is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torch_qpronto import kernels
from torch_qpronto.engines.compiled.tracked import LARGEST_NORM, Motion, Rollout
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.engines.trajectory import DenseTrajectory, Trajectory
from torch_qpronto.linalg.frame import Frame
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.systems.generator import Generator


@dataclass(frozen=True)
class KernelStepper(ABC):
    """What the CPU's kernels and a card's have in common."""

    generator: Generator
    pieces: Pieces
    initial: Tensor

    @property
    def differentiable(self) -> TorchStepper:
        return TorchStepper.over(self.generator, self.pieces, self.initial.shape[2], False)

    def matrices(self, controls: Tensor, samples: slice | None = None) -> Tensor:
        if torch.is_grad_enabled():
            return self.differentiable.matrices(controls, samples)
        return self._steps(controls, samples)

    @abstractmethod
    def _steps(self, controls: Tensor, samples: slice | None) -> Tensor: ...

    def systems(self, problems: int, samples: int) -> dict[str, Any]:
        """The arguments of `Systems` in kernels/common/model/systems.h."""
        generator = self.generator
        return {
            "problems": problems,
            "samples": samples,
            "inputs": generator.inputs,
            "pieces": self.pieces.count,
            "complex": not generator.space.mixed,
            "unitary": generator.space.unitary,
            "linear": generator.function is None,
            "drift": generator.drift,
            "operators": generator.operators,
            "length": self.pieces.length,
            "initial": self.initial,
        }


@dataclass(frozen=True)
class CompiledStepper(KernelStepper):
    def _steps(self, controls: Tensor, samples: slice | None) -> Tensor:
        steps = self._empty(controls, self.initial.shape[3])
        self.run("propagate", self.amplitudes(0, controls, samples), steps=steps)
        return steps.to(self.initial.dtype)

    def rollout(self, instance: BoundProblem, controls: Tensor) -> DenseTrajectory:
        if torch.is_grad_enabled():
            return cast(DenseTrajectory, self.tracked(instance, controls))
        (rows, size), unitary = self.initial.shape[2:], instance.space.unitary
        states, matrices = self._empty(controls, rows, 1), self._empty(controls, size, unitary)
        results = {"states": states, "frames" if unitary else "steps": matrices}
        self.run("propagate", self.amplitudes(0, controls), **results)
        states, matrices = states.to(self.initial.dtype), matrices.to(self.initial.dtype)
        kept = (Frame(matrices), None) if unitary else (Frame(None), matrices)
        return DenseTrajectory(controls, states, *instance.score(controls, states), *kept)

    def tracked(
        self, instance: BoundProblem, controls: Tensor, known: Tensor | None = None
    ) -> Trajectory:
        """A rollout for autograd, whose states may be `known`. It cannot be linearised."""
        parts = self.amplitudes(0, controls), self.generator, self.pieces.length, self.initial
        if controls.dtype != torch.float64 or (motion := Motion.of(*parts)).norm() > LARGEST_NORM:
            return self.differentiable.rollout(instance, controls)
        states, final = Rollout(self.pieces.count, instance.space.unitary)(motion, known)
        return Trajectory(controls, states, *instance.score(controls, states, final))

    def derivatives(self, curve: DenseTrajectory) -> _Derivatives:
        return _Derivatives(
            self, curve.controls, *(self.amplitudes(n, curve.controls) for n in (0, 1))
        )

    def amplitudes(self, order: int, controls: Tensor, samples: slice | None = None) -> Any:
        """The amplitudes of each piece, or a derivative, which is `None` for linear controls."""
        generator = self.generator
        if order and generator.function is None:
            return None
        reader = (generator.amplitudes, generator.jacobian, generator.hessian)[order]
        values = self.pieces.read(reader, controls, samples)
        if generator.operators is None:  # H is any function: the entries of G are the amplitudes
            values = as_real(generator.drive(values)).flatten(-2)
        return values

    def run(self, kernel: str, amplitudes: Tensor, **more: Tensor | None) -> None:
        systems = self.systems(len(amplitudes), amplitudes.shape[1] // self.pieces.count)
        threads = torch.get_num_threads()
        kernels.call(
            kernel, kernels.Arguments(**systems, amplitudes=amplitudes, threads=threads, **more)
        )

    def _empty(self, controls: Tensor, rows: int, more_nodes: int = 0) -> Tensor:
        _, systems, _, size = self.generator.drift.shape
        shape = (len(controls), controls.shape[1] + more_nodes, systems, rows, size)
        return self.initial.new_empty(shape, dtype=kernels.in_double(self.initial.dtype))


@dataclass(frozen=True)
class _Derivatives:
    stepper: CompiledStepper
    controls: Tensor
    amplitudes: Tensor
    jacobian: Tensor | None

    def push(self, states: Tensor) -> Tensor:
        return self._tangents("push", states)

    def pull(self, states: Tensor, costates: Tensor) -> tuple[Tensor, Tensor]:
        shape = self.controls.shape
        curvature = self.controls.new_zeros(*shape, shape[-1], dtype=torch.float64)
        more = {"costates": costates, "hessian": self.stepper.amplitudes(2, self.controls)}
        return self._tangents("pull", states, curvature=curvature, **more), curvature.to(
            self.controls
        )

    def _tangents(self, kernel: str, states: Tensor, **more: Tensor | None) -> Tensor:
        shape = (*states.shape[:3], self.controls.shape[2], *states.shape[3:])
        tangents = states.new_empty(shape, dtype=kernels.in_double(states.dtype))
        given = {"jacobian": self.jacobian, "states": states, "tangents": tangents}
        self.stepper.run(kernel, self.amplitudes, **given, **more)
        return tangents.to(states.dtype).transpose(3, 4)
