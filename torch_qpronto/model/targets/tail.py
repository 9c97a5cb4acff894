"""The mean over the worst part of an ensemble, and its barrier form for Newton's method.

With caps ρ = weights / fraction, the mean over the worst fraction of the weight is

    max { q·c : Σq = 1, 0 ≤ q ≤ ρ }  =  min over t of  t + Σ ρ max(0, c − t).

Caps above 1 never bind, so that they give the worst case. The barrier form replaces each kink by
the least e − ν log e − ν log s over the excess e and the slack s = t + e − c.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.kernels.jit import inlined, kernel
from torch_qpronto.kernels.vectors import row_of
from torch_qpronto.linalg.host import Array, as_tensor, to_host
from torch_qpronto.model.targets.aggregate import Aggregate, Mean, V, Weighting

LOOSE_CAP = 2.0
LEVEL_STEPS = 60  # at most, in the search for t. About four are usual
PATH_STEPS = 60  # at most, in the search for a target's free variables. About fifteen are usual
BOUNDARY_FRACTION = 0.99
ROUNDINGS = 300  # of the largest cost: the least ν in that search
DUAL_SPREAD = 1e4  # how far an estimate of ν / s may stray from it
LEAST_SLACK = 1e-7  # of the cost. With less, λ/s would leave the Hessian ill-conditioned


def aggregate_of(weights: Tensor, fraction: float) -> Aggregate:
    """The fraction 0 stands for the worst system that has any weight."""
    if fraction == 1 or 1 - fraction < weights.shape[1] * torch.finfo(weights.dtype).eps:
        return Mean(weights)
    caps = weights / fraction if fraction else LOOSE_CAP * weights.detach().sign()
    return TailMean(caps.clamp(max=LOOSE_CAP))


@dataclass(frozen=True)
class TailMean:
    caps: Tensor  # ρ: (members, systems)

    def value(self, costs: Tensor) -> Tensor:
        ordered, _, caps = self._worst_first(costs)
        return (ordered * _shares(caps)).sum(-1)

    def weighting(self, costs: Callable[[], Tensor]) -> Weighting:
        """The best q, which is one subgradient."""
        _, order, caps = self._worst_first(costs())
        pulls = torch.zeros_like(caps).scatter(-1, order, _shares(caps))
        return Weighting(pulls, pulls)

    def minimise(self, start: V) -> tuple[V, Weighting]:
        least = 10 * torch.finfo(self.caps.dtype).eps / self.caps.detach().sum(1, keepdim=True)
        best, duals, stiffness = _follow_path(self.caps.detach(), start, least)
        with torch.no_grad():
            stiffness = stiffness.minimum(stiffest(self.value(best.derivatives()[0])))
        return best, TailLagrangian(self, duals, stiffness).tracked()

    def boundary(self, costs: Tensor) -> Tensor:
        """The best t (members, 1): midway between two costs if the tail ends between them."""
        ordered, _, caps = self._worst_first(costs)
        total = caps.cumsum(-1)
        ends = torch.cat([(total < 1 + side).sum(-1, keepdim=True) for side in (-1e-5, 1e-5)], -1)
        return ordered.gather(-1, ends.clamp(max=costs.shape[-1] - 1)).mean(-1, keepdim=True)

    def _worst_first(self, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        costs, caps = torch.broadcast_tensors(costs, self.caps)
        ordered, order = costs.sort(-1, descending=True)
        return ordered, order, caps.gather(-1, order)


@dataclass(frozen=True)
class SmoothTail:
    caps: Tensor
    width: Tensor  # ν: (members, 1)
    duals: Tensor  # (members, systems): estimates of q / ρ = ν / s, between 0 and 1

    def value(self, costs: Tensor) -> Tensor:
        level, slacks, excess = self.slacks(costs)
        kinks = excess - slacks.log() - excess.log()
        return (level + self.width * (self.caps * kinks).sum(1, keepdim=True))[:, 0]

    def weighting(self, costs: Callable[[], Tensor]) -> Weighting:
        _, slacks, excess = self.slacks(costs())
        pulls = self.caps / slacks
        duals = self.duals.clamp(1 / (DUAL_SPREAD * slacks), DUAL_SPREAD / slacks)
        spare = (1 - duals).clamp(1 / (DUAL_SPREAD * excess), DUAL_SPREAD / excess)
        stiffness = self.caps / (self.width * (slacks / duals + excess / spare))
        missing = (1 - pulls.sum(1, keepdim=True)) / stiffness.sum(1, keepdim=True)
        return Weighting(pulls + stiffness * missing, self.caps * duals, stiffness)

    def minimise(self, start: V) -> tuple[V, Weighting]:
        best = _follow_path(self.caps, start, self.width)[0]
        costs, jacobian, hessians = best.derivatives()
        weighting = self.weighting(lambda: costs)
        # The pulls magnify the rounding of c by 1 / ν. Those after a Newton step in θ do not.
        step = _newton_step(weighting, jacobian, hessians)
        pulls = weighting.pulls + weighting.resist(jacobian @ step)[..., 0]
        return best, replace(weighting, pulls=pulls)

    def slacks(self, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """t, and s and e in units of ν, where Σq = 1."""
        origin = TailMean(self.caps).boundary(costs)
        scaled = (costs - origin) / self.width
        levels, tolerance = np.empty((len(scaled), 1)), torch.finfo(costs.dtype).eps ** 0.5
        _find_levels(*to_host(scaled, self.caps), tolerance, levels)
        level = as_tensor(levels, scaled)
        if scaled.requires_grad:  # t moves with the costs, by their mean with these rates
            slacks, excess = _split(scaled.detach() - level)
            rates = self.caps / (slacks.square() + excess.square())
            level = level + (rates * (scaled - scaled.detach())).sum(1, True) / rates.sum(1, True)
        return origin + self.width * level, *_split(scaled - level)


@dataclass(frozen=True)
class TailLagrangian:
    """The tail's mean with the derivatives that it has at an optimum, where the ties stay tied."""

    tail: TailMean
    duals: Tensor
    stiffness: Tensor

    def value(self, costs: Tensor) -> Tensor:
        weighting, change = self.tracked(), costs - costs.detach()
        pulls = weighting.pulls + weighting.resist(change[..., None])[..., 0] / 2
        return self.tail.value(costs.detach()) + (pulls * change).sum(1)

    def weighting(self, costs: Callable[[], Tensor]) -> Weighting:
        return self.tracked()

    def minimise(self, start: V) -> tuple[V, Weighting]:
        return self.tail.minimise(start)[0], self.tracked()

    def tracked(self) -> Weighting:
        """If a cap grows, the systems on the boundary give up as much."""
        pulls, d = self.tail.caps * self.duals, self.stiffness
        pulls = pulls + d * (1 - pulls.sum(1, keepdim=True)) / d.sum(1, keepdim=True)
        return Weighting(pulls, pulls, d)


