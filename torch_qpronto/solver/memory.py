"""How many members to work on at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import psutil
import torch

from torch_qpronto.linalg.condense import block_length
from torch_qpronto.model.convert import as_count, as_number
from torch_qpronto.model.costs import Effort, Smoothness
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.user_cost import RunningCost

FREE_SHARE = 0.7  # of the device's free memory
RUNTIME = 0.4e9  # what Python and torch take themselves, counted against at most a quarter of it
CPU_WORKING_SET = 400e6  # larger chunks only fall out of the caches


@dataclass(frozen=True)
class Footprint:
    """Estimated bytes for one member."""

    working: float  # at the peak of an iteration
    trajectory: float  # to keep its trajectory between iterations
    lasting: float  # its state and its share of the solution

    @classmethod
    def of(cls, problem: Problem, intervals: int, smooth: bool, dtype: torch.dtype) -> Footprint:
        space, plant, inputs = problem.space, problem.plant, problem.inputs
        systems = torch.Size(problem.ensemble_shape).numel()
        rows = space.kets**2 if space.mixed else space.kets
        width = space.levels**2 if space.mixed else 2 * space.levels
        size = systems * rows * width
        matrices = intervals * systems * width * (width if space.mixed else space.levels)
        states, tangents = intervals * size, intervals * inputs * size
        pieces = 3 if smooth else 1 if plant.function is None else 2 * problem.substeps

        length = block_length(intervals, inputs, size)
        blocks = -(-intervals // length)
        working = pieces * (16 * matrices + 10 * tangents + 24 * states)
        working += 6 * intervals * inputs**2 * length + 6 * systems * (size // systems) ** 2
        if blocks > 1 or smooth:
            working += (3 * max(blocks, 64 * smooth) + 6) * size**2
        if plant.function is not None:
            working += 3 * pieces * inputs * (inputs + 2) * matrices
        if any(isinstance(cost, RunningCost) for cost in problem.costs):
            working += 24 * intervals * systems * (size // systems + inputs) ** 2
        elif problem.constraints or any(
            not isinstance(c, Effort | Smoothness) for c in problem.costs
        ):
            working += 6 * states * width
        limits = 4 * len(problem.constraints) * intervals * inputs
        exported = intervals * systems * space.kets * (2 * width if space.mixed else width)
        lasting = (2 * exported * 8 / dtype.itemsize) + 4 * (intervals * inputs + limits) + 1000
        return cls(*(dtype.itemsize * n for n in (working, matrices + states, lasting)))


@dataclass(frozen=True)
class Budget:
    problem: Problem
    dtype: torch.dtype
    device: torch.device
    total: float  # bytes
    batch_size: int | None
    source: str

    @classmethod
    def checked(
        cls,
        problem: Problem,
        dtype: torch.dtype,
        device: torch.device,
        batch_size: Any,
        memory: Any,
    ) -> Budget:
        size = None if batch_size is None else as_count(batch_size, "batch_size")
        if memory is None:
            return cls(problem, dtype, device, FREE_SHARE * _free(device), size, "the free memory")
        total = as_number(memory, "memory")
        return cls(problem, dtype, device, total - min(RUNTIME, total / 4), size, "memory")

    def plan(self, members: int, intervals: int, smooth: bool) -> tuple[int, bool]:
        """The size of a chunk, and whether all trajectories can be kept between iterations."""
        each = Footprint.of(self.problem, intervals, smooth, self.dtype)
        room = self.total - members * each.lasting
        if each.working + each.lasting > self.total:
            raise ValueError(
                f"One member needs about {_size(each.working + each.lasting)}, but {self.source} "
                f"leaves {_size(self.total)}. Reduce samples, levels, kets or the ensemble, use "
                "dtype=torch.float32, or raise memory."
            )
        if each.working > room:
            raise ValueError(
                f"The results of {members} members need about {_size(members * each.lasting)}, but "
                f"{self.source} leaves {_size(self.total)}. Solve a range of starts at a time, "
                "reduce samples, or raise memory."
            )
        keeps = members * each.trajectory < min(room / 3, room - each.working)
        room -= keeps * members * each.trajectory
        if self.batch_size is not None:
            fits = int(room / each.working) if self.source == "memory" else self.batch_size
            return max(1, min(self.batch_size, fits)), keeps
        if self.device.type == "cpu" and not smooth:
            room = min(room, CPU_WORKING_SET)
        return max(1, int(room / each.working)), keeps


def _free(device: torch.device) -> float:
    if device.type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + unused
    return psutil.virtual_memory().available


def _size(count: float) -> str:
    return f"{count / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
