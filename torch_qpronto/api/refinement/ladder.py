"""A problem on its coarser and finer grids, and the search for the first that suffices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_qpronto.api.checks import check_resolved
from torch_qpronto.api.refinement.grids import (
    IN_TIME,
    Grid,
    Model,
    Nodes,
    Substeps,
    grids_of,
    resolution_of,
    sampling_of,
    timing_of,
    with_points,
    with_time_steps,
)
from torch_qpronto.model.constraints import PopulationLimit
from torch_qpronto.model.finer import SizeError, Tolerance
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.timing import Timing
from torch_qpronto.model.warn import silenced
from torch_qpronto.results.lazy import while_pending
from torch_qpronto.results.solution import Solution, labelled
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options

STATE_TOLERANCE = 5e-3
EXCESS = 5e-3  # over a limit, on the finer nodes. Between those it can be a little more
# Below these limits, the solver's own tolerance would count as an excess.
LEAST_LIMIT = {torch.float64: 5e-8, torch.float32: 3e-5}
LONGEST_LEAP = 3

Steps = dict[str, int]  # by the name of each grid: how often it has been refined
Key = frozenset[tuple[str, int]]
Score = Callable[[Problem], Solution]  # of the same pulses, on any of the grids


@dataclass(frozen=True)
class Verdict:
    steps: Steps  # that the pulses need
    unresolved: Tensor  # (members,): whose figures still move at the size limit
    is_checked: bool  # whether their figures are known to stand still after these steps


class Ladder:
    """`given` on all its grids, for one call. It starts after the steps that are `recalled`.

    `budget` is that of `given`, and the finer problems must fit in it too.
    """

    def __init__(self, given: Problem, options: Options, budget: Budget, recalled: Steps) -> None:
        self.given, self.options, self.budget = given, options, budget
        self._records_gradients = torch.is_grad_enabled()  # the caller's mode, not the check's
        self._models = [given]
        self._timed: dict[Key, tuple[Problem, Timing]] = {}  # by the steps that change the system
        self._problems: dict[Key, Problem] = {}
        first = {grid.name: grid.first_steps(given) for grid in grids_of(given)}
        self.steps: Steps = {}
        for steps in first | recalled, first:
            if self._usable(steps):
                seeing = {Substeps.name: self._with_systems(steps)[1].halvings}
                is_blind = seeing[Substeps.name] > steps.get(Substeps.name, math.inf)
                self.steps = steps | seeing if is_blind and self._usable(steps | seeing) else steps
                break

    @property
    def problem(self) -> Problem:
        return self.at(self.steps)

    def at(self, steps: Steps) -> Problem:
        """It raises a `SizeError` past the size limit."""
        if (key := _key(steps)) not in self._problems:
            self._problems[key] = with_time_steps(*self._with_systems(steps), steps)
        return self._problems[key]

    def _with_systems(self, steps: Steps) -> tuple[Problem, Timing]:
        """With the model and the points of these steps, but on its first grid in time."""
        key = _key({name: count for name, count in steps.items() if name not in IN_TIME})
        if key not in self._timed:
            with torch.set_grad_enabled(self._records_gradients):
                while len(self._models) <= steps.get(Model.name, 0):
                    self._models.append(Model().refined(self._models[-1], len(self._models)))
                problem = with_points(self._models[steps.get(Model.name, 0)], steps)
            problem.roles  # noqa: B018 (found once, for all of its copies)
            if problem.plant.function is not None:  # its units take many calls to find
                problem = problem.with_grid(units={})
            self._timed[key] = problem, timing_of(problem)
        return self._timed[key]

    def _usable(self, steps: Steps) -> bool:
        try:
            problem = self.at(steps)
        except SizeError:
            return False
        try:
            if problem is not self.given:
                self.budget_of(problem).plan(1, problem.samples or 1, problem.samples is None)
        except ValueError:  # not even one member fits
            return False
        return True

    def budget_of(self, problem: Problem) -> Budget:
        if problem is self.given:
            return self.budget
        matrix_free, lean = self.options.is_matrix_free(problem), self.options.is_lean(problem)
        return self.budget.moved(problem, matrix_free=matrix_free, lean=lean)

    @torch.no_grad()
    def check(self, scored: Solution, score: Score, skipped: Tensor) -> Verdict:
        """Which steps the pulses need that were `scored` here, but for the `skipped` members."""
        too_fast = skipped.new_tensor(self._with_systems(self.steps)[1].too_fast)
        unresolved = (skipped.view(-1, len(too_fast)) | too_fast).flatten()
        steps, is_checked = self.steps, True
        with silenced(Warning):  # whatever there is to say was said on the first grid
            for grid in grids_of(self.problem):
                open_ = scored.cost.flatten().isfinite().cpu() & ~unresolved
                finer, scored, lost = self._climb(grid, steps, scored, score, open_)
                is_checked &= grid.climbs or finer == steps
                steps, unresolved = finer, unresolved | lost
        return Verdict(steps, unresolved, is_checked and not self._mixes(steps))

    def _mixes(self, steps: Steps) -> bool:
        """Whether a grid was checked before a later one moved the figures."""
        others = (grid.name for grid in grids_of(self.problem)[1:])
        return any(steps.get(name) != self.steps.get(name) for name in others)

    def _climb(
        self,
        grid: Grid,
        steps: Steps,
        scored: Solution,
        score: Score,
        moving: Tensor,
    ) -> tuple[Steps, Solution, Tensor]:
        """The coarsest steps at which all members that converge do so, their scores, and the rest.

        If no member ever stands still, those are the last steps, whose figures are the truest.
        """
        enough, scores = None, dict[Key, Solution]()

        def moves(finer: Steps) -> Tensor:
            if (key := _key(finer)) not in scores:
                scores[key] = score(self.at(finer))
            there, tolerance = scores[key], grid.tolerance(self.at(steps))
            moved = _moved(scored, there, tolerance, self.options.goal)
            in_time = grid.name in IN_TIME
            return moved | _states_differ(scored, there, tolerance) if in_time else moved

        while moving.any() and (finer := self._after(grid, steps)):
            if grid.name == Model.name and self._is_exact(finer[grid.name]):
                return steps, scored, torch.zeros_like(moving)
            moved = moving & moves(finer)
            for witness in self._witnesses(grid, finer, scored) if (moving & ~moved).any() else ():
                moved |= moving & moves(witness)
            if not moved.any():
                return steps, scored, moved
            if not moved.equal(moving):
                enough = steps, scored
            there = scores.pop(_key(finer))
            if grid.name == Nodes.name and (leap := _leap(scored, there)):
                farther = finer | {grid.name: finer[grid.name] + leap}
                if self._usable(farther | {grid.name: farther[grid.name] + 1}):
                    finer, there = farther, score(self.at(farther))
            steps, scored, moving = finer, there, moved
            if not grid.climbs:
                return steps, scored, torch.zeros_like(moving)
        return *(enough or (steps, scored)), moving

    def _after(self, grid: Grid, steps: Steps) -> Steps | None:
        """The next steps that make this grid finer than the others have, if within the limits."""
        here, finer = resolution_of(self.at(steps), False), steps
        while self._usable(finer := finer | {grid.name: finer.get(grid.name, 0) + 1}):
            if grid.name not in IN_TIME or resolution_of(self.at(finer), False) != here:
                return finer
        return None

    def _witnesses(self, grid: Grid, finer: Steps, scored: Solution) -> list[Steps]:
        further = [{grid.name: finer[grid.name] + more} for more in range(1, grid.witnesses)]
        further.append(grid.second_opinion(self.at(finer), scored))
        return [finer | more for more in further if more and self._usable(finer | more)]

    def _is_exact(self, models: int) -> bool:
        return self._models[models] is self._models[models - 1]

    def described(self, solution: Solution) -> Solution:
        """With its resolution, and without claims that an unresolved member cannot keep."""
        problem, resolved = self.problem, solution.status != Status.UNRESOLVED
        if (solution.status == Status.EVALUATED).any():
            self.given.memory.scoring_steps = self.steps
        elif ((solution.converged | solution.reached) & resolved).any():
            self.given.memory.steps = self.given.memory.scoring_steps = self.steps
        if not solution.smooth:
            check_resolved(solution)
        limits_states = any(isinstance(each, PopulationLimit) for each in problem.constraints)
        sampling = sampling_of(problem)
        points = {} if sampling is None else sampling.points()[0]
        change = partial(
            replace,
            resolution=resolution_of(problem, self.given.finer is not None),
            range_values={
                name: values.detach().to(solution.cost).expand(*solution.shape, -1).contiguous()
                for name, values in points.items()
            },
            reached=solution.reached & resolved,
            feasible=solution.feasible & resolved if limits_states else solution.feasible,
        )
        return while_pending(change, solution)


def _key(steps: Steps) -> Key:
    return frozenset((name, count) for name, count in steps.items() if count)


def _moved(here: Solution, there: Solution, tolerance: Tolerance, goal: float | None) -> Tensor:
    """(members,): whose figures or status the finer grid contradicts. So does a NaN."""
    moved = torch.zeros(here.shape.numel(), dtype=torch.bool, device="cpu")
    for name in "cost", "infidelity":
        if getattr(here, name) is None:
            continue
        ours, theirs = (getattr(each, name).detach().flatten().cpu() for each in (here, there))
        allowed = (tolerance.relative * theirs.abs()).clamp(min=tolerance.absolute)
        moved |= ~((ours - theirs).abs() <= allowed) & ~(ours.isnan() & theirs.isnan())
        if name == "infidelity" and goal is not None and goal > tolerance.absolute:
            moved |= (ours <= goal) & (theirs > goal)
    if (excess := _excess(there)) is not None:
        moved |= here.feasible.flatten().cpu() & (excess > max(EXCESS, 2 * tolerance.relative))
    return moved


def _states_differ(here: Solution, there: Solution, tolerance: Tolerance) -> Tensor:
    """Two grids can give the same infidelity by chance: if both are far too coarse, or if the
    square of the states' change cancels its linear effect. That leaves about half the square."""
    axes = 3 if here.mixed else 2
    ours, theirs = (
        each.final_states.detach().to("cpu", torch.complex128) for each in (here, there)
    )
    kets = ours.shape[-3 if here.mixed else -1]
    ours, theirs = (
        each.flatten(-axes).reshape(here.shape.numel(), -1, each.shape[-axes:].numel())
        for each in (ours, theirs)
    )
    size = theirs.abs().amax((1, 2)).clamp(min=1)
    differ = (ours - theirs).abs().amax((1, 2)) > STATE_TOLERANCE * size
    if there.infidelity is None:
        return differ
    phases = (theirs.conj() * ours).sum(2, keepdim=True).sgn()
    squares = (ours - phases * theirs).abs().square().sum(2).mean(1) / kets
    infidelity = there.infidelity.detach().flatten().cpu()
    return differ | (squares > 4 * (tolerance.relative * infidelity).clamp(min=tolerance.absolute))


