"""Whether a problem runs on the kernels, or on their references in plain torch."""

from __future__ import annotations

import torch

from torch_qpronto.model.problem import Problem

BACKENDS = ("auto", "compiled", "torch")


def uses_kernels(backend: str, problem: Problem, device: torch.device) -> bool:
    """For its sampled pulses, which include the search that a continuous solve begins with."""
    if backend == "compiled" and (obstacle := _obstacle(problem, device)):
        raise ValueError(f"backend='compiled' cannot run, because {obstacle} Or use 'auto'.")
    return backend != "torch" and device.type == "cpu"


def _obstacle(problem: Problem, device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"there are no kernels for {device}. Pass device='cpu'."
    if problem.samples is None:
        return "torchdiffeq integrates a continuous problem. Pass samples=N to Problem."
    return None
