"""Propagate and linearise a large ensemble, whose cost depends on the final states alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.ensemble.member import Linearisation, Motion
from torch_qpronto.engines.ensemble.model import NO_TRACKING, EnsembleModel
from torch_qpronto.engines.ensemble.sweeps import sweeps_for
from torch_qpronto.engines.interface import Prices
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import OftenShared, each_member, map_tensors, take
from torch_qpronto.linalg.host import Array, as_array, as_tensor
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion

LEAST_DAMPING = 1e-10  # products with the Hessian are differences, which have errors near this
SINGLE_STATES, SINGLE_DERIVATIVES = 1e-7, 1e-5  # from these errors on, kernels run in float32


class _Motions:
    """The `Motion` of each problem, made when it is first needed."""

    def __init__(self, instance: BoundProblem, substeps: int) -> None:
        self.parts = instance.generator, instance.initial, Pieces.of(instance, substeps)
        self.made: dict[int, Motion] = {}

    def __getitem__(self, problem: int) -> Motion:
        if problem not in self.made:
            own = take(self.parts, torch.tensor([problem]))
            generator, initial, pieces = map_tensors(_in_double, own)
            assert generator.operators is not None
            terms = torch.cat([generator.drift, generator.operators[0]]).transpose(0, 1)
            exponents, rows = (
                each.numpy(force=True) for each in (terms * pieces.length, initial[0])
            )
            sweeps = sweeps_for(exponents, rows, generator.space)
            self.made[problem] = Motion(sweeps, generator, pieces)
        return self.made[problem]


def _in_double(tensor: Tensor) -> Tensor:
    numeric = tensor.is_floating_point() or tensor.is_complex()
    return (
        tensor.detach().to(torch.promote_types(tensor.dtype, torch.float64)) if numeric else tensor
    )


@dataclass(frozen=True)
class EnsembleEngine(OftenShared):
    """Its trajectories have one node, the last. Autograd cannot follow them."""

    instance: BoundProblem
    motions: _Motions
    problems: Tensor  # (members,): their indices in `motions`

    least_damping = LEAST_DAMPING
    cost_precision = 0.0

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int, problems: int) -> EnsembleEngine:
        return cls(instance, _Motions(instance, substeps), torch.arange(problems))

    @property
    def prices(self) -> Prices:
        """The subset's rows grow with the inputs, and a gradient hardly does. Newton's step takes
        some ten products, each of two sweeps through all systems in float64."""
        return Prices(1.5 + self.instance.generator.inputs / 3, 4.0)

    @property
    def roughness(self) -> float:
        return float(np.finfo(np.float32).eps) * self.instance.grid.intervals**0.5

    def rollout(self, controls: Tensor, errors: Array | None = None) -> Trajectory:
        initial, single = self.instance.initial, _bears(errors, SINGLE_STATES, len(controls))
        final = np.stack([*map(Motion.final, self._of(controls), as_array(controls), single)])
        states = as_tensor(final, initial).view(len(final), 1, -1, *initial.shape[2:])
        return Trajectory(controls, states, *self.instance.score(controls, states))

    def linearise(
        self, trajectory: Trajectory, extra: Expansion, errors: Array | None = None
    ) -> EnsembleModel:
        instance, controls, states = self.instance, trajectory.controls, trajectory.states
        terminal, count = instance.terminal.expand(states[:, -1], extra.aggregate), len(controls)
        plants = map(
            Linearisation,
            self._of(controls),
            as_array(controls),
            as_array(states).reshape(count, states.shape[2], -1),
            each_member(terminal, count),
            as_array(instance.unit.expand(count, -1)),
            _bears(errors, SINGLE_DERIVATIVES, count),
        )
        running = instance.expand_running(controls, states, extra)
        return EnsembleModel.about(instance, list(plants), running, terminal)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        raise ValueError(NO_TRACKING)

    def _of(self, controls: Tensor) -> list[Motion]:
        return [self.motions[problem] for problem in self.problems.expand(len(controls)).tolist()]


def _bears(errors: Array | None, error: float, count: int) -> list[bool]:
    return [False] * count if errors is None else (errors >= error).tolist()
