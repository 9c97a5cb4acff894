"""Design a family: walk from one solution across the ranges, interpolate, and refine.

Problems that are solved alone end in unrelated minima, and the pulses between them are useless.
Here every solve starts from its neighbours, and so stays on one smooth sheet of solutions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.solve import complete_arguments
from torch_qpronto.families import splines
from torch_qpronto.families.family import Family
from torch_qpronto.families.members import Members
from torch_qpronto.model.convert import as_number, as_real_tensor
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.warn import silenced
from torch_qpronto.results.warnings import FarFromTargetWarning, warn

ORIGINS = (1.0, 0.5, 0.0, 0.75, 0.25)  # shares of the ranges, at which the attempts begin
LONGEST_STEP, SHORTEST_STEP = 1 / 8, 1 / 64  # of a range
STEP_ERROR = 0.02  # the infidelity that a step of the walk may add to the last pulse's
NARROWEST = 2**-11  # of a range: an interval that still fails holds a jump
MOST_NODES, MOST_ON_AN_AXIS, MOST_PARAMETERS = 20_000, 300, 3
MARGIN = 0.5  # of the goal: what the checks may find, since the worst point lies between them
SCATTERED_CHECKS = 128  # for each parameter


def family(
    build: Callable[..., Problem],
    *ranges: Any,
    guess: Any = None,
    infidelity: float = 1e-6,
    **options: Any,
) -> Family:
    """Design a pulse for every value of some parameters, as one smooth function of them.

    Args:
        build: Gets one tensor for each parameter, all of one length, and returns that batch of
            sampled problems. They share their duration.
        ranges: A `Range` or a pair (low, high) for each parameter, up to three.
        guess: For the upper end of the ranges, as `solve` takes it. Without one, the search begins
            there from random starts, then from constant pulses within the `Bounds`, and begins
            anew at other places while it misses the goal.
        infidelity: The goal, which holds between the nodes too. With running costs each node is
            solved to its optimum, so their weights must be low enough for the goal.
        options: Those of `solve`. `starts`, `keep` and those that watch a solve serve only the
            solve at which the search begins.

    Returns:
        The `Family`. Where it misses the goal or a limit, a `FarFromTargetWarning` and its
        `missed` say so.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function from values to a qp.Problem, but is {type(build).__name__}."
        )
    ends, goal = _checked_ranges(ranges), as_number(infidelity, "infidelity")
    if complete_arguments(options)["checkpoint"] is not None:
        raise ValueError("checkpoint holds one solve, and a family has many. Save the family.")
    with torch.no_grad(), silenced(FarFromTargetWarning):
        result = _best_attempt(Members(build, goal, options, ends), ends, guess)
    if result.missed:
        warn(_complaint(result), FarFromTargetWarning)
    return result


def _best_attempt(members: Members, ends: Tensor, guess: Any) -> Family:
    """A sheet of solutions may fold back or leave the limits, where one from elsewhere does not."""
    attempts = []
    for attempt, origin in enumerate(ORIGINS if guess is None else ORIGINS[:1]):
        point = ends[0].lerp(ends[1], origin)
        row, error = members.first(point[None], guess, attempt)
        if not row.isfinite().all():
            continue
        rounds = _refinements(members, _walked(members, ends, origin, row, error))
        results: list[Family] = []
        for result in rounds:
            results.append(result)
            if len(results) > 2 and result.worst > max(results[-3].worst / 4, members.goal):
                break  # more nodes only narrow down a jump
        if results[-1].worst <= members.goal:
            return results[-1]
        attempts.append((results[-1], rounds))
    if not attempts:
        raise ValueError(
            "The solve at the upper end of the ranges gave no finite pulse. Solve that problem "
            "alone, and check its status."
        )
    result, rounds = min(attempts, key=lambda each: _shortfall(each[0]))
    return min([result, *rounds], key=_shortfall)


