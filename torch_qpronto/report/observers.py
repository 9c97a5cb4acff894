"""Everything that watches a solve: TensorBoard, the progress bar, callbacks and the checkpoint."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.driver.checkpoint import Checkpoint
from torch_qpronto.driver.loop import LoopState
from torch_qpronto.model.problem import Problem
from torch_qpronto.report.displays import Displays
from torch_qpronto.report.reporting import Callback, Reporting
from torch_qpronto.results.record import Record, meets_goal
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.interrupts import SignalGuard
from torch_qpronto.solver.options import Options


class Observers:
    """Called with the scored guess and after each iteration. It returns whether to stop."""

    def __init__(
        self,
        reporting: Reporting,
        checkpoint: Checkpoint | None,
        run: LoopState,
        problem: Problem,
        options: Options,
        members: int,
    ) -> None:
        self.callbacks, self.checkpoint, self.latest = reporting.callbacks, checkpoint, run
        self._problems, self._grad_enabled = problem.batch_shape.numel(), reporting.grad_enabled
        self._goal = options.goal
        self._has_infidelity = False  # to ask again would make the host wait for a card
        if checkpoint is not None and not checkpoint.resumed:
            checkpoint.write(run)  # before any event, and so that a bad path shows at once
        self.displays = Displays(reporting, problem, options, members, checkpoint, run.rounds)

    def __call__(self, run: LoopState) -> bool:
        self.latest, stop = run, False
        callbacks = self.callbacks if run.rounds else ()
        if self.displays or callbacks:
            record = self._record(run)
            stop = self.displays([record])
            with torch.set_grad_enabled(self._grad_enabled):
                for callback in callbacks:
                    stop |= _asks_to_stop(callback, record)
        if self.checkpoint is not None and run.rounds:
            self.checkpoint.write_if_due(run)
        return stop

    def save(self) -> None:
        """The solve is over, so Ctrl-C has nothing left to stop."""
        if self.checkpoint is None and not self.displays:
            return
        with SignalGuard():
            if self.displays and self.latest.rounds:  # Ctrl-C may have come before its report
                self.displays([self._record(self.latest)])
            if self.checkpoint is not None:
                self.checkpoint.write(self.latest)

    def show(self, solution: Solution) -> None:
        self.displays.finish(solution)

    def close(self) -> None:
        self.displays.close()

    def _record(self, run: LoopState) -> Record:
        def shaped(values: Tensor) -> Tensor:
            return values.view(-1, self._problems).clone()

        state = run.state
        self._has_infidelity = self._has_infidelity or not state.infidelity.isnan().all()
        return Record(
            iteration=run.rounds,
            cost=shaped(state.cost),
            infidelity=shaped(state.infidelity) if self._has_infidelity else None,
            dg=shaped(state.dg),
            step_size=shaped(state.step_size),
            newton=shaped(state.newton),
            running=shaped(state.status == Status.RUNNING),
            feasible=shaped(state.feasible),
            reached=meets_goal(shaped(state.infidelity), shaped(state.feasible), self._goal),
        )


def _asks_to_stop(callback: Callback, record: Record) -> bool:
    """Only a true boolean does, so that a callback may return whatever its last call gave it."""
    try:
        answer = callback(record)
    except StopIteration:
        return True
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer.all())
    return isinstance(answer, bool | np.bool_) and bool(answer)
