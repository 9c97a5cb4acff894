"""Propagate and linearise piecewise-constant pulses, by products of the operators with states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from torch_qpronto.engines.interface import ExactEngine
from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.engines.matrix_free.flow import Flow
from torch_qpronto.engines.matrix_free.gradients import MatrixFreeVariation, tracked_nodes
from torch_qpronto.engines.matrix_free.model import NO_TRACKING, MatrixFreeModel
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.systems.sparse_generator import SparseGenerator


@dataclass(frozen=True)
class MatrixFreeEngine(ExactEngine):
    instance: BoundProblem
    pieces: Pieces
    entries: Entries | None  # for the kernels; without them, torch propagates

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int, compiled: bool) -> MatrixFreeEngine:
        """On the CPU's kernels if `compiled`, and otherwise on torch."""
        generator = cast(SparseGenerator, instance.generator)
        entries = Entries.of(generator, as_real(instance.initial)) if compiled else None
        return cls(instance, Pieces.of(instance, substeps), entries)

    def rollout(self, controls: Tensor, errors: Array | None = None) -> Trajectory:
        states = self._states(self._flow(controls))
        return Trajectory(controls, states, *self.instance.score(controls, states))

    def linearise(
        self, trajectory: Trajectory, extra: Expansion, errors: Array | None = None
    ) -> MatrixFreeModel:
        flow = self._flow(trajectory.controls)
        return MatrixFreeModel.about(self.instance, self.pieces, flow, trajectory, extra)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        raise ValueError(NO_TRACKING)

    def variation(self, controls: Tensor) -> MatrixFreeVariation:
        return MatrixFreeVariation(controls, self._states(self._flow(controls)))

    def _flow(self, controls: Tensor) -> Flow:
        generator, pieces = cast(SparseGenerator, self.instance.generator), self.pieces
        amplitudes = pieces.read(generator.amplitudes, controls).unflatten(1, (-1, pieces.count))
        bare = replace(generator, function=None)
        return Flow(bare, self.entries, pieces.length, amplitudes)

    def _states(self, flow: Flow) -> Tensor:
        initial = self.instance.initial
        start = as_real(initial)[:, None]
        # Even without gradients, since that is how the kernels get plain tensors under torch.func.
        nodes = tracked_nodes(flow, start)
        return as_native(nodes, initial)
