"""The grids that the library chooses for a problem, and how each is made finer."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch_qpronto.model.constraints import PopulationLimit
from torch_qpronto.model.finer import SizeError, Tolerance
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.line import Hold
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.generator import matrix_amplitudes, real_amplitudes
from torch_qpronto.model.systems.ranges import ALL, Sampling, point_count
from torch_qpronto.model.systems.timing import Scan, Timing

MOST_PIECES = 2**16  # in time, unless that is less than `ALWAYS_FINER` times the problem's own
ALWAYS_FINER = 4
MOST_POINTS = 2**14  # of all ranges together
MOST_MODELS = 16  # calls of `finer` in a row


class Grid:
    """One respect in which a problem can be made finer, step by step."""

    name: str
    witnesses = 1  # how many of the next finer grids must agree
    # Whether a pulse is scored on ever finer grids before the solve goes on. If not, the solve goes
    # on after each step, since a better pulse may need a much coarser grid than this one.
    climbs = True

    def refined(self, problem: Problem, steps: int) -> Problem:
        """`problem`, so many `steps` finer. Past the size limit it raises a `SizeError`."""
        raise NotImplementedError

    def first_steps(self, problem: Problem) -> int:
        return 0

    def tolerance(self, problem: Problem) -> Tolerance:
        return Tolerance()


class Model(Grid):
    """The problem's own `finer`."""

    name, climbs = "model", False

    def refined(self, problem: Problem, steps: int) -> Problem:
        """One step at a time. An exact model is returned as it is."""
        if steps > MOST_MODELS:
            raise SizeError
        finer = problem.finer.build() if problem.finer else None
        if finer is None:
            return problem
        if not isinstance(finer, Problem):
            raise TypeError(f"finer must return a qp.Problem or None, but returned {finer!r}.")
        ours, theirs = _unknowns(problem), _unknowns(finer)
        if differing := [name for name in ours if ours[name] != theirs[name]]:
            name = differing[0]
            raise ValueError(
                f"finer must return a problem with the same unknowns, but its {name} is "
                f"{theirs[name]}, not {ours[name]}. Let it change only the model of the device."
            )
        return finer

    def tolerance(self, problem: Problem) -> Tolerance:
        return problem.finer.tolerance if problem.finer else Tolerance()


def _unknowns(problem: Problem) -> dict[str, Any]:
    return {
        "batch_shape": tuple(problem.batch_shape),
        "number of inputs": problem.inputs,
        "number of samples": problem.samples,
        "basis": type(problem.basis).__name__,
        "list of Free constants": sorted(problem.free),
    }


class Substeps(Grid):
    name = "substeps"

    def refined(self, problem: Problem, steps: int) -> Problem:
        return problem.with_grid(substeps=problem.substeps * 2**steps)


class Oversampling(Grid):
    name = "oversample"

    def refined(self, problem: Problem, steps: int) -> Problem:
        assert problem.line is not None
        return problem.with_grid(line=problem.line.subdivided(2**steps))


IN_TIME = Oversampling.name, Substeps.name


class Points(Grid):
    """Those of one `Range`."""

    witnesses = 2  # two rules that are both too coarse often agree to a few percent

    def __init__(self, constant: str) -> None:
        self.constant, self.name = constant, f"points of {constant}"

    def first_steps(self, problem: Problem) -> int:
        """Enough for the phase θ by which the range moves the free evolution.

        A pulse can then tell about θ / π values apart, and would exploit fewer points.
        """
        sampling, drift = sampling_of(problem), problem.plant.terms.drift
        assert sampling is not None
        counts, steps = tuple(sampling.counts.values()), 0
        if drift is None or self.constant == ALL:
            return 0
        if drift.values.shape[: -drift.axes][-1:] != (sampling.size,):
            return 0
        entries = drift.values.detach().flatten(-drift.axes).unflatten(-2, counts)
        axis = list(sampling.counts).index(self.constant) - len(counts) - 1
        change = (entries.select(axis, -1) - entries.select(axis, 0)).abs().max()
        angle = float(change) * float(problem.duration.detach().max())
        wanted = min(angle / math.pi, MOST_POINTS ** (1 / len(counts)) / 2)
        while point_count(self.constant, steps) < wanted:
            steps += 1
        return steps

    def tolerance(self, problem: Problem) -> Tolerance:
        return Tolerance(relative=0.015 if problem.tail_fraction else 0.01)