def stiffest(cost: Tensor) -> Tensor:
    """The largest d (members, 1) worth having at this cost."""
    return 1 / (LEAST_SLACK * cost.abs().clamp(min=torch.finfo(cost.dtype).eps ** 0.5))[:, None]


@torch.no_grad()
def _follow_path(caps: Tensor, point: V, width: Tensor) -> tuple[V, Tensor, Tensor]:
    """The best θ for ν = `width`, with y = q / ρ and d there, by a primal-dual method.

    It takes Newton steps on y s = ν, (1 − y) e = ν, s − e = t − c and Jᵀq = 0, while ν falls.
    """
    costs, jacobian, hessians = point.derivatives()
    total = caps.sum(1, keepdim=True)
    nu = (costs.abs().amax(1, keepdim=True) / total).fmax(width)
    width = width.fmax(ROUNDINGS * torch.finfo(nu.dtype).eps * nu)
    y = (1 / total).expand_as(costs)
    s, e, done = nu / y, nu / (1 - y), torch.zeros_like(nu, dtype=torch.bool)
    eps = torch.finfo(nu.dtype).eps
    for _ in range(PATH_STEPS):
        softness = s / y + e / (1 - y)
        weighting = Weighting(caps * y, caps * y, caps / softness)
        strain = (costs + nu / y - nu / (1 - y))[..., None]
        pulls = weighting.pulls + weighting.resist(strain)[..., 0]
        step = _newton_step(replace(weighting, pulls=pulls), jacobian, hessians)
        changes = jacobian @ step
        dy = weighting.excess(strain + changes)[..., 0] / softness
        ds, de = (nu - s * dy) / y - s, (nu + e * dy) / (1 - y) - e
        used = torch.cat([-dy / y, dy / (1 - y), -ds / s, -de / e, step[..., 0].abs()], 1)
        size = (BOUNDARY_FRACTION / used.amax(1, keepdim=True).clamp(min=0)).clamp(max=1)
        size = size.nan_to_num(0.0).masked_fill(done, 0)
        y, s, e = y + size * dy, s + size * ds, e + size * de
        point = point.moved((size * step[..., 0]).nan_to_num(0.0, 0.0, 0.0))
        gain = (pulls * changes[..., 0]).sum(1, keepdim=True).abs()
        centred = (dy / y).abs().amax(1, keepdim=True) < eps**0.5 + 100 * eps / nu
        done = (nu == width) & centred & (gain < 10 * eps) | (size == 0)
        if done.all():
            break
        nu = (nu * (1 - size).clamp(min=0.03)).fmax(width)
        costs, jacobian, hessians = point.derivatives()
    return point, y, caps / (s / y + e / (1 - y))