def _checked_ranges(ranges: Sequence[Any]) -> Tensor:
    """(2, parameters): the lower ends, and the upper ones."""
    if not 1 <= len(ranges) <= MOST_PARAMETERS:
        raise ValueError(
            f"A family has 1 to {MOST_PARAMETERS} parameters, but got {len(ranges)} ranges. Pass "
            "one for each argument of build, as in family(build, (0, np.pi))."
        )
    pairs = [(each.low, each.high) if hasattr(each, "low") else each for each in ranges]
    ends = [as_real_tensor(pair, "ranges").detach().cpu() for pair in pairs]
    for given, own in zip(ranges, ends, strict=True):
        if own.shape != (2,) or own[0] >= own[1]:
            raise ValueError(
                f"Each of ranges must be (low, high) with low below high, but got {given!r:.60}. "
                "Pass them as in family(build, (0, np.pi)), and a guess as guess=."
            )
    return torch.stack(ends, 1)


@dataclass(frozen=True)
class SolvedNodes:
    grid: list[Tensor]  # the rising values of each parameter
    rows: Tensor  # (*counts, entries)
    errors: Tensor  # (*counts,)


def _points(grid: Sequence[Tensor]) -> Tensor:
    """Every combination: (*counts, parameters)."""
    return torch.stack(torch.meshgrid(*grid, indexing="ij"), -1)


def _walked(
    members: Members, ends: Tensor, origin: float, row: Tensor, error: Tensor
) -> SolvedNodes:
    """From one point along the first axis, from that line along the second, and so on."""
    grid, rows, errors = list(ends[0].lerp(ends[1], origin)[:, None]), row, error
    for axis, (low, high) in enumerate(ends.T):
        start, path = _points(grid).flatten(0, -2), [(grid[axis][0], rows, errors)]
        for end, way in (low, origin), (high, 1 - origin):
            path += _steps(members, start, axis, end, way, rows, errors)
        values, all_rows, all_errors = zip(*sorted(path, key=lambda each: each[0]), strict=True)
        grid[axis] = torch.stack(values)
        rows, errors = (torch.stack(each, 1).flatten(0, 1) for each in (all_rows, all_errors))
    counts = tuple(map(len, grid))
    return SolvedNodes(grid, rows.unflatten(0, counts), errors.view(counts))


