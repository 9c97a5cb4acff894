"""Whole iterations inside the kernels: in Python, a small one's calls outlast its arithmetic.

kernels/common/solver/ is a copy of `iteration.iterate` for problems whose parts are all built in.
It keeps nothing between calls but the members' `SolverState`, so either can continue the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeGuard

import numpy as np
import torch

from torch_qpronto.engines.compiled.engine import CompiledEngine, tracking_arguments
from torch_qpronto.engines.cuda import CudaEngine
from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.sampled.model import tracking_blocks
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.condense import block_length
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.pulses.random import random_pulses
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.results.record import History
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import Advanced, SolverState

# The rows of the kernel's `state`: those of `State` in kernels/common/solver/state.h, then μ and ρ.
FIELDS = (
    *("status", "iterations", "probes", "fresh", "feasible", "newton", "wants_newton"),
    *("cost", "infidelity", "dg", "step_size", "damping"),
)
TRACED, WEIGHT, PENALTY = range(len(FIELDS), len(FIELDS) + 3)

SECONDS = 0.25  # between looks for Ctrl-C
MOST_AT_ONCE = 16  # iterations, since Ctrl-C drops a round that has not reached every chunk
INEXACTNESS = 1e-2  # on the way to a zero residual, the Jacobian may be off by this · √damping


def fuses(engine: Engine) -> TypeGuard[CompiledEngine | CudaEngine]:
    return isinstance(engine, CompiledEngine | CudaEngine) and engine.is_built_in


@dataclass(frozen=True)
class FusedIteration:
    engine: CompiledEngine | CudaEngine
    trajectory = None

    def assess(self, state: SolverState, options: Options) -> Advanced:
        return self.advance(state, options, most=0)

    def advance(self, state: SolverState, options: Options, most: int) -> Advanced:
        controls, barrier = _own(state.controls), state.barrier
        rows = controls.new_zeros(PENALTY + 1, len(controls))
        for row, name in enumerate(FIELDS):
            rows[row] = getattr(state, name)
        multipliers = None if barrier is None else _own(barrier.packed)
        if barrier is not None:
            rows[WEIGHT], rows[PENALTY] = barrier.weight[:, 0], barrier.penalty[:, 0]
        trace = controls.new_empty(4, len(controls), min(most, MOST_AT_ONCE))
        given = {"controls": controls, "state": rows, "multipliers": multipliers, "trace": trace}
        advance_kernel(self.engine, options, len(controls))(**given, least=1)

        dtype, pairs = options.dtype, zip(FIELDS, rows, strict=False)
        changed = {name: row.to(getattr(state, name).dtype) for name, row in pairs}
        if barrier is not None and multipliers is not None:
            weight, penalty = rows[WEIGHT:, :, None].to(dtype)
            barrier = replace(
                barrier.unpacked(multipliers.to(dtype)), weight=weight, penalty=penalty
            )
        state = replace(state, **changed, controls=controls.to(dtype), barrier=barrier)  # type: ignore[arg-type]
        if most <= 1:
            return Advanced(self, state)
        trace = trace[:, :, : int(rows[TRACED].max())]
        return Advanced(self, state, History(*trace[:3].to(dtype), trace[3].bool()))  # type: ignore[call-arg]


def advance_kernel(
    engine: CompiledEngine | CudaEngine, options: Options, problems: int
) -> Callable[..., None]:
    """`advance` of cpu/solver.cpp or cuda/solver.cu, which still wants the members' arrays."""
    instance, regulator, tracking = engine.instance, options.regulator, {}
    samples, inputs = instance.grid.intervals, instance.generator.inputs
    if regulator.kind in TRACKING:
        size = instance.mixture.shape[1] * as_real(instance.initial[0]).numel()
        length = block_length(samples, inputs, size, tracking_blocks(samples))
        tracking = tracking_arguments(Tracking.of(regulator, instance), length)
    return engine.bound(
        "advance",
        problems,
        damped=options.method == "damped",
        optimal=regulator.kind == "optimal",
        adapts=not options.regulator_given,
        patience=options.patience,
        tol=options.tol,
        goal=math.nan if options.goal is None else options.goal,
        max_iterations=min(options.max_iterations, 2**53),
        inexactness=0 if instance.costs else INEXACTNESS,
        seconds=SECONDS,
        probe=_probe(options.seed, samples, inputs),
        **tracking,
    )


@lru_cache(8)
def _probe(seed: int, samples: int, inputs: int) -> np.ndarray:
    return random_pulses(seed, [0], np.linspace(0, 1, samples), inputs)[0].numpy()


def _own(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
