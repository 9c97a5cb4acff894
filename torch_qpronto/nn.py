"""The solver as a layer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.problem import Problem
from torch_qpronto.report.board import Board
from torch_qpronto.report.observers import Reporting
from torch_qpronto.solution import Solution
from torch_qpronto.solve import complete_arguments, solve
from torch_qpronto.solver.record import Record


class OptimalPulse(torch.nn.Module):
    """Returns the optimal `controls` of the problem `build(*inputs)`, with their gradient.

    If `build` is a module, its parameters are this one's too. `options` go to `solve`; with
    several starts, each problem's best is returned. `solution` is the last call's whole result,
    detached.
    """

    def __init__(self, build: Callable[..., Problem], **options: Any) -> None:
        super().__init__()
        if not callable(build):
            raise TypeError(f"build must be a function that returns a Problem, but got {build!r}.")
        given = complete_arguments(options)
        reporting = Reporting.checked(given["tensorboard"], given["tag"], given["callbacks"], False)
        if given["checkpoint"] is not None:
            raise ValueError("checkpoint holds one solve, and a layer runs many. Drop it.")
        self.build = build
        self.solution: Solution | None = None
        self._log = None if reporting.tensorboard is None else _Log(reporting)
        callbacks = (*reporting.callbacks, *filter(None, [self._log]))
        silent = {"tensorboard": None, "tag": "", "callbacks": callbacks}
        self.options: dict[str, Any] = {"progress": False} | options | silent

    def forward(self, *inputs: Any, guess: Any = None) -> Tensor:
        """`guess`, such as a network's output, is where the solve starts. It gets no gradient."""
        problem = self.build(*inputs)
        if not isinstance(problem, Problem):
            raise TypeError(f"build must return a qp.Problem, but returned {problem!r}.")
        options = self.options if guess is None else self.options | {"guess": guess}
        solution = solve(problem, **options).best()
        self.solution = solution.detach()
        controls = solution.controls
        if isinstance(guess, Tensor) and guess.requires_grad and torch.is_grad_enabled():
            # A zero gradient rather than none, or DistributedDataParallel would wait for one.
            controls = controls + guess.flatten()[:0].sum().to(controls)
        like = (*inputs, *self.parameters(), guess)
        kinds = [t.dtype.to_real() for t in like if isinstance(t, Tensor) and _is_inexact(t)]
        return controls.to(kinds[0]) if kinds else controls


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class _Log:
    """Strings the iterations of all calls into one set of curves. Copies of a module share it."""

    def __init__(self, reporting: Reporting) -> None:
        self.board: Board | None = Board(reporting.tensorboard, reporting.tag, 0)
        self.steps = 0

    def __call__(self, record: Record) -> None:
        self.steps += 1
        if self.board is not None:
            self.board(replace(record, iteration=self.steps))

    def __deepcopy__(self, memo: dict[int, Any]) -> _Log:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A writer is an open file, and does not survive pickling."""
        return {"board": None, "steps": self.steps}
