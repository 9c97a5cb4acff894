"""TensorBoard and the progress bar, which show iterations and never steer them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from operator import methodcaller

from torch_qpronto.driver.checkpoint import Checkpoint
from torch_qpronto.model.problem import Problem
from torch_qpronto.report.board import LOST, Board
from torch_qpronto.report.figures import settings
from torch_qpronto.report.progress import Progress
from torch_qpronto.report.reporting import Reporting
from torch_qpronto.results.record import Record
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn
from torch_qpronto.runtime.interrupts import SignalGuard
from torch_qpronto.solver.options import Options


class Displays:
    """A resumed solve has `rounds` iterations behind it."""

    def __init__(
        self,
        reporting: Reporting,
        problem: Problem,
        options: Options,
        members: int,
        checkpoint: Checkpoint | None = None,
        rounds: int = 0,
    ) -> None:
        self._shown, self._all = rounds or -1, list[Board | Progress]()
        if reporting.tensorboard is not None:
            chosen = settings(problem, options, starts=members // problem.batch_shape.numel())
            path = checkpoint.path if checkpoint else None
            resumed_at = rounds if checkpoint and checkpoint.resumed else None
            self._all.append(Board(reporting.tensorboard, reporting.tag, chosen, path, resumed_at))
        if reporting.progress:
            self._all.append(Progress(options.max_iterations, rounds))

    def __bool__(self) -> bool:
        return bool(self._all)

    def __call__(self, records: Iterable[Record]) -> bool:
        """Show each iteration whole and once. Returns whether Ctrl-C came meanwhile."""
        if not self._all:
            return False
        with SignalGuard() as guard:
            for record in records:
                if record.iteration > self._shown:
                    self._tell(methodcaller("show", record))
                    self._shown = record.iteration
        return guard.received is not None

    def finish(self, solution: Solution) -> None:
        if self._all:
            with SignalGuard():
                self._tell(methodcaller("finish", solution))

    def close(self) -> None:
        self._tell(methodcaller("close"))

    def _tell(self, tell: Callable[[Board | Progress], None]) -> None:
        """A full disk or a closed terminal costs that display, and never the result."""
        for display in list(self._all):
            try:
                tell(display)
            except OSError as error:
                self._all.remove(display)
                with suppress(OSError):
                    display.close()
                name = "TensorBoard's events" if isinstance(display, Board) else "The progress bar"
                warn(LOST.format(name, error), RuntimeWarning)
