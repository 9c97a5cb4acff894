"""The scans of a problem's torch functions of t: its H(u, t), and each `RunningCost`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.function import BoundFunction, UserFunction
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.scans.memo import remembered
from torch_qpronto.model.scans.timing import Breaks, Scan, Timing
from torch_qpronto.model.systems.clock import TimeUse
from torch_qpronto.model.systems.generator import matrix_amplitudes, real_amplitudes

if TYPE_CHECKING:
    from torch_qpronto.model.problem import Problem

SMOOTH_CELLS = 128  # for a continuous problem


def system_timing(problem: Problem, most_cells: int = 2**14, least_factor: int = 1) -> Timing:
    """Over all the time for which the system evolves.

    No grid has more than `most_cells`, or than `least_factor` times the problem's own.
    """
    plant, samples = problem.plant, problem.samples or SMOOTH_CELLS
    if plant.function is None or not plant.time_use.depends or problem.is_legacy:
        return Timing()
    batch, hold = problem.batch().precise, problem.hold
    function = plant.function.bind(batch, of_system=True)
    durations = batch.rows(problem.duration, 0).detach()
    piece = _by_problem(durations, function) / (samples * hold.oversample)
    start, pieces = -hold.before * piece, hold.pieces(samples)
    transform = real_amplitudes if plant.terms.operators else matrix_amplitudes
    span = start, start + pieces * piece, pieces * problem.substeps, problem.reach
    probes = (_input_probes(problem.inputs, durations),)
    scan = Scan(function, transform, probes, plant.time_use.channels, *span)
    most_cells = max(most_cells, least_factor * scan.cells)
    return remembered(plant.function, (scan, most_cells), partial(scan.timing, most_cells))


def cost_breaks(cost: UserFunction, layout: Layout, state: Tensor) -> Breaks:
    """Those of fn(psi, u, t), with this `state` as psi."""
    batch = layout.batch.precise
    function, state = cost.bind(batch), batch.cast(state)
    end = _by_problem(batch.rows(layout.duration, 0), function)

    def breaks() -> Breaks:
        inputs = _input_probes(layout.inputs, state.real)
        channels = TimeUse.of(function, state, inputs[0], inputs.new_tensor(end.min() / 2)).channels
        if not channels:
            return ()
        probes = torch.stack([state, state]), inputs
        return Scan(
            function, _real, probes, channels, 0 * end, end, 1, layout.reach
        ).switch_breaks()

    return remembered(cost, (function, state, end, layout.inputs, layout.reach), breaks)


def _by_problem(durations: Tensor, function: BoundFunction) -> np.ndarray:
    """(problems, 1), with one row if neither the durations nor the parameters are a batch."""
    rows = max([len(durations), *map(len, (function.parameters or {}).values())])
    return durations.expand(rows).numpy(force=True)[:, None].copy()


def _input_probes(inputs: int, like: Tensor) -> Tensor:
    """(2, m): uneven, and of both signs."""
    probe = 0.37 + 0.23 * np.arange(inputs) / inputs
    return torch.from_numpy(np.stack([probe, -probe])).to(like)


def _real(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *arguments: function(*arguments).real.sum().to(arguments[-1].dtype)
