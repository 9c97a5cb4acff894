"""Propagate and linearise piecewise-constant pulses, by products of the operators with states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import ExactEngine
from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.engines.matrix_free.flow import SparseFlow
from torch_qpronto.engines.matrix_free.gradients import MatrixFreeVariation, tracked_nodes
from torch_qpronto.engines.matrix_free.interface import EXACT
from torch_qpronto.engines.matrix_free.model import NO_TRACKING, MatrixFreeModel
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.systems.sparse_generator import SparseGenerator

ROUGH_ROUNDING = 2e-7  # for each piece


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

    @property
    def roughness(self) -> float:
        pieces = self.instance.grid.intervals * self.pieces.count
        return 0.0 if self.entries is None else ROUGH_ROUNDING * max(pieces, 100)

    def rollout(self, controls: Tensor, errors: Array | None = None) -> Trajectory:
        states = self._states(self._flow(controls, errors))
        return Trajectory(controls, states, *self.instance.score(controls, states))

    def linearise(
        self, trajectory: Trajectory, extra: Expansion, errors: Array | None = None
    ) -> MatrixFreeModel:
        # The costates gather the errors of all samples.
        each = None if errors is None else errors / self.instance.grid.intervals
        flow = self._flow(trajectory.controls, each)
        return MatrixFreeModel.about(self.instance, self.pieces, flow, trajectory, extra)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        raise ValueError(NO_TRACKING)

    def variation(self, controls: Tensor) -> MatrixFreeVariation:
        return MatrixFreeVariation(controls, self._states(self._flow(controls)))

    def _flow(self, controls: Tensor, errors: Array | None = None) -> SparseFlow:
        generator, pieces = cast(SparseGenerator, self.instance.generator), self.pieces
        amplitudes = pieces.read(generator.amplitudes, controls).unflatten(1, (-1, pieces.count))
        bare = replace(generator, function=None)
        tolerances = torch.from_numpy(np.full(1, EXACT) if errors is None else errors.clip(EXACT))
        return SparseFlow(bare, self.entries, pieces.length, amplitudes, tolerances)

    def _states(self, flow: SparseFlow) -> Tensor:
        initial = self.instance.initial
        start = as_real(initial)[:, None]
        # Even without gradients, since that is how the kernels get plain tensors under torch.func.
        nodes = tracked_nodes(flow, start)
        return as_native(nodes, initial)
