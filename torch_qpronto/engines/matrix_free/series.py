"""Propagation in plain torch, by Taylor's series on the states: the reference for the kernels.

It runs on any device, and autograd can follow it into the operators.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.couplings import Couplings
from torch_qpronto.engines.matrix_free.interface import EXACT, Sweep, Swept
from torch_qpronto.kernels.sparse.chebyshev import LARGEST_RADIUS
from torch_qpronto.linalg.expm.taylor import taylor_degree
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.systems.operator import centre
from torch_qpronto.model.systems.sparse_generator import SparseGenerator

WIDEST_PART = 3.0  # radians: a longer series would lose digits to its largest term
PRODUCTS_AT_ONCE = 2e6  # entries of the temporaries for a chunk of samples


@dataclass(frozen=True)
class TaylorPropagators:
    generator: SparseGenerator  # of one member
    amplitudes: Tensor  # (N, pieces, systems or 1, 1 + C), times the piece's length

    def sweep(self, sweep: Sweep) -> Swept:
        samples, order = len(self.amplitudes), -1 if sweep.adjoint else 1
        systems = self.generator.drift.shape[1]
        z = sweep.state.new_zeros(sweep.cases, systems, *sweep.state.shape[-2:])
        sources = None if sweep.sources is None else sweep.sources.unbind(1)[::order]
        z = z if sweep.start is None else z + sweep.start
        z = z if sources is None else z + sources[0]
        nodes, readouts, radii = [z], [], self._radii.tolist()
        for step, j in enumerate(range(samples)[::order]):
            if sweep.probes is not None:
                readouts.append(torch.einsum("csrw,psrw->cpsr", z, sweep.probes[j]))
            y = self._native(z)[:, None]
            for amplitudes, radius in [*zip(self.amplitudes[j], radii[j], strict=True)][::order]:
                rate = partial(self._rate, amplitudes, sweep.adjoint)
                y = _exponential(rate, y, radius, sweep.tolerance)
            z = as_real(self._turned(y[:, 0], sweep.adjoint))
            if sweep.pushes is not None and sweep.steps is not None:
                z = z + torch.einsum("ca,asrw->csrw", sweep.steps[:, j], sweep.pushes[j])
            z = z if sources is None else z + sources[step + 1]
            nodes += [z] * sweep.keeps_nodes
        read = torch.stack(readouts[::order], 1) if readouts else z.new_empty(0)
        return Swept(z, torch.stack(nodes[::order], 1), read)

    def jets(
        self,
        start: Tensor,
        couplings: Couplings,
        adjoint: bool = False,
        probes: Tensor | None = None,
        tolerance: float = EXACT,
    ) -> tuple[Tensor, Tensor]:
        derivatives, readouts = [], []
        length = self.chunk_length(start, couplings.size)
        for samples in (slice(j, j + length) for j in range(0, len(start), length)):
            own = replace(couplings, weights=couplings.weights[samples])
            chunk = replace(self, amplitudes=self.amplitudes[samples])
            jet = chunk.jet(start[samples], own, adjoint, tolerance)
            derivatives.append(jet[:, 1 : 1 + couplings.inputs].clone())
            if probes is not None:
                readouts.append((jet * probes[samples, None]).sum(-1))
        return torch.cat(derivatives), torch.cat(readouts) if readouts else start.new_empty(0)

    def step(self, start: Tensor) -> Tensor:
        """x_j U_j, for all samples at once: (N, systems, rows, w)."""
        terms = torch.arange(self.amplitudes.shape[-1], device=start.device)
        table = torch.stack([0 * terms, 0 * terms, terms], 1)
        return self.jet(start, Couplings(1, 0, table, self.amplitudes))[:, 0]

    def jet(
        self, start: Tensor, couplings: Couplings, adjoint: bool = False, tolerance: float = EXACT
    ) -> Tensor:
        """(N, size, systems, rows, w)."""
        y = self._native(start)[:, None, None]
        y = torch.nn.functional.pad(y, (0, 0) * 4 + (0, couplings.size - 1))
        pieces = [*zip(couplings.weights.unbind(1), self._radii.amax(0).tolist(), strict=True)]
        for weights, radius in pieces[:: -1 if adjoint else 1]:
            rate = partial(self._coupled, couplings.table.tolist(), weights, adjoint)
            y = _exponential(rate, y, radius, tolerance, derivatives=2)
        return as_real(self._turned(y[:, :, 0], adjoint))

    def chunk_length(self, start: Tensor, copies: float) -> int:
        """In samples, so that `copies` of the products with their states stay small."""
        generator = self.generator
        operators = *generator.hamiltonians, *generator.jumps
        spread = sum(o.values.shape[-1] / o.levels for o in operators)
        return max(1, int(PRODUCTS_AT_ONCE / (copies * spread * start[0].numel())))

    def _rate(self, amplitudes: Tensor, adjoint: bool, y: Tensor) -> Tensor:
        first, *rest = (
            amplitude * self._term(index, y, adjoint)
            for index, amplitude in enumerate(amplitudes.T[..., None, None])
        )
        return sum(rest, first)

    def _coupled(self, table: list[list[int]], weights: Tensor, adjoint: bool, y: Tensor) -> Tensor:
        terms = {term: self._term(term, y, adjoint).unbind(1) for term in {row[2] for row in table}}
        rates = [torch.zeros_like(y[:, 0])] * y.shape[1]
        for (target, source, term), weight in zip(table, weights.unbind(-1), strict=True):
            rates[target] = rates[target] + weight[:, None, :, None, None] * terms[term][source]
        return torch.stack(rates, 1)

    def _term(self, index: int, y: Tensor, adjoint: bool) -> Tensor:
        rate = self.generator.term(index, y, adjoint)
        if index or not y.is_complex():
            return rate
        return rate + (-1j if adjoint else 1j) * self._spectrum[0][..., None, None] * y

    def _turned(self, y: Tensor, adjoint: bool) -> Tensor:
        """With the phase that centring the drift took from a sample."""
        if not y.is_complex():
            return y
        angles = self._spectrum[0][0] * self.amplitudes[0, :, 0, 0].sum()
        return y * ((1j if adjoint else -1j) * angles).exp()[:, None, None]

    def _native(self, states: Tensor) -> Tensor:
        return states if self.generator.space.mixed else as_native(states, self.generator.drift)

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return spectrum(self.generator)

    @cached_property
    def _radii(self) -> Tensor:
        """A bound on each piece's exponent: (N, pieces)."""
        return (self.amplitudes.detach().abs() * self._spectrum[1]).sum(-1).amax(-1)


