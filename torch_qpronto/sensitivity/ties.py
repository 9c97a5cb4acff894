"""At a worst-case optimum several systems tie, and stay tied as the optimum moves."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.targets.tail import TailLagrangian, TailMean, stiffest
from torch_qpronto.solver.barrier.worst_case import WorstCase, term_at
from torch_qpronto.solver.state import Barrier


@dataclass(frozen=True)
class Ties:
    """The multipliers and penalty weights of the tied costs, as `TailLagrangian` takes them."""

    duals: Tensor
    stiffness: Tensor

    @classmethod
    def of(
        cls, problem: BoundProblem, trajectory: Trajectory, variables: Barrier | None
    ) -> Ties | None:
        if not isinstance(barrier := term_at(problem, variables), WorstCase):
            return None
        # With y = ν / s and 1 − y = ν / e, the barrier's stiffness is ρ / (s / y + e / (1 − y)).
        y, smooth = barrier.duals, barrier.smooth
        stiffness = smooth.caps / (smooth.width * (y**-2 + (1 - y) ** -2))
        return cls(y, stiffness.minimum(stiffest(trajectory.cost)))

    def aggregate(self, problem: BoundProblem) -> TailLagrangian:
        tail = problem.terminal.aggregate
        assert isinstance(tail, TailMean)
        return TailLagrangian(tail, self.duals, self.stiffness)

    def after(self, problem: BoundProblem, trajectory: Trajectory, change: Tensor) -> Ties:
        """After a real `change` (members, D) of the final states."""
        aggregate = self.aggregate(problem)
        pulls = problem.terminal.pulls(trajectory.states[:, -1], change, aggregate)
        return Ties((pulls / aggregate.tail.caps).nan_to_num(0.0, 0.0, 0.0), self.stiffness)

    def curvature(self, problem: BoundProblem, trajectory: Trajectory, change: Tensor) -> Tensor:
        """What the ties add to the cost's second derivative along such a `change`."""
        aggregate = self.aggregate(problem)
        pulls = problem.terminal.pulls(trajectory.states[:, -1], change, aggregate)
        return ((pulls - aggregate.tracked().pulls).square() / self.stiffness).nansum(1)

    def terms(self, problem: BoundProblem, states: Tensor) -> Tensor:
        """What turns the cost into the Lagrangian: zero, but not its derivatives."""
        value, final = problem.terminal.value, states[:, -1]
        return value(final, self.aggregate(problem))[0] - value(final)[0]
