"""What TensorBoard shows of a solve, of a layer's calls and of a search for the shortest pulse.

It sorts the charts by name, so those that a user looks for first have names that sort first.

## A solve

Each number is that of the best start, averaged over a batch of problems. A step is an iteration.

| Name | Meaning |
|---|---|
| `convergence/*` | The first screen: `log10_infidelity` and `log10_dg`, from the guess at step 0 |
| `cost`, `infidelity`, `log10/infidelity` | After the iteration |
| `dg`, `log10/dg`, `step_size`, `newton` | Of its step, as in a `Record` |
| `cost_spread/*`, `infidelity_spread/*` | `min`, `median` and `max` over several starts |
| `running` | The members that have not finished |
| `final/*` | `cost`, `infidelity`, `iterations`, `duration`, `seconds` and `succeeded` |
| `variables/*` | The last value of each `Free` constant |
| `pulse` | A sketch of the first problem's best pulse, with its bounds |

The HParams tab has one row for each solve, with its options, its sizes, and each single number
among its duration, parameters, costs and limits.

## Runs and tags

The first solve into a folder logs to the folder itself, and later ones with the same `tag` to its
subfolders `run-2`, `run-3` and so on. A solve that resumes continues the run that it began. Tags
share a run, with `tag/` before each name. A run holds one row of HParams, so with a tag or your own
`SummaryWriter`, that row and the final figures go to a subfolder.

## A layer

A step is the number of the layer's earlier calls in training mode. `by_step/*` has each call's
`log10_infidelity`, `cost`, `iterations`, `succeeded` and `variables/*`. After `layer.eval()` they
go to `by_step_eval/*`, and the step stands still. A solve's other curves run on through the
iterations of all calls. Copies of a layer share its curves, and a pickled one continues them.

## The shortest pulse

A step is a round of the search. `duration` is the least that has reached the goal so far, and
`log10/infidelity` the least of that round. `pulse` and `final/*` are those of the result.
"""

from __future__ import annotations

import math
import secrets
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_qpronto.model.problem import Problem
from torch_qpronto.report import figures
from torch_qpronto.report.log import Log, check_log, full_path, is_folder
from torch_qpronto.results.record import Record
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn

LOST = "{} could not be written ({}). The solve goes on."


class Board:
    """One solve. A resumed one has `resumed_at` iterations behind it in its `checkpoint`."""

    def __init__(
        self,
        target: Any,
        tag: str,
        settings: Mapping[str, Any],
        checkpoint: Path | None,
        resumed_at: int | None,
    ) -> None:
        if checkpoint and is_folder(target) and checkpoint.is_relative_to(full_path(target)):
            checkpoint = checkpoint.relative_to(full_path(target))  # they may move together
        self._log = Log(target, tag, owner=str(checkpoint), resumed=resumed_at is not None)
        self._settings, self._step, self._began = settings, resumed_at or 0, time.monotonic()
        if resumed_at is not None:
            self._log.drop_steps_from(resumed_at + 1)  # the checkpoint did not keep them

    def show(self, record: Record) -> None:
        """Iteration 0 is the guess."""
        step = self._step = record.iteration
        scalars = figures.iteration_figures(record)
        first = figures.logarithms(scalars, "convergence/log10_")
        if (decrement := first.pop("convergence/log10_dg", None)) is not None and step:
            # −Dg is found at the pulse that an iteration starts from.
            self._log.scalars({"convergence/log10_dg": decrement}, step - 1)
        self._log.scalars(scalars | first if step else first, step)

    def finish(self, solution: Solution) -> None:
        _conclude(self._log, self._settings, solution, self._step, self._began)

    def close(self) -> None:
        self._log.flush()


class SearchBoard:
    """One step for each round of `shortest`, if there is a `target`."""

    def __init__(self, target: Any, tag: str, problem: Problem) -> None:
        check_log(target, tag)
        self._target, self._tag = target, tag
        self._log: Log | None = None
        self._shortest = torch.full((problem.batch_shape.numel(),), math.inf, device="cpu").double()
        self._rounds, self._began = 0, time.monotonic()

    def __call__(self, tried: Solution) -> None:
        """`tried` holds the best start of each duration of each problem."""
        if self._target is None or tried.infidelity is None:
            return
        durations, infidelities, reached = (
            values.cpu().reshape(-1, len(self._shortest))
            for values in (tried.durations, tried.infidelity, tried.reached)
        )
        self._shortest = self._shortest.minimum(durations.where(reached, math.inf).amin(0))
        least = infidelities.nan_to_num(math.inf).amin(0).mean().item()
        scalars = figures.logarithms({"infidelity": least}, "log10/")
        if (found := self._shortest.isfinite()).any():
            scalars["duration"] = self._shortest[found].mean().item()
        self._rounds += 1
        self._write(lambda log: log.scalars(scalars, self._rounds))

    def finish(self, solution: Solution, options: Mapping[str, Any]) -> None:
        plain = {name: x for name, x in options.items() if isinstance(x, str | int | float)}
        self._write(lambda log: _conclude(log, plain, solution, self._rounds, self._began))
        self._write(Log.flush)

    def _write(self, write: Callable[[Log], None]) -> None:
        if self._target is None:
            return
        self._log = self._log or Log(self._target, self._tag)
        try:
            write(self._log)
        except OSError as error:
            self._target = None
            warn(LOST.format("TensorBoard's events", error), RuntimeWarning)


class LayerBoard:
    """One step for each call of a layer in training mode. Copies of a module share it.

    As a callback, it also strings the iterations of all calls into one set of curves.
    """

    calls, owner = 0, ""  # for pickles of the first release
    _log: Log | None = None

    def __init__(self, target: Any, tag: str) -> None:
        self.target, self.tag, self.steps, self.owner = target, tag, 0, secrets.token_hex(8)

    def __call__(self, record: Record) -> None:
        if self.target is not None:
            self._opened().scalars(figures.iteration_figures(record), self.steps + 1)
            self.steps += 1

    def finish(self, solution: Solution, training: bool) -> None:
        if self.target is None:
            return
        final = figures.final_figures(solution)
        scalars = figures.logarithms(final, "log10_") | figures.constants(solution)
        scalars |= {name: final[name] for name in ("cost", "iterations", "succeeded")}
        group = "by_step" if training else "by_step_eval"
        self._opened().scalars({f"{group}/{name}": x for name, x in scalars.items()}, self.calls)
        self.calls += training

    def _opened(self) -> Log:
        resumed = bool(self.steps or self.calls)
        self._log = self._log or Log(self.target, self.tag, owner=self.owner, resumed=resumed)
        return self._log

    def __deepcopy__(self, memo: dict[int, Any]) -> LayerBoard:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A writer is an open file, and does not survive pickling. A folder's name does."""
        folder = self.target if is_folder(self.target) else None
        return self.__dict__ | {"target": folder, "_log": None}


def _conclude(
    log: Log, settings: Mapping[str, Any], solution: Solution, step: int, began: float
) -> None:
    final = figures.final_figures(solution) | {"seconds": time.monotonic() - began}
    row = {f"final/{name}": value for name, value in final.items()}
    row |= figures.constants(solution)
    log.table_row({**settings, "backend": solution.backend}, row, step)
    log.image("pulse", figures.picture(solution), step)
