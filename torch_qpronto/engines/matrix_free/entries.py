"""Each term of G as the entries of a real sparse matrix, which is all that the kernels know.

With decay that matrix has 2n entries for each one of H, and one for each pair of a jump's: as many
as the products on ρ take multiplications.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.kernels.sparse.discs import Discs
from torch_qpronto.kernels.sparse.storage import SparseTerms
from torch_qpronto.kernels.sparse.subspace import InvariantSpace, Lumped
from torch_qpronto.model.systems.operator import Pattern, SparseOperator, centre
from torch_qpronto.model.systems.sparse_generator import SparseGenerator, decay_of


@dataclass(frozen=True)
class Entries:
    """The matrices act on columns of reals. Entries in one place add up.

    After the terms of G comes the number i, which is left empty unless kets have a diagonal.
    """

    indices: Tensor  # (1, 3, count): row, column and term
    values: Tensor  # (members, systems, count)
    losses: Tensor  # (members, systems, 1 + C): the norms of the terms' symmetric parts
    energies: Tensor  # (members, systems): taken off the drift, to centre its spectrum
    initial: Tensor | None  # (members, systems or 1, rows, w): whose subspace is looked for
    origins: Tensor  # (members,): their indices when they were made
    kets: bool  # rather than density matrices
    cache: _Cache

    @classmethod
    @torch.no_grad()
    def of(cls, generator: SparseGenerator, initial: Tensor | None = None) -> Entries:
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

        turns = not generator.space.mixed and any(h.diagonal().any() for h in hamiltonians)
        reals = torch.arange(terms[0].levels * turns, device=energies.device)
        signs = (2 * (reals % 2) - 1).to(energies)
        terms.append(SparseOperator(Pattern(reals, reals ^ 1, terms[0].levels), signs))
        labels = torch.cat([torch.full_like(t.pattern.rows, i) for i, t in enumerate(terms)])
        whole = SparseOperator.joined(terms)
        indices = torch.stack([whole.pattern.rows, whole.pattern.columns, labels]).int()
        origins = torch.arange(len(whole.values), device=energies.device)
        initial = None if initial is None else initial.detach()
        rest = initial, origins, not generator.space.mixed, _Cache(whole.levels)
        return cls(indices[None], whole.values, losses, energies, *rest)

    def spaces(self) -> tuple[InvariantSpace, Lumped | None]:
        """Of a lone member: the whole space, and any smaller one that its states never leave."""
        cache, origin = self.cache, int(self.origins)
        if origin not in cache.whole:
            indices, values = self.indices[0].numpy(), self.values[0].contiguous().numpy()
            if not (used := values.any(0)).all():
                indices, values = indices.compress(used, 1), values.compress(used, 1)
            sizes = cache.width, self.losses.shape[-1] + 1
            terms = SparseTerms(indices[0], indices[1], indices[2], values, *sizes, self.kets)
            cache.whole[origin] = InvariantSpace(terms, Discs.of(terms))
        whole = cache.whole[origin]
        if self.initial is None:
            return whole, None
        initial = self.initial.double().numpy()
        if (key := (origin, initial.tobytes())) not in cache.lumped:
            cache.lumped[key] = Lumped.holding(initial, whole)
        return whole, cache.lumped[key]


class _Cache:
    """Not a dataclass, so that it outlives the choosing of members.

    It is filled at the first sweep, since only there are tensors plain under torch.func.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.whole: dict[int, InvariantSpace] = {}
        self.lumped: dict[tuple[int, bytes], Lumped | None] = {}


def _on_kets(hamiltonian: SparseOperator) -> SparseOperator:
    """ψ' = −iHψ, with the real and imaginary parts of ψ in turn."""
    pattern, values, size = hamiltonian.pattern, hamiltonian.values, 2 * hamiltonian.levels
    places = 2 * pattern.rows, 2 * pattern.columns
    real, imaginary = _nonzeros(*places, values.real, size), _nonzeros(*places, values.imag, size)
    a, b = real.pattern, imaginary.pattern
    rows = torch.cat([a.rows, a.rows + 1, b.rows, b.rows + 1])
    columns = torch.cat([a.columns + 1, a.columns, b.columns, b.columns + 1])
    values = torch.cat([real.values, -real.values, imaginary.values, imaginary.values], -1)
    return SparseOperator(Pattern(rows, columns, size), values)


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
    if len(used) == len(rows):
        return SparseOperator(Pattern(rows, columns, size), values)
    return SparseOperator(Pattern(rows[used], columns[used], size), values[..., used])


def _in_double(operator: SparseOperator) -> SparseOperator:
    return operator.with_values(operator.values.detach().to(torch.complex128))