def _steps(
    members: Members,
    start: Tensor,
    axis: int,
    end: Tensor,
    way: float,
    rows: Tensor,
    errors: Tensor,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Carry the solutions at the points `start` to `end`, which is the share `way` of the range."""
    points, left, step = start.clone(), way, LONGEST_STEP
    while left > 0:
        step = left / math.ceil(left / step - 1e-9)
        points[:, axis] = value = end.lerp(start[0, axis], (left - step) / way)
        problem, can_shorten = members.problem(points), step > 1.5 * SHORTEST_STEP
        added = _largest(members.errors(problem, rows) - errors)
        if can_shorten and added > 2 * STEP_ERROR:
            step = max(step * (STEP_ERROR / added) ** 0.5, SHORTEST_STEP)
            continue
        found, misses = members.solved(problem, rows)
        if can_shorten and ((misses > members.goal) & (errors <= members.goal)).any():
            step /= 2
            continue
        left, rows, errors = left - step, found, misses
        step = min(2 * step if added < STEP_ERROR / 2 else step, LONGEST_STEP)
        yield value, rows, errors


def _largest(values: Tensor) -> float:
    return float(values.nan_to_num(0.0, 0.0, 0.0).max())


def _refinements(members: Members, nodes: SolvedNodes) -> Iterator[Family]:
    """Halve the intervals in which the interpolant misses the goal, until none is left."""
    while True:
        knots = [splines.knots_for(own) for own in nodes.grid]
        coefficients = _coefficients(members, nodes)
        points, halves = _check_points(nodes.grid)
        errors = members.errors_at(points, splines.spline_at(knots, coefficients, points))
        yield Family(knots, coefficients, points, errors, members.layout, members.goal)
        grid = _finer_grid(nodes, points, halves, errors, members.goal)
        counts = tuple(map(len, grid))
        crowded = math.prod(counts) > MOST_NODES or max(counts) > MOST_ON_AN_AXIS
        if crowded or counts == nodes.errors.shape:
            return
        nodes = _on_grid(members, nodes, grid, coefficients)


def _coefficients(members: Members, nodes: SolvedNodes) -> Tensor:
    """Those of the interpolating spline, moved into the limits towards the linear interpolant."""
    places = [splines.greville(splines.knots_for(own)) for own in nodes.grid]
    pairs = zip(nodes.grid, places, strict=True)
    linear = [splines.b_splines(splines.knots_for(own, 1), x, 1) for own, x in pairs]
    anchors = splines.along_axes(linear, nodes.rows)
    exact = splines.interpolating(nodes.grid, nodes.rows)
    flat = (each.flatten(0, -2) for each in (_points(places), anchors, exact))
    return members.within_limits(*flat).view(exact.shape)


def _check_points(grid: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The nodes, the points halfway between them and scattered ones, each with the axes along
    which it is off the nodes."""
    doubled = [torch.cat([own, (own[1:] + own[:-1]) / 2]) for own in grid]
    low, high = (torch.stack([own[end] for own in grid]) for end in (0, -1))
    sequence = torch.quasirandom.SobolEngine(len(grid), scramble=True, seed=0)
    scattered = low + (high - low) * sequence.draw(SCATTERED_CHECKS * len(grid), dtype=low.dtype)
    points = torch.cat([_points(doubled).flatten(0, -2), scattered])
    return points, ~torch.stack(list(map(torch.isin, points.T, grid)), 1)


def _finer_grid(
    nodes: SolvedNodes, points: Tensor, off: Tensor, errors: Tensor, goal: float
) -> list[Tensor]:
    """A failure between nodes that fail as much is the problem's, and more nodes cannot mend it."""
    cells = [
        torch.bucketize(x.contiguous(), own[1:-1])
        for x, own in zip(points.T, nodes.grid, strict=True)
    ]
    corners = nodes.errors
    for axis in range(len(cells)):
        corners = corners.unfold(axis, 2, 1).amax(-1)
    worst = corners[tuple(cells)]
    allowed = torch.where(worst < goal, worst + MARGIN * (goal - worst), goal + 2 * worst)
    failed = (errors > allowed) & off.any(1)
    split = [torch.zeros(len(own) - 1, dtype=torch.bool) for own in nodes.grid]
    for most_off in range(1, len(cells) + 1):  # a failure along one axis names its cause
        mended = torch.stack([own[cell] for own, cell in zip(split, cells, strict=True)], 1)
        blamed = off & (failed & (off.sum(1) <= most_off) & ~(mended & off).any(1))[:, None]
        for own, cell, chosen in zip(split, cells, blamed.T, strict=True):
            own[cell[chosen]] = True
    grid = []
    for own, chosen in zip(nodes.grid, split, strict=True):
        chosen &= own.diff() > NARROWEST * (own[-1] - own[0])
        grid.append(torch.cat([own, ((own[1:] + own[:-1]) / 2)[chosen]]).sort().values)
    return grid


def _on_grid(
    members: Members, nodes: SolvedNodes, grid: list[Tensor], coefficients: Tensor
) -> SolvedNodes:
    """With the new nodes of `grid` solved from the interpolant."""
    points = _points(grid)
    old = torch.stack(list(map(torch.isin, points.unbind(-1), nodes.grid))).all(0)
    rows = nodes.rows.new_empty(*old.shape, nodes.rows.shape[-1])
    errors = nodes.errors.new_empty(old.shape)
    rows[old], errors[old] = nodes.rows.flatten(0, -2), nodes.errors.flatten()
    guesses = splines.spline_at(
        list(map(splines.knots_for, nodes.grid)), coefficients, points[~old]
    )
    rows[~old], errors[~old] = members.solved(members.problem(points[~old]), guesses)
    return SolvedNodes(grid, rows, errors)


def _shortfall(result: Family) -> tuple[float, float]:
    """The decades by which the scattered checks miss, which are the same for every attempt."""
    scattered = result.infidelities[-SCATTERED_CHECKS * len(result.ranges) :]
    return float((scattered.clamp(result.goal, 1) / result.goal).log10().mean()), result.worst


def _complaint(result: Family) -> str:
    places = ", ".join(
        " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in box) for box in result.missed[:4]
    )
    more = " and elsewhere" * (len(result.missed) > 4)
    broken = math.isinf(result.worst)
    found = "it breaks a limit or is not finite" if broken else f"it has {result.worst:.2g}"
    return (
        f"The family misses the infidelity {result.goal:.2g} in {places}{more}: at worst {found}. "
        "Lengthen the duration, loosen the limits, lower the running costs, narrow the ranges, or "
        "try another guess."
    )
