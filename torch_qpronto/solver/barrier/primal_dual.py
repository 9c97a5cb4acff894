"""A primal-dual interior-point treatment of all inequalities c ≤ 0.

Limits on the inputs hold strictly at every iterate, and each slack s = −c adds μ (s − log s) to the
cost. That term is held constant from s = 1 on, or a one-sided limit would push a pulse for ever.

Limits on the states may be broken on the way: they are relaxed to c ≤ t at the price ρt, and the
best t ≥ 0 is known in closed form, which leaves the smooth term ρt − μ log(t − c) − μ log t. The
relaxation is exact once ρ exceeds the multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import LQModel
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.expansion import NOTHING, Expansion
from torch_qpronto.solver.barrier.tightening import tighten
from torch_qpronto.solver.ledger import Ledger
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.state import Barrier

# The first gap, relative to the first cost: wide for a guess with room, so that the first steps are
# not cut short, and narrow for one on its limits, which is most likely an earlier optimum.
FIRST_GAPS = (1e-3, 0.3)
ROOMY_SLACK = 1e-2
LEAST_FIRST_COST = 1e-12
FIRST_PENALTY = 1.0  # ρ times the number of nodes
BOUNDARY_FRACTION = 0.9  # of its slack, that a step may use
LEAST_DUAL_SHARE = 5e-3  # of a multiplier, that a step must leave
DUAL_SPREAD = 1e4  # how far a multiplier may stray from μ / slack
FEASIBILITY = {torch.float64: 1e-9, torch.float32: 1e-5}
REPLAY_ALLOWANCE = 10


@dataclass(frozen=True)
class BarrierTerm:
    """The barrier's interface to the iteration. This base is for an unconstrained problem."""

    @property
    def variables(self) -> Barrier | None:
        return None

    def point(self, trajectory: Trajectory) -> Point:
        values = self.values(trajectory)
        figures = trajectory.cost, trajectory.infidelity, self.terms(trajectory, values)
        cost, infidelity, terms, kept = to_host(*figures, self.keeps_states(values))
        merit = cost if terms is None else cost + terms
        merit = merit + 0 * merit  # which makes NaN of an infinity
        return Point(
            trajectory, values, cost, infidelity, merit, None if kept is None else kept > 0
        )

    def values(self, trajectory: Trajectory) -> Tensor | None:
        return None

    def terms(self, trajectory: Trajectory, values: Any) -> Tensor | None:
        """What the barrier adds to each member's cost."""
        return None

    def keeps_states(self, values: Any) -> Tensor | None:
        """Which members satisfy the state constraints, if there are any."""
        return None

    def is_feasible(self, point: Point) -> Array | bool:
        return True

    def expand(self, point: Point) -> Expansion:
        return NOTHING

    def curvature_pull(self, old: Point, new: Point) -> Tensor | None:
        """The gradient in the states that a step meets where a limit curves under its tangent."""
        return None

    def share_within(self, point: Point, step: Tensor) -> Tensor | None:
        """The fraction-to-boundary rule: the largest σ ≤ 1 that leaves the inputs some slack."""
        return None

    def enter(self, ledger: Ledger) -> None:
        """Write μ, the number of inequalities and the penalty ρ to the ledger."""

    def adapt(
        self, old: Point, new: Point, model: LQModel, step: Tensor, ledger: Ledger
    ) -> BarrierTerm:
        """The barrier after a search along `step`, which the ledger describes and follows."""
        return self


NO_BARRIER = BarrierTerm()


def barrier_at(limits: Limits | None, variables: Barrier | None) -> BarrierTerm:
    if limits is None or variables is None:
        return NO_BARRIER
    kind = RelaxedInteriorPoint if limits.has_states else InteriorPoint
    return kind(limits, variables.multipliers, variables.weight, variables.penalty)


def first_barrier(limits: Limits | None, trajectory: Trajectory) -> BarrierTerm:
    if limits is None:
        return NO_BARRIER
    size = trajectory.cost.abs().nan_to_num(1.0)[:, None].clamp(min=LEAST_FIRST_COST)
    values, (narrow, wide) = limits.values(trajectory.controls, trajectory.states), FIRST_GAPS
    room = _padded(values.abs()).amin(1, keepdim=True) / ROOMY_SLACK
    weight = (wide * room).clamp(narrow, wide) * size / limits.count
    penalty = FIRST_PENALTY * size.clamp(min=1) / trajectory.states.shape[1]
    barrier = barrier_at(limits, Barrier(weight, weight, penalty))
    assert isinstance(barrier, InteriorPoint)
    return replace(barrier, multipliers=weight / barrier.slacks(values))


