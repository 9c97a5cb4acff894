"""The vectors that are propagated: rows x with dx/dt = x G.

A ket is a complex row of n entries. A density matrix is the real row Re ρ + Im ρ of n² entries,
which keeps inner products: x·x' = Tr ρρ'.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.real import as_real, identity, real_matrix


def coordinates(hermitian: Tensor) -> Tensor:
    return (hermitian.real + hermitian.imag).flatten(-2)


def density_matrices(rows: Tensor) -> Tensor:
    levels = math.isqrt(rows.shape[-1])
    square = rows.unflatten(-1, (levels, levels))
    return torch.complex(square + square.mT, square - square.mT) / 2


@dataclass(frozen=True)
class Space:
    levels: int
    kets: int  # the first rows are the user's states; coherences between them may follow
    mixed: bool  # density matrices rather than kets
    unitary: bool  # nothing decays, so a propagator's inverse is its adjoint

    def generator(self, hamiltonian: Tensor) -> Tensor:
        """G for ψ' = −iHψ, or for ρ' = −i(Hρ − ρH†)."""
        if not self.mixed:
            return -1j * hamiltonian.mT
        half = -1j * hamiltonian.unsqueeze(-3) @ self._basis(hamiltonian)
        return coordinates(half + half.mH)

    def dissipator(self, jump: Tensor) -> Tensor:
        """G for ρ' = LρL† − ½{L†L, ρ}."""
        beside = jump.unsqueeze(-3)
        refill = coordinates(beside @ self._basis(jump) @ beside.mH)
        return refill + self.generator(-0.5j * jump.mH @ jump)

    def rows(self, kets: Tensor, coherences: bool = False) -> Tensor:
        """The rows of kets (..., n, k); with `coherences`, of a basis of every ψ_i ψ_j†."""
        if not self.mixed:
            return kets.mT.contiguous()
        outer = kets.mT[..., :, None, :, None] * kets.mH[..., None, :, None, :]
        matrices = [outer.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)]
        if coherences:
            first, second = torch.triu_indices(self.kets, self.kets, 1, device=kets.device)
            pairs = outer[..., first, second, :, :] / math.sqrt(2)
            matrices += [pairs + pairs.mH, 1j * (pairs - pairs.mH)]
        return coordinates(torch.cat(matrices, -3))

    def export(self, rows: Tensor) -> Tensor:
        """What users see: kets (..., n, k), or density matrices (..., k, n, n)."""
        return density_matrices(rows[..., : self.kets, :]) if self.mixed else rows.mT

    def _basis(self, like: Tensor) -> Tensor:
        return density_matrices(identity(self.levels**2, like.real))


@dataclass(frozen=True)
class Observable:
    """⟨O⟩ in each of the user's states, for rows (members, nodes, systems, rows, d)."""

    space: Space
    operator: Tensor  # (members, n, n), Hermitian
    wide: bool = False  # whether its Hessian must be applied rather than stored

    def values(self, rows: Tensor) -> Tensor:
        """(members, nodes, systems, k)."""
        own = rows[..., : self.space.kets, :]
        products = self.gradients(own) * as_real(own)
        # A product with a vector is quicker than a sum over so short an axis.
        return products @ products.new_full(products.shape[-1:], 1.0 if self.space.mixed else 0.5)

    def gradients(self, rows: Tensor) -> Tensor:
        """Each row's own gradient, as reals."""
        if self.space.mixed:
            return coordinates(self.operator)[:, None, None, None].expand(-1, *rows.shape[1:])
        operator = (self.operator + self.operator).mT.squeeze(0)  # if shared, it takes one product
        return as_real((rows.flatten(1, 3) @ operator).view(-1, *rows.shape[1:]))

    def hessian(self) -> Tensor | None:
        """(members, w, w) for each row, or `None` where ⟨O⟩ is linear."""
        return None if self.space.mixed else 2 * real_matrix(self.operator.mT)


def for_all_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """Extend weights (..., k) of the user's states with zeros for the coherences."""
    return torch.nn.functional.pad(weights, (0, rows.shape[-2] - weights.shape[-1]))
