"""The scan of a problem's H(u, t)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_qpronto.model.systems.generator import matrix_amplitudes, real_amplitudes
from torch_qpronto.model.systems.timing import Scan, Timing, input_probes

if TYPE_CHECKING:
    from torch_qpronto.model.problem import Problem

SMOOTH_CELLS = 128  # for a continuous problem


def system_timing(problem: Problem, most_cells: int = 2**14, least_factor: int = 1) -> Timing:
    """Over all the time for which the system evolves.

    No grid has more than `most_cells`, or than `least_factor` times the problem's own.
    """
    plant, samples = problem.plant, problem.samples or SMOOTH_CELLS
    if plant.function is None or not plant.time_use.depends or not problem.is_scanned:
        return Timing()
    batch, hold = problem.batch().precise, problem.hold
    function = plant.function.bind(batch, of_system=True)
    rows = max([1, *map(len, (function.parameters or {}).values())])
    durations = batch.rows(problem.duration, 0).detach()
    piece = durations.numpy(force=True)[:, None] / (samples * hold.oversample)
    piece = piece.repeat(rows if len(piece) == 1 else 1, 0)
    start, pieces = -hold.before * piece, hold.pieces(samples)
    transform = real_amplitudes if plant.terms.operators else matrix_amplitudes
    span = start, start + pieces * piece, pieces * problem.substeps, problem.reach
    probes = (input_probes(problem.inputs, durations),)
    scan = Scan(function, transform, probes, plant.time_use.channels, *span)
    return scan.timing(plant.function, max(most_cells, least_factor * scan.cells))