@dataclass(frozen=True)
class InteriorPoint(BarrierTerm):
    """For limits on the inputs alone."""

    limits: Limits
    multipliers: Tensor
    weight: Tensor
    penalty: Tensor

    @property
    def variables(self) -> Barrier:
        return Barrier(self.multipliers, self.weight, self.penalty)

    @property
    def gap(self) -> Tensor:
        """The duality gap μ · count: about how much the barrier raises the optimal cost."""
        return (self.weight * self.limits.count)[:, 0]

    def values(self, trajectory: Trajectory) -> Tensor:
        return self.limits.values(trajectory.controls, trajectory.states)

    def terms(self, trajectory: Trajectory, values: Tensor) -> Tensor:
        return _interior_terms(-values).sum(1) * self.weight[:, 0]

    def is_feasible(self, point: Point) -> Array:
        assert point.values is not None
        return to_host(_is_feasible(self.limits, point.trajectory, point.values))[0] > 0

    def slacks(self, values: Tensor) -> Tensor:
        return -values

    def factors(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The central multipliers μ / s, and the Hessian's weights λ / s."""
        inverse = values.reciprocal().neg_()
        return self.weight * inverse, self.multipliers * inverse

    def expand(self, point: Point) -> Expansion:
        (central, weights), own = self._factors_at(point), point.trajectory
        pulls = self._pulls(central)
        return self.limits.expand(own.controls, own.states, pulls, self.multipliers, weights)

    def share_within(self, point: Point, step: Tensor) -> Tensor | None:
        """Each c is taken for a parabola along the step. Where it is none, the search decides."""
        limits, controls, here = self.limits, point.trajectory.controls, self._on_inputs(point)
        rise = limits.values(controls + step, None) - here
        if not limits.is_affine:
            slope = (rise + here - limits.values(controls - step, None)) / 2
            curvature = (rise - slope).clamp_(min=0).mul_(here)
            root = torch.addcmul(curvature.mul_(-4 * BOUNDARY_FRACTION), slope, slope).sqrt_()
            rise = root.add_(slope).mul_(0.5)
        return -BOUNDARY_FRACTION / _padded(rise.div_(here), -BOUNDARY_FRACTION).amin(1)

    def enter(self, ledger: Ledger) -> None:
        own = self.weight, self.limits.count, self.penalty
        ledger["weight"], ledger["count"], ledger["penalty"] = (
            each[:, 0] for each in to_host(*own)
        )

    def adapt(
        self, old: Point, new: Point, model: LQModel, step: Tensor, ledger: Ledger
    ) -> InteriorPoint:
        multipliers = self.stepped(old, new, ledger["step_size"])
        grown = np.empty(len(ledger), bool)
        tighten(ledger, *self._violations(new, multipliers, ledger), grown)
        weight = to_device(ledger["weight"], step).unsqueeze(1)
        barrier = type(self)(self.limits, multipliers, weight, self._penalty(ledger))
        if not grown.any():
            return barrier
        # Multipliers that lag behind a μ that has grown would make the next step overshoot.
        assert new.values is not None
        central = to_device(grown, step).unsqueeze(1) * weight / barrier.slacks(new.values)
        return replace(barrier, multipliers=multipliers.fmax(central))

    def stepped(self, old: Point, new: Point, size: Array) -> Tensor:
        """The multipliers after their full Newton step, as far as it keeps them in range."""
        assert old.values is not None and new.values is not None
        behind, span = old.values, size
        if not self.limits.is_affine:  # its curvature would be mistaken for a push against a limit
            first, second = old.trajectory, new.trajectory
            states = first.states.lerp(second.states, -1.0) if self.limits.has_states else None
            behind, span = (
                self.limits.values(first.controls.lerp(second.controls, -1.0), states),
                2 * size,
            )
        rate = to_device(np.where(span > 0, 1 / span, 0), behind).unsqueeze(1)
        pulls, weights = self._factors_at(old)
        stepped = torch.addcmul(pulls, weights, (new.values - behind).mul_(rate))
        central = self.weight / self.slacks(new.values)
        stepped = stepped.clamp_(min=LEAST_DUAL_SHARE * self.multipliers)
        return stepped.clamp_(central / DUAL_SPREAD, central.mul_(DUAL_SPREAD))

    def _factors_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """An iteration needs those of its origin several times."""
        assert point.values is not None
        if self._known.get("values") is not point.values:
            self._known.update(values=point.values, factors=self.factors(point.values))
        return self._known["factors"]

    @cached_property
    def _known(self) -> dict[str, Any]:
        return {}

    def _pulls(self, central: Tensor) -> Tensor:
        return (central - self.weight).clamp_(min=0)

    def _on_inputs(self, point: Point) -> Tensor:
        assert point.values is not None
        return point.values

    def _violations(self, point: Point, multipliers: Tensor, ledger: Ledger) -> list[Array]:
        """What broken limits add to the cost, and whether ρ may be too low to be exact."""
        return [np.zeros(len(ledger))] * 2

    def _penalty(self, ledger: Ledger) -> Tensor:
        return self.penalty


@dataclass(frozen=True)
class RelaxedInteriorPoint(InteriorPoint):
    """With limits on the states, and perhaps on the inputs too."""

    def terms(self, trajectory: Trajectory, values: Tensor) -> Tensor:
        slacks, excess = self._relaxed(values)
        terms = torch.addcmul(
            self.penalty * excess, self.weight, (excess * slacks).log_(), value=-1
        )
        if self.limits.has_inputs:
            terms = terms.where(self.limits.on_states, self.weight * _interior_terms(-values))
        return terms.sum(1)

    def keeps_states(self, values: Tensor) -> Tensor:
        return values.amax(1) <= FEASIBILITY[values.dtype]

    def slacks(self, values: Tensor) -> Tensor:
        return self._mixed(self._relaxed(values)[0], lambda: -values)

    def factors(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Here the weights are 1 / (s / λ + t / (ρ − λ))."""
        slacks, excess = self._relaxed(values)
        room = torch.maximum(self.penalty - self.multipliers, self.weight / (DUAL_SPREAD * excess))
        slacks, softness = (
            self._mixed(slacks, lambda: -values),
            self._mixed(excess / room, lambda: 0),
        )
        return self.weight / slacks, torch.addcdiv(softness, slacks, self.multipliers).reciprocal_()

    def curvature_pull(self, old: Point, new: Point) -> Tensor | None:
        assert old.values is not None and new.values is not None
        own, after = old.trajectory, new.trajectory.states
        ahead = self.limits.values(own.controls, after) if self.limits.has_inputs else new.values
        behind = self.limits.values(own.controls, own.states.lerp(after, -1.0))
        pulls = self._factors_at(old)[1] * behind.lerp(ahead, 0.5).sub_(old.values)  # ½ δ²c
        return self.limits.state_gradient(own.controls, own.states, pulls)

    def share_within(self, point: Point, step: Tensor) -> Tensor | None:
        return super().share_within(point, step) if self.limits.has_inputs else None

    def stepped(self, old: Point, new: Point, size: Array) -> Tensor:
        stepped = super().stepped(old, new, size)
        ceiling = self.penalty.lerp(self.multipliers, LEAST_DUAL_SHARE)
        return self._mixed(stepped.minimum(ceiling), lambda: stepped)

    def _pulls(self, central: Tensor) -> Tensor:
        return self._mixed(central, lambda: InteriorPoint._pulls(self, central))

    def _on_inputs(self, point: Point) -> Tensor:
        return super()._on_inputs(point).masked_fill(self.limits.on_states, -1)

    def _violations(self, point: Point, multipliers: Tensor, ledger: Ledger) -> list[Array]:
        if ledger["feasible"].all() or point.values is None:
            return super()._violations(point, multipliers, ledger)
        gives_way = (self.limits.on_states & (2 * multipliers > self.penalty)).any(1)
        return to_host(point.values.clamp(min=0).sum(1) * self.penalty[:, 0], gives_way)

    def _penalty(self, ledger: Ledger) -> Tensor:
        return to_device(ledger["penalty"], self.penalty).unsqueeze(1)

    def _relaxed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """t − c and t. The smaller is written so that nothing cancels."""
        unit = self.weight / self.penalty
        scaled = values.abs().div_(unit)
        smaller = (
            scaled.square().add_(4).sqrt_().add_(scaled).reciprocal_().mul_(2).add_(1).mul_(unit)
        )
        return smaller - values.clamp(max=0), smaller + values.clamp(min=0)

    def _mixed(self, on_states: Tensor, on_inputs: Any) -> Tensor:
        return (
            on_states.where(self.limits.on_states, on_inputs())
            if self.limits.has_inputs
            else on_states
        )


def is_feasible(
    limits: Limits, trajectory: Trajectory, solved_in: torch.dtype | None = None
) -> Tensor:
    """The replay of a pulse `solved_in` a lower precision must allow for that rounding."""
    values = limits.values(trajectory.controls, trajectory.states)
    return _is_feasible(limits, trajectory, values, solved_in)


def _is_feasible(
    limits: Limits, trajectory: Trajectory, values: Tensor, solved_in: torch.dtype | None = None
) -> Tensor:
    tolerance: Tensor | float = FEASIBILITY[trajectory.cost.dtype]
    if solved_in is not None and solved_in != trajectory.cost.dtype:
        tolerance = torch.where(
            limits.on_states, REPLAY_ALLOWANCE * FEASIBILITY[solved_in], tolerance
        )
    return (values <= tolerance).all(1) & limits.keeps_pins(trajectory.controls)


def _interior_terms(slacks: Tensor) -> Tensor:
    near = slacks.clamp(max=1)
    return near - near.log() - 1


def _padded(values: Tensor, value: float = 1.0) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=value)
