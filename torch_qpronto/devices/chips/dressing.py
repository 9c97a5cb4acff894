"""Eigenstates, each labelled by the bare state that it is most like."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigh

DEGENERATE = 1e-10  # of the largest energy: within such a gap any basis will do


def dress(hamiltonian: Tensor) -> tuple[Tensor, Tensor]:
    """Kets V (..., n, n), whose column k is the dressed state k with V_kk > 0, and V†HV.

    Their gradients are those of first-order perturbation theory, which stay finite at degeneracies.
    """
    energies, kets = eigh(hamiltonian.detach())
    order = _assignment(kets.abs().square())
    energies, kets = energies.gather(-1, order), kets.take_along_dim(order[..., None, :], -1)
    own = kets.diagonal(dim1=-2, dim2=-1)
    kets = kets * torch.where(own == 0, 1, own.sgn().conj())[..., None, :]
    dressed = energies.diag_embed().to(kets.dtype)
    if not hamiltonian.requires_grad:
        return kets, dressed
    change = kets.mH @ (hamiltonian - hamiltonian.detach()) @ kets
    gaps = energies[..., None, :] - energies[..., None]
    close = gaps.abs() <= DEGENERATE * energies.abs().amax(-1)[..., None, None]
    return kets + kets @ (change / gaps.masked_fill(close, torch.inf)), dressed + change * close


def _assignment(weights: Tensor) -> Tensor:
    """A column for each row of `weights` (..., n, n): the largest weights choose first."""
    size = weights.shape[-1]
    rows, chosen = torch.arange(size), torch.full(weights.shape[:-1], -1)
    while (unmatched := chosen < 0).any():
        wanted = weights.argmax(-1)
        mutual = unmatched & (weights.argmax(-2).gather(-1, wanted) == rows)
        chosen = torch.where(mutual, wanted, chosen)
        taken = ((wanted[..., None] == rows) & mutual[..., None]).any(-2)
        weights = weights.masked_fill(mutual[..., None] | taken[..., None, :], -1)
    return chosen
