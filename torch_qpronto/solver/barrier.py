"""A primal-dual interior-point treatment of all inequalities c ≤ 0.

Limits on the inputs hold strictly at every iterate, and add −μ log(−c) to the cost. Limits on the
states may be broken on the way: they are relaxed to c ≤ t at the price ρt, and the best t ≥ 0 is
known in closed form, which leaves the smooth term ρt − μ log(t − c) − μ log t. The relaxation is
exact once ρ exceeds the multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.limits import Limits
from torch_qpronto.model.trajectory import Trajectory

FIRST_GAP = 1e-2  # μ times the number of inequalities, relative to the first cost
FIRST_PENALTY = 1.0  # ρ times the number of nodes
LARGEST_PENALTY = 1e4
BOUNDARY_FRACTION = 0.995
DUAL_SPREAD = 1e4  # how far a multiplier may stray from μ / slack
FEASIBILITY = {torch.float64: 1e-9, torch.float32: 1e-5}


@dataclass(frozen=True)
class Barrier:
    multipliers: Tensor  # λ: (members, count)
    weight: Tensor  # μ: (members, 1)
    penalty: Tensor  # ρ: (members, 1)

    @classmethod
    def unset(cls, limits: Limits, controls: Tensor) -> Barrier:
        """Room for the barrier of pulses that have yet to be scored."""
        zeros = controls.new_zeros(len(controls), 1)
        return cls(zeros.repeat(1, limits.live.shape[1]), zeros, zeros)

    @classmethod
    def first(cls, limits: Limits, trajectory: Trajectory) -> Barrier:
        size = trajectory.cost.abs().nan_to_num(1.0)[:, None].clamp(min=1e-12)
        weight = FIRST_GAP * size / _count(limits)
        penalty = FIRST_PENALTY * size.clamp(min=1) / trajectory.states.shape[1]
        slacks, _ = cls(weight, weight, penalty)._slacks(limits, _values(limits, trajectory))
        return cls(weight / slacks, weight, penalty)

    def merit(self, limits: Limits, trajectory: Trajectory) -> Tensor:
        """What the limits add to the cost: NaN or infinite outside those on the inputs."""
        slacks, excess = self._slacks(limits, _values(limits, trajectory))
        relaxed = torch.where(
            limits.on_states, self.penalty * excess - self.weight * excess.log(), 0
        )
        return (relaxed - self.weight * slacks.log()).sum(1)

    def factors(self, limits: Limits, trajectory: Trajectory) -> tuple[Tensor, Tensor]:
        """The merit's derivative in each c, and the primal-dual stand-in for its second one."""
        slacks, excess = self._slacks(limits, _values(limits, trajectory))
        room = torch.maximum(self.penalty - self.multipliers, self.weight / (DUAL_SPREAD * excess))
        softness = slacks / self.multipliers + torch.where(limits.on_states, excess / room, 0)
        return self.weight / slacks, 1 / softness

    def expand(self, limits: Limits, trajectory: Trajectory) -> Expansion:
        pulls, weights = self.factors(limits, trajectory)
        return limits.expand(
            trajectory.controls, trajectory.states, pulls, self.multipliers, weights
        )

    def gap(self, limits: Limits) -> Tensor:
        """About how much the barrier raises the optimal cost."""
        return (self.weight * _count(limits))[:, 0]

    def after_step(self, limits: Limits, old: Trajectory, new: Trajectory, size: Tensor) -> Barrier:
        """Take the multipliers' full Newton step, as far as it keeps them in range."""
        pulls, weights = self.factors(limits, old)
        values = _values(limits, new)
        change = (values - _values(limits, old)) / torch.where(size > 0, size, 1)[:, None]
        stepped = (pulls + weights * change).clamp(min=(1 - BOUNDARY_FRACTION) * self.multipliers)
        central = self.weight / self._slacks(limits, values)[0]
        stepped = stepped.clamp(central / DUAL_SPREAD, central * DUAL_SPREAD)
        ceiling = self.penalty - (1 - BOUNDARY_FRACTION) * (self.penalty - self.multipliers)
        multipliers = torch.where(limits.on_states, torch.minimum(stepped, ceiling), stepped)
        return Barrier(multipliers, self.weight, self.penalty)

    def with_gap(self, limits: Limits, gap: Tensor) -> Barrier:
        return Barrier(self.multipliers, gap[:, None] / _count(limits), self.penalty)

    def stiffened(self, where: Tensor) -> Barrier:
        penalty = torch.where(where[:, None], 10 * self.penalty, self.penalty)
        return Barrier(self.multipliers, self.weight, penalty)

    def _slacks(self, limits: Limits, values: Tensor) -> tuple[Tensor, Tensor]:
        """t − c and t. The smaller is written so that nothing cancels."""
        product, twice = self.penalty * values.abs(), 2 * self.weight
        smaller = (twice + twice.square() / (product + torch.hypot(product, twice))) / (
            2 * self.penalty
        )
        slacks = torch.where(limits.on_states, smaller + (-values).clamp(min=0), -values)
        return slacks, smaller + values.clamp(min=0)


def is_feasible(limits: Limits, trajectory: Trajectory) -> Tensor:
    within = (_values(limits, trajectory) <= FEASIBILITY[trajectory.cost.dtype]).all(1)
    return within & limits.keeps_pins(trajectory.controls)


def step_to_boundary(limits: Limits, controls: Tensor, step: Tensor) -> Tensor:
    """The largest step size, up to 1, that leaves each limit on the inputs a little slack.

    The limits are convex, so they lie below their secants.
    """
    values = limits.values(controls, None)
    rises = limits.values(controls + step, None) - values
    sizes = torch.where(rises > 0, -BOUNDARY_FRACTION * values / rises, 1)
    return torch.nn.functional.pad(sizes, (0, 1), value=1.0).amin(1)


def _values(limits: Limits, trajectory: Trajectory) -> Tensor:
    return limits.values(trajectory.controls, trajectory.states)


def _count(limits: Limits) -> Tensor:
    return limits.live.sum(1, keepdim=True).clamp(min=1)
