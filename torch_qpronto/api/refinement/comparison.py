"""Whether the scores of the same pulses on two grids agree. Every result is (members,)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_qpronto.model.finer import Tolerance
from torch_qpronto.results.populations import limited_populations
from torch_qpronto.results.solution import Solution

STATE_TOLERANCE = 5e-3
EXCESS = 5e-3  # over a limit, on the finer nodes. Between those it can be a little more
EASED = 0.02  # of a limit: a pulse that finer nodes leave so much more room goes on there
# Below these limits, the solver's own tolerance would count as an excess.
LEAST_LIMIT = {torch.float64: 5e-8, torch.float32: 3e-5}


@dataclass(frozen=True)
class Comparison:
    coarse: Solution
    fine: Solution
    tolerance: Tolerance
    goal: float | None
    in_time: bool  # whether both grids have the same systems, so that their states compare too

    def contradicts_coarse(self) -> Tensor:
        """Whose figures or status on the coarse grid do not stand. A NaN never does."""
        moved = self._figures_move.maximum(self._states_move) > 1
        if (excess := self.excess) is not None:
            moved |= excess > max(EXCESS, 2 * self.tolerance.relative)
            moved |= self._was_too_strict & self.in_time
        if goal := self._goal:
            ours, theirs = self._both("infidelity")
            moved |= (ours <= goal) & (theirs > goal)
        return moved

    def doublings(self) -> Tensor:
        """How many more the fine grid needs, if it has twice the pieces of the coarse one.

        An error that falls as h² is on the fine grid a third of the change. The
        count is infinite where the two are too far apart to tell.
        """
        errors = (self._figures_move / 3).maximum(self._states_move)
        if goal := self._goal:
            before, after = self._both("infidelity")
            is_marginal = (after <= goal) & (after + (after - before) / 3 > goal)
            errors = errors.where(~is_marginal, errors.clamp(min=2))
        return (errors.log2() / 2).ceil().clamp(min=0)

    @cached_property
    def excess(self) -> Tensor | None:
        """By which share a population passes a limit that it kept on the coarse grid."""
        if (excess := self._fine_excess) is None:
            return None
        return excess.where(self.coarse.feasible.flatten().cpu(), 0)

    @cached_property
    def _fine_excess(self) -> Tensor | None:
        return _excess(self.fine)

    @property
    def _was_too_strict(self) -> Tensor:
        """The nodes around a dip in a limit all keep its least value, so finer ones ask less."""
        before, after = _excess(self.coarse), self._fine_excess
        assert before is not None and after is not None
        eased = (before > -EXCESS) & (before - after > after.clamp(min=EASED))
        return eased | ((before > EXCESS) & (after <= 0))

    @property
    def _goal(self) -> float | None:
        """Unless it is below what the grids resolve."""
        return self.goal if self.goal and self.goal > self.tolerance.absolute else None

    def _both(self, figure: str) -> list[Tensor]:
        both = self.coarse, self.fine
        return [getattr(each, figure).detach().flatten().to("cpu", torch.float64) for each in both]

    def _allowed(self, figure: Tensor) -> Tensor:
        return (self.tolerance.relative * figure.abs()).clamp(min=self.tolerance.absolute)

    @cached_property
    def _figures_move(self) -> Tensor:
        """In units of the tolerance."""
        changes = []
        for figure in ["cost"] + ["infidelity"] * (self.coarse.infidelity is not None):
            ours, theirs = self._both(figure)
            change = ((ours - theirs).abs() / self._allowed(theirs)).nan_to_num(math.inf, math.inf)
            changes.append(change.where(~(ours.isnan() & theirs.isnan()), 0))
        return torch.stack(changes).amax(0)

    @cached_property
    def _states_move(self) -> Tensor:
        """Two grids can give the same infidelity by chance: if both are far too coarse, or if the
        square of the states' change cancels its linear effect. That leaves about half of it."""
        members, mixed = self.coarse.shape.numel(), self.coarse.mixed
        change = torch.zeros(members, dtype=torch.float64, device="cpu")
        if not self.in_time:
            return change
        ours, theirs = (
            each.final_states.detach().to("cpu", torch.complex128)
            for each in (self.coarse, self.fine)
        )
        kets, entries = ours.shape[-3 if mixed else -1], ours.shape[-2 - mixed :].numel()
        ours, theirs = (each.reshape(members, -1, entries) for each in (ours, theirs))
        if self.fine.infidelity is not None:
            phases = (theirs.conj() * ours).sum(2, keepdim=True).sgn()
            squares = (ours - phases * theirs).abs().square().sum(2).mean(1) / kets
            allowed = 4 * self._allowed(self._both("infidelity")[1])
            change = (squares / allowed).sqrt().nan_to_num(0.0)
        size = theirs.abs().amax((1, 2)).clamp(min=1)
        are_far = (ours - theirs).abs().amax((1, 2)) > STATE_TOLERANCE * size
        return change.masked_fill(are_far, math.inf)


def _excess(scored: Solution) -> Tensor | None:
    """By which share a population passes its limit."""
    shares = []
    for occupied, limit in limited_populations(scored):
        excess = (occupied.detach() - limit) / limit.clamp(min=LEAST_LIMIT[limit.dtype])
        excess = excess.where((limit < 1) | (excess > 0), -1)  # a limit of 1 never binds
        shares.append(excess.nan_to_num(-1.0).amax((1, 2, 3)))
    return torch.stack(shares).amax(0).cpu() if shares else None
