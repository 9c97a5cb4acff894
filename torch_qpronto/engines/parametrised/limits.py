"""The limits of a parametrised problem, as functions of its variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.borders import Border, jacobian_rows
from torch_qpronto.model.constraints.base import Limit, reciprocal, rounding
from torch_qpronto.model.constraints.bounds import WIDEST
from torch_qpronto.model.constraints.limits import Inequalities, Limits
from torch_qpronto.model.expansion import NOTHING, Expansion
from torch_qpronto.model.pulses.binding import ParametrisedProblem
from torch_qpronto.model.pulses.moving import Moving
from torch_qpronto.model.pulses.parametrisation import Parametrisation

FAR_OUTSIDE = 1e3  # c where a formula is undefined, which keeps steps away from there


@dataclass(frozen=True)
class VariableLimits(Inequalities):
    """What the barrier asks of `Limits`: the constants' bounds, then the limits of the pulse.

    Expansions are in the played samples, the generator's nodes and the constants.
    """

    parametrisation: Parametrisation
    pulse: Moving[Limits] | None
    nodes: slice
    edges: Tensor  # (members, 2, q): the limits of −offsets and offsets
    scale: Tensor  # zero where there is no bound
    live: Tensor
    on_states: Tensor

    @classmethod
    def of(cls, problem: ParametrisedProblem) -> VariableLimits | None:
        constants, pulse = problem.parametrisation.constants, problem.limits
        bounds = torch.stack([-constants.lower, constants.upper], 1)
        present = bounds.isfinite()
        if pulse is None and not present.any():
            return None
        bounds, initial = bounds.where(present, 0), constants.initial
        edges = bounds - torch.stack([-initial, initial], 1)
        edges = edges - rounding(edges) * bounds.detach().abs().maximum(initial.abs()[:, None])
        reach = ((constants.upper - constants.lower).detach() / 2).minimum(WIDEST * problem.units)
        live = present.flatten(1)
        on_states = torch.zeros_like(live[:1])
        if pulse is not None:
            members = max(len(live), len(pulse.tree.live))
            live = torch.cat([each.expand(members, -1) for each in (live, pulse.tree.live)], 1)
            on_states = torch.cat([on_states, pulse.tree.on_states], 1)
        scale, nodes = reciprocal(reach)[:, None] * present, problem.wiring.hold.limited_nodes
        return cls(problem.parametrisation, pulse, nodes, edges, scale, live, on_states)

    @property
    def parts(self) -> tuple[Limit, ...]:
        return () if self.pulse is None else self.pulse.tree.parts

    @property
    def has_inputs(self) -> bool:
        return self.edges.shape[2] > 0 or not all(part.on_states for part in self.parts)

    @property
    def is_affine(self) -> bool:
        straight = self.parametrisation.source.is_affine and all(part.affine for part in self.parts)
        return self.pulse is None or (straight and not self.pulse.moves)

    def state_gradient(self, controls: Tensor, states: Tensor, pulls: Tensor) -> Tensor:
        offsets, played = self._unpacked(controls)
        own = pulls[:, 2 * offsets.shape[1] :]
        return self._limits(offsets).state_gradient(played, states[:, self.nodes], own)

    def values(self, controls: Tensor, states: Tensor | None) -> Tensor:
        offsets, played = self._unpacked(controls)
        values = []
        if offsets.shape[1]:
            excess = (torch.stack([-offsets, offsets], 1) - self.edges) * self.scale
            values.append(torch.where(self.scale > 0, excess, -1).flatten(1))
        if self.pulse is not None:
            nodes = None if states is None else states[:, self.nodes]
            own = self._limits(offsets).values(played, nodes)
            values.append(own.nan_to_num(FAR_OUTSIDE, math.inf, -math.inf))
        return torch.cat(values, 1) if values[1:] else values[0]

    def expand(self, controls: Tensor, states: Tensor | None, *factors: Tensor) -> Expansion:
        """For pulls, multipliers and weights."""
        offsets, played = self._unpacked(controls)
        count, total = 2 * offsets.shape[1], NOTHING
        if count:
            pulls, _, weights = (factor[:, :count].unflatten(1, (2, -1)) for factor in factors)
            down, up = (pulls * self.scale).unbind(1)
            stiffness = torch.diag_embed((weights * self.scale.square()).sum(1))
            total = Expansion(border=Border(up - down, stiffness, (None, None)))
        if self.pulse is None:
            return total
        own = [factor[:, count:] for factor in factors]
        nodes = None if states is None else states[:, self.nodes]
        total += self._limits(offsets).expand(played, nodes, *own)
        weights = own[2]
        if total.outer is not None:
            total = replace(total, outer=self._outer(controls, total.outer, weights))
            weights = weights.clone()
            for places in self.pulse.tree.spanning:
                weights[:, places] = 0
        if self.pulse.moves:
            exact = self._border(offsets, played, own[0], weights)
            convex = self._border(offsets, played, torch.zeros_like(own[0]), weights)
            convex = replace(convex, gradient=exact.gradient)
            total += Expansion(border=exact, convexified=Expansion(border=convex))
        return total

    def keeps_pins(self, controls: Tensor) -> Tensor:
        """A parametrisation has no pulse that does not."""
        return controls.new_ones(len(controls), dtype=torch.bool)

    def pin(self, controls: Tensor) -> Tensor:
        return controls

    def retract(self, controls: Tensor, margin: Tensor, unit: Tensor) -> Tensor:
        """With the constants that are not inside their bounds moved `margin` (members,) inside."""
        count, scales = self.edges.shape[2], self.parametrisation.scales
        offsets = controls[:, :count, 0] * scales
        inset = self.edges - margin[:, None, None] / self.scale
        for side, sign in enumerate((-1, 1)):
            outside = (self.scale[:, side] > 0) & (sign * offsets >= self.edges[:, side])
            offsets = torch.where(outside, sign * inset[:, side], offsets)
        return torch.cat([(offsets / scales)[..., None], controls[:, count:]], 1)

    def unpinned(self, tensor: Tensor) -> Tensor:
        return tensor

    def _unpacked(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        if self.pulse is None:
            return self.parametrisation.split(controls.mT)[0][:, 0], controls
        point = self.parametrisation.samples(controls[..., 0], played_only=True)
        return point.offsets[:, 0], point.played[:, 0]

    def _limits(self, offsets: Tensor) -> Limits:
        assert self.pulse is not None
        if not self.pulse.moves:
            return self.pulse.tree
        return self.pulse.at(self.parametrisation.constants.setting(offsets))

    def _outer(self, controls: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        """√weight ∇c in the variables, from those `rows` in the played samples."""
        assert self.pulse is not None
        point, slopes = self.parametrisation.samples(controls[..., 0], played_only=True), None
        if self.pulse.moves:
            slopes = jacobian_rows(_spanning, point.offsets[:, 0], (self, point.played[:, 0])).mT
            sums = [weights[:, places].sum(1) for places in self.pulse.tree.spanning]
            slopes = slopes * torch.stack(sums, 1).sqrt().unsqueeze(2)
        jacobian = self.parametrisation.jacobian(point)
        return jacobian.vjp(jacobian.gradient(slopes, rows)).unsqueeze(3)

    def _border(self, offsets: Tensor, played: Tensor, pulls: Tensor, weights: Tensor) -> Border:
        border = Border.of(_springs, offsets, (self, pulls, weights), played)
        return replace(border, rows=(*border.rows, None))


def _spanning(offsets: Tensor, own: tuple[VariableLimits, Tensor]) -> Tensor:
    limits = own[0]._limits(offsets)
    return limits.values(own[1], None)[:, [places.start for places in limits.spanning]]


def _springs(offsets: Tensor, own: tuple[VariableLimits, Tensor, Tensor], played: Tensor) -> Tensor:
    """Σ pull δc + ½ weight δc²."""
    limits, pulls, weights = own
    values = limits._limits(offsets).values(played, None)
    change = values - values.detach()
    return dot(pulls + weights * change / 2, change)
