"""Propagation by the kernels of kernels/sparse/.

States that lie in the invariant subspace of the initial ones are propagated there. That is checked
at each call, so a costate or a derivative that breaks a symmetry takes the whole space.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.couplings import Couplings
from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.engines.matrix_free.interface import EXACT, Sweep, Swept
from torch_qpronto.kernels.sparse.exponential import Exponents
from torch_qpronto.kernels.sparse.propagator import SparsePropagator
from torch_qpronto.kernels.sparse.subspace import InvariantSpace


@dataclass(frozen=True)
class CompiledPropagators:
    entries: Entries  # of one member
    amplitudes: Tensor  # (N, pieces, systems or 1, 1 + C), times the piece's length
    _exponents: dict[InvariantSpace, Exponents] = field(default_factory=dict, init=False)

    def sweep(self, sweep: Sweep) -> Swept:
        like, adjoint, tolerance = sweep.state, sweep.adjoint, sweep.tolerance
        space, (start, sources, pushes) = self._within(sweep.start, sweep.sources, sweep.pushes)
        probes = None if sweep.probes is None else space.coordinates(_numpy(sweep.probes))
        given = start, sources, _numpy(sweep.steps), pushes, probes
        final, nodes, readouts = self._propagator(space, adjoint, tolerance).sweep(
            sweep.cases, like.shape[-2], sweep.keeps_nodes, *given
        )
        swept = space.states(final), space.states(nodes), readouts
        return Swept(*(torch.from_numpy(each).to(like) for each in swept))

    def jets(
        self,
        start: Tensor,
        couplings: Couplings,
        adjoint: bool = False,
        probes: Tensor | None = None,
        tolerance: float = EXACT,
    ) -> tuple[Tensor, Tensor]:
        space, (states,) = self._within(start)
        table = _numpy(couplings.table)
        across = table[:, 0] != table[:, 1]  # the others make G, which the kernel has
        equations = table[across], _numpy(couplings.weights)[..., across]
        probing = None if probes is None else space.coordinates(_numpy(probes))
        derivatives, readouts = self._propagator(space, adjoint, tolerance).jets(
            states, couplings.size, couplings.inputs, *equations, probing
        )
        derivatives = space.states(derivatives)
        return torch.from_numpy(derivatives).to(start), torch.from_numpy(readouts).to(start)

    def _within(self, *states: Tensor | None) -> tuple[InvariantSpace, list[Any]]:
        """The smallest space that holds the `states`, and their coordinates."""
        arrays = list(map(_numpy, states))
        whole, smaller = self.entries.spaces()
        if smaller is not None:
            inside = [None if x is None else smaller.coordinates_within(x) for x in arrays]
            if all((x is None) == (y is None) for x, y in zip(arrays, inside, strict=True)):
                return smaller, inside
        return whole, arrays

    def _propagator(
        self, space: InvariantSpace, adjoint: bool, tolerance: float
    ) -> SparsePropagator:
        if space not in self._exponents:
            self._exponents[space] = self._centred(space)
        systems, threads = self.entries.values.shape[1], torch.get_num_threads()
        exponents = self._exponents[space]
        return SparsePropagator(space.terms, exponents, systems, adjoint, tolerance, threads)

    def _centred(self, space: InvariantSpace) -> Exponents:
        """The last term is i, whose weight centres each piece's spectrum."""
        entries, (samples, pieces, _, count) = self.entries, self.amplitudes.shape
        weights = np.zeros((samples, pieces, entries.values.shape[1], count + 1))
        weights[..., :count] = _numpy(self.amplitudes)
        flat = weights.reshape(samples * pieces, *weights.shape[2:])
        with np.errstate(all="ignore"):
            middles, radii = space.discs.bounds(flat)
            losses = (np.abs(flat[..., :count]) * _numpy(entries.losses[0])).sum(-1)
            angles = (middles - flat[..., 0] * _numpy(entries.energies[0])) * entries.kets
            flat[..., count] = -middles
        bounds = np.stack([radii, losses], -1).reshape(*weights.shape[:3], 2)
        angles = np.nan_to_num(angles.reshape(weights.shape[:3]), False, 0.0, 0.0, 0.0)
        return Exponents(weights, bounds, angles.sum(1))


def _numpy(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.numpy(force=True)
