"""The grids that the library chooses for a problem, and how each is made finer."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.finer import SizeError, Tolerance
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.scans.system import system_timing
from torch_qpronto.model.scans.timing import Timing
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.operator import centre
from torch_qpronto.model.systems.ranges import ALL, Sampling, point_count
from torch_qpronto.results.populations import limited_populations
from torch_qpronto.results.solution import Solution

MOST_PIECES = 2**16  # in time, unless that is less than `ALWAYS_FINER` times the problem's own
ALWAYS_FINER = 4
FEWEST_IN_TIME = 1024  # pieces, on which a `RunningCost` is checked
MOST_POINTS = 2**14  # of all ranges together
MOST_MODELS = 16  # calls of `finer` in a row


class Discretisation:
    """One respect in which a problem can be made finer, step by step."""

    name: str
    witnesses = 1  # how many of the next finer grids must agree
    # Whether a pulse is scored on ever finer grids before the solve goes on. If not, the solve goes
    # on after each step, since a better pulse may need a much coarser grid than this one.
    climbs = True

    def first_steps(self, problem: Problem) -> int:
        return 0

    def tolerance(self, problem: Problem) -> Tolerance:
        return Tolerance()

    def is_regular(self, problem: Problem, scored: Solution) -> bool:
        """Whether its error falls as h² here, so that a coarser grid can vouch for it."""
        return False

    def second_opinion(self, problem: Problem, scored: Solution) -> dict[str, int]:
        """The further steps from `problem` to a grid that must agree too, if there is a doubt."""
        return {}


class Model(Discretisation):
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


class Substeps(Discretisation):
    name = "substeps"

    def __init__(self, problem: Problem) -> None:
        # Two grids may err alike around a jump, above all if it moves with a free constant.
        function = problem.plant.function
        moves = function is not None and function.free and problem.plant.time_use.switches
        self.witnesses = 4 if moves else 2 if problem.breaks else 1


class Oversampling(Discretisation):
    name = "oversample"

    def is_regular(self, problem: Problem, scored: Solution) -> bool:
        is_rough = problem.plant.time_use.depends or problem.limits_states
        return not is_rough and _doublings_to_see(problem, scored) == 0

    def second_opinion(self, problem: Problem, scored: Solution) -> dict[str, int]:
        assert problem.line is not None and problem.samples is not None
        room = math.log2(MOST_PIECES / (problem.samples * problem.line.oversample))
        more = math.floor(min(_doublings_to_see(problem, scored), room))
        return {self.name: problem.line.splits.bit_length() - 1 + more} if more > 0 else {}


def _doublings_to_see(problem: Problem, scored: Solution) -> float:
    """Of a line's pieces, until nothing in the line can hide from two grids alike.

    A filter can, if it has settled by the middle of a piece. So can an echo that arrives just
    beside an edge, however short the pieces: their means serve only where all is linear.
    """
    line = problem.line
    assert line is not None and problem.samples is not None
    lengths = scored.durations.detach().cpu() / (problem.samples * line.oversample)
    if not (line.is_linear and problem.plant.function is None) and line.jumps_within(lengths):
        return math.inf
    return math.ceil(math.log2(max(float(lengths.max()) / line.shortest_time, 1)))


class Nodes(Discretisation):
    """Those on which the states are weighed and limited."""

    name = "nodes"
    factor = "odd factor of the nodes"  # of a grid that is only for a second opinion

    def second_opinion(self, problem: Problem, scored: Solution) -> dict[str, int]:
        """Whole turns between two nodes hide from all nodes at even multiples of them too, and so
        does a smooth bump in a `RunningCost`. Seven times as many, or more, see both, and also a
        peak just beside a node that is on its limit."""
        pieces = (problem.samples or 0) * problem.nodes
        if any(isinstance(cost, RunningCost) for cost in problem.costs):
            return {self.factor: max(7, FEWEST_IN_TIME // pieces | 1)}
        is_doubtful = _nears_a_limit(scored) or _fastest_turn(problem, scored) > math.pi * pieces
        return {self.factor: 7} if is_doubtful else {}


def _nears_a_limit(scored: Solution) -> bool:
    return any(
        2 * occupied.nan_to_num().max() > limit.min()
        for occupied, limit in limited_populations(scored)
    )


def _fastest_turn(problem: Problem, scored: Solution) -> float:
    """A bound on the angle by which any two levels turn against each other in the duration."""
    drift, operators, jumps = problem.plant.terms
    if problem.plant.function is not None or drift is None:
        return math.inf
    peaks = scored.delivered.controls.detach().abs().nan_to_num(0.0).flatten(0, -2).amax(0).tolist()
    sizes = [float(each.norm_bound().max()) for each in (drift.shifted(-centre(drift)), *operators)]
    rate = sum(size * peak for size, peak in zip(sizes, [1, *peaks], strict=True))
    rate += sum(float(jump.norm_bound().max()) ** 2 for jump in jumps)
    return 2 * rate * float(scored.durations.max())


IN_TIME = Oversampling.name, Nodes.name, Nodes.factor, Substeps.name


class Points(Discretisation):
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
    ends = sampling.ends or problem.limits_states
    if (counts, ends) == (sampling.counts, sampling.ends):
        return problem
    if math.prod(counts.values()) > max(MOST_POINTS, ALWAYS_FINER * sampling.size):
        raise SizeError
    finer = Ensemble.sampled(replace(sampling, counts=counts, ends=ends), problem.system.combine)
    return problem.with_grid(system=finer, plant=finer.system, ensemble_shape=finer.shape)


def sampling_of(problem: Problem) -> Sampling | None:
    return problem.system.sampling if isinstance(problem.system, Ensemble) else None


def time_grids(problem: Problem) -> list[Discretisation]:
    """Each also shortens the steps of those after it, so it is settled before them."""
    grids: list[Discretisation] = []
    if problem.line is not None and problem.line.has_memory:
        grids.append(Oversampling())
    if problem.samples is not None and problem.weighs_states:
        grids.append(Nodes())
    if problem.samples is not None and problem.plant.time_use.depends:
        grids.append(Substeps(problem))
    return grids


def grids_of(problem: Problem) -> list[Discretisation]:
    grids = time_grids(problem)
    if (sampling := sampling_of(problem)) is not None:
        grids += map(Points, sampling.counts)
        if sampling.ends and len(sampling.counts) > 1:
            grids.append(JointPoints(len(sampling.counts)))
    return grids if problem.finer is None else [*grids, Model()]


def timing_of(problem: Problem) -> Timing:
    """A continuous problem's engine has its own grids."""
    is_sampled = problem.samples is not None
    return system_timing(problem, MOST_PIECES, ALWAYS_FINER) if is_sampled else Timing()


