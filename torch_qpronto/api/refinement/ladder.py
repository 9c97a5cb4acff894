"""A problem on its coarser and finer grids, and the search for the first that suffices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from torch_qpronto.api.checks import check_resolved
from torch_qpronto.api.refinement.comparison import EXCESS, Comparison
from torch_qpronto.api.refinement.grids import (
    IN_TIME,
    Discretisation,
    Model,
    Nodes,
    Oversampling,
    Substeps,
    grids_of,
    resolution_of,
    sampling_of,
    timing_of,
    with_points,
    with_time_steps,
)
from torch_qpronto.model.finer import SizeError
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.scans.timing import Timing
from torch_qpronto.model.warn import silenced
from torch_qpronto.results.lazy import while_pending
from torch_qpronto.results.solution import Solution, labelled
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options

LONGEST_LEAP, LONGEST_FOR_LIMITS = 5, 3  # doublings, that are taken on a prediction
# The doublings of a line's pieces that only the last digits of a figure need.
POLISH, LEAST_POLISH = 5, 2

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
        self._ahead: Steps | None = None

    def open_coarsely(self) -> None:
        """Let pulses that are far from their optimum find it on longer pieces of the line first."""
        name = Oversampling.name
        if (count := self.steps.get(name, 0)) >= LEAST_POLISH:
            self._ahead, self.steps = self.steps, self.steps | {name: max(count - POLISH, 0)}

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
        if (ahead := self._ahead) is not None:
            self._ahead = None
            return Verdict(ahead, unresolved, is_checked=False)
        with silenced(Warning):  # whatever there is to say was said on the first grid
            for grid in grids_of(self.problem):
                open_ = scored.cost.flatten().isfinite().cpu() & ~unresolved
                finer, there, lost = self._climb(grid, steps, scored, score, open_)
                if there is None:
                    return Verdict(finer, unresolved, is_checked=False)
                is_checked &= grid.climbs or finer == steps
                steps, scored, unresolved = finer, there, unresolved | lost
        return Verdict(steps, unresolved, is_checked and not self._mixes(steps))

    def _mixes(self, steps: Steps) -> bool:
        """Whether a grid was checked before a later one moved the figures."""
        others = (grid.name for grid in grids_of(self.problem)[1:])
        return any(steps.get(name) != self.steps.get(name) for name in others)

    def _climb(
        self,
        grid: Discretisation,
        steps: Steps,
        scored: Solution,
        score: Score,
        moving: Tensor,
    ) -> tuple[Steps, Solution | None, Tensor]:
        """The coarsest steps at which all members that converge do so, their scores, and the rest.

        If no member ever stands still, those are the last steps, whose figures are the truest.
        Steps that are only predicted have no scores.
        """
        enough, scores, nobody = None, {_key(steps): scored}, torch.zeros_like(moving)

        def at(own: Steps) -> Solution:
            if (key := _key(own)) not in scores:
                scores[key] = score(self.at(own))
            return scores[key]

        def compared(coarse: Steps, fine: Steps) -> Comparison:
            rules = grid.tolerance(self.at(coarse)), self.options.goal, grid.name in IN_TIME
            return Comparison(at(coarse), at(fine), *rules)

        coarser: Steps | None = None
        while moving.any():
            is_regular = grid.is_regular(self.at(steps), scored)
            if is_regular and (coarser := coarser or self._before(grid, steps)):  # cheap to score
                leap = float(compared(coarser, steps).doublings()[moving].max())
                if leap == 0:
                    return steps, at(steps), nobody
                if leap < math.inf and (farther := self._leapt(grid, steps, int(leap), spare=0)):
                    return farther, None, nobody
            if not (finer := self._after(grid, steps)):
                break
            if grid.name == Model.name and self._is_exact(finer[grid.name]):
                return steps, at(steps), nobody
            comparison = compared(steps, finer)
            moved = moving & comparison.contradicts_coarse()
            if (moving & ~moved).any():
                for witness in self._witnesses(grid, finer, at(steps)):
                    moved |= moving & compared(steps, witness).contradicts_coarse()
            if not moved.any():
                return steps, at(steps), nobody
            if not moved.equal(moving):
                enough = steps, at(steps)
            if grid.name == Nodes.name:
                finer = self._leapt(grid, finer, _leap_for_limits(comparison), spare=1) or finer
            coarser, steps, moving = steps, finer, moved
            if not grid.climbs:
                return steps, at(steps), nobody
        return *(enough or (steps, at(steps))), moving

    def _leapt(self, grid: Discretisation, steps: Steps, leap: int, spare: int) -> Steps | None:
        """After up to so many more doublings, with `spare` more left to check them."""
        here = steps[grid.name]
        for count in range(here + min(leap, LONGEST_LEAP), here, -1):
            if self._usable(steps | {grid.name: count + spare}):
                return steps | {grid.name: count}
        return None

    def _before(self, grid: Discretisation, steps: Steps) -> Steps | None:
        """The steps with half the pieces, if this grid alone has made those."""
        if not steps.get(grid.name):
            return None
        coarser = steps | {grid.name: steps[grid.name] - 1}
        ours, theirs = (resolution_of(self.at(each), False) for each in (steps, coarser))
        return coarser if ours[grid.name] == 2 * theirs[grid.name] else None

    def _after(self, grid: Discretisation, steps: Steps) -> Steps | None:
        """The next steps that make this grid finer than the others have, if within the limits."""
        here, finer = resolution_of(self.at(steps), False), steps
        while self._usable(finer := finer | {grid.name: finer.get(grid.name, 0) + 1}):
            if grid.name not in IN_TIME or resolution_of(self.at(finer), False) != here:
                return finer
        return None

    def _witnesses(self, grid: Discretisation, finer: Steps, scored: Solution) -> list[Steps]:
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
            feasible=solution.feasible & resolved if problem.limits_states else solution.feasible,
        )
        return while_pending(change, solution)


def _key(steps: Steps) -> Key:
    return frozenset((name, count) for name, count in steps.items() if count)


def _leap_for_limits(comparison: Comparison) -> int:
    """How many more doublings of the nodes a limit will need, since its excess falls as 1 / r²."""
    if comparison.excess is None or (comparison.coarse.status == Status.EVALUATED).all():
        return 0
    worst = float(comparison.excess.max())
    return min(int(math.log(max(worst / EXCESS, 1), 4)), LONGEST_FOR_LIMITS)


def checked_scores(ladder: Ladder, score: Score) -> Solution:
    """`score`, on the first grids where the figures stand still."""
    scored = score(ladder.problem)
    unresolved = torch.zeros(scored.shape.numel(), dtype=torch.bool, device="cpu")
    known = cache(score)  # the checks' own, which carry no gradients
    while True:
        verdict = ladder.check(scored, known, unresolved)
        unresolved = verdict.unresolved
        if verdict.steps == ladder.steps:
            break
        ladder.steps = verdict.steps
        with silenced(Warning):
            scored = (score if scored.cost.requires_grad else known)(ladder.problem)
        if verdict.is_checked:
            break
    unresolved = unresolved.view(scored.shape).to(scored.status.device)
    status = decide_status(scored.status, unresolved=unresolved)
    return labelled(
        ladder.described(while_pending(partial(replace, status=status), scored)), ladder.problem
    )
