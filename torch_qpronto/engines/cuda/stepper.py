"""Propagators and their derivatives by kernels/cuda/stepper.cu, in the solve's own precision.

torch adds up the exponents X of all pieces, but only their entries that may be nonzero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.compiled.stepper import KernelStepper
from torch_qpronto.engines.cuda import launch, nvrtc
from torch_qpronto.engines.cuda.pattern import LARGEST_RADIUS, Pattern
from torch_qpronto.engines.cuda.program import Program, program_for
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.frame import Frame
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.generator import Generator

LARGEST_SIZE = 36  # of a row: a thread holds up to nine of them
LARGEST_TURN = LARGEST_RADIUS // 4  # by the drift in one piece, which leaves room for the pulse
_REFUSAL = "backend='compiled' cannot run on CUDA, because {}. Use 'auto'."


def check_supported(problem: Problem) -> None:
    if problem.samples is None:
        raise ValueError(_REFUSAL.format("a problem without samples is integrated by torchdiffeq"))
    try:
        nvrtc.library(), launch.library()
    except OSError as error:
        raise ValueError(_REFUSAL.format(f"NVRTC or NVIDIA's driver is missing: {error}")) from None


def check_size(space: Space, cause: str) -> None:
    """Of a problem that needs dense propagators for that `cause`."""
    if (size := space.levels ** (1 + space.mixed)) > LARGEST_SIZE:
        reason = (
            f"dense propagators are needed for {cause}. With those, a ket or density matrix may "
            f"have {LARGEST_SIZE} entries, and this one has {size}"
        )
        raise ValueError(_REFUSAL.format(reason))


@dataclass(frozen=True)
class CudaStepper(KernelStepper):
    program: Program

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int) -> CudaStepper:
        generator, pieces = instance.generator, Pieces.of(instance, substeps)
        drift = generator.drift.detach()
        check_size(instance.space, "Sensitivity, which doubles the levels")
        if (drift.abs().sum(-1).amax((1, 2)) * pieces.length > LARGEST_TURN).any():
            reason = f"the drift turns the state by over {LARGEST_TURN} radians in a sample"
            raise ValueError(_REFUSAL.format(reason))
        program = program_for(Pattern.of(generator), drift.dtype, drift.device)
        return cls(generator, pieces, instance.initial, program)

    def _steps(self, controls: Tensor, samples: slice | None) -> Tensor:
        size, exponents = self.initial.shape[3], self.exponents(controls, samples)
        shape = (*controls.shape[:2], self.generator.drift.shape[1], size, size)
        return self.run("exponentials", shape, math.prod(shape[:4]), exponents=exponents)

    def rollout(self, instance: BoundProblem, controls: Tensor) -> DenseTrajectory:
        if torch.is_grad_enabled():
            return self.differentiable.rollout(instance, controls)
        steps = self.matrices(controls)
        states = self._on_nodes("evolve", steps, self.initial.shape[2])
        scores = instance.score(controls, states)
        if not instance.space.unitary:
            return DenseTrajectory(controls, states, *scores, Frame(None), steps)
        frame = Frame(self._on_nodes("frames", steps, steps.shape[3]))
        return DenseTrajectory(controls, states, *scores, frame, None)

    def derivatives(self, curve: DenseTrajectory) -> _Derivatives:
        controls, packed = curve.controls, self._packed()
        linear = packed.function is None
        jacobian = None if linear else self.pieces.read(packed.jacobian, controls)
        first = self._times_length(packed.directions(jacobian))
        return _Derivatives(self, controls, self.exponents(controls), first)

    def exponents(self, controls: Tensor, samples: slice | None = None) -> Tensor:
        packed = self._packed()
        drive = packed.drive(self.pieces.read(packed.amplitudes, controls, samples))
        return self._times_length(packed.drift[:, None] + drive)

    def second_derivatives(self, controls: Tensor) -> Tensor | None:
        if (packed := self._packed()).function is None:
            return None
        return self._times_length(packed.drive(self.pieces.read(packed.hessian, controls)))

    def run(
        self, kernel: str, shape: tuple[int, ...], threads: int, **arrays: Tensor | None
    ) -> Tensor:
        """The kernel's `out`, of that `shape`."""
        out, steps = self.generator.drift.new_empty(shape), arrays.get("steps")
        samples = shape[1] if steps is None else steps.shape[1]
        sizes = threads, samples, self.pieces.count, shape[2], shape[3], self.generator.inputs
        self.program.run(kernel, sizes, arrays | {"out": out})
        return out

    def _on_nodes(self, kernel: str, steps: Tensor, rows: int) -> Tensor:
        members, samples, systems, _, size = steps.shape
        shape, threads = (members, samples + 1, systems, rows, size), members * systems * rows
        return self.run(kernel, shape, threads, steps=steps, states=self.initial[:, None])

    def _packed(self) -> Generator:
        """With one row of the pattern's entries in place of each matrix."""
        generator, places = self.generator, self.program.places
        if generator.operators is None:  # H is any function, so the pattern is full
            return generator
        drift, operators = (
            matrices.flatten(-2).index_select(-1, places).unsqueeze(-2)
            for matrices in (generator.drift, generator.operators)
        )
        return replace(generator, drift=drift, operators=operators)

    def _times_length(self, rates: Tensor) -> Tensor:
        return rates * per_member(self.pieces.length, rates)


@dataclass(frozen=True)
class _Derivatives:
    stepper: CudaStepper
    controls: Tensor
    exponents: Tensor
    first: Tensor

    def push(self, states: Tensor) -> Tensor:
        return self._tangents("push", states.shape, states=states)

    def pull(self, states: Tensor, costates: Tensor) -> tuple[Tensor, Tensor]:
        rows, m = states.shape[:4], self.controls.shape[2]
        given = {"exponents": self.exponents, "first": self.first, "costates": costates}
        more = {"second": self.stepper.second_derivatives(self.controls), "states": states}
        shape, threads = (*rows, m, m), rows.numel() * m * (m + 1) // 2
        by_row = self.stepper.run("curvature", shape, threads, **given, **more)
        return self._tangents("pull", states.shape, costates=costates), by_row.real.sum((2, 3))

    def _tangents(self, kernel: str, like: torch.Size, **rows: Tensor) -> Tensor:
        shape = (*like[:4], self.controls.shape[2], like[4])
        given = {"exponents": self.exponents, "first": self.first, **rows}
        return self.stepper.run(kernel, shape, math.prod(shape[:5]), **given)
