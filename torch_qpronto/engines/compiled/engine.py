"""The sampled engine with compiled propagators, and the way into the kernels that know more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto import kernels
from torch_qpronto.engines.compiled import parts
from torch_qpronto.engines.compiled.callback import call_with_function
from torch_qpronto.engines.compiled.stepper import CompiledStepper
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.kernels.address_space import affordable_threads
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.problem import Problem

# Members that wait together for one call of a user's function: at most so many, in so many bytes.
MOST_TOGETHER, MEMORY_TOGETHER = 128, 1.5e8


@dataclass(frozen=True)
class CompiledEngine(SampledEngine):
    stepper: CompiledStepper

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int = 1) -> CompiledEngine:
        pieces = Pieces.of(instance, substeps)
        return cls(instance, CompiledStepper(instance.generator, pieces, instance.initial))

    @property
    def is_built_in(self) -> bool:
        """Whether the kernels know the costs and limits too, and so can run whole iterations."""
        return parts.is_built_in(self.instance)

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        if not self.is_built_in:
            return super().follow(states, controls, tracking)
        followed = controls.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
        kernel = self.bound("follow", len(controls), **tracking_arguments(tracking, 1))
        kernel(controls=followed, curve=states)
        return followed.to(controls.dtype)

    def bound(self, kernel: str, problems: int, **more: Any) -> Callable[..., None]:
        """A kernel of cpu/solver.cpp, with the arguments that describe these `problems`."""
        instance, threads = self.instance, torch.get_num_threads()
        named = self.stepper.systems(problems, instance.grid.intervals) | parts.tables(instance)
        if (function := instance.generator.function) is None:
            fixed = kernels.Arguments(**named, **more, threads=threads, amplitude_systems=1)
            return lambda **given: kernels.call(kernel, fixed, kernels.Arguments(**given))
        systems = max((each.shape[1] for each in (function.parameters or {}).values()), default=1)
        each = 200 * instance.grid.intervals * instance.generator.drift[0].numel()
        together = affordable_threads(max(threads, min(MOST_TOGETHER, int(MEMORY_TOGETHER / each))))
        more |= {"threads": threads, "amplitude_systems": systems, "together": together}
        fixed = kernels.Arguments(**named, **more)
        call = partial(call_with_function, kernel, self.stepper, problems, fixed)
        return lambda **given: call(kernels.Arguments(**given))


def tracking_arguments(tracking: Tracking, length: int) -> dict[str, Any]:
    """Of `Tracking` in kernels/common/solver/lq_model.h, for feedback every `length` samples."""
    return {
        "phase_free": tracking.phase_free,
        "control_weight": tracking.control,
        "terminal_weight": tracking.terminal,
        "feedback_length": length,
    }


def cost_and_gradient(problem: Problem) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """For an outside optimiser: the cost of one pulse (N, m) and its exact gradient."""
    with torch.no_grad():
        engine = CompiledEngine.of(problem.bind(problem.samples or 0, False), problem.substeps)
    kernel = engine.bound("differentiate", 1)

    def evaluate(pulse: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = np.empty(1), np.empty((1, *pulse.shape))
        kernel(controls=pulse[None], cost=cost, gradient=gradient)
        return float(cost[0]), gradient[0]

    return evaluate
