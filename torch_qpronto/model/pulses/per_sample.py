"""Weights and limits that are given sample by sample, or problem by problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.model.layout import Part
from torch_qpronto.model.pulses.grid import Grid


class PerSample(Part):
    """A weight or limit with a value for each sample. It stretches with a `Free` duration.

    Args:
        values: `(..., N, m)`, or `(N,)` for all inputs alike.
    """

    def __init__(self, values: Any) -> None:
        values = as_real_tensor(values, "PerSample's values", infinite=True)
        if values.ndim == 0:
            raise ValueError("PerSample's values must be (..., N, m). Pass one number as it is.")
        self.values = values[:, None] if values.ndim == 1 else values


class PerProblem(Part):
    """A weight or limit whose leading axes are a batch of problems, however long they are.

    Without it, an axis as long as the samples is refused unless another part has it too, since it
    is usually meant as time.

    Args:
        values: (..., m) or (..., 1), or (B,) for all inputs alike. As a `duration`, any shape.
    """

    def __init__(self, values: Any) -> None:
        self.per_problem = as_real_tensor(values, "PerProblem's values", infinite=True)


def as_rows(value: Any) -> Any:
    """A `PerProblem` of one axis gets the inputs' axis. Anything else passes through."""
    flat = isinstance(value, PerProblem) and value.per_problem.ndim == 1
    return value.per_problem[:, None] if flat else value


def at_places(
    values: Tensor, grid: Grid, fractions: np.ndarray | None, limit: bool, name: str
) -> Tensor:
    """`values` (problems, rows, ...) at the samples, or at the `fractions` of the joints or nodes.

    Where two samples meet, a weight is their mean, and a `limit` is the lower one.
    """
    if grid.smooth:
        raise ValueError(
            f"{name} is a PerSample, and this problem is continuous. Pass samples=N to Problem, or "
            "a function of t."
        )
    samples = grid.intervals
    places = samples if fractions is None else len(fractions)
    if values.shape[1] == places:
        return values
    if values.shape[1] != samples:
        raise ValueError(
            f"{name} has {values.shape[1]} rows in its PerSample, but the problem has {samples} "
            "samples. Give it one row for each sample."
        )
    if places > samples:
        values = torch.cat([values[:, :1], values, values[:, -1:]], 1)
    before, after = values[:, :-1], values[:, 1:]
    return before.minimum(after) if limit else (before + after) / 2
