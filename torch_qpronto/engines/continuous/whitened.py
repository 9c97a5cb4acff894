"""The Riccati equation of a continuous LQ problem, integrated over each piece of the duration.

The problem is z' = v B, with the running cost γ·v + ½ vRvᵀ + v S zᵀ + ½ zQzᵀ. Write R = L Lᵀ,
B̂ = L⁻¹B and Ŝ = L⁻¹[S, γ], and give the state a last entry of 1. The value function is
½ (z, 1) V (z, 1)ᵀ, where V holds the Riccati matrix P and the closed-loop costate p:

    −V' = Q − ĈᵀĈ        Ĉ = B̂ V + Ŝ        v = −L⁻ᵀ Ĉ (z, 1)

A piece does not know the value function at its end, so it takes that to be ½ κ‖z‖² + λ·z, and
treats λ as D more constant states. The same equation then gives its V over (z, 1, λ).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.pieces import Pieces
from torch_qpronto.engines.continuous.segments import PIECE, SPAN, by_segment
from torch_qpronto.engines.continuous.triangle import Triangle
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.blocks import dense
from torch_qpronto.linalg.lq import Hessian
from torch_qpronto.linalg.real import identity

END_STIFFNESS = 2.0  # in units of the P at which B̂ P matches Ŝ


@dataclass(frozen=True)
class Whitened:
    """The problem on segments: (SPAN + 1, members, segments, ...)."""

    integrator: Integrator
    root: Tensor  # L, on the nodes
    inputs: Tensor  # B̂
    cross: Tensor  # Ŝ
    state: Tensor | None  # Q
    terminal: Tensor  # P at the end: (members, D, D)
    coupled: bool  # whether any running cost depends on the state

    @classmethod
    def of(cls, flow: Flow, hessian: Hessian, gradient: Tensor) -> Whitened:
        """`hessian` holds densities. A member whose R is indefinite turns NaN."""
        members, nodes, _, size = flow.inputs.shape
        root, failures = cholesky_ex(hessian.control.expand(members, nodes, -1, -1))
        root = torch.where(per_member(failures.any(1), root), torch.nan, root)
        whiten = solve_triangular(root, identity(root.shape[-1], root), upper=False)
        segments, linear = flow.segments, whiten @ flow.density(gradient)[..., None]
        if hessian.cross is None:
            cross = pad(by_segment(linear), (size, 0))
        else:
            parts = segments.covectors(whiten @ hessian.cross), by_segment(linear)
            cross = torch.cat(parts, -1)
        state = hessian.state
        if state is not None:
            state = segments.blocks(state.expand(members, nodes, -1, -1, -1))
        terminal = hessian.terminal.dense().expand(members, size, size)
        coupled = hessian.cross is not None or state is not None
        inputs = segments.vectors(whiten @ flow.inputs)
        return cls(flow.integrator, root, inputs, cross, state, terminal, coupled)

    @property
    def size(self) -> int:
        return self.inputs.shape[-1]

    @cached_property
    def end_values(self) -> Tensor:
        """The V of ½ κ‖z‖²: (members, pieces, D + 1, D + 1)."""
        stiffness = _end_stiffness(self).repeat_interleave(SPAN // PIECE, 1)
        return stiffness[..., None, None] * pad(identity(self.size, stiffness), (0, 1, 0, 1))

    def values(self, node: int) -> Tensor:
        """V over (z, 1, λ) at the first or middle node of each piece: (members, pieces, ...)."""
        return self._unpacked(self._packed[node])

    def total_value(self) -> Tensor:
        """That of all pieces together, if they are uncoupled and share their frame."""
        return self._unpacked(self._packed[0].sum(1, keepdim=True))

    def values_before(self, final: Tensor) -> Tensor:
        """V on all nodes of each piece, from the `final` one: (PIECE + 1, members, pieces, ...)."""
        inside = Triangle.of(final.shape[-1], final.device).unpack(self._coupled(final))
        return torch.cat([inside, final[None]])

    @cached_property
    def _packed(self) -> Tensor:
        if not self.coupled:
            return self._uncoupled()
        return self._coupled(pad(self.end_values, (0, self.size, 0, self.size)) + self._pairing)

    def _unpacked(self, packed: Tensor) -> Tensor:
        size = self.size
        if self.coupled:
            return Triangle.of(2 * size + 1, packed.device).unpack(packed)
        moving = Triangle.of(size + 1, packed.device).unpack(packed)
        return pad(moving, (size, 0, size, 0)).add_(self._pairing)

    def _coupled(self, final: Tensor) -> Tensor:
        """The triangles of V on the nodes before `final`, which may leave out λ."""
        size, triangle = self.size, Triangle.of(final.shape[-1], final.device)

        def rate(value: Tensor, _: None, inputs: Tensor, cross: Tensor, state: Tensor) -> Tensor:
            gain = torch.bmm(inputs, triangle.unpack(value, size))
            gain[..., : size + 1].add_(cross)
            change = triangle.pack(torch.bmm(gain.mT, gain)).neg_()
            if state is not None:
                change[:, : state.shape[1]].add_(state)
            return change

        state = self.state
        if state is not None:
            state = Triangle.of(size, state.device).pack(dense(state))
        pieces = Pieces(self.inputs, self.cross, state, backward=True)
        natural = triangle.pack(self._natural[:, : triangle.size, : triangle.size])
        return pieces.integrate(self.integrator, rate, triangle.pack(final), natural).flip(0)

    def _uncoupled(self) -> Tensor:
        """The same over (1, λ) alone. If no running cost involves z, its rows stand still."""
        size, triangle = self.size, Triangle.of(self.size + 1, self.inputs.device)

        def rate(value: Tensor, _: None, gain: Tensor) -> Tensor:
            return triangle.pack(torch.bmm(gain.mT, gain)).neg_()

        pieces = Pieces(torch.cat([self.cross[..., size:], self.inputs], -1), backward=True)
        natural = triangle.pack(self._natural[:, size:, size:])
        final = natural.new_zeros(len(natural), self.root.shape[1] // PIECE, natural.shape[1])
        return pieces.integrate(self.integrator, rate, final, natural).flip(0)

    @cached_property
    def _natural(self) -> Tensor:
        scales = _natural_scales(self)
        return scales[:, :, None] * scales[:, None]

    @cached_property
    def _pairing(self) -> Tensor:
        """The V of λ·z."""
        corner = pad(identity(self.size, self.inputs), (self.size + 1, 0, 0, self.size + 1))
        return corner + corner.T


def _natural_scales(problem: Whitened) -> Tensor:
    """s (members, 2D + 1) such that an error of s_i s_j in V_ij would spoil the step."""
    size, intervals = problem.inputs.shape[-1], problem.root.shape[1] - 1

    def total(rows: Tensor) -> Tensor:
        squares = intervals * rows.square().sum((-1, -2)).mean((0, 2))
        return squares.clamp(min=torch.finfo(rows.dtype).tiny ** 0.5).sqrt()[:, None]

    reach, pull = total(problem.inputs), total(problem.cross[..., size:])
    return torch.cat([(1 / reach).expand(-1, size), pull, reach.expand(-1, size)], 1)


def _end_stiffness(problem: Whitened) -> Tensor:
    """κ (members, segments), chosen so that a piece's own V varies slowly.

    It cancels the part of Ŝ along B̂, and outweighs the rest where that could drive V to infinity
    within a piece. That takes a time of at least 1 / (‖B̂‖ ‖Ŝ‖).
    """
    inputs, size = problem.inputs, problem.inputs.shape[-1]
    cross = problem.cross[..., :size]
    reach = inputs.square().mean(0).sum((-1, -2))
    reach = reach.maximum(reach.amax(1, keepdim=True) / 100)
    along = -(cross * inputs).mean(0).sum((-1, -2)) / reach
    rest = torch.linalg.matrix_norm(cross + along[..., None, None] * inputs).amax(0) / reach.sqrt()
    excess = (rest - 1 / (PIECE * reach)).clamp(min=0)
    return (along + END_STIFFNESS * excess).nan_to_num(0.0, 0.0, 0.0)
