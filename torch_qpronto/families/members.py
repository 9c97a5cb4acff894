"""Solve and score a family's problems at given values of its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.api.given import check_sampled, limits_of
from torch_qpronto.api.solve import solve
from torch_qpronto.model.constraints.bounds import Box
from torch_qpronto.model.constraints.limits import common_box
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.rows import RowLayout, fields_of
from torch_qpronto.results.solution import Solution

STARTS, PLATEAUS = 8, 16
NODE_SHARE = 1e-2  # of the goal, which leaves the rest to the interpolation
FIRST_ONLY = ("starts", "keep", "tensorboard", "tag", "callbacks", "progress")  # of the options
AT_ONCE = 1024  # problems


def _fields(solution: Solution) -> dict[str, Tensor]:
    angles = {} if solution.z_angles is None else {"z_angles": solution.z_angles}
    return fields_of(solution.controls, solution.variables) | angles


def _nearest_turn(angles: Tensor, near: Tensor) -> Tensor:
    return near + (angles.to(near) - near + math.pi) % (2 * math.pi) - math.pi


def _plateaus(problem: Problem, seed: int) -> Tensor | None:
    """Constant pulses (starts, 1, N, m) that fill the `Bounds`, or `None` without any.

    Random pulses stay near zero, and so miss a resonance that a flux line must reach and hold.
    """
    limits = limits_of(problem)
    bounds = [] if limits is None else [part for part in limits.parts if isinstance(part, Box)]
    if (box := common_box(bounds)) is None:
        return None
    lower, upper = box
    if not (bounded := (upper - lower).isfinite()).any():
        return None
    sequence = torch.quasirandom.SobolEngine(problem.inputs, scramble=True, seed=seed)
    shares = sequence.draw(PLATEAUS).to(lower)[:, None, None]
    return lower.lerp(upper, shares).where(bounded, 0)


class Members:
    """`points` are (count, parameters), and `rows` are (count, entries)."""

    layout: RowLayout
    _duration = 0.0  # until the first problem is built

    def __init__(
        self, build: Callable[..., Problem], goal: float, options: Mapping[str, Any], ends: Tensor
    ) -> None:
        self.goal, self._build, self._options = goal, build, options
        problem = self.problem(ends)
        if not problem.target.has_infidelity:
            raise ValueError(
                f"A family meets an infidelity, and {type(problem.target).__name__} has none. "
                "Use a Gate or a StateTransfer."
            )
        # A goal would end each solve before the running costs have had their say.
        self._stop = None if problem.costs else NODE_SHARE * goal

    def problem(self, points: Tensor) -> Problem:
        problem = check_sampled(self._build(*points.T.clone()), "What build returns")
        if problem.batch_shape != (len(points),):
            raise ValueError(
                f"build got {len(points)} values of each parameter, and must return a batch of as "
                f"many problems, but its batch shape is {tuple(problem.batch_shape)}. Give the "
                "matrices that depend on them a leading axis, as in values[:, None, None] * matrix."
            )
        durations = problem.duration.detach().flatten()
        self._duration = self._duration or float(durations[0])
        if "duration" in problem.free or ((durations / self._duration - 1).abs() > 1e-12).any():
            raise ValueError(
                "A family has one duration, but build's is Free or depends on the values. Give "
                "all problems the longest."
            )
        return problem

    def first(self, point: Tensor, guess: Any, attempt: int) -> tuple[Tensor, Tensor]:
        """A row to begin with at one `point`, and its infidelity."""
        problem = self.problem(point)
        own = guess is not None or (problem.guess is not None and not attempt)
        options = {"starts": None if own else STARTS, **self._options}
        options["seed"] = options.get("seed", 0) + attempt
        best = self._best_start(problem, guess, options)
        if own or best[1] <= self.goal or (flat := _plateaus(problem, options["seed"])) is None:
            return best
        rival = self._best_start(problem, flat, options | {"starts": None})
        return min(best, rival, key=lambda each: float(each[1]))

    def _best_start(
        self, problem: Problem, guess: Any, options: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """Of those that meet the goal, the cheapest or else the weakest has most room to change."""
        found = solve(problem, guess, infidelity=self._stop, **options)
        found = found[:, 0] if found.has_starts else found
        fields, errors = _fields(found), self._errors(found)
        self.layout = RowLayout.of(fields, found.pulse)
        price = found.cost if problem.costs else found.controls.square().sum((1, 2))
        order = price.cpu().argsort()
        best = order[errors[order].clamp(min=self.goal).argmin()][None]
        return self.layout.rows(fields)[best], errors[best]

    def solved(self, problem: Problem, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions nearest to `rows`, and their infidelities. One that fails keeps its row."""
        options = {key: value for key, value in self._options.items() if key not in FIRST_ONLY}
        guess = self.layout.pulse(rows.to(problem.device))
        found = solve(problem, guess, infidelity=self._stop, progress=False, **options)
        fields, errors = _fields(found), self._errors(found)
        if "z_angles" in fields:
            near = self.layout.fields(rows)["z_angles"]
            fields["z_angles"] = _nearest_turn(fields["z_angles"], near)
        solved = self.layout.rows(fields)
        return solved.where(solved.isfinite().all(1, keepdim=True), rows), errors

    def errors(self, problem: Problem, rows: Tensor) -> Tensor:
        """The infidelities with the rows' own Z angles, and infinity where a limit is broken."""
        scored = evaluate(problem, self.layout.pulse(rows.to(problem.device)))
        errors = self._errors(scored)
        if scored.z_angles is not None:  # an angle that is off by δ costs δ²/4
            own = self.layout.fields(rows)["z_angles"]
            errors = errors + (_nearest_turn(scored.z_angles, own) - own).square().sum(1) / 4
        return errors

    def errors_at(self, points: Tensor, rows: Tensor) -> Tensor:
        chunks = zip(points.split(AT_ONCE), rows.split(AT_ONCE), strict=True)
        return torch.cat([self.errors(self.problem(some), own) for some, own in chunks])

    def within_limits(self, points: Tensor, anchors: Tensor, rows: Tensor) -> Tensor:
        """Each row, drawn towards its anchor as far as the limits on the inputs require."""
        problem = self.problem(points)
        if (limits := limits_of(problem)) is None:
            return rows
        before, after = (
            limits.values(self.layout.fields(each)["controls"].to(problem.device), None).cpu()
            for each in (anchors, rows)
        )
        # A convex c lies below its chord, so it is negative up to where the chord is.
        shares = torch.where(after > before.clamp(min=0), before / (before - after), 1)
        share = shares.clamp(0, 1).amin(1, keepdim=True)
        return torch.where(share < 1, anchors.lerp(rows, 0.99 * share), rows)

    @staticmethod
    def _errors(solution: Solution) -> Tensor:
        assert solution.infidelity is not None
        usable = solution.feasible & solution.infidelity.isfinite()
        return solution.infidelity.where(usable, math.inf).cpu().double()
