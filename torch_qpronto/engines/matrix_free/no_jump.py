"""One member's Hessian as kets see it, which stands in for that of its density matrices.

Between two jumps a state follows H − (i/2) Σ L†L. While jumps are rare, each row of the states is
therefore close to ρ_r = Σ_ij E_rij ψ_i ψ_j†, where the E_r are a basis of the Hermitian k × k
matrices. The chain rule through that map gives a Hessian from k kets, at about 1 / kn of the price.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.flow import SparseFlow
from torch_qpronto.engines.matrix_free.hessian import DynamicsCurvature, SweptHessian
from torch_qpronto.linalg.blocks import Curvature, Outer, Term
from torch_qpronto.linalg.real import as_native, as_real, identity, real_matrix, squared_norm
from torch_qpronto.model.space import Space, density_matrices

LARGEST_MISFIT = 0.2  # of the final states, at which the kets still precondition well


@dataclass(frozen=True)
class NoJump:
    flow: SparseFlow  # of the density matrices
    states: Tensor  # (1, N + 1, systems, k², n²)
    jacobian: Tensor  # ∂c/∂u
    free: Tensor  # (1, N, m): zero for the pinned inputs, and otherwise one

    def stands_for(self, costs: SweptHessian) -> bool:
        """Not with strong decay, a mixed start, costs along the way or a dense terminal Hessian."""
        plain = costs.running.state_gradient is None and costs.terminal.blocks.shape[-1] == 1
        final, space = self.states[0, -1], self.flow.generator.space
        if not plain or final.shape[1] != space.kets**2:  # the coherences fix the kets' phases
            return False
        misfit = space.rows(self._final.mT, coherences=True) - final
        return bool(misfit.norm() <= LARGEST_MISFIT * final.norm())

    def hessian(
        self, costs: SweptHessian, dynamics: DynamicsCurvature | None, tolerance: float
    ) -> SweptHessian:
        inputs, terminal = self._inputs, self._pulled_back(costs.terminal)
        costs = replace(costs, flow=self._flow, inputs=inputs, terminal=terminal, final=None)
        if dynamics is None:
            return costs
        # The map is quadratic: with the final costate χ, it adds Σ_r ⟨χ_r, ρ_r(ψ)⟩ = ψ Q ψ†.
        last = dynamics.costates[:, -1]
        form = torch.einsum("rij,srab->sibja", self._basis, density_matrices(last[0]))
        bent = 2 * real_matrix(form.flatten(3).flatten(1, 2))
        costates = self._flow.nodes(self._lowered(last)[None], adjoint=True)
        dynamics = replace(dynamics, states=self._nodes, costates=costates)
        return dynamics.added_to(replace(costs, terminal=terminal.plus(bent[None])), tolerance)

    def _pulled_back(self, terminal: Curvature) -> Curvature:
        """Each system has a weight times ‖δρ‖² = 2‖ψ‖²‖δψ‖² + 2 Re ⟨ψ|δψ⟩², and a low rank."""
        shape, kets = self.states.shape[2:], self._final.flatten(1)[None, :, None]
        weights = 2 * terminal.blocks.reshape(1, shape[0], -1).mean(2)
        blocks = (weights * squared_norm(kets, 2)).repeat_interleave(2 * kets.shape[-1], 1)
        terms = [Term(weights, Outer(as_real(kets))), Term(-weights, Outer(as_real(1j * kets)))]
        for term in terminal.terms:
            rows = cast(Outer, term.matrix).factors[0].transpose(0, 1).unflatten(2, shape[1:])
            factors = self._lowered(rows).flatten(2).transpose(0, 1)
            terms.append(Term(term.weights, Outer(factors[None])))
        across = terminal.lowered
        if across is not None:
            across = self._lowered(across[0].unflatten(1, shape)).flatten(1)[None]
        return Curvature(blocks[..., None, None], across, tuple(terms))

    def _lowered(self, costates: Tensor) -> Tensor:
        """The gradient of ⟨χ, ρ(ψ)⟩ in the final kets, for χ (cases, systems, k², n²)."""
        moved = torch.einsum("csrab,sib->csria", density_matrices(costates), self._final)
        return 2 * as_real(torch.einsum("rij,csria->csja", self._basis, moved))

    @cached_property
    def _flow(self) -> SparseFlow:
        return self.flow.without_jumps()

    @cached_property
    def _basis(self) -> Tensor:
        count = self.flow.generator.space.kets
        kets = identity(count, self.states).to(self.states.dtype.to_complex())
        return density_matrices(Space(count, count, True, True).rows(kets, coherences=True))

    @cached_property
    def _nodes(self) -> Tensor:
        """At the start, each ψ_i is the same column of ψ_i ψ_0†."""
        matrices = density_matrices(self.states[0, 0])
        outer = torch.einsum("ri,srab->siab", self._basis[:, :, 0].conj(), matrices)
        largest, column = outer[:, 0].diagonal(dim1=1, dim2=2).real.max(1)
        kets = outer.take_along_dim(column.view(-1, 1, 1, 1), 3)[..., 0]
        return self._flow.nodes(as_real(kets / largest.sqrt().view(-1, 1, 1))[None, None])

    @cached_property
    def _inputs(self) -> Tensor:
        pushes = self._flow.push(self._nodes[:, :-1], self.jacobian)
        return pushes * self.free[..., None, None, None]

    @property
    def _final(self) -> Tensor:
        return as_native(self._nodes[0, -1], self._basis)