class JointPoints(Points):
    """Those of all ranges at once: the worst case can lie off every line of points."""

    name = "points"

    def __init__(self, ranges: int) -> None:
        self.witnesses = 2 if ranges == 2 else 1

    def first_steps(self, problem: Problem) -> int:
        return 0


def with_points(problem: Problem, steps: dict[str, int]) -> Problem:
    """With all of its ranges refined at once, since each call of `build` makes every system."""
    if (sampling := sampling_of(problem)) is None:
        return problem
    assert isinstance(problem.system, Ensemble)
    counts = {
        name: point_count(name, steps.get(Points(name).name, 0) + steps.get(JointPoints.name, 0))
        for name in sampling.counts
    }
    ends = sampling.ends or any(isinstance(c, PopulationLimit) for c in problem.constraints)
    if (counts, ends) == (sampling.counts, sampling.ends):
        return problem
    if math.prod(counts.values()) > max(MOST_POINTS, ALWAYS_FINER * sampling.size):
        raise SizeError
    finer = Ensemble.sampled(replace(sampling, counts=counts, ends=ends), problem.system.combine)
    return problem.with_grid(system=finer, plant=finer.system, ensemble_shape=finer.shape)


def sampling_of(problem: Problem) -> Sampling | None:
    return problem.system.sampling if isinstance(problem.system, Ensemble) else None


def time_grids(problem: Problem) -> list[Grid]:
    """Each also shortens the steps of those after it, so it is settled before them."""
    grids: list[Grid] = []
    if problem.line is not None and problem.line.has_memory:
        grids.append(Oversampling())
    if problem.samples is not None and problem.plant.time_use.depends:
        grids.append(Substeps())
    return grids


def grids_of(problem: Problem) -> list[Grid]:
    grids = time_grids(problem)
    if (sampling := sampling_of(problem)) is not None:
        grids += map(Points, sampling.counts)
        if sampling.ends and len(sampling.counts) > 1:
            grids.append(JointPoints(len(sampling.counts)))
    return grids if problem.finer is None else [*grids, Model()]


def timing_of(problem: Problem) -> Timing:
    """Of its system's function, over all the time for which the system evolves."""
    plant, samples = problem.plant, problem.samples
    if samples is None or plant.function is None or not plant.time_use.depends:
        return Timing()
    batch = problem.batch().precise
    hold = Hold() if problem.line is None else problem.line.hold(problem.duration, samples)
    function = plant.function.bind(batch, of_system=True)
    rows = max([1, *map(len, (function.parameters or {}).values())])
    piece = batch.rows(problem.duration, 0).numpy(force=True)[:, None] / (samples * hold.oversample)
    piece = piece.repeat(rows if len(piece) == 1 else 1, 0)
    start, pieces = -hold.before * piece, hold.pieces(samples)
    transform = real_amplitudes if plant.terms.operators else matrix_amplitudes
    span = start, start + pieces * piece, pieces * problem.substeps
    scan = Scan(function, transform, problem.inputs, *span, batch.device)
    return scan.timing(plant.time_use.switches)


def with_time_steps(problem: Problem, timing: Timing, steps: dict[str, int]) -> Problem:
    if timing.breaks:
        problem = problem.with_grid(breaks=timing.breaks)
    most = max(MOST_PIECES, ALWAYS_FINER * _pieces(problem))
    for grid in time_grids(problem):
        if steps.get(grid.name):
            problem = grid.refined(problem, steps[grid.name])
    if _pieces(problem) > most:
        raise SizeError
    return problem


def _pieces(problem: Problem) -> int:
    oversample = 1 if problem.line is None else problem.line.oversample
    return (problem.samples or 0) * oversample * problem.substeps


def resolution_of(problem: Problem, has_model: bool) -> dict[str, Any]:
    """For `Solution.resolution`."""
    found: dict[str, Any] = {}
    if problem.line is not None:
        found["oversample"] = problem.line.oversample
    if problem.samples is not None and problem.plant.time_use.depends:
        found["substeps"] = problem.substeps
    if (sampling := sampling_of(problem)) is not None:
        found["points"] = dict(sampling.counts)
    if has_model:
        found["levels"] = problem.plant.levels
    return found | dict(problem.finer.resolution if problem.finer else {})
