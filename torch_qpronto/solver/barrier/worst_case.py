"""The worst case or tail of an ensemble, as the inequalities c ≤ t + e of `targets.tail`.

The level t and the excesses e are eliminated, so the barrier only hands the engine a smooth
aggregate. It shares its duality gap with the barrier of the limits, and shrinks with it to nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import LQModel
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.borders import plus
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.targets.tail import SmoothTail, TailMean
from torch_qpronto.model.targets.terminal import Objective
from torch_qpronto.solver.barrier.primal_dual import (
    FIRST_GAPS,
    LEAST_DUAL_SHARE,
    LEAST_FIRST_COST,
    BarrierTerm,
    InteriorPoint,
    barrier_at,
    first_barrier,
)
from torch_qpronto.solver.barrier.tightening import tighten
from torch_qpronto.solver.ledger import Ledger
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.state import Barrier


def with_room_for_tail(
    problem: BoundProblem, variables: Barrier | None, controls: Tensor
) -> Barrier | None:
    """For pulses that have yet to be scored."""
    if not isinstance(tail := problem.terminal.aggregate, TailMean):
        return variables
    zeros = controls.new_zeros(len(controls), 1)
    variables = variables or Barrier(zeros[:, :0], zeros, zeros)
    return replace(variables, tail_duals=zeros.repeat(1, tail.caps.shape[1]))


def first_term(problem: BoundProblem, trajectory: Trajectory) -> BarrierTerm:
    limits = first_barrier(problem.limits, trajectory)
    if not isinstance(tail := problem.terminal.aggregate, TailMean):
        return limits
    # No step is cut short for the ties, so alone they start narrow, which keeps a guess's minimum.
    gap = FIRST_GAPS[0] * trajectory.cost.abs().nan_to_num(1.0).clamp(min=LEAST_FIRST_COST)
    gap = limits.gap if isinstance(limits, InteriorPoint) else gap
    even = (1 / tail.caps.sum(1, keepdim=True)).expand(len(gap), tail.caps.shape[1])
    barrier = WorstCase(limits, problem.terminal, tail.caps, gap, even)
    still = torch.zeros_like(trajectory.states[:, -1])
    return replace(barrier, duals=barrier.duals_after(trajectory, as_real(still).flatten(1)))


def term_at(problem: BoundProblem, variables: Barrier | None) -> BarrierTerm:
    """The barrier of all the problem's inequalities."""
    limits = barrier_at(problem.limits, variables)
    if variables is None or variables.tail_duals is None:
        return limits
    tail = problem.terminal.aggregate
    assert isinstance(tail, TailMean)
    gap = limits.gap if isinstance(limits, InteriorPoint) else variables.weight[:, 0]
    return WorstCase(limits, problem.terminal, tail.caps, gap, variables.tail_duals)


@dataclass(frozen=True)
class WorstCase(BarrierTerm):
    limits: BarrierTerm
    objective: Objective
    caps: Tensor
    gap: Tensor  # (members,)
    duals: Tensor  # (members, systems)

    @property
    def variables(self) -> Barrier:
        gap = self.gap[:, None]
        alone = Barrier(self.duals[:, :0], gap, torch.zeros_like(gap))
        return replace(self.limits.variables or alone, tail_duals=self.duals)

    @cached_property
    def smooth(self) -> SmoothTail:
        return SmoothTail(self.caps, self.gap[:, None] / self.caps.sum(1, keepdim=True), self.duals)

    def values(self, trajectory: Trajectory) -> Tensor | None:
        return self.limits.values(trajectory)

    def terms(self, trajectory: Trajectory, values: Tensor | None) -> Tensor:
        own = self.objective.excess(trajectory.states[:, -1], self.smooth)
        return plus(self.limits.terms(trajectory, values), own)

    def keeps_states(self, values: Tensor | None) -> Tensor | None:
        return self.limits.keeps_states(values)

    def is_feasible(self, point: Point) -> Array | bool:
        return self.limits.is_feasible(point)

    def expand(self, point: Point) -> Expansion:
        return replace(self.limits.expand(point), aggregate=self.smooth)

    def curvature_pull(self, old: Point, new: Point) -> Tensor | None:
        return self.limits.curvature_pull(old, new)

    def share_within(self, point: Point, step: Tensor) -> Tensor | None:
        return self.limits.share_within(point, step)

    def enter(self, ledger: Ledger) -> None:
        ledger["weight"], ledger["count"] = *to_host(self.gap), 1
        self.limits.enter(ledger)

    def adapt(
        self, old: Point, new: Point, model: LQModel, step: Tensor, ledger: Ledger
    ) -> WorstCase:
        moved = to_device(ledger["step_size"] > 0, step).unsqueeze(1)
        duals = self.duals_after(
            old.trajectory, model.in_laboratory(model.response(step)[:, -1:])[:, 0] * moved
        )
        limits = self.limits.adapt(old, new, model, step, ledger)
        if isinstance(limits, InteriorPoint):
            return replace(self, limits=limits, gap=limits.gap, duals=duals)
        tighten(ledger, *np.zeros((2, len(ledger))), np.empty(len(ledger), bool))
        return replace(self, gap=to_device(ledger["weight"], step), duals=duals)

    def duals_after(self, old: Trajectory, change: Tensor) -> Tensor:
        """Their full Newton step for a `change` of the final states, as far as the range allows."""
        pulls = self.objective.pulls(old.states[:, -1], change, self.smooth)
        duals = (pulls / self.caps).nan_to_num(0.5, 0.5, 0.5)
        return duals.clamp(LEAST_DUAL_SHARE * self.duals, 1 - LEAST_DUAL_SHARE * (1 - self.duals))
