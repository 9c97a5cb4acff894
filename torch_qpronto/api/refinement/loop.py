"""The solver's loop, which goes on on a finer grid for as long as the figures move there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_qpronto.api.evaluate import scores
from torch_qpronto.api.refinement.ladder import Ladder, Steps, Verdict
from torch_qpronto.driver.loop import Loop, LoopState
from torch_qpronto.driver.parametrised.grids import grids_for
from torch_qpronto.driver.scoring import needs_gradients
from torch_qpronto.driver.waves import OneWave, restarted
from torch_qpronto.report.observers import Observers
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.runtime.communicator import Communicator


class RefiningLoop(Loop):
    """All grids share one count of iterations, one history, one checkpoint and the observers.

    `scored` gives the `Solution` of a run's members on this loop's present grids.
    """

    def __init__(
        self,
        ladder: Ladder,
        waves: OneWave,
        observers: Observers,
        communicator: Communicator,
        scored: Callable[[LoopState, Loop, bool], Solution],
    ) -> None:
        super().__init__(waves.grids, waves.options, waves.budget, communicator)
        self.ladder, self.waves, self.observers, self.scored = ladder, waves, observers, scored
        self._records_gradients = torch.is_grad_enabled()
        self._checkpoint = checkpoint = observers.checkpoint
        self._standing: tuple[LoopState, Solution] | None = None
        self._moves = 0  # to a finer grid
        if saved := self._gather(None if checkpoint is None else checkpoint.refinement)[0]:
            self._move_to(saved["steps"], saved["moves"])

    def run(self, run: LoopState, observe: Callable[[LoopState], bool], watched: bool) -> LoopState:
        self.observers.checkpoint = self._checkpoint
        checked_at = None  # the round in which the pulses were found to need the present grids
        while True:
            if not run.interrupted:
                run = super().run(run, observe, watched)
            if checked_at == run.rounds:
                return run
            self.observers.latest = run
            try:
                solution, verdict = self._checked(run)
            except KeyboardInterrupt:  # no member may end on figures that were never checked
                status = torch.full_like(run.state.status, Status.RUNNING)
                return replace(run, state=replace(run.state, status=status), interrupted=True)
            unresolved = verdict.unresolved.to(run.state.status.device)
            if verdict.steps == self.ladder.steps and not unresolved.any():
                self._standing = run, solution
                return run
            if verdict.steps == self.ladder.steps:
                status = decide_status(run.state.status, unresolved=unresolved)
                return replace(run, state=replace(run.state, status=status))
            run = self._continued(run, solution, verdict.steps, unresolved)
            checked_at = run.rounds if verdict.is_checked else None

    def known_solution(self, run: LoopState) -> Solution | None:
        """That of the last check, unless the `run` is another or needs gradients."""
        if self._standing is None or self._standing[0] is not run:
            return None
        if (problem := self.grids.problem).is_constant:
            return self._standing[1]
        instance = self.grids.engine((self.grids.first_intervals, problem.samples is None)).instance
        return None if needs_gradients(instance) else self._standing[1]

    def _checked(self, run: LoopState) -> tuple[Solution, Verdict]:
        """All ranks take the verdict of the first, whatever their own rounding says."""
        solution = self.scored(run, self, self.waves.has_axis)
        score = partial(scores, given=solution, options=self.options, within=self.budget)
        skipped = (run.state.status == Status.UNRESOLVED).cpu()
        verdict = self.ladder.check(solution, score, skipped)
        return solution, self._gather(verdict)[0]

    def _continued(
        self, run: LoopState, solution: Solution, steps: Steps, unresolved: Tensor
    ) -> LoopState:
        """The same members, about to start from their pulses after these `steps`."""
        most = self.options.max_iterations + self.options.more_iterations
        is_over = run.interrupted or (run.state.iterations >= most).all()
        if is_over and self.observers.checkpoint is not None:
            # The finer grid only scores the pulses. A resumed solve goes on as if never stopped.
            self.observers.save()
            self.observers.checkpoint = None
        self._move_to(steps, 1)
        run = restarted(run, solution, self.grids, self.options, self.budget)
        status = decide_status(run.state.status, unresolved=unresolved)
        self.observers.latest = run = replace(run, state=replace(run.state, status=status))
        if self.observers.checkpoint is not None:
            self.observers.checkpoint.refinement = {"steps": steps, "moves": self._moves}
        return run

    def _move_to(self, steps: Steps, moves: int) -> None:
        self.ladder.steps, self._moves = steps, self._moves + moves
        most = self.options.max_iterations + moves * self.options.more_iterations
        self.options = replace(self.options, max_iterations=most)
        with torch.set_grad_enabled(self._records_gradients):
            self.grids = self.waves.grids = grids_for(self.ladder.problem, self.options)
        self.budget = self.waves.budget = self.ladder.budget_of(self.ladder.problem)
        self._forget_chunks()
