"""Each term of G as the entries of a real sparse matrix, which is all that the kernels know.

With decay that matrix has 2n entries for each one of H, and one for each pair of a jump's: as many
as the products on ρ take multiplications.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.kernels.sparse.storage import SparseTerms
from torch_qpronto.model.systems.operator import Pattern, SparseOperator, centre
from torch_qpronto.model.systems.sparse_generator import SparseGenerator, decay_of


@dataclass(frozen=True)
class Entries:
    """The matrices act on columns of reals. Entries in one place add up."""

    indices: Tensor  # (1, count, 3): row, column and term
    values: Tensor  # (members, systems, count)
    norms: Tensor  # (members, systems, 1 + C)
    losses: Tensor  # (members, systems, 1 + C): the norms of the terms' symmetric parts
    energies: Tensor  # (members, systems): taken off the drift, to centre its spectrum
    origins: Tensor  # (members,): their indices when they were made
    kets: bool  # rather than density matrices
    cache: _TermsCache

    @classmethod
    @torch.no_grad()
    def of(cls, generator: SparseGenerator) -> Entries:
        drift, *driven = (_in_double(operator.sparse()) for operator in generator.hamiltonians)
        energies = centre(drift)
        hamiltonians = [drift.shifted(-energies), *driven]
        convert = _on_densities if generator.space.mixed else _on_kets
        terms = [convert(each) for each in hamiltonians]
        by_term = []
        for index, own in enumerate((drift, *driven)):
            lossy = [_dissipator(_in_double(jump.sparse())) for jump in generator.jumps_of(index)]
            if lossy:
                terms[index] = SparseOperator.joined([terms[index], *lossy])
            if not generator.hermitian:
                both = SparseOperator.stack([own, own.adjoint()])
                lossy.append(convert(both.with_values((both.values[0] - both.values[1]) / 2)))
            by_term.append(sum((each.norm_bound() for each in lossy), torch.zeros_like(energies)))
        losses = torch.stack(torch.broadcast_tensors(*by_term), -1)

        norms = torch.stack(torch.broadcast_tensors(*(term.norm_bound() for term in terms)), -1)
        labels = torch.cat([torch.full_like(t.pattern.rows, i) for i, t in enumerate(terms)])
        whole = SparseOperator.joined(terms)
        indices = torch.stack([whole.pattern.rows, whole.pattern.columns, labels], 1)
        origins = torch.arange(len(whole.values))
        rest = origins, not generator.space.mixed, _TermsCache(whole.levels)
        return cls(indices[None], whole.values, norms, losses, energies, *rest)

    def terms(self) -> SparseTerms:
        """Those of a lone member, as the kernels take them."""
        made, origin = self.cache.made, int(self.origins)
        if origin not in made:
            values = self.values[0].numpy(force=True)
            used = values.any(0)
            indices, count = self.indices[0].int().numpy()[used], self.norms.shape[-1]
            made[origin] = SparseTerms(indices, values[:, used], self.cache.width, count, self.kets)
        return made[origin]


class _TermsCache:
    """Not a dataclass, so that it outlives the choosing of members.

    It is filled at the first sweep, since only there are tensors plain under torch.func.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.made: dict[int, SparseTerms] = {}


def _on_kets(hamiltonian: SparseOperator) -> SparseOperator:
    """ψ' = −iHψ, with the real and imaginary parts of ψ in turn."""
    rows, columns, h = 2 * hamiltonian.pattern.rows, 2 * hamiltonian.pattern.columns, hamiltonian
    parts = [
        _nonzeros(rows + down, columns + across, values, 2 * h.levels)
        for down, across, values in (
            (0, 0, h.values.imag),
            (0, 1, h.values.real),
            (1, 0, -h.values.real),
            (1, 1, h.values.imag),
        )
    ]
    return SparseOperator.joined(parts)


def _on_densities(hamiltonian: SparseOperator) -> SparseOperator:
    """ρ' = Kρ + ρK† for K = −iH."""
    half = hamiltonian.with_values(-1j * hamiltonian.values)
    levels = torch.arange(half.levels, device=half.values.device)
    unit = SparseOperator(Pattern(levels, levels, half.levels), half.values.new_ones(half.levels))
    return SparseOperator.joined([_sandwich(half, unit), _sandwich(unit, half)])


def _dissipator(jump: SparseOperator) -> SparseOperator:
    """ρ' = LρL† − ½{L†L, ρ}."""
    return SparseOperator.joined([_sandwich(jump, jump), _on_densities(decay_of(jump))])


def _sandwich(left: SparseOperator, right: SparseOperator) -> SparseOperator:
    """ρ → AρB† on X = Re ρ + Im ρ. With M = A_ik B̄_jl, X_ij gains Re M · X_kl + Im M · X_lk."""
    a, b, levels = left.pattern, right.pattern, left.levels
    products = (left.values[..., :, None] * right.values.conj()[..., None, :]).flatten(-2)
    rows = (a.rows[:, None] * levels + b.rows).flatten()
    straight = (a.columns[:, None] * levels + b.columns).flatten()
    crossed = (a.columns[:, None] + b.columns * levels).flatten()
    parts = (straight, products.real), (crossed, products.imag)
    return SparseOperator.joined(
        [_nonzeros(rows, columns, values, levels**2) for columns, values in parts]
    )


def _nonzeros(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> SparseOperator:
    (used,) = values.flatten(0, -2).ne(0).any(0).nonzero(as_tuple=True)
    return SparseOperator(Pattern(rows[used], columns[used], size), values[..., used])


def _in_double(operator: SparseOperator) -> SparseOperator:
    return operator.with_values(operator.values.detach().to(torch.complex128))
