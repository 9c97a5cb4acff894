"""A problem in which every ket ψ is propagated together with its response φ to a disturbance V:

    ψ' = −iHψ,    φ' = −i(H + ω)φ + Vψ,    φ(0) = 0.

Then φ(T) is A(ω)ψ up to a unitary, and F(ω) = min over o of ‖φ − oψ‖² is a terminal cost. Each
disturbance and frequency is a channel, and each channel of each system a system of 2n levels. So
any engine takes exact Newton steps on F, at a cost that is linear in the channels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.blocks import Curvature, dense, widen
from torch_qpronto.linalg.real import as_real, identity, real_matrix, squared_norm
from torch_qpronto.model.constraints.base import Limit
from torch_qpronto.model.expansion import Expansion, RunningTerm, TerminalExpansion
from torch_qpronto.model.space import Space
from torch_qpronto.model.targets.aggregate import Aggregate
from torch_qpronto.model.targets.terminal import Objective


@dataclass(frozen=True)
class PairedSpace(Space):
    """Rows (ψ, φ). The system's own kets are the ψ of its first channel."""

    channels: int = 1

    def export(self, rows: Tensor) -> Tensor:
        return self.own(rows).mT

    def own(self, rows: Tensor) -> Tensor:
        """(..., systems · channels, k, 2n) to (..., systems, k, n)."""
        return rows[..., :: self.channels, :, : self.levels // 2]

    def paired(self, rows: Tensor) -> Tensor:
        """The system's own rows in every channel, with φ = 0."""
        rows = pad(rows, (0, self.levels // 2))
        return rows if rows.shape[-3] == 1 else rows.repeat_interleave(self.channels, -3)

    def own_reals(self, reals: Tensor) -> Tensor:
        by_half = reals.unflatten(-1, (-1, self.channels, self.kets, 2, self.levels))
        return by_half[..., 0, :, 0, :].flatten(-3)

    def padded(self, reals: Tensor) -> Tensor:
        """The adjoint of `own_reals`."""
        by_system = self._padded_rows(reals.unflatten(-1, (-1, 1, self.kets * self.levels)))
        return pad(by_system, (0, 0, 0, self.channels - 1)).flatten(-3)

    def padded_blocks(self, blocks: Tensor) -> Tensor:
        blocks = self._padded_rows(self._padded_rows(widen(blocks, self.kets * self.levels)).mT)
        return pad(blocks.unsqueeze(-3), (0, 0, 0, 0, 0, self.channels - 1)).flatten(-4, -3)

    def padded_expansion(self, own: Expansion) -> Expansion:
        def padded(part: Any, function: Any) -> Any:
            return None if part is None else function(part)

        return replace(
            own,
            state_gradient=padded(own.state_gradient, self.padded),
            state=padded(own.state, self.padded_blocks),
            cross=padded(own.cross, self.padded),
            convexified=padded(own.convexified, self.padded_expansion),
        )

    def _padded_rows(self, reals: Tensor) -> Tensor:
        return pad(reals.unflatten(-1, (self.kets, -1)), (0, self.levels)).flatten(-2)


@dataclass(frozen=True)
class PairedObjective:
    """The target's own cost, plus Σ weight · F over all channels and systems."""

    own: Objective
    space: PairedSpace
    weights: Tensor  # (members, systems · channels), for φ as it is propagated
    sizes: Tensor | None  # (members, channels): the true φ over that one, if F is to be reported

    @property
    def aggregate(self) -> Aggregate:
        return self.own.aggregate

    def value(self, x: Tensor, aggregate: Aggregate | None = None) -> tuple[Tensor, Tensor | None]:
        cost, infidelities = self.own.value(self.space.own(x), aggregate)
        return cost + (self.weights * squared_norm(_residuals(x)[1], 2)).sum(1), infidelities

    def excess(self, x: Tensor, aggregate: Aggregate) -> Tensor:
        return self.own.excess(self.space.own(x), aggregate)

    def pulls(self, x: Tensor, change: Tensor, aggregate: Aggregate) -> Tensor:
        return self.own.pulls(self.space.own(x), self.space.own_reals(change), aggregate)

    def reports(self, x: Tensor) -> dict[str, Tensor]:
        reports = self.own.reports(self.space.own(x))
        if self.sizes is None:
            return reports
        values = squared_norm(_residuals(x)[1], 2).unflatten(1, (-1, self.space.channels))
        return reports | {"filter_values": values * self.sizes[:, None].square()}

    def expand(self, x: Tensor, aggregate: Aggregate | None = None) -> TerminalExpansion:
        own, space = self.own.expand(self.space.own(x), aggregate), self.space
        gradient, exact, convex = _filter_derivatives(x, space.kets)
        weights = self.weights[..., None, None]

        def plus(hessian: Curvature, blocks: Tensor) -> Curvature:
            lowered = None if hessian.lowered is None else space.padded(hessian.lowered)
            return Curvature(space.padded_blocks(hessian.blocks) + weights * blocks, lowered)

        gradient = space.padded(own.gradient) + (weights * gradient).flatten(1)
        hessians = map(plus, (own.exact, own.convex, own.metric), (exact, convex, convex))
        return TerminalExpansion(gradient, *hessians)


def _residuals(x: Tensor) -> tuple[Tensor, Tensor]:
    """The best o, and r = φ − oψ."""
    psi, phi = x.chunk(2, -1)
    o = (psi.conj() * phi).sum((-1, -2), keepdim=True) / x.shape[-2]
    return o, phi - o * psi


def _filter_derivatives(x: Tensor, kets: int) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient 2(−ōr, r) of F, its Hessian, and that of Gauss and Newton, in which r = 0.

    At a fixed o the Hessian is 2 [[|o|², −o], [−ō, 1]]. Eliminating o takes away m mᵀ / 2k for the
    two rows m = 2(ōαψ − ᾱr, −αψ), with α = 1 and i.
    """
    (o, r), psi = _residuals(x), x.chunk(2, -1)[0]
    unit = identity(psi.shape[-1], x)
    row = torch.cat([-o * unit, unit.expand(*o.shape[:2], -1, -1)], -2)  # ∂r / ∂(ψ, φ)
    fixed = dense(real_matrix(2 * row @ row.mH)[:, :, None].expand(-1, -1, kets, -1, -1))

    def hessian(residual: Tensor) -> Tensor:
        rows = [
            torch.cat([o.conj() * a * psi - a.conjugate() * residual, -a * psi], -1)
            for a in (1 + 0j, 1j)
        ]
        mixed = as_real(torch.stack(rows, 2)).flatten(3)
        return fixed - (2 / kets) * mixed.mT @ mixed

    return as_real(2 * torch.cat([-o.conj() * r, r], -1)), hessian(r), hessian(0 * r)


@dataclass(frozen=True)
class PairedTerm:
    """A running cost of the system's own kets."""

    own: RunningTerm
    space: PairedSpace

    @property
    def never_negative(self) -> bool:
        return self.own.never_negative

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        return self.own.value(controls, self.space.own(states))

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        return self.space.padded_expansion(self.own.expand(controls, self.space.own(states)))


@dataclass(frozen=True)
class PairedLimit(Limit):
    """A limit on the system's own kets."""

    own: Limit
    space: PairedSpace
    on_states = True

    @classmethod
    def all(cls, limits: Sequence[Limit], space: PairedSpace) -> tuple[Limit, ...]:
        return tuple(cls(limit, space) if limit.on_states else limit for limit in limits)

    def values(self, controls: Tensor, states: Tensor) -> Tensor:
        return self.own.values(controls, self.space.own(states))

    def expand(
        self, controls: Tensor, states: Tensor, pulls: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Expansion:
        own = self.own.expand(controls, self.space.own(states), pulls, multipliers, weights)
        return self.space.padded_expansion(own)

    def state_gradient(self, controls: Tensor, states: Tensor, pulls: Tensor) -> Tensor:
        return self.space.padded(self.own.state_gradient(controls, self.space.own(states), pulls))

    def drawn(self, states: Tensor, index: int) -> dict[str, Tensor]:
        return self.own.drawn(self.space.own(states), index)
