"""The step and the feedback of a continuous LQ problem, from the linked values of its pieces.

The terminal cost enters in the linking alone, so its boundary layer, however thin, never reaches
the integrator of the step.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.linking import Link, states_along, values_after
from torch_qpronto.engines.continuous.segments import FIRST_PIECES, from_pieces
from torch_qpronto.engines.continuous.whitened import Whitened
from torch_qpronto.linalg.batch import dot, per_member
from torch_qpronto.linalg.lq import Hessian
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
        return self.step if same else Sweep(self.flow, self.hessian, gradient).step()


class Sweep:
    """The Riccati equation solved on each piece, from which the step and the feedback follow."""

    def __init__(self, flow: Flow, hessian: Hessian, gradient: Tensor) -> None:
        self.problem, self.flow = Whitened.of(flow, hessian, gradient), flow
        self.size = self.problem.size

    def step(self) -> Tensor:
        """v (members, nodes, m), which is NaN where the problem has no minimum."""
        problem, size, segments = self.problem, self.size, self.flow.segments
        if problem.coupled or segments.entries.matrices is not None:
            states, costates, definite = self._path()
            pull = (problem.cross * states[..., None, :]).sum(-1)
        else:  # the costate is constant, and the pieces simply add up
            link = Link.of(problem.total_value(), pad(problem.terminal, (0, 1, 0, 1))[:, None])
            costates, definite = link.multiplier[:, :, size], link.matrix.determinant_signs() > 0
            pull = problem.cross[..., size]
        whitened = segments.join_scalars(pull + (problem.inputs * costates[..., None, :]).sum(-1))
        whitened = torch.where(per_member(definite.all(1), whitened), -whitened, torch.nan)
        return solve_triangular(problem.root.mT, whitened[..., None], upper=True)[..., 0]

    def feedback(self) -> Gains:
        """Of the same problem, with the terminal cost eased until the nodes resolve the gains."""
        problem, size, segments = self.problem, self.size, self.flow.segments
        last = problem.inputs[:, :, -1]
        rate = (last @ problem.terminal * last).sum((2, 3)).amax(0)
        easing = (FASTEST_FEEDBACK / rate.abs()).clamp(max=1)
        _, ends = self._linked(problem.terminal * easing[:, None, None])
        values = from_pieces(problem.values_before(ends + problem.end_values)[..., :size])
        gains = problem.inputs @ values[..., :size, :] + problem.cross[..., :size]
        rates = (gains * problem.inputs).sum((-1, -2))
        rows = segments.join_covectors(torch.cat([gains, values[..., size:, :]], -2))
        gains = solve_triangular(problem.root.mT, rows[:, :, :-1], upper=True)
        excess = segments.join_scalars(rates).abs() / (4 * FASTEST_FEEDBACK)
        return Gains(gains / excess.clamp(min=1)[..., None, None], rows[:, :, -1])

    def _path(self) -> tuple[Tensor, Tensor, Tensor]:
        """The optimal (z, 1) and its costate on the segments, and which pieces have a minimum."""
        problem, size, entries = self.problem, self.size, self.flow.segments.entries
        link = Link.of(*self._linked(problem.terminal))
        constant = identity(size + 1, link.value)[:, size:].expand_as(link.value[..., size:])
        edges = states_along(torch.cat([link.arrival, constant], -1))[:, :, None]
        first, last = edges[:, :-1].clone(), edges[:, 1:]
        multiplier = first @ link.multiplier
        first[:, FIRST_PIECES, :, :size] = entries.states(first[:, FIRST_PIECES, :, :size])
        at_first = torch.cat([first, multiplier], -1) @ problem.values(0)[..., :size]
        at_last = multiplier + last @ problem.end_values[..., :size]

        # In its middle, a piece is where its second half must start to arrive at its end.
        values, known = problem.values(1), torch.cat([last[..., size:], multiplier], -1)
        onward, rest = values[..., size + 1 :].tensor_split([size], -2)
        middle = Square.of(onward.mT).solve((last[..., :size] - known @ rest).mT).mT
        middle = torch.cat([middle, known], -1)

        states = torch.stack([first, middle[..., : size + 1], last])[..., 0, :]
        costates = torch.stack([at_first, middle @ values[..., :size], at_last])[..., 0, :]
        return from_pieces(states), from_pieces(costates), link.matrix.determinant_signs() > 0

    def _linked(self, terminal: Tensor) -> tuple[Tensor, Tensor]:
        """Each piece's V as the one before sees it, and the value function at its end less κ."""
        size, entries = self.size, self.flow.segments.entries
        pieces, assumed = self.problem.values(0), self.problem.end_values
        if entries.matrices is not None:
            for side in pieces[:, FIRST_PIECES], pieces[:, FIRST_PIECES].mT:
                side[..., :size] = entries.inverse().states(side[..., :size].contiguous())
        pieces[:, 1:, : size + 1, : size + 1] -= assumed[:, :-1]
        return pieces, values_after(pieces, pad(terminal, (0, 1, 0, 1))[:, None] - assumed[:, -1:])
