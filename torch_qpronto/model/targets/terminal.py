"""The terminal cost of a member, from those of its systems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature, Outer, Term, add_blocks
from torch_qpronto.model.expansion import TerminalExpansion
from torch_qpronto.model.space import Observable
from torch_qpronto.model.targets.aggregate import Aggregate, Weighting
from torch_qpronto.model.targets.forms import Derivatives, FixedPhase, Form, overlap


class Objective(Protocol):
    """A cost of the final states x. An `aggregate` that is passed stands in for its own."""

    @property
    def aggregate(self) -> Aggregate: ...

    def value(self, x: Tensor, aggregate: Aggregate | None = None) -> tuple[Tensor, Tensor | None]:
        """The cost (members,), and each system's infidelity if the target has one."""

    def excess(self, x: Tensor, aggregate: Aggregate) -> Tensor:
        """What `aggregate` adds to the cost."""

    def expand(self, x: Tensor, aggregate: Aggregate | None = None) -> TerminalExpansion: ...

    def pulls(self, x: Tensor, change: Tensor, aggregate: Aggregate) -> Tensor:
        """Those of `aggregate` after a real `change` (members, D) of x, to first order."""

    def reports(self, x: Tensor) -> dict[str, Tensor]:
        """Further figures for the solution, by the names of its attributes."""


@dataclass(frozen=True)
class WithForm:
    """An aggregate that brings a stand-in for the form too, to `Terminal.expand`."""

    aggregate: Aggregate
    form: Form


@dataclass(frozen=True)
class Terminal:
    form: Form
    aggregate: Aggregate
    gate_space: Observable | None = None  # the projector on a gate's subspace

    def value(self, x: Tensor, aggregate: Aggregate | None = None) -> tuple[Tensor, Tensor | None]:
        costs = self.form.cost(x)
        return (aggregate or self.aggregate).value(costs), self.form.infidelity(costs)

    def excess(self, x: Tensor, aggregate: Aggregate) -> Tensor:
        costs = self.form.cost(x)
        return aggregate.value(costs) - self.aggregate.value(costs)

    def expand(self, x: Tensor, aggregate: Aggregate | None = None) -> TerminalExpansion:
        if isinstance(aggregate, WithForm):
            return Terminal(aggregate.form, aggregate.aggregate).expand(x)
        weighting = (aggregate or self.aggregate).weighting(lambda: self.form.cost(x))
        return combined(self.form.derivatives(x), weighting)

    def pulls(self, x: Tensor, change: Tensor, aggregate: Aggregate) -> Tensor:
        weighting = aggregate.weighting(lambda: self.form.cost(x))
        changes = cost_changes(self.form.derivatives(x), change)
        return weighting.pulls + weighting.resist(changes)[..., 0]

    def reports(self, x: Tensor) -> dict[str, Tensor]:
        if self.gate_space is None:
            if x.shape[1] > 1 and self.form.infidelity(costs := self.form.cost(x)) is None:
                return {"terminal_costs": costs}
            return {}
        space = self.gate_space.space
        if isinstance(self.form, FixedPhase):
            process = overlap(self.form.target, x)[..., 0, 0].abs().square()
        else:
            process = 1 - 2 * self.form.cost(x) / space.kets
        retained = self.gate_space.values(x[:, None])[:, 0].sum(-1)  # Tr MM†
        fidelities = (retained + space.kets**2 * process) / (space.kets**2 + space.kets)
        return {
            "average_gate_fidelity": -self.aggregate.value(-fidelities),
            "leakage": self.aggregate.value((1 - retained / space.kets).clamp(min=0)),
        }


def combined(systems: Derivatives, weighting: Weighting) -> TerminalExpansion:
    """The chain rule. With g = ∇c, the Hessian is Σ multiplier ∇²c + gᵀKg."""
    if weighting.multipliers.shape[1] == 1 and weighting.stiffness is None:  # its weight is one
        true = Curvature(systems.exact.squeeze(1), terms=systems.exact_terms)
        metric = Curvature(systems.convex.squeeze(1), terms=systems.convex_terms)
        return TerminalExpansion(systems.gradient.flatten(1), true, metric, metric)
    gradients, weights = systems.gradient.flatten(2), weighting.multipliers[..., None, None, None]
    exact, convex = ((blocks * weights).flatten(1, 2) for blocks in (systems.exact, systems.convex))
    gradient = (gradients * weighting.pulls[..., None]).flatten(1)
    true, metric = (
        Curvature(blocks, terms=tuple(term.times(weighting.multipliers) for term in terms))
        for blocks, terms in ((exact, systems.exact_terms), (convex, systems.convex_terms))
    )
    if (stiffness := weighting.stiffness) is None:
        return TerminalExpansion(gradient, true, metric, metric)
    pushed = gradients * stiffness[..., None]
    lowered = (pushed.flatten(1) * stiffness.sum(1, keepdim=True).rsqrt())[:, None]

    def stiffened(hessian: Curvature) -> Curvature:
        if hessian.blocks.shape[-1] == 1:  # a wide form
            springs = Term(stiffness, Outer(gradients[:, :, None]))
            return Curvature(hessian.blocks, lowered, (*hessian.terms, springs))
        blocks = add_blocks(hessian.blocks, pushed[..., None] * gradients[..., None, :])
        return Curvature(blocks, lowered)

    return TerminalExpansion(gradient, stiffened(true), stiffened(metric), metric)


def cost_changes(systems: Derivatives, change: Tensor) -> Tensor:
    """δc = g·δx: (members, systems, 1)."""
    gradients = systems.gradient.flatten(2)
    return (gradients * change.view(gradients.shape)).sum(-1, keepdim=True)
