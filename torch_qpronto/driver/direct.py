"""A solve that nobody steers, handed to the kernels whole.

The loop's bookkeeping takes a millisecond, and a qubit's solve a tenth of that. So this path keeps
to NumPy and few calls. Its pulses are those of the loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import from_numpy

from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.scoring import Scorer, assemble
from torch_qpronto.driver.starts import prepare_starts
from torch_qpronto.engines.compiled import CompiledEngine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.model.targets.tail import TailMean
from torch_qpronto.results.record import History
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.free_memory import hold_freed_memory
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.fused import FIELDS, PENALTY, TRACED, advance_kernel
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import FIRST_DAMPING

SURELY_FITS = 1e6  # entries of propagators, for which the system is not asked what memory is free
FIRST_ROOM = 32  # iterations in the history, which grows fourfold when one member has filled it
RUNNING = int(Status.RUNNING)  # NumPy is slow to compare with an enum

_ROW = {name: row for row, name in enumerate(FIELDS)}
_FIRST = np.zeros((PENALTY + 1, 1))
_FIRST[[_ROW["fresh"], _ROW["damping"], _ROW["dg"]], 0] = 1, FIRST_DAMPING, np.nan


class DirectSolve:
    """For a problem whose iterations the kernels can run, in float64 and without gradients."""

    def __init__(
        self, guess: Any, starts: Any, grids: Grids, options: Options, budget: Budget
    ) -> None:
        self.grids, self.options, self.budget = grids, options, budget
        self.engine = cast(CompiledEngine, grids.engine((grids.first_intervals, False)))
        instance = self.engine.instance
        self.controls, self.has_starts = self._first_controls(guess, starts)
        members, samples, _ = self.controls.shape
        shape = (members, samples + 1, instance.mixture.shape[1], *instance.initial.shape[2:])
        self.states = np.empty(shape, float if instance.space.mixed else complex)
        self.state = _FIRST.repeat(members, 1)
        self.trace = np.empty((4, members, min(FIRST_ROOM, options.max_iterations)))
        limits = instance.limits
        count = 0 if limits is None else limits.live.shape[1]
        count += instance.mixture.shape[1] * isinstance(instance.terminal.aggregate, TailMean)
        self.multipliers = np.empty((members, count)) if count else None

    def run(self) -> Solution:
        hold_freed_memory()
        advance = advance_kernel(self.engine, self.options, self.grids.problems)
        try:
            while self._goes_on_after(advance):
                if self.state[TRACED].max() == self.trace.shape[2]:
                    self._widen_trace()
        except KeyboardInterrupt:  # those that never had their turn are scored all the same
            advance(**self._arguments(max_iterations=0, least=1))
            return self._solution(Status.INTERRUPTED)
        return self._solution(Status.MAX_ITERATIONS)

    def _first_controls(self, guess: Any, starts: Any) -> tuple[np.ndarray, bool]:
        problem = self.grids.problem
        ready = (
            type(guess) is np.ndarray
            and guess.dtype == float
            and guess.shape == (problem.samples, problem.inputs)
            and starts is None
            and not (problem.constraints or problem.batch_shape or self.options.method == "paper")
            and len(guess) * self.engine.instance.generator.drift.numel() < SURELY_FITS
            and math.isfinite(np.vdot(guess, guess))
        )
        if ready:
            return guess[None].copy(), False
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            first = prepare_starts(guess, starts, self.grids, self.options, self.budget)
        return first.state.controls.contiguous().numpy(), first.has_axis

    def _arguments(self, **more: Any) -> dict[str, Any]:
        arrays = {"state": self.state, "trace": self.trace, "multipliers": self.multipliers}
        return {"controls": self.controls, "states": self.states, **arrays, **more}

    def _goes_on_after(self, advance: Callable[..., None]) -> bool:
        advance(**self._arguments(least=0))
        status, iterations, _, fresh = self.state[:4]
        if not (running := status == RUNNING).any():
            return False
        return bool((running & (iterations < self.options.max_iterations) | (fresh > 0)).any())

    def _widen_trace(self, by: int = 0) -> None:
        room = self.trace.shape[2]
        more = min(by or 3 * room, self.options.max_iterations - room)
        trace = np.pad(self.trace, ((0, 0), (0, 0), (0, more)), "edge" if room else "constant")
        trace[2:, :, room:] = 0
        self.trace = trace

    def _solution(self, unfinished: Status) -> Solution:
        problem, instance = self.grids.problem, self.engine.instance
        plain = not (problem.constraints or problem.ensemble_shape or problem.batch_shape)
        plain = plain and instance.space.unitary and not instance.space.mixed
        plain = plain and instance.terminal.gate_space is None  # type: ignore[attr-defined]
        plain = plain and problem.system is problem.plant
        members = 0 if plain and not self.has_starts else slice(None)  # 0 drops their axis
        state, counts = self.state[:, members], self.state[:2, members].astype(np.int64)
        status, iterations = counts[0, ...], counts[1, ...]
        status[status == RUNNING] = unfinished
        cost, infidelity = state[_ROW["cost"], ...], state[_ROW["infidelity"], ...]
        trace = self.trace[:, members, : iterations.max()].copy()
        history = History(*map(from_numpy, (trace[0], trace[1], trace[2], trace[3] > 0)))
        if not plain:
            tensors = map(from_numpy, (self.controls, self.states, cost, infidelity))
            scorer = Scorer(self.grids, self.budget, torch.float64)
            everyone = torch.arange(len(cost), device="cpu")
            engine = self.grids.engine((self.grids.first_intervals, False), everyone)
            with torch.no_grad():
                figures = scorer.describe(engine.instance, Trajectory(*tensors))
            counted = from_numpy(status), from_numpy(iterations), history, self.options.goal
            return assemble(figures, self.grids, self.has_starts, *counted)

        goal = np.nan if self.options.goal is None else self.options.goal
        feasible = np.isfinite(cost)
        return Solution(
            controls=from_numpy(self.controls[members]),
            states=from_numpy(self.states[members, :, 0].swapaxes(-1, -2)),
            durations=from_numpy(np.full(cost.shape, problem.duration.item())),
            cost=from_numpy(cost),
            infidelity=from_numpy(infidelity),
            iterations=from_numpy(iterations),
            status=from_numpy(status),
            reached=from_numpy(np.asarray(feasible & (infidelity <= goal))),
            feasible=from_numpy(np.asarray(feasible)),
            history=history,
            limits={},
            smooth=False,
            mixed=False,
            has_starts=self.has_starts,
            shared_duration=True,
            backend="compiled",
            roles=problem.roles,
            goal=self.options.goal,
        )