def _leap(here: Solution, there: Solution) -> int:
    """How many more doublings of the nodes a limit will need, since its excess falls as 1 / r²."""
    if (excess := _excess(there)) is None or (here.status == Status.EVALUATED).all():
        return 0
    worst = float(excess.where(here.feasible.flatten().cpu(), 0).max())
    return min(int(math.log(max(worst / EXCESS, 1), 4)), LONGEST_LEAP)


def _excess(scored: Solution) -> Tensor | None:
    """(members,): by which share of its limit a population passes it."""
    members, shares = scored.shape.numel(), []
    for name, occupied in scored.limits.items():
        if name.startswith("occupied"):
            limit = scored.limits[name.replace("occupied", "population")].reshape(members, 1, -1, 1)
            occupied = occupied.reshape(members, -1, *occupied.shape[-2:])
            excess = (occupied.detach() - limit) / limit.clamp(min=LEAST_LIMIT[limit.dtype])
            shares.append(excess.nan_to_num(-1.0).amax((1, 2, 3)))
    return torch.stack(shares).amax(0).cpu() if shares else None


def checked_scores(ladder: Ladder, score: Score) -> Solution:
    """`score`, on the first grids where the figures stand still."""
    scored = score(ladder.problem)
    unresolved = torch.zeros(scored.shape.numel(), dtype=torch.bool, device="cpu")
    while True:
        verdict = ladder.check(scored, score, unresolved)
        unresolved = verdict.unresolved
        if verdict.steps == ladder.steps:
            break
        ladder.steps = verdict.steps
        with silenced(Warning):
            scored = score(ladder.problem)
        if verdict.is_checked:
            break
    unresolved = unresolved.view(scored.shape).to(scored.status.device)
    status = decide_status(scored.status, unresolved=unresolved)
    return labelled(
        ladder.described(while_pending(partial(replace, status=status), scored)), ladder.problem
    )
