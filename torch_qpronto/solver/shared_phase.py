"""One global phase for all systems of a broadband gate, until each is on its way there.

A gate on all n levels is reached at any of n phases, since det U is fixed. Where the systems of an
ensemble differ widely, each heads for the nearest, and those between two choices are left at an
infidelity of one: a poor minimum. So such a member first lowers the cost of one fixed phase. That
is a merit, as a barrier is: the member's cost and infidelity are always its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import LQModel
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.blocks import widen
from torch_qpronto.linalg.borders import plus
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.linalg.real import squared_norm
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.targets.forms import Derivatives, FixedPhase, FreePhase, overlap
from torch_qpronto.model.targets.terminal import Terminal, WithForm
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.barrier.worst_case import WorstCase
from torch_qpronto.solver.ledger import Ledger
from torch_qpronto.solver.point import Point

LEAST_SYSTEMS = 8  # fewer do not form a band, and may well differ in their phases
SPREAD = 0.75  # the squared norm of the systems' mean propagator, below which they differ widely
FAR = 0.25  # a guess with less infidelity has chosen its phases
SHORTER = 0.5  # how much a phase gains by being near the identity, beside its overlap at the start
ALIGNED = 0.7  # the overlap with the shared phase at which a system will keep to it
STALLED = 1e-3  # of the cost: with a smaller −Dg, the shared phase has done what it can


def first_phases(instance: BoundProblem, trajectory: Trajectory) -> Array | int:
    """For the ledger: which of the n phases each member shares, from 1, or zero for none."""
    if instance.mixture.shape[1] < LEAST_SYSTEMS or not _has_few_phases(instance):
        return 0
    assert trajectory.infidelity is not None
    weights, target = instance.mixture[..., None, None], _in_special_group(instance)
    mean = (weights * _drift_phases(instance).conj() * trajectory.states[:, -1]).sum(1, True)
    levels = instance.space.levels
    score = overlap(target, mean) + SHORTER * overlap(target, instance.initial[:, :1])
    roots = torch.exp(-2j * math.pi / levels * torch.arange(levels, device=score.device))
    shares = (squared_norm(mean, 2)[:, 0] < SPREAD * levels) & (trajectory.infidelity > FAR)
    return to_host(shares * (1 + (score[:, 0, 0] * roots).real.argmax(1)))[0]


def with_shared_phases(barrier: BarrierTerm, instance: BoundProblem, ledger: Ledger) -> BarrierTerm:
    """For one iteration: its `adapt` returns a plain barrier again."""
    if not ledger["phase"].any():
        return barrier
    free, phases = cast(Terminal, instance.terminal), to_device(ledger["phase"], instance.unit)
    roots = torch.exp(2j * math.pi / instance.space.levels * (phases - 1)).view(-1, 1, 1, 1)
    fixed = FixedPhase(roots * _drift_phases(instance) * _in_special_group(instance), leaky=False)
    shared = replace(free, form=_Either(cast(FreePhase, free.form), fixed, phases > 0))
    inner = replace(barrier, objective=shared) if isinstance(barrier, WorstCase) else barrier
    return cast(BarrierTerm, _Shared(inner, free, shared, instance.mixture))


def _has_few_phases(instance: BoundProblem) -> bool:
    space, terminal = instance.space, instance.terminal
    if type(terminal) is not Terminal or not isinstance(form := terminal.form, FreePhase):
        return False
    whole = space.unitary and space.kets == space.levels and not instance.grid.smooth
    return whole and not form.wide and instance.generator.operators is not None


def _drift_phases(instance: BoundProblem) -> Tensor:
    """The nth root of det U that each system's drift causes: (members, systems, 1, 1)."""
    rates = instance.generator.drift.diagonal(dim1=2, dim2=3).mean(2)
    return (rates * instance.grid.duration[:, None]).exp()[..., None, None]


def _in_special_group(instance: BoundProblem) -> Tensor:
    """The target, in a phase in which the gate's determinant is one."""
    target = cast(Any, instance.terminal).form.target
    angle = torch.linalg.det(instance.initial.mH @ target).angle()[..., None, None]
    return target * (-1j * angle / instance.space.levels).exp()


@dataclass(frozen=True)
class _Either:
    """The form of a fixed phase for some members, and that of a free one for the others."""

    free: FreePhase
    fixed: FixedPhase
    shares: Tensor  # (members,)

    def cost(self, x: Tensor) -> Tensor:
        return self.fixed.cost(x).where(self.shares[:, None], self.free.cost(x))

    def infidelity(self, cost: Tensor) -> None:
        return None

    def derivatives(self, x: Tensor) -> Derivatives:
        fixed, free = self.fixed.derivatives(x), self.free.derivatives(x)
        unit, shares = widen(fixed.exact, free.exact.shape[-1]), self.shares.view(-1, 1, 1, 1)
        exact, convex = (unit.where(shares[..., None], own) for own in (free.exact, free.convex))
        return Derivatives(fixed.gradient.where(shares, free.gradient), exact, convex)


@dataclass(frozen=True)
class _Shared:
    """A `BarrierTerm`, which leaves all but these methods to the `inner` one."""

    inner: BarrierTerm
    free: Terminal
    shared: Terminal
    mixture: Tensor

    point = BarrierTerm.point

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def terms(self, trajectory: Trajectory, values: Any) -> Tensor:
        final = trajectory.states[:, -1]
        own = self.shared.value(final)[0] - self.free.value(final)[0]
        return plus(self.inner.terms(trajectory, values), own)

    def expand(self, point: Point) -> Expansion:
        inner = self.inner.expand(point)
        aggregate = WithForm(inner.aggregate or self.shared.aggregate, self.shared.form)
        return replace(inner, aggregate=cast(Any, aggregate))

    def adapt(
        self, old: Point, new: Point, model: LQModel, step: Tensor, ledger: Ledger
    ) -> BarrierTerm:
        final, shares = new.trajectory.states[:, -1], ledger["phase"] > 0
        gaps = self.shared.form.cost(final).where(self.mixture > 0, 0).amax(1) / final.shape[2]
        gains = (ledger["dg"] > STALLED * abs(ledger["cost"])) & (ledger["step_size"] > 0)
        ledger["phase"] *= gains & (to_host(gaps)[0] > 1 - ALIGNED)
        ledger["may_end"] &= np.logical_not(shares)
        inner = self.inner.adapt(old, new, model, step, ledger)
        return replace(inner, objective=self.free) if isinstance(inner, WorstCase) else inner
