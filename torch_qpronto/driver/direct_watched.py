"""A solve in the kernels that is shown as it goes, from the curves that they leave."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from torch import from_numpy

from torch_qpronto.driver.direct import RUNNING, DirectSolve
from torch_qpronto.results.record import Record
from torch_qpronto.results.solution import Solution

# A kernel takes one member at a time as far as its trace has room. With room for only so many more
# iterations, the batch advances together, and its curves grow while it runs.
AT_ONCE = 8

Show = Callable[[Iterable[Record]], bool]  # it returns whether Ctrl-C came meanwhile


class WatchedSolve(DirectSolve):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.trace = self.trace[:, :, :AT_ONCE].copy()
        # The figures of a `Record`, for the guess and after each iteration.
        self.curves = np.full((6, len(self.controls), 1 + self.trace.shape[2]), np.nan)
        self._next = 0  # the first iteration that has not been shown

    def run_with(self, show: Show) -> Solution:
        self._show = show
        solution = self.run()
        show(self._records(int(solution.iterations.max())))
        return solution

    def _arguments(self, **more: Any) -> dict[str, Any]:
        return super()._arguments(curves=self.curves, **more)

    def _goes_on_after(self, advance: Callable[..., None]) -> bool:
        if not super()._goes_on_after(advance):
            return False
        status, iterations, _, fresh = self.state[:4]
        slowest = (iterations - fresh)[status == RUNNING].min()  # −1 if it has yet to be scored
        if self._show(self._records(int(slowest))):
            raise KeyboardInterrupt
        return True

    def _widen_trace(self, *_: int) -> None:
        status, iterations = self.state[:2]
        if (iterations[status == RUNNING] == self.trace.shape[2]).all():
            super()._widen_trace(AT_ONCE)
            more = 1 + self.trace.shape[2] - self.curves.shape[2]
            self.curves = np.pad(self.curves, ((0, 0), (0, 0), (0, more)))

    def _records(self, last: int) -> Iterator[Record]:
        status, iterations = self.state[:2].astype(int).reshape(2, -1, self.grids.problems)
        members = np.arange(status.size).reshape(status.shape)
        for iteration in range(self._next, last + 1):
            # A member that has finished keeps its last values.
            figures = self.curves[:, members, np.minimum(iterations, iteration)]
            cost, infidelity, dg, step_size = map(from_numpy, figures[:4])
            yield Record(
                iteration=iteration,
                cost=cost,
                infidelity=None if np.isnan(figures[1]).all() else infidelity,
                dg=dg,
                step_size=step_size,
                newton=from_numpy(figures[4] > 0),
                running=from_numpy((status == RUNNING) | (iterations > iteration)),
                feasible=from_numpy(figures[5] > 0),
            )
            self._next = iteration + 1
