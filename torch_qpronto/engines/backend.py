"""Whether a problem runs on the kernels, or on their references in plain torch."""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec

import torch

from torch_qpronto.engines.sampled.numba_stepper import NumbaStepper
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.warnings import SlowBackendWarning, warn

BACKENDS = ("auto", "compiled", "torch")
NO_TRITON = "Triton is missing, which torch's CUDA wheels for Linux bring. Install it."


def uses_kernels(backend: str, problem: Problem, device: torch.device) -> bool:
    """For its sampled pulses, which include the search that a continuous solve begins with."""
    obstacle = None if backend == "torch" else _missing_kernels(device)
    if backend == "compiled" and problem.samples is None:
        obstacle = "torchdiffeq integrates a continuous problem. Pass samples=N to Problem."
    if backend == "compiled" and obstacle:
        raise ValueError(f"backend='compiled' cannot run, because {obstacle} Or use 'auto'.")
    if obstacle == NO_TRITON:
        _warn_of_torch()
    return backend != "torch" and not obstacle


def compiled_stepper(device: torch.device) -> type[TorchStepper]:
    if device.type == "cpu":
        return NumbaStepper
    from torch_qpronto.engines.sampled.triton_stepper import TritonStepper  # it imports Triton

    return TritonStepper


@cache  # once in a process
def _warn_of_torch() -> None:
    warn(f"Plain torch runs, because {NO_TRITON} Or pass backend='torch'.", SlowBackendWarning)


@cache
def _missing_kernels(device: torch.device) -> str | None:
    if device.type not in ("cpu", "cuda"):
        return f"there are no kernels for {device}. Pass device='cpu'."
    if device.type == "cuda" and find_spec("triton") is None:
        return NO_TRITON
    return None
