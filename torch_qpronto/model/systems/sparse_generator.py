"""G as the n × n operators that it is made of, for systems too large for its matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.linalg.real import squared_norm
from torch_qpronto.model.space import coordinates, density_matrices
from torch_qpronto.model.systems.generator import Generator
from torch_qpronto.model.systems.operator import Operator, SparseOperator


@dataclass(frozen=True)
class SparseGenerator(Generator):
    """G = G_0 + Σ c_a G_a. Its dense `drift` and `operators` are empty: 0 × 0 for each system."""

    hamiltonians: tuple[Operator, ...]  # the drift and the C operators, each (members, systems)
    jumps: tuple[Operator, ...]
    owners: tuple[int, ...] = ()  # the term that each jump belongs to

    def jumps_of(self, term: int) -> list[Operator]:
        return [jump for jump, owner in zip(self.jumps, self.owners, strict=True) if owner == term]

    def with_driven_drift(self) -> SparseGenerator:
        """With G_0 as one more operator, which a free duration stretches."""
        hamiltonians, own = (*self.hamiltonians, self.hamiltonians[0]), self.jumps_of(0)
        owners = *self.owners, *[len(self.hamiltonians)] * len(own)
        return replace(self, hamiltonians=hamiltonians, jumps=(*self.jumps, *own), owners=owners)

    def without_jumps(self) -> SparseGenerator:
        """That of kets between two jumps, whose drift is H − (i/2) Σ L†L."""
        hamiltonians = tuple(
            SparseOperator.joined([own.sparse(), *decays])
            if (decays := [decay_of(jump.sparse()) for jump in self.jumps_of(index)])
            else own
            for index, own in enumerate(self.hamiltonians)
        )
        return replace(
            self,
            space=replace(self.space, mixed=False),
            drift=self.drift.to(self.drift.dtype.to_complex()),
            hermitian=self.hermitian and not self.jumps,
            hamiltonians=hamiltonians,
            jumps=(),
            owners=(),
        )

    def at(self, controls: Tensor, times: Tensor) -> Tensor:
        raise TypeError("A SparseGenerator has no matrix. Use its rates.")

    def rates(self, rows: Tensor, controls: Tensor, times: Tensor) -> Tensor:
        amplitudes = torch.nn.functional.pad(self.amplitudes(controls, times), (1, 0), value=1.0)
        rates = [
            sum(c[..., None, None] * self.term(index, x) for index, c in enumerate(own.unbind(-1)))
            for x, own in zip(rows.unbind(1), amplitudes.unbind(1), strict=True)
        ]
        return torch.stack(rates, 1)  # type: ignore[arg-type]

    def term(self, index: int, rows: Tensor, adjoint: bool = False) -> Tensor:
        """x G_index, or x G_index†, for rows (..., members, systems, rows, d)."""
        hamiltonian = self.hamiltonians[index].adjoint() if adjoint else self.hamiltonians[index]
        turn = 1j if adjoint else -1j
        if not self.space.mixed:
            return turn * hamiltonian.apply(rows)
        # ρ' = K + K† with K = −iHρ + ½ Σ (LρL† − L†Lρ). Columns are rows of the transposes.
        rho = density_matrices(rows).mT
        half = turn * _times(hamiltonian, rho)
        for jump in self.jumps_of(index):
            lowered, back = _times(jump, rho), jump.adjoint()
            refill = _times(back, _times(back, rho).mH) if adjoint else _times(jump, lowered.mH)
            half = half + (refill - _times(back, lowered)) / 2
        return coordinates((half + half.mH).mT)

    def strengths(self) -> Tensor:
        squares = [self._mean_square(operator) for operator in self.hamiltonians[1:]]
        for jump, owner in zip(self.jumps, self.owners, strict=True):
            if owner:
                decay = squared_norm(jump.values.detach(), jump.axes) / self.space.levels
                squares[owner - 1] = squares[owner - 1] + decay.square()
        return torch.stack(torch.broadcast_tensors(*squares), 1).mean(2).sqrt()

    def _mean_square(self, operator: Operator) -> Tensor:
        """Of G's frequencies: the levels of H, or their differences for a density matrix."""
        operator, levels = operator.with_values(operator.values.detach()), self.space.levels
        square = squared_norm(operator.values, operator.axes) / levels
        if not self.space.mixed:
            return square
        return 2 * (square - operator.diagonal().real.mean(-1).square()).clamp(min=0)


def decay_of(jump: SparseOperator) -> SparseOperator:
    """−(i/2) L†L."""
    rows, columns = jump.pattern.rows, jump.pattern.columns
    first, second = (rows[:, None] == rows).nonzero(as_tuple=True)
    products = jump.values[..., first].conj() * jump.values[..., second]
    return SparseOperator.summing(columns[first], columns[second], -0.5j * products, jump.levels)


def _times(operator: Operator, transposed: Tensor) -> Tensor:
    """(AM)ᵀ from Mᵀ (..., rows, n, n)."""
    return operator.apply(transposed.flatten(-3, -2)).unflatten(-2, transposed.shape[-3:-1])
