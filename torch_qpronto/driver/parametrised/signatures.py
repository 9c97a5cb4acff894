"""What tells one basis, line or set of free constants from another, for a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.driver.parametrised.grids import ParametrisedGrids
from torch_qpronto.driver.parametrised.starts import given_offsets
from torch_qpronto.model.pulses.bases import Combination
from torch_qpronto.model.pulses.phase_only import Phases

SHIFT = 0.013  # of each constant's size, at which the formulas are read


def parametrised_responses(
    grids: ParametrisedGrids, guess: Any, samples: int, pattern: Callable[..., Tensor]
) -> Iterator[tuple[str, Tensor]]:
    """With a row for each problem, or one for all. `pattern(shape, like)` gives fixed numbers."""
    grid = (samples, grids.problem.samples is None)
    whole = grids.engine(grid).problem
    parametrisation, constants = whole.parametrisation, whole.parametrisation.constants
    source, initial = parametrisation.source, constants.initial.expand(grids.problems, -1)
    for name, column in constants.columns.items():
        sides = (constants.initial, constants.lower, constants.upper)
        yield f"constants {name}", torch.stack([side[:, column] for side in sides], 1)
    if constants.count and guess is not None:
        yield "guess constants", given_offsets(guess, grids, grid).transpose(0, 1)
    if isinstance(source, Combination):
        yield "basis", source.functions.matrix()
    if isinstance(source, Phases):
        yield "basis", source(pattern((1, 1, 1, samples, parametrisation.width), initial))
    setting = constants.setting(SHIFT * torch.where(initial == 0, 1, initial.abs()))
    if not source.count:
        yield "basis", source.at(setting)(initial[:, None, None, :0, None])
    if parametrisation.line:
        signal = pattern((1, 1, 1, samples, parametrisation.inputs), initial)
        for stage in parametrisation.line:
            signal = stage.at(setting)(signal)
        yield "line", signal
