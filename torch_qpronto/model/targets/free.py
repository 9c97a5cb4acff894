"""A target with free variables θ, such as virtual-Z angles, costs f(x) = min over θ of f(x, θ).

Its gradient is f_x at the best θ, and its Hessian the Schur complement f_xx − f_xθ f_θθ⁻¹ f_θx.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.model.expansion import TerminalExpansion
from torch_qpronto.model.space import Observable
from torch_qpronto.model.targets.aggregate import Aggregate, Variables, Weighting
from torch_qpronto.model.targets.forms import ChannelFidelity, FreePhase
from torch_qpronto.model.targets.terminal import Terminal, combined, cost_changes


class Choice(Variables, Protocol):
    def form(self) -> FreePhase | ChannelFidelity:
        """The terminal cost with θ held fixed."""

    def cross(self, x: Tensor) -> Tensor:
        """∂²c/∂θ∂x: (members, q, systems, rows · w)."""

    def reports(self) -> dict[str, Tensor]: ...


class ChoiceSet(Protocol):
    def near_best(self, x: Tensor, aggregate: Aggregate) -> Choice:
        """A choice from which Newton's method finds the best one."""


@dataclass(frozen=True)
class BestTerminal:
    family: ChoiceSet
    aggregate: Aggregate
    gate_space: Observable | None

    def value(self, x: Tensor, aggregate: Aggregate | None = None) -> tuple[Tensor, Tensor | None]:
        return self._fixed(self._best(x, aggregate)[0]).value(x, aggregate)

    def excess(self, x: Tensor, aggregate: Aggregate) -> Tensor:
        return self.value(x, aggregate)[0] - self.value(x)[0]

    def reports(self, x: Tensor) -> dict[str, Tensor]:
        choice, _ = self._best(x, None)
        return self._fixed(choice).reports(x) | choice.reports()

    def expand(self, x: Tensor, aggregate: Aggregate | None = None) -> TerminalExpansion:
        choice, weighting = self._best(x, aggregate)
        (_, jacobian, hessians), cross = choice.derivatives(), choice.cross(x)
        systems = choice.form().derivatives(x)
        fixed, weights = combined(systems, weighting), weighting.multipliers[:, None, :, None]
        springs = weighting.resist(jacobian).mT[..., None] * systems.gradient.flatten(2)[:, None]

        def lowered(hessian: Curvature, in_theta: Tensor, mixed: Tensor) -> Curvature:
            rows = weighting.inverse_root(jacobian, in_theta) @ (mixed + springs.flatten(2))
            more = rows if hessian.lowered is None else torch.cat([hessian.lowered, rows], 1)
            return replace(hessian, lowered=more)

        # The convex model takes a change of θ for one of x, by −∂τ/∂θ: `cross`, up to its scale.
        shifts = cross.flatten(2) * (1 if x.is_complex() else 2 * x.shape[2] ** 0.5)
        pulled = fixed.metric.apply(shifts)
        exact = lowered(fixed.exact, weighting.total(hessians), (weights * cross).flatten(2))
        return replace(fixed, exact=exact, convex=lowered(fixed.convex, pulled @ shifts.mT, pulled))

    def pulls(self, x: Tensor, change: Tensor, aggregate: Aggregate) -> Tensor:
        choice, weighting = self._best(x, aggregate)
        (_, jacobian, hessians), cross = choice.derivatives(), choice.cross(x)
        changes = cost_changes(choice.form().derivatives(x), change)
        force = (weighting.multipliers[:, None, :, None] * cross).flatten(2) @ change[..., None]
        root = weighting.inverse_root(jacobian, weighting.total(hessians))
        step = -root.mT @ (root @ (force + jacobian.mT @ weighting.resist(changes)))
        return weighting.pulls + weighting.resist(changes + jacobian @ step)[..., 0]

    def _fixed(self, choice: Choice) -> Terminal:
        return Terminal(choice.form(), self.aggregate, self.gate_space)

    def _best(self, x: Tensor, aggregate: Aggregate | None) -> tuple[Choice, Weighting]:
        start = self.family.near_best(x, self.aggregate)
        choice, weighting = (aggregate or self.aggregate).minimise(start)
        if not torch.is_grad_enabled():
            return choice, weighting
        # One more Newton step, of length zero, gives θ its derivative −f_θθ⁻¹ δf_θ.
        costs, jacobian, hessians = choice.derivatives()
        with torch.no_grad():
            root = weighting.inverse_root(jacobian, weighting.total(hessians))
        pulls = weighting.pulls[..., None] + weighting.resist((costs - costs.detach())[..., None])
        gradient = jacobian.mT @ pulls
        return choice.moved((root.mT @ (root @ (gradient.detach() - gradient)))[..., 0]), weighting