def _newton_step(weighting: Weighting, jacobian: Tensor, hessians: Tensor) -> Tensor:
    floor = (jacobian.mT @ weighting.multipliers[..., None]).norm(dim=1)
    root = weighting.inverse_root(jacobian, weighting.total(hessians), floor)
    return -root.mT @ (root @ (jacobian.mT @ weighting.pulls[..., None]))


def _split(above: Any) -> tuple[Any, Any]:
    """s and e with e − s = `above` and 1 / s + 1 / e = 1, written so that nothing cancels."""
    size = abs(above)
    smaller = 1 + 2 / (size + (size * size + 4) ** 0.5)
    return smaller + (size - above) / 2, smaller + (size + above) / 2


_split_number = inlined(_split)


@kernel(_nrt=False)
def _find_levels(costs: Array, all_caps: Array, tolerance: float, levels: Array) -> None:
    """Newton's method solves 1 / Σq = 1 for t, in a bracket."""
    for member in range(len(costs)):
        own, caps = costs[member], row_of(all_caps, member)
        lower, upper, whole = math.inf, -math.inf, 0.0
        for i in range(len(own)):
            lower, upper, whole = min(lower, own[i]), max(upper, own[i]), whole + caps[i]
        offset = whole - whole / (whole - 1)  # t − c, if all costs were equal
        lower, upper = lower + offset, upper + offset
        level = min(max(0.0, lower), upper)
        for _ in range(LEVEL_STEPS):
            total = rate = 0.0
            for i in range(len(own)):
                slack, excess = _split_number(own[i] - level)
                total, rate = total + caps[i] / slack, rate + caps[i] / (slack**2 + excess**2)
            if not abs(total - 1) > tolerance:
                break
            lower, upper = (level, upper) if total > 1 else (lower, level)
            level += total * (total - 1) / rate
            level = level if lower <= level <= upper else (lower + upper) / 2
        levels[member, 0] = level


def _shares(caps: Tensor) -> Tensor:
    """The best q, for systems that are ordered from the worst."""
    return (1 - (caps.cumsum(-1) - caps)).clamp(min=0).minimum(caps)
