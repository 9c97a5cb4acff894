"""The Armijo search along the projected step: g(σ) ≤ g + α σ Dg."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torch_qpronto.engines.interface import Engine, Feedback
from torch_qpronto.linalg.batch import is_empty, members_where, put, take
from torch_qpronto.linalg.host import Array, to_device
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.point import Point

MOST_CORRECTIONS = 6
ENOUGH = 0.95  # of the predicted fall: a trial that gains this much needs no correction
WORTHWHILE = 0.2  # of what was missing: after a correction that gains this much, try another
PROPORTIONAL = 0.75  # of −Dg. At the model's minimum a step would gain half of it
LONGEST = 64.0
# Entries of states, on a CPU or not: for fewer, several step sizes are as quick to try as one.
AT_ONCE, SIZES_AT_ONCE = {True: 0.0, False: 4e6}, 6
# Entries of states, on a CPU or not: fewer are quicker to propagate in vain than to leave out.
RIDE_ALONG = {True: 6e3, False: 1e6}


@dataclass(frozen=True)
class LineSearch:
    """The direction to search along, and the terms of its Armijo condition."""

    engine: Engine
    origin: Point
    feedback: Feedback
    barrier: BarrierTerm
    errors: Array | None  # that each member's rollouts may have
    step: Tensor
    response: Tensor | None
    decrement: Array  # −Dg
    ceiling: Array  # the merit to beat at σ = 0
    shortest: Array  # the least σ worth trying
    armijo: float  # α
    shrink: float  # of σ, after a failed trial


@dataclass(frozen=True)
class Trial:
    """Where the search ended. If no trial passed, that is the origin, and `size` is zero."""

    point: Point
    size: Array


def search(line: LineSearch, size: Array, tries: int = 1) -> Trial:
    """Backtrack from `size`. Only the members that fail a trial are projected again."""
    trial = trial_at(line, size) if tries == 1 else _first_passing(line, size, tries)
    size, passed = trial.size, _passes(line, trial)
    if passed.all():
        return trial

    size = size * line.shrink
    hopeful = size >= line.shortest
    if not is_empty(failed := members_where(~passed & ~hopeful)):
        stay = Trial(replace(line.origin, merit=line.ceiling), np.zeros_like(size))
        trial = put(trial, failed, take(stay, failed), overwrite=True)
    if not is_empty(again := members_where(~passed & hopeful)):
        few = _are_few(line, (~passed & hopeful).sum())
        tries = max(line.feedback.sizes_at_once, SIZES_AT_ONCE if few else 1)
        trial = put(trial, again, search(*take((line, size), again), tries), overwrite=True)
    return trial


def _are_few(line: LineSearch, count: int) -> bool:
    """A lone member's factors look shared, so a feedback that has any cannot be repeated for it."""
    states, feedback = line.origin.trajectory.states, line.feedback
    repeatable = count > 1 or not (feedback.corrects or feedback.tracks)
    return repeatable and count * states.shape[1:].numel() < AT_ONCE[states.is_cpu]


def _passes(line: LineSearch, trial: Trial) -> Array:
    return trial.point.merit <= line.ceiling - line.armijo * trial.size * line.decrement


def _first_passing(line: LineSearch, size: Array, tries: int) -> Trial:
    """Of `size` and the next shorter ones, tried as one batch. Failing all, the shortest."""
    members = np.arange(len(size))
    lines = take(line, np.tile(members, tries))
    sizes = np.outer(line.shrink ** np.arange(tries), size).ravel()
    trials = trial_at(lines, sizes)
    last = _passes(lines, trials) | (sizes * line.shrink < lines.shortest)
    last[-len(size) :] = True
    return take(trials, last.reshape(tries, -1).argmax(0) * len(size) + members)


def trial_at(line: LineSearch, size: Array) -> Trial:
    step, response = line.step, line.response
    if len(size) > len(step) or (size != 1).any():
        scale = to_device(size, step).view(-1, 1, 1)
        step, response = step * scale, None if response is None else response * scale
    origin = line.origin.trajectory
    projected = line.feedback.project(line.engine, origin, step, response, line.errors)
    point = line.barrier.point(projected)
    if not line.feedback.corrects:
        return Trial(point, size)
    predicted = line.decrement * size * np.where(size > 1, 1, 1 - size / 2)
    aim = projected.controls, line.ceiling - predicted, line.ceiling - ENOUGH * predicted
    return Trial(_corrected(line, point, aim, point.merit > aim[2], MOST_CORRECTIONS), size)


def _corrected(
    line: LineSearch, point: Point, aim: tuple[Tensor, Array, Array], wanting: Array, rounds: int
) -> Point:
    """Second-order corrections of the points that are `wanting`, for as long as they pay.

    The `aim` is the planned pulse, its ideal merit, and one that would be enough.
    """
    if rounds == 0 or not wanting.any():
        return point
    states = point.trajectory.states
    idle = states.numel() * (1 - wanting.mean())
    members = None if idle < RIDE_ALONG[states.is_cpu] else members_where(wanting)
    line, old, aim, wanting = take((line, point, aim, wanting), members)
    (planned, ideal, enough), origin = aim, line.origin
    pull = line.barrier.curvature_pull(origin, old)
    correction = line.feedback.correction(origin.trajectory, old.trajectory, pull)
    new = line.barrier.point(line.engine.rollout(planned + correction, line.errors))
    gained = np.where(wanting, old.merit - new.merit, np.nan)
    wanting = (new.merit > enough) & (gained > WORTHWHILE * (old.merit - ideal))
    new = _corrected(line, _chosen(gained > 0, new, old), aim, wanting, rounds - 1)
    return put(point, members, new, overwrite=True)


def extended(line: LineSearch, trial: Trial, fall: Array, allowed: Array) -> Trial:
    """Full steps, doubled for as long as the merit falls.

    In a flat valley, negative curvature across the floor keeps the damping up and the step short.
    """
    wanted = allowed & (trial.size == 1) & (fall > PROPORTIONAL * line.decrement)
    return Trial(_doubled(line, trial.point, wanted, 2.0), trial.size)


def _doubled(line: LineSearch, point: Point, wanted: Array, size: float) -> Point:
    if size > LONGEST or is_empty(members := members_where(wanted)):
        return point
    line, old = take((line, point), members)
    if _are_few(line, len(old.merit)):
        return put(point, members, _last_falling(line, old, size), overwrite=True)
    new = trial_at(line, np.full_like(old.merit, size)).point
    better = new.merit < old.merit
    new = _doubled(line, _chosen(better, new, old), better, 2 * size)
    return put(point, members, new, overwrite=True)


def _last_falling(line: LineSearch, old: Point, size: float) -> Point:
    """Of `size` and all its doublings, tried as one batch."""
    members, sizes = np.arange(len(old.merit)), size * 2 ** np.arange(np.log2(2 * LONGEST / size))
    points = trial_at(take(line, np.tile(members, len(sizes))), sizes.repeat(len(members))).point
    merits = np.vstack([old.merit, points.merit.reshape(len(sizes), -1)])
    falls = (merits[1:] < merits[:-1]).cumprod(0).sum(0)
    return _chosen(falls > 0, take(points, (falls - 1).clip(0) * len(members) + members), old)


def _chosen(better: Array, new: Point, old: Point) -> Point:
    worse = members_where(~better)
    return new if is_empty(worse) else put(new, worse, take(old, worse), overwrite=True)
