"""Any number of starts in bounded memory, for `keep`.

The loop gets the starts a wave at a time, behind the best so far. Those have ended and cost
nothing, and with them the loop's state is all that a checkpoint or an observer needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.guesses import Curve, as_pulse
from torch_qpronto.driver.loop import LoopState
from torch_qpronto.driver.starts import check_count, prepare_starts, start_indices
from torch_qpronto.linalg.batch import join, map_tensors, take
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.record import History, meets_goal, ranked_starts, trusted
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn
from torch_qpronto.runtime.communicator import Communicator
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState

CHECKED_AT_ONCE = 2**22  # numbers of a guess
# What a restarted member keeps. Its figures are replaced as soon as it is scored again.
CARRIED = "iterations", "cost", "infidelity", "feasible", "dg", "step_size", "newton"


class OneWave:
    """All starts at once, and all of them in the result."""

    def __init__(
        self, guess: Any, starts: Any, grids: Grids, options: Options, budget: Budget
    ) -> None:
        self.guess, self.starts = guess, starts
        self.grids, self.options, self.budget = grids, options, budget
        self.has_axis = False  # whether the results have an axis of starts

    def first(self, communicator: Communicator) -> LoopState:
        return self._prepared(self.guess, self.starts)

    def members(self, run: LoopState) -> int:
        """Of all waves together."""
        return len(run.state.cost)

    def run(self, run: LoopState, iterate: Callable[[LoopState], LoopState]) -> LoopState:
        return iterate(run)

    def kept(self, run: LoopState) -> LoopState:
        return run

    def in_order(self, solution: Solution) -> Solution:
        return solution

    def _prepared(self, guess: Any, starts: Any) -> LoopState:
        arguments = guess, starts, self.grids, self.options, self.budget
        first = self.budget.retrying(partial(prepare_starts, *arguments))
        self.has_axis = first.has_axis
        return LoopState(first.state, History.empty(first.state.cost))


class Waves(OneWave):
    def first(self, communicator: Communicator) -> LoopState:
        grids, asked = self.grids, start_indices(self.starts)
        self._held = _starts_in(self.guess, grids)
        check_count(asked, self._held)
        self._indices = asked or range(self._held)
        if max(self._indices.start, self._indices.stop) >= 2**63:
            raise ValueError(
                f"With keep, starts must stay below 2**63, but got {asked}. Use smaller indices "
                "and another seed."
            )
        fitting = self.budget.wave(grids.first_intervals) // grids.problems
        self._size = max(1, min(communicator.gather(fitting, self.options.device)))
        return self._wave(0)

    def members(self, run: LoopState) -> int:
        return len(self._indices) * self.grids.problems

    def run(self, run: LoopState, iterate: Callable[[LoopState], LoopState]) -> LoopState:
        try:
            while not (run := iterate(run)).interrupted:
                if (drawn := self._drawn(run)) == len(self._indices):
                    break
                run = _followed_by(self.kept(run), self._wave(drawn))
        except KeyboardInterrupt:
            run = replace(run, interrupted=True)
        if run.interrupted:  # which the statuses of the best need not show
            warn(
                f"The search was stopped with {self._drawn(run):,} of {len(self._indices):,} "
                "starts begun, and returns the best of those.",
                UserWarning,
            )
        return run

    def kept(self, run: LoopState) -> LoopState:
        problems = self.grids.problems
        best = ranked_starts(*merits(run.state, problems, self.options.goal))
        members = best[: self.options.keep] * problems + torch.arange(problems, device=best.device)
        return take(run, members.flatten())

    def in_order(self, solution: Solution) -> Solution:
        """By the final scores, which may differ from the loop's in their last digits."""
        if not solution.has_starts:
            return solution
        claims = trusted(solution.status, solution.feasible, solution.reached)
        order = ranked_starts(solution.cost.detach(), *claims)
        return solution[(order, *np.indices(solution.shape[1:]))]

    def _drawn(self, run: LoopState) -> int:
        assert run.starts is not None
        return self._indices.index(int(run.starts[-1])) + 1

    def _wave(self, first: int) -> LoopState:
        part = slice(first, first + self._size)
        indices = self._indices[part]
        if self._held > 1:
            run = self._prepared(_part_of(self.guess, part), None)
        else:
            run = self._prepared(self.guess, None if self.starts is None else indices)
        starts = torch.arange(indices.start, indices.stop, indices.step, device=self.options.device)
        return replace(run, starts=starts.repeat_interleave(self.grids.problems))


def restarted(
    run: LoopState, solution: Solution, grids: Grids, options: Options, budget: Budget
) -> LoopState:
    """The members of `run`, about to start on other `grids` from the pulses of its `solution`."""
    options = replace(options, follows_curve=False)
    first = OneWave(solution, None, grids, options, budget).first(Communicator())
    carried = {name: getattr(run.state, name) for name in CARRIED}
    return replace(run, state=replace(first.state, **carried))


def merits(state: SolverState, problems: int, goal: float | None) -> list[Tensor]:
    """What starts are ranked by, each as (starts, problems)."""
    reached = meets_goal(state.infidelity, state.feasible, goal)
    claims = trusted(state.status, state.feasible, state.feasible if reached is None else reached)
    return [each.view(-1, problems) for each in (state.cost, *claims)]


def _followed_by(kept: LoopState, wave: LoopState) -> LoopState:
    blank = map_tensors(lambda t: t.new_zeros(len(wave.state.cost), t.shape[1]), kept.history)
    values = max(kept.state.controls.shape[1], wave.state.controls.shape[1])
    runs = kept, replace(wave, history=blank)
    return join([replace(run, state=run.state.with_values(values)) for run in runs])


def _starts_in(guess: Any, grids: Grids) -> int:
    array = isinstance(guess, Tensor | np.ndarray)
    if array and guess.ndim - 2 > len(grids.batch.shape) and math.prod(guess.shape):
        # In parts, since reading copies. A fault is raised below, with its place in the whole.
        with suppress(ValueError):
            size = 1 + CHECKED_AT_ONCE // math.prod(guess.shape[1:])
            for first in range(0, len(guess), size):
                as_pulse(guess[first : first + size], grids.problem, "guess")
            return len(guess)
    given = guess is not None and not isinstance(guess, Curve)
    if not given or (pulse := as_pulse(guess, grids.problem, "guess")) is None:
        return 1
    in_front = pulse.controls.ndim - 2 > len(grids.batch.shape)
    return len(pulse.controls) if in_front or getattr(guess, "has_starts", False) else 1


def _part_of(guess: Any, part: slice) -> Any:
    if isinstance(guess, Pulse):
        return Pulse(guess.controls[part], guess.duration.flatten()[0], guess.smooth)
    return guess[part]