def with_time_steps(problem: Problem, timing: Timing, steps: dict[str, int]) -> Problem:
    """The nodes lie on a line's pieces, and shorter pieces need fewer substeps each."""
    own = {grid.name: 1 << steps.get(grid.name, 0) for grid in time_grids(problem)}
    nodes = own[Nodes.name] * steps.get(Nodes.factor, 1) if Nodes.name in own else 1
    line, splits = problem.line, nodes
    if line is not None:
        splits = math.lcm(line.oversample * own.get(Oversampling.name, 1), nodes) // line.oversample
        line = line.subdivided(splits)
    substeps = -(-problem.substeps * own.get(Substeps.name, 1) // splits)
    if (splits, nodes, substeps, timing.breaks) == (1, 1, problem.substeps, ()):
        return problem
    finer = problem.with_grid(line=line, nodes=nodes, substeps=substeps, breaks=timing.breaks)
    if _pieces(finer) > max(MOST_PIECES, ALWAYS_FINER * _pieces(problem)):
        raise SizeError
    return finer


def _pieces(problem: Problem) -> int:
    per_sample = problem.nodes if problem.line is None else problem.line.oversample
    return (problem.samples or 0) * per_sample * problem.substeps


def resolution_of(problem: Problem, has_model: bool) -> dict[str, Any]:
    """For `Solution.resolution`. Substeps are counted for a piece as the user gave it."""
    found: dict[str, Any] = {}
    if problem.line is not None:
        found["oversample"] = problem.line.oversample
    if problem.samples is not None and problem.weighs_states:
        found["nodes"] = problem.nodes
    if problem.samples is not None and problem.plant.time_use.depends:
        splits = problem.nodes if problem.line is None else problem.line.splits
        found["substeps"] = problem.substeps * splits
    if (sampling := sampling_of(problem)) is not None:
        found["points"] = dict(sampling.counts)
    if has_model:
        found["levels"] = problem.plant.levels
    return found | dict(problem.finer.resolution if problem.finer else {})
