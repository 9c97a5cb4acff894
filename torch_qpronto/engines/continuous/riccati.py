"""The step and the feedback of a continuous LQ problem, from the linked values of its pieces.

The terminal cost enters in the linking alone, so its boundary layer, however thin, never reaches
the integrator of the step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.linking import Link, linked, states_along
from torch_qpronto.engines.continuous.segments import FIRST_PIECES, from_pieces
from torch_qpronto.engines.continuous.whitened import Whitened
from torch_qpronto.linalg.batch import dot, per_member
from torch_qpronto.linalg.lq.dynamics import Hessian
from torch_qpronto.linalg.real import identity
from torch_qpronto.linalg.square import Square

FASTEST_FEEDBACK = 0.5  # per interval: the pulse's nodes could not follow a faster one


@dataclass(frozen=True)
class Gains:
    gains: Tensor  # K: (members, nodes, m, D)
    costates: Tensor  # p (members, nodes, D): what closing the loop adds to the costate


@dataclass(frozen=True)
class Solved:
    """A solved LQ problem. The sweep carried its gradient, so it needs no second one."""

    flow: Flow
    hessian: Hessian
    gradient: Tensor
    step: Tensor

    @property
    def definite(self) -> Tensor:
        return dot(self.gradient, self.step) <= 0

    def solve(self, gradient: Tensor) -> Tensor:
        same = torch.allclose(gradient, self.gradient, rtol=0, atol=0, equal_nan=True)
        return self.step if same else RiccatiSweep(self.flow, self.hessian, gradient).step()


class RiccatiSweep:
    """The Riccati equation solved on each piece, from which the step and the feedback follow."""

    def __init__(self, flow: Flow, hessian: Hessian, gradient: Tensor) -> None:
        self.problem, self.segments = Whitened.of(flow, hessian, gradient), flow.segments
        self.size, self.stretches = self.problem.size, self.problem.stretches()

    def step(self) -> Tensor:
        """v (members, nodes, m), which is NaN where the problem has no minimum."""
        problem, size = self.problem, self.size
        if problem.coupled or problem.entries.matrices is not None:
            states, costates, signs = self._path()
            pull = (problem.cross * states[..., None, :]).sum(-1)
        else:  # the costate is constant, and the pieces simply add up
            total = reduce(torch.add, (stretch.total_value() for stretch in self.stretches))
            link = Link.of(total, _as_value(problem.terminal))
            costates, signs = link.multiplier[:, :, size], link.matrix.determinant_signs()
            pull = problem.cross[..., size]
        pull = self.segments.join_scalars(pull + (problem.inputs * costates[..., None, :]).sum(-1))
        whitened = torch.where(per_member((signs > 0).all(1), pull), -pull, torch.nan)
        return solve_triangular(problem.root.mT, whitened[..., None], upper=True)[..., 0]

    def feedback(self) -> Gains:
        """Of the same problem, with the terminal cost eased until the nodes resolve the gains."""
        problem, size = self.problem, self.size
        last = problem.inputs[:, :, -1]
        rate = (last @ problem.terminal * last).sum((2, 3)).amax(0)
        easing = (FASTEST_FEEDBACK / rate.abs()).clamp(max=1)
        parts: list[Tensor] = []
        for stretch, _, ends in self._linked(problem.terminal * easing[:, None, None]):
            values = from_pieces(stretch.values_before(ends)[..., :size])
            gains = stretch.inputs @ values[..., :size, :] + stretch.cross[..., :size]
            parts.insert(0, torch.cat([gains, values[..., size:, :]], -2))
        rows = torch.cat(parts, 2)
        rates = (rows[..., :-1, :] * problem.inputs).sum((-1, -2))
        rows = self.segments.join_covectors(rows)
        gains = solve_triangular(problem.root.mT, rows[:, :, :-1], upper=True)
        excess = self.segments.join_scalars(rates).abs() / (4 * FASTEST_FEEDBACK)
        return Gains(gains / excess.clamp(min=1)[..., None, None], rows[:, :, -1])

    def _path(self) -> tuple[Tensor, Tensor, Tensor]:
        """The optimal (z, 1) and its costate on the segments, and each link's sign."""
        links = [
            (stretch, link.arrival, link.multiplier, link.matrix.determinant_signs())
            for stretch, link, _ in self._linked(self.problem.terminal)
        ]
        parts, start = [], None
        for stretch, arrival, multiplier, signs in reversed(links):
            constant = identity(self.size + 1, arrival)[:, -1:].expand_as(arrival[..., -1:])
            edges = states_along(torch.cat([arrival, constant], -1), start)
            parts.append((*_within_pieces(stretch, edges[:, :, None], multiplier), signs))
            start = edges[:, -1]
        states, costates, all_signs = zip(*parts, strict=True)
        return torch.cat(states, 2), torch.cat(costates, 2), torch.cat(all_signs, 1)

    def _linked(self, terminal: Tensor) -> Iterator[tuple[Whitened, Link, Tensor]]:
        """From the last stretch to the first: its links, and the value at each piece's end."""
        value = _as_value(terminal)
        for stretch in reversed(self.stretches):
            assumed = stretch.end_values()
            link = linked(stretch.linkable(assumed), value - assumed[:, -1:])
            yield stretch, link, torch.cat([link.value[:, 1:] + assumed[:, :-1], value], 1)
            value = link.value[:, :1]


def _as_value(curvature: Tensor) -> Tensor:
    return pad(curvature, (0, 1, 0, 1))[:, None]


def _within_pieces(stretch: Whitened, edges: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
    """(z, 1) and its costate on all nodes, from (z, 1) where the pieces meet."""
    size, first, last = stretch.size, edges[:, :-1].clone(), edges[:, 1:]
    multiplier = first @ multiplier
    first[:, FIRST_PIECES, :, :size] = stretch.entries.states(first[:, FIRST_PIECES, :, :size])
    at_first = torch.cat([first, multiplier], -1) @ stretch.values(0)[..., :size]
    at_last = multiplier + last @ stretch.end_values()[..., :size]

    # In its middle, a piece is where its second half must start to arrive at its end.
    values, known = stretch.values(1), torch.cat([last[..., size:], multiplier], -1)
    onward, rest = values[..., size + 1 :].tensor_split([size], -2)
    middle = Square.of(onward.mT).solve((last[..., :size] - known @ rest).mT).mT
    middle = torch.cat([middle, known], -1)

    states = torch.stack([first, middle[..., : size + 1], last])[..., 0, :]
    costates = torch.stack([at_first, middle @ values[..., :size], at_last])[..., 0, :]
    return from_pieces(states), from_pieces(costates)
