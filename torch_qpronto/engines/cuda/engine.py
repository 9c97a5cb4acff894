"""The sampled engine on a card, and the way into the kernel that runs whole iterations there."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import Structure, c_longlong, c_void_p
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto import kernels
from torch_qpronto.engines.compiled import parts
from torch_qpronto.engines.cuda import nvrtc
from torch_qpronto.engines.cuda.launch import Module
from torch_qpronto.engines.cuda.pattern import Pattern
from torch_qpronto.engines.cuda.stepper import CudaStepper
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem

SIGNALS = ("taken", "cramped", "refused")  # of kernels/cuda/team.h
REGISTERS = 1 << 16  # of a multiprocessor
LARGEST_ARENA = 1 << 27  # doubles, by the estimate: the kernel's indices have 32 bits


class Launch(Structure):
    _fields_ = (
        *(("table", c_void_p), ("entries", c_longlong)),
        *(("arenas", c_void_p), ("arena_size", c_longlong), ("signals", c_void_p)),
    )


class Teams:
    """The blocks of threads that each work on one member, in an arena of memory of their own."""

    def __init__(self, instance: BoundProblem, pattern: Pattern) -> None:
        self.pattern, self.device = pattern, instance.initial.device
        self.dtype = kernels.in_double(instance.initial.dtype)
        self.inputs = instance.generator.inputs
        systems, (rows, width) = instance.mixture.shape[1], as_real(instance.initial).shape[2:]
        size = systems * rows * width
        self.threads = 32 if size <= 16 else 128
        self.resident = REGISTERS // (self.threads * (128 if pattern.size <= 4 else 256))
        # A first guess: a few trajectories and frames, their derivatives, and a Riccati sweep.
        per_sample = 10 * systems * width**2 + (10 + 8 * self.inputs) * size + 150 * self.inputs
        samples = instance.grid.intervals
        squares = 8 * min(size, samples * self.inputs) ** 2  # over the states, or over the inputs
        self.arena = samples * per_sample + 50 * size + squares + 64 * self.threads * width

    @property
    def at_once(self) -> int:
        return self.resident * torch.cuda.get_device_properties(self.device).multi_processor_count

    @property
    def bytes_each(self) -> int:
        return self.arena * torch.float64.itemsize

    def source(self) -> str:
        macros = {"TEAM": self.threads, "RESIDENT": self.resident, "INPUTS": self.inputs}
        return nvrtc.source("solver.cu", self.pattern.macros(self.dtype) | macros)

    def run(self, kernel: str, members: int, *arguments: kernels.Arguments) -> None:
        """The host waits once. Teams that find their arena too small leave their members as they
        were, and are sent again with twice as much."""
        rows = np.frombuffer(bytearray(b"".join(each.table for each in arguments)), np.int64)
        table = torch.from_numpy(rows).to(self.device, non_blocking=True)
        entries, teams = sum(map(len, arguments)), min(members, self.at_once)
        while self._is_cramped(kernel, teams, table, entries):
            if self.arena > 8 * LARGEST_ARENA:
                raise MemoryError("A member is too large for the CUDA kernels. Use backend='auto'.")
            self.arena *= 2

    @cached_property
    def _module(self) -> Module:
        return _loaded(self.source(), self.device)

    def _is_cramped(self, kernel: str, teams: int, table: Tensor, entries: int) -> bool:
        size = -(-self.arena // 16) * 16  # whole cache lines
        arenas = table.new_empty(teams, size, dtype=torch.float64)
        signals = table.new_zeros(len(SIGNALS))
        launch = Launch(table.data_ptr(), entries, arenas.data_ptr(), size, signals.data_ptr())
        self._module.launch(kernel, teams, self.threads, launch)
        raised = dict(zip(SIGNALS, signals.tolist(), strict=True))
        if raised["refused"]:
            raise ValueError("The CUDA kernel's arguments are out of range. Use backend='auto'.")
        return bool(raised["cramped"])


_loaded = cache(Module)


class _OnDevice(kernels.Arguments):
    def __init__(self, device: torch.device, **values: Any) -> None:
        self.device_type = device.type
        for name, value in values.items():
            if isinstance(value, Tensor | np.ndarray):
                array = value if isinstance(value, Tensor) else torch.from_numpy(value)
                values[name] = array.to(device, non_blocking=True)
        super().__init__(**values)


@dataclass(frozen=True)
class CudaEngine(SampledEngine):
    stepper: CudaStepper
    teams: Teams | None = None  # if they can run whole iterations

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int = 1) -> CudaEngine:
        stepper = CudaStepper.of(instance, substeps)
        if instance.generator.function is not None or not parts.is_built_in(instance):
            return cls(instance, stepper)
        teams = Teams(instance, stepper.program.pattern)
        return cls(instance, stepper, teams=teams if teams.arena <= LARGEST_ARENA else None)

    @property
    def is_built_in(self) -> bool:
        return self.teams is not None

    def bound(self, kernel: str, problems: int, **more: Any) -> Callable[..., None]:
        """A kernel of cuda/solver.cu, with the arguments that describe these `problems`."""
        instance, teams = self.instance, self.teams
        assert teams is not None
        named = self.stepper.systems(problems, instance.grid.intervals) | parts.tables(instance)
        fixed = _OnDevice(teams.device, **named, **more)
        return lambda **given: teams.run(
            kernel, len(given["controls"]), fixed, _OnDevice(teams.device, **given)
        )
