"""How many members to work on at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_qpronto.engines.continuous.resolution import FEWEST_INTERVALS
from torch_qpronto.model.convert import as_count, as_number
from torch_qpronto.model.problem import Problem
from torch_qpronto.runtime.footprint import Footprint
from torch_qpronto.runtime.free_memory import free_memory
from torch_qpronto.runtime.workers import count_workers

FREE_SHARE = 0.7  # of the device's free memory
RUNTIME = 0.6e9  # for Python, torch and what all members share; at most a quarter of a budget
ALWAYS_FREE = 4e6  # so small a solve is over sooner than the system says what is free
LEAST_SHARED = 64e6  # on less work, threads would mostly wait for the interpreter
TINY_MATRIX = 4  # torch shares out calls on these as well as whole chunks would be
MANY_LEVELS = 128
CPU_WORKING_SET = 400e6  # larger chunks only fall out of the caches
CPU_WAVE = 200e6  # by the estimate, for the states of members that wait for their chunk

Result = TypeVar("Result")


@dataclass(frozen=True)
class ChunkPlan:
    """How the members on one grid are iterated."""

    size: int  # of a chunk, at most
    keeps: bool  # whether trajectories are kept between iterations
    workers: int  # how many chunks are worked on at once
    least_shared: float = math.inf  # fewer members are not worth splitting for that
    keeps_final: bool = False  # whether the last states are kept for the solution

    def chunks(self, members: int) -> int:
        count = -(-members // self.size)
        if members < self.least_shared:
            return count
        return min(members, -(-count // self.workers) * self.workers)


@dataclass
class _Ceiling:
    """On the size of chunks. It comes down whenever the memory runs out."""

    size: float = math.inf
    largest: int = 0  # of the chunks that were planned under it

    def applied(self, size: int, members: int) -> int:
        size = int(min(size, self.size))
        self.largest = max(self.largest, min(size, members))
        return size


@dataclass(frozen=True)
class Budget:
    problem: Problem
    dtype: torch.dtype
    device: torch.device
    memory: float | None  # bytes
    batch_size: int | None
    regulator: str | None  # none for `evaluate`
    matrix_free: bool = False
    kernels: bool = False
    lean: bool = False  # whether only the final states are kept
    free: dict[torch.device, float] = field(default_factory=dict)  # as first asked for

    @classmethod
    def checked(
        cls,
        problem: Problem,
        dtype: torch.dtype,
        device: torch.device,
        batch_size: Any,
        memory: Any,
        regulator: str | None = "none",
        matrix_free: bool = False,
        kernels: bool = False,
        lean: bool = False,
    ) -> Budget:
        size = None if batch_size is None else as_count(batch_size, "batch_size")
        memory = None if memory is None else as_number(memory, "memory")
        budget = cls(problem, dtype, device, memory, size, regulator, matrix_free, kernels, lean)
        if problem.is_constant:  # its generators are built already, and small
            return budget
        # Refuse before anything is built: even choosing a grid takes the generators.
        budget.plan(1, problem.samples or FEWEST_INTERVALS, smooth=problem.samples is None)
        return budget

    def moved(self, problem: Problem, **changes: Any) -> Budget:
        """The same bytes for another problem, without asking the system again what is free."""
        return replace(self, problem=problem, **changes)

    @property
    def total(self) -> float:
        if self.memory is not None:
            return self.memory - min(RUNTIME, self.memory / 4)
        if self.device not in self.free:
            self.free[self.device] = free_memory(self.device)
        return FREE_SHARE * self.free[self.device]

    @property
    def source(self) -> str:
        return "the free memory" if self.memory is None else "memory"

    def plan(
        self, members: int, intervals: int, smooth: bool, workers: int = 1
    ) -> tuple[int, bool]:
        """How many members to work on at once, and whether all trajectories can be kept."""
        if self.problem.samples is None and not smooth:
            self.plan(members, intervals, smooth=True)  # refuse before the search, not after it
        each = self._footprint(intervals, smooth)
        if self.memory is None and members * (each.working + each.lasting) < ALWAYS_FREE:
            return self.batch_size or members, True
        room = self.total - members * each.lasting
        if each.working + each.lasting > self.total:
            doubles = self.matrix_free or (self.kernels and not smooth)
            single = "" if doubles else " use dtype=torch.float32,"
            raise ValueError(
                f"One member needs about {_size(each.working + each.lasting)}, but {self.source} "
                f"leaves {_size(self.total)}. Reduce samples, levels, kets or the ensemble,"
                f"{single} or raise memory.{self._why_dense()}"
            )
        if each.working > room:
            raise ValueError(
                f"The results of {members:,} members need about {_size(members * each.lasting)}, "
                f"but {self.source} leaves {_size(self.total)}. Keep only the best few with keep=, "
                "solve a range of starts at a time, reduce samples, or raise memory."
            )
        keeps = members * each.trajectory < min(room / 3, room - each.working)
        room -= keeps * members * each.trajectory
        if self.batch_size is not None:
            fits = int(room / each.working) if self.memory is not None else self.batch_size
            return max(1, min(self.batch_size, fits)), keeps
        if self.device.type == "cpu" and not smooth:
            room = min(room, workers * CPU_WORKING_SET)
        return max(1, int(room / each.working)), keeps

    def chunks(self, members: int, grid: tuple[int, bool], share: int = 1) -> tuple[Tensor, ...]:
        """The members in groups that each fit one `share` of the budget."""
        size = self._ceiling.applied(max(1, self.plan(members, *grid)[0] // share), members)
        return torch.arange(members, device=self.device).split(size)

    def wave(self, intervals: int) -> int:
        """How many members to hold at once, of whom only the best will be kept."""
        room = min(self.total / 4, CPU_WAVE if self.device.type == "cpu" else math.inf)
        return int(room / self._footprint(intervals, self.problem.samples is None).lasting)

    def retrying(
        self, work: Callable[[], Result], reset: Callable[[], None] | None = None
    ) -> Result:
        """`work()`, begun anew with chunks of half the size whenever the device's memory runs out.

        The estimate knows neither of a user's functions, nor of other programs on the device.
        """
        ceiling = self._ceiling
        while True:
            try:
                return work()
            except torch.OutOfMemoryError as error:
                if ceiling.largest <= 1:
                    raise torch.OutOfMemoryError(
                        f"{self.device} ran out of memory, and smaller chunks do not help. Free "
                        "some, pass keep= with many starts, or reduce samples, levels or the "
                        "ensemble."
                    ) from error
            ceiling.size, ceiling.largest = ceiling.largest // 2, 0
            if reset is not None:
                reset()

    @cached_property
    def _ceiling(self) -> _Ceiling:
        return _Ceiling()

    def schedule(self, members: int, intervals: int, smooth: bool) -> ChunkPlan:
        plan, ceiling = self._shared_plan(members, intervals, smooth), self._ceiling
        keeps = plan.keeps and ceiling.size == math.inf
        return replace(
            plan,
            size=ceiling.applied(plan.size, members),
            keeps=keeps,
            keeps_final=not self.matrix_free,
        )

    def _shared_plan(self, members: int, intervals: int, smooth: bool) -> ChunkPlan:
        """`plan`, with each chunk divided among the threads that can share it."""
        space = self.problem.space
        tiny = space.levels ** (1 + space.mixed) <= TINY_MATRIX
        if (
            not (smooth or (tiny and not self.kernels))
            and (workers := min(count_workers(self.device), members)) > 1
        ):
            size, keeps = self.plan(members, intervals, smooth, workers)
            each = self._footprint(intervals, smooth)
            least = max(workers, LEAST_SHARED / each.working)
            if min(size, members) >= least:
                return ChunkPlan(size // workers, keeps, workers, least)
        return ChunkPlan(*self.plan(members, intervals, smooth), workers=1)

    def _footprint(self, intervals: int, smooth: bool) -> Footprint:
        if self.matrix_free:
            return Footprint.matrix_free(self.problem, iterates=self.regulator is not None)
        if self.lean:
            return Footprint.lean(self.problem, iterates=self.regulator is not None)
        work = self.dtype, self.regulator or "none", self.kernels, self.device.type == "cuda"
        return Footprint.of(self.problem, intervals, smooth, *work)

    def _why_dense(self) -> str:
        space = self.problem.space
        if self.matrix_free or space.levels ** (1 + space.mixed) <= MANY_LEVELS:
            return ""
        cause = (
            self.problem.needs_matrices or "the paper's regulators, a Curve or very long samples"
        )
        return f" Most of it is dense propagators, which are needed for {cause}."


def _size(count: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = sum(count >= 0.9995 * 1000**power for power in range(1, len(units)))
    return f"{count / 1000**power:.3g} {units[power]}"