@torch.no_grad()
def spectrum(generator: SparseGenerator) -> tuple[Tensor, Tensor]:
    """The drift's middle E (members, systems), and a bound on each term of G once H has lost E."""
    drift, *driven = generator.hamiltonians
    energies = centre(drift)
    width = drift.shifted(-energies).norm_bound()
    norms = [width, *(operator.norm_bound() for operator in driven)]
    if generator.space.mixed:  # ‖[H, ·]‖ ≤ 2‖H − E‖, and a dissipator is at most 2‖L‖²
        for index, norm in enumerate(norms):
            norms[index] = 2 * sum(
                (L.norm_bound().square() for L in generator.jumps_of(index)), norm
            )
    return energies, torch.stack(torch.broadcast_tensors(*norms), -1)


def _exponential(
    rate: Callable[[Tensor], Tensor],
    y: Tensor,
    radius: float,
    tolerance: float,
    derivatives: int = 0,
) -> Tensor:
    """y exp(G), for a `rate` y G with ‖G‖ ≤ `radius`."""
    if not radius <= LARGEST_RADIUS:
        return y * math.nan
    parts = max(1, math.ceil(radius / WIDEST_PART))
    tolerance = max(tolerance, torch.finfo(y.dtype).eps / 4)
    # Two terms at least, so that autograd's second derivatives are right where G vanishes.
    degree = max(2, taylor_degree(radius / parts, tolerance) + derivatives)
    for _ in range(parts):
        term = y
        for power in range(1, degree + 1):
            term = rate(term) / (power * parts)
            y = y + term
    return y
