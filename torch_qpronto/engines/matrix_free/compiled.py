"""Propagation by the kernels of kernels/sparse/."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.couplings import Couplings
from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.engines.matrix_free.interface import EXACT, Sweep, Swept
from torch_qpronto.kernels.sparse.exponential import Pieces
from torch_qpronto.kernels.sparse.propagator import SparsePropagator


@dataclass(frozen=True)
class CompiledPropagators:
    entries: Entries  # of one member
    amplitudes: Tensor  # (N, pieces, systems or 1, 1 + C), times the piece's length

    def sweep(self, sweep: Sweep) -> Swept:
        given = sweep.start, sweep.sources, sweep.steps, sweep.pushes, sweep.probes
        propagator = self._propagator(sweep.adjoint, sweep.tolerance)
        like = sweep.state
        swept = propagator.sweep(
            sweep.cases, like.shape[-2], sweep.keeps_nodes, *map(_numpy, given)
        )
        return Swept(*(torch.from_numpy(each).to(like.dtype) for each in swept))

    def jets(
        self,
        start: Tensor,
        couplings: Couplings,
        adjoint: bool = False,
        probes: Tensor | None = None,
        tolerance: float = EXACT,
    ) -> tuple[Tensor, Tensor]:
        table = _numpy(couplings.table)
        across = table[:, 0] != table[:, 1]  # the others make G, which the kernel has
        equations = table[across], _numpy(couplings.weights)[..., across]
        derivatives, readouts = self._propagator(adjoint, tolerance).jets(
            _numpy(start), couplings.size, couplings.inputs, *equations, _numpy(probes)
        )
        return torch.from_numpy(derivatives).to(start), torch.from_numpy(readouts).to(start)

    def _propagator(self, adjoint: bool, tolerance: float) -> SparsePropagator:
        terms, systems = self.entries.terms(), self.entries.values.shape[1]
        threads = torch.get_num_threads()
        return SparsePropagator(terms, self._pieces, systems, adjoint, tolerance, threads)

    @cached_property
    def _pieces(self) -> Pieces:
        entries = self.entries
        weights = self.amplitudes.detach().double().expand(-1, -1, entries.values.shape[1], -1)
        sizes = torch.stack([entries.norms[0], entries.losses[0]], -1)
        bounds = (weights.abs()[..., None] * sizes).sum(-2)
        angles = -weights[..., 0].sum(1) * entries.energies[0] * entries.kets
        return Pieces(*map(_numpy, (weights.contiguous(), bounds, angles)))


def _numpy(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.numpy(force=True)
