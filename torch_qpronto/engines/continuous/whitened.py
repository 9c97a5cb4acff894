"""The Riccati equation of a continuous LQ problem, integrated over each piece of the duration.

The problem is z' = v B, with the running cost γ·v + ½ vRvᵀ + v S zᵀ + ½ zQzᵀ. Write R = L Lᵀ,
B̂ = L⁻¹B and Ŝ = L⁻¹[S, γ], and give the state a last entry of 1. The value function is
½ (z, 1) V (z, 1)ᵀ, where V holds the Riccati matrix P and the closed-loop costate p:

    −V' = Q − ĈᵀĈ        Ĉ = B̂ V + Ŝ        v = −L⁻ᵀ Ĉ (z, 1)

A piece does not know the value function at its end, so it takes that to be ½ κ‖z‖² + λ·z, and
treats λ as D more constant states. The same equation then gives its V over (z, 1, λ).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.linking import stretch_length
from torch_qpronto.engines.continuous.pieces import Coefficients
from torch_qpronto.engines.continuous.segments import (
    FIRST_PIECES,
    PIECE,
    SPAN,
    by_segment,
)
from torch_qpronto.engines.continuous.triangle import Triangle
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.blocks import dense
from torch_qpronto.linalg.frame import Frame
from torch_qpronto.linalg.lq.dynamics import Hessian
from torch_qpronto.linalg.real import identity

END_STIFFNESS = 2.0  # in units of the P at which B̂ P matches Ŝ


@dataclass(frozen=True)
class Whitened:
    """The problem on its segments, or on a stretch of them: (SPAN + 1, members, segments, ...)."""

    integrator: Integrator
    root: Tensor  # L, on the nodes of the whole duration
    inputs: Tensor  # B̂
    cross: Tensor  # Ŝ
    state: Tensor | None  # Q
    terminal: Tensor  # P at the end: (members, D, D)
    coupled: bool  # whether any running cost depends on the state
    entries: Frame  # from the first node of each segment into its frame
    stiffness: Tensor  # κ (members, segments)
    scales: Tensor  # s (members, 2D + 1): an error of s_i s_j in V_ij would spoil the step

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
        given = root, inputs, cross, state, terminal, coupled, segments.entries
        stiffness = _end_stiffness(inputs, cross[..., :size])
        return cls(flow.integrator, *given, stiffness, _natural_scales(inputs, cross[..., size:]))

    def stretches(self) -> list[Whitened]:
        """Runs of segments that are short enough to hold all their V as full matrices."""
        segments = self.inputs.shape[2]
        count = stretch_length(SPAN * segments, self.size) // SPAN
        return [
            replace(
                self,
                inputs=self.inputs[:, :, part],
                cross=self.cross[:, :, part],
                state=None if self.state is None else self.state[:, :, part],
                entries=self.entries.at(part),
                stiffness=self.stiffness[:, part],
            )
            for part in (slice(first, first + count) for first in range(0, segments, count))
        ]

    @property
    def size(self) -> int:
        return self.inputs.shape[-1]

    def end_values(self) -> Tensor:
        """The V of ½ κ‖z‖²: (members, pieces, D + 1, D + 1)."""
        stiffness = self.stiffness.repeat_interleave(SPAN // PIECE, 1)
        return stiffness[..., None, None] * pad(identity(self.size, stiffness), (0, 1, 0, 1))

    def values(self, node: int) -> Tensor:
        """V over (z, 1, λ) at the first or middle node of each piece: (members, pieces, ...)."""
        return self._unpacked(self._packed[node])

    def linkable(self, assumed: Tensor) -> Tensor:
        """Each piece's V as the one before sees it: in that one's frame, less what it `assumed`."""
        size, pieces = self.size, self.values(0)
        if self.entries.matrices is not None:
            for side in pieces[:, FIRST_PIECES], pieces[:, FIRST_PIECES].mT:
                side[..., :size] = self.entries.inverse().states(side[..., :size].contiguous())
        pieces[:, 1:, : size + 1, : size + 1] -= assumed[:, :-1]
        return pieces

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
        return self._coupled(pad(self.end_values(), (0, self.size, 0, self.size)) + self._pairing())

    def _unpacked(self, packed: Tensor) -> Tensor:
        size = self.size
        if self.coupled:
            return Triangle.of(2 * size + 1, packed.device).unpack(packed)
        moving = Triangle.of(size + 1, packed.device).unpack(packed)
        return pad(moving, (size, 0, size, 0)).add_(self._pairing())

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
        pieces = Coefficients(self.inputs, self.cross, state, backward=True)
        natural = triangle.pack(_outer(self.scales[:, : triangle.size]))
        return pieces.integrate(self.integrator, rate, triangle.pack(final), natural).flip(0)

    def _uncoupled(self) -> Tensor:
        """The same over (1, λ) alone. If no running cost involves z, its rows stand still."""
        size, triangle = self.size, Triangle.of(self.size + 1, self.inputs.device)

        def rate(value: Tensor, _: None, gain: Tensor) -> Tensor:
            return triangle.pack(torch.bmm(gain.mT, gain)).neg_()

        pieces = Coefficients(torch.cat([self.cross[..., size:], self.inputs], -1), backward=True)
        natural = triangle.pack(_outer(self.scales[:, size:]))
        count = self.inputs.shape[2] * SPAN // PIECE
        final = natural.new_zeros(len(natural), count, natural.shape[1])
        return pieces.integrate(self.integrator, rate, final, natural).flip(0)

    def _pairing(self) -> Tensor:
        """The V of λ·z."""
        corner = pad(identity(self.size, self.inputs), (self.size + 1, 0, 0, self.size + 1))
        return corner + corner.T


def _outer(scales: Tensor) -> Tensor:
    return scales[:, :, None] * scales[:, None]


def _natural_scales(inputs: Tensor, linear: Tensor) -> Tensor:
    """From B̂, and the last column of Ŝ."""
    size, intervals = inputs.shape[-1], SPAN * inputs.shape[2]

    def total(rows: Tensor) -> Tensor:
        squares = intervals * rows.square().sum((-1, -2)).mean((0, 2))
        return squares.clamp(min=torch.finfo(rows.dtype).tiny ** 0.5).sqrt()[:, None]

    reach, pull = total(inputs), total(linear)
    return torch.cat([(1 / reach).expand(-1, size), pull, reach.expand(-1, size)], 1)


def _end_stiffness(inputs: Tensor, cross: Tensor) -> Tensor:
    """κ (members, segments), chosen so that a piece's own V varies slowly.

    It cancels the part of Ŝ along B̂, and outweighs the rest where that could drive V to infinity
    within a piece. That takes a time of at least 1 / (‖B̂‖ ‖Ŝ‖).
    """
    reach = inputs.square().mean(0).sum((-1, -2))
    reach = reach.maximum(reach.amax(1, keepdim=True) / 100)
    along = -(cross * inputs).mean(0).sum((-1, -2)) / reach
    rest = torch.linalg.matrix_norm(cross + along[..., None, None] * inputs).amax(0) / reach.sqrt()
    excess = (rest - 1 / (PIECE * reach)).clamp(min=0)
    return (along + END_STIFFNESS * excess).nan_to_num(0.0, 0.0, 0.0)
