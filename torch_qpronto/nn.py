"""The solver as a layer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.solve import SolveRequest, complete_arguments
from torch_qpronto.linalg.graphs import zero_from
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import StateTransfer
from torch_qpronto.model.transforms import transparent
from torch_qpronto.report.board import LayerBoard
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.communicator import Communicator

_NOT_FOR_LAYERS = {
    "problem": "problem is what build returns. Drop it.",
    "checkpoint": "checkpoint holds one solve, and a layer runs many. Drop it.",
}


class OptimalPulse(torch.nn.Module):
    """A layer that returns the optimal `controls` of the problem `build(*inputs)`.

    With several starts, it returns each problem's best. The output has the dtype of the inputs, or
    failing those of the parameters. Use `samples=N` for a fixed shape, since a continuous pulse's
    nodes can change from call to call.

    Under `no_grad` nothing is spent on gradients. The layer never communicates, and gives zero
    where there is no gradient, so no rank of `DistributedDataParallel` waits. Ctrl-C raises
    `KeyboardInterrupt`, or with `callbacks` only ends that solve.

    Args:
        build: Returns a `Problem`. If it is a module, its parameters are this one's too.
        warm_start: Whether each call starts from the last one's pulses, row by row, and so stays in
            their minima. `starts` and the layer's own `guess` then serve only the first call, and
            any whose batch shape is new or that follows a NaN.
        **options: Those of `solve`, but for `checkpoint`. Nothing is printed without
            `progress=True`. Your own `SummaryWriter` is never closed, and is left out of a pickle.

    Attributes:
        solution: The last call's `Solution`, detached. Set it to `None` to start afresh.
    """

    warm_start = False
    _steps: dict[str, int] | None = None  # the last call's grids, where the next starts

    def __init__(
        self, build: Callable[..., Problem], *, warm_start: bool = False, **options: Any
    ) -> None:
        super().__init__()
        if not isinstance(warm_start, bool):
            raise TypeError(f"warm_start must be True or False, but got {warm_start!r}.")
        if not callable(build):
            raise TypeError(f"build must be a function that returns a Problem, but got {build!r}.")
        for name, refusal in _NOT_FOR_LAYERS.items():
            if options.get(name) is not None:
                raise ValueError(refusal)
        options = {"progress": False} | options
        arguments = complete_arguments(options | {"problem": _any_problem()})
        asked = SolveRequest.checked(**arguments).reporting
        self.build, self.warm_start = build, warm_start
        self.solution: Solution | None = None
        self.options: dict[str, Any] = options | {
            "tensorboard": None,
            "tag": "",
            "callbacks": asked.callbacks,
        }
        self._log = None if asked.tensorboard is None else LayerBoard(asked.tensorboard, asked.tag)

    def forward(self, *inputs: Any, guess: Any = None, **named: Any) -> Tensor:
        """`guess`, such as a network's output, is where the solve starts. Its gradient is zero."""
        if torch.compiler.is_compiling():  # the solver's path depends on the data
            return torch.compiler.disable(self.forward)(*inputs, guess=guess, **named)
        problem = self.build(*inputs, **named)
        if not isinstance(problem, Problem):
            raise TypeError(f"build must return a qp.Problem, but returned {problem!r}.")
        last = self.solution if self.warm_start and guess is None else None
        controls = transparent(self._solve)(problem, guess, last)
        if isinstance(guess, Tensor) and guess.requires_grad and torch.is_grad_enabled():
            # A zero gradient rather than none, or DistributedDataParallel would wait for one.
            controls = controls + zero_from([guess], controls)
        for sources in ((inputs, named), [*self.parameters(), *self.buffers()], guess):
            if kinds := list(_real_dtypes(sources)):
                return controls.to(reduce(torch.promote_types, kinds))
        return controls

    def _solve(self, problem: Problem, guess: Any, last: Solution | None) -> Tensor:
        options = self.options | {"problem": problem}
        warm = last is not None and _can_start(last, problem)
        if guess is not None:
            options["guess"] = guess
        elif warm:
            options |= {"guess": last, "starts": None}
        if self._log is not None:
            options["callbacks"] = (*self.options["callbacks"], self._log)
        request = replace(SolveRequest.checked(**complete_arguments(options)), only_best=True)
        request = replace(request, options=replace(request.options, warm=warm))
        problem.memory.steps = problem.memory.steps or self._steps or {}
        solution = request.run(Communicator())
        self._steps = problem.memory.steps
        self.solution = solution.detach()
        if self._log is not None:
            self._log.finish(self.solution, self.training)
        if not self.options["callbacks"] and (solution.status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt  # it was meant for the training loop
        return solution.controls


def _can_start(last: Solution, problem: Problem) -> bool:
    """Whether it has a finite pulse for each problem."""
    fits = last.shape == problem.batch_shape and last.controls.shape[-1] == problem.inputs
    return fits and bool(last.cost.isfinite().all())


@cache
def _any_problem() -> Problem:
    """One that admits every option, so that options can be checked before any problem exists."""
    with torch.device("cpu"):
        system = System([[1, 0], [0, -1]], [[[0, 1], [1, 0]]])
        return Problem(system, StateTransfer([1, 0], [0, 1]), 1.0)


def _real_dtypes(value: Any) -> Iterator[torch.dtype]:
    """Of the real and complex tensors in `value`, however deeply they are nested."""
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        yield value.dtype.to_real()
    elif isinstance(value, Mapping | list | tuple):
        items: Iterable[Any] = value.values() if isinstance(value, Mapping) else value
        for item in items:
            yield from _real_dtypes(item)
