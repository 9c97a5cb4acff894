"""Multiple shooting for the projection's error e, so that its pieces run side by side.

With the feedback f = e Kᵀ, and M_i = ∂G/∂u_i in the trajectory's frame, the equation is

    e' = b + e C − Σ f_i (p + e) M_i.

Newton's method on the trapezoidal rule predicts where each piece starts. torchdiffeq integrates
the pieces from there, and the gaps between them are closed along the linearised equation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.linking import states_along
from torch_qpronto.engines.continuous.segments import PIECE
from torch_qpronto.linalg.batch import Tree, is_empty, members_where, per_member, put, take
from torch_qpronto.linalg.blocks import dense
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.real import as_real, identity, real_matrix

LARGEST_SHOT = 32  # D. The linearised equation costs D³ on each node
MOST_PREDICTIONS = 12
PREDICTED = 0.03  # of the step's size: the next change would be about the square of this
MOST_SHOTS = 10
CLOSABLE = 1000  # times the tolerance: the linearisation is this good over one piece


@dataclass(frozen=True)
class ErrorEquation:
    """On the nodes, and for a time that is counted in intervals."""

    forcing: Tensor  # b (members, nodes, systems, rows, d)
    drive: Tensor  # C (members, nodes, systems, d, d), without the old motion
    planned: Tensor  # p, as b
    directions: Tensor  # M (members, nodes, systems, m, d, d)
    gains: Tensor  # K (members, nodes, m, D)
    transitions: Tensor | None  # the old motion over each interval, if there is no frame
    size: Tensor  # (members, 1), of the step's response

    def linearised(self, errors: Tensor) -> Tensor:
        """About `errors` (members, nodes, D): the map of (e, 1) over each interval."""
        rows, size = states_as_native(errors, self.planned), errors.shape[-1]
        feedback = (self.gains * errors[:, :, None]).sum(-1)
        pull = (feedback[:, :, None, :, None, None] * self.directions).sum(3)
        inputs = as_real((self.planned + rows).unsqueeze(3) @ self.directions)
        turn = real_matrix(self.drive - pull)
        jacobian = _on_rows(turn, rows) - self.gains.mT @ inputs.movedim(3, 2).flatten(3)
        source = as_real(self.forcing + rows @ pull).flatten(2)
        rate = pad(torch.cat([jacobian, source[:, :, None]], 2), (0, 1)).flatten(0, 1)
        unit = identity(size + 1, rate)
        halves = torch.baddbmm(unit.add(rate, alpha=1 / 2), rate, rate, alpha=1 / 8)
        halves = halves.unflatten(0, errors.shape[:2])
        if self.transitions is None:
            return halves[:, :-1] @ halves[:, 1:]
        between = pad(_on_rows(self.transitions, rows), (0, 1, 0, 1))
        between[..., size, size] = 1
        return halves[:, :-1] @ between @ halves[:, 1:]

    def predicted(self) -> tuple[Tensor, Tensor]:
        """e (members, nodes, D), and the maps that gave it."""
        found = self._improved(torch.zeros_like(self.gains[:, :, 0]))
        for _ in range(MOST_PREDICTIONS - 1):
            errors, moving = found[0], found[2]
            if is_empty(again := members_where(moving)):
                break
            found = put(found, again, take(self, again)._improved(take(errors, again)))
        return found[:2]

    def _improved(self, errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One step of Newton's method, its maps, and which members it still moved."""
        maps = self.linearised(errors)
        # An error that outgrew the states themselves would make the next prediction wilder still.
        reach = as_real(self.planned).abs().flatten(1).amax(1)[:, None, None]
        better = states_along(maps)[..., :-1].clamp(-reach, reach)
        return better, maps, (better - errors).abs().amax((1, 2)) > PREDICTED * self.size[:, 0]


def shoot(
    equation: ErrorEquation,
    integrate: Callable[[Tree, Tensor], Tensor],
    ode: Tree,
    tolerance: float,
) -> Tensor:
    """e (members, nodes, D), or NaN for those whose gaps do not close.

    `integrate(ode, starts)` gives e (PIECE, members, pieces, D) on the nodes that follow `starts`.
    """

    def closed(ode: Tree, errors: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """One shot from `errors` with its gaps closed, and by how much that moved it."""
        shot = integrate(ode, errors[:, :-1:PIECE]).movedim(0, 2).flatten(1, 2)
        ends, next_starts = shot[:, PIECE - 1 :: PIECE], errors[:, PIECE::PIECE]
        maps[:, :, -1, :-1] = 0
        maps[:, PIECE - 1 :: PIECE, -1, :-1] = ends - next_starts
        ends.copy_(next_starts)
        correction = states_along(maps)[..., :-1]
        return pad(shot, (0, 0, 1, 0)) + correction, correction.abs().amax((1, 2))

    bound = min(CLOSABLE * tolerance, tolerance**0.5) * equation.size[:, 0]
    errors, moved = closed(ode, *equation.predicted())
    for _ in range(MOST_SHOTS - 1):
        if is_empty(again := members_where(moved > bound)):
            return errors
        own_equation, own_ode, own = take((equation, ode, errors), again)
        better = closed(own_ode, own, own_equation.linearised(own))
        errors, moved = put((errors, moved), again, better)
    return errors.masked_fill(per_member(moved > bound, errors), torch.nan)


def _on_rows(matrices: Tensor, rows: Tensor) -> Tensor:
    """One real matrix for each system, as the D × D matrix that applies it to all `rows`."""
    return dense(matrices.repeat_interleave(rows.shape[3], 2))
