"""The propagators of a batch of pulses, known only by what they do to states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.compiled import CompiledPropagators
from torch_qpronto.engines.matrix_free.couplings import Couplings
from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.engines.matrix_free.interface import Propagators, Sweep, Swept
from torch_qpronto.engines.matrix_free.series import TaylorPropagators
from torch_qpronto.linalg.batch import Tree, each_member
from torch_qpronto.model.systems.sparse_generator import SparseGenerator


def joined(parts: list[Tensor]) -> Tensor:
    """`torch.cat`, without a copy of a lone part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)


@dataclass(frozen=True)
class SparseFlow:
    """States are real, (members, nodes, systems, rows, w)."""

    generator: SparseGenerator
    entries: Entries | None  # for the kernels
    length: Tensor  # (members,): of a piece
    amplitudes: Tensor  # (members, N, pieces, systems or 1, C)
    tolerances: Tensor  # (members,): of the propagators in `nodes`, `carry` and `push`

    def nodes(self, sources: Tensor, adjoint: bool = False) -> Tensor:
        """z_{j+1} = z_j U_j + source_{j+1}, or its adjoint. A lone source is at the first node."""
        return joined([one.carry(own, adjoint).nodes for one, own in self.beside(sources)])

    def push(self, states: Tensor, jacobian: Tensor) -> Tensor:
        """x_j ∂U_j, (members, N, m, systems, rows, w), along ∂c/∂u (..., m, C)."""
        parts = [
            one.propagators.jets(x[0], one.couplings(along), tolerance=one.tolerance)[0][None]
            for one, (x, along) in self.beside((states, jacobian))
        ]
        return joined(parts)

    def beside(self, tree: Tree) -> Iterator[tuple[SparseFlow, Tree]]:
        """Each member, with its row of `tree`."""
        return each_member((self, tree), len(self.amplitudes))

    # The rest is for a flow of one member.

    @cached_property
    def propagators(self) -> Propagators:
        if self.entries is None:
            return self.differentiable
        return CompiledPropagators(self.entries, self._exponents)

    @property
    def tolerance(self) -> float:
        return float(self.tolerances)

    @property
    def differentiable(self) -> TaylorPropagators:
        return TaylorPropagators(self.generator, self._exponents)

    def without_jumps(self) -> SparseFlow:
        """That of kets between two jumps, on the same backend."""
        generator = self.generator.without_jumps()
        entries = None if self.entries is None else Entries.of(generator)
        return replace(self, generator=generator, entries=entries)

    def carry(self, sources: Tensor, adjoint: bool, probes: Tensor | None = None) -> Swept:
        lone = sources.shape[1] == 1
        start, rest = (sources[:, 0], None) if lone else (None, sources)
        sweep = Sweep(adjoint, start, rest, None, None, probes, True, self.tolerance)
        return self.propagators.sweep(sweep)

    def couplings(self, jacobian: Tensor, hessian: Tensor | None = None) -> Couplings:
        second = None if hessian is None else hessian[0] * self.length
        return Couplings.of(self._exponents, jacobian[0] * self.length, second)

    @property
    def _exponents(self) -> Tensor:
        return torch.nn.functional.pad(self.amplitudes[0], (1, 0), value=1.0) * self.length
