"""Second-order expansions of costs about a trajectory, in the laboratory frame.

States are reals here: rows of width w, `rows` of them for each system, D numbers in all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature, Term, add_blocks, apply_blocks
from torch_qpronto.linalg.borders import Border
from torch_qpronto.model.targets.aggregate import Aggregate

_SUMMED = "control_gradient", "state_gradient", "control", "state", "cross", "link", "border"


@dataclass(frozen=True)
class Expansion:
    """Derivatives of a running term, quadrature weights included. `None` is zero."""

    control_gradient: Tensor | None = None  # (members, values, m)
    state_gradient: Tensor | None = None  # (members, nodes, D)
    control: Tensor | None = None  # (members, values, m, m)
    state: Tensor | None = None  # (members, nodes, groups, width, width), block-diagonal
    cross: Tensor | None = None  # (members, values, sides, m, D), with each side's node
    link: Tensor | None = None  # (members, values − 1, m): an input with its next value
    convexified: Expansion | None = None  # for quasi-Newton steps, unless this is convex already
    aggregate: Aggregate | None = None  # a smooth stand-in for that of the terminal costs
    state_terms: tuple[Term, ...] = ()  # more of `state`, for the matrix-free engine alone
    border: Border | None = None  # in free constants, with rows for the controls and the states
    outer: Tensor | None = None  # rows a (members, rank, values, m) that add aᵀa: `engines.outer`

    @property
    def weighs_states(self) -> bool:
        """Whether it has any second derivative in them."""
        return self.state is not None or self.cross is not None or bool(self.state_terms)

    def state_product(self, changes: Tensor) -> Tensor:
        """`changes` (members, nodes, count, D) times the Hessian in the states."""
        own = torch.zeros_like(changes) if self.state is None else apply_blocks(self.state, changes)
        return sum((term.apply(changes) for term in self.state_terms), own)

    @property
    def convex(self) -> Expansion:
        return self.convexified or self

    def __add__(self, other: Expansion) -> Expansion:
        if self is NOTHING:
            return other
        sums: dict[str, Any] = {"state_terms": self.state_terms + other.state_terms}
        for name in _SUMMED:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is None or theirs is None:
                sums[name] = theirs if mine is None else mine
            else:
                sums[name] = add_blocks(mine, theirs) if name == "state" else mine + theirs
        outers = [each.outer for each in (self, other) if each.outer is not None]
        sums["outer"] = torch.cat(outers, 1) if outers else None
        plain = self.convexified is None and other.convexified is None
        convex = None if plain else self.convex + other.convex
        return Expansion(**sums, convexified=convex, aggregate=self.aggregate or other.aggregate)


NOTHING = Expansion()


def difference_expansion(pulls: Tensor, stiffness: Tensor) -> Expansion:
    """For a term in each u_{j+1} − u_j, from its two derivatives in that difference."""
    before, after = (0, 0, 1, 0), (0, 0, 0, 1)
    pad = torch.nn.functional.pad
    return Expansion(
        control_gradient=pad(pulls, before) - pad(pulls, after),
        control=torch.diag_embed(pad(stiffness, before) + pad(stiffness, after)),
        link=-stiffness,
    )


@dataclass(frozen=True)
class TerminalExpansion:
    gradient: Tensor  # (members, D)
    exact: Curvature
    convex: Curvature
    metric: Curvature  # `convex` without a barrier's stiffness: the scale of the damping


class RunningTerm(Protocol):
    """A cost of controls (members, values, m) and states (members, nodes, systems, rows, d)."""

    @property
    def never_negative(self) -> bool: ...

    def value(self, controls: Tensor, states: Tensor) -> Tensor: ...

    def expand(self, controls: Tensor, states: Tensor) -> Expansion: ...
