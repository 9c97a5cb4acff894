"""Cheap first-order steps, for as long as they gain more than Newton's for the same work.

Far from a minimum, a quadratic model may be a poor guide, and a barrier lets a pulse only creep
along its limits. So after an iteration that gained little, a large problem tries L-BFGS, with its
steps projected onto the limits. The `pace` that these must keep is that iteration's gain for each
gradient's worth of work. Only the full iteration ever decides that a member has converged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import Engine, Feedback
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.kernels.jit import kernel
from torch_qpronto.linalg.batch import dot, per_member
from torch_qpronto.linalg.host import Array, as_array, as_tensor
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.expansion import NOTHING
from torch_qpronto.model.targets.aggregate import Mean
from torch_qpronto.solver.barrier.primal_dual import BarrierTerm
from torch_qpronto.solver.ledger import Ledger
from torch_qpronto.solver.line_search import LineSearch, extended, search
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.point import Point
from torch_qpronto.solver.state import SolverState
from torch_qpronto.solver.step import rollout_errors

LEAST_WORK = 2e5  # products in a sweep. With fewer, a cheap step takes about as long as any
LEAST_PRICE, DEAR = 3, 4  # gradients for an iteration: from the second on, cheap steps come first
LITTLE = 0.15  # of the cost: an iteration that gains less lets cheap steps try
STIFF = 0.85
LEAST_PACE = 2e-3
LAST_ITERATION = 100  # the later ones are all Newton's
REST = 3, 30  # iterations before the next try, after one that paid and one that did not
REMEMBERED, WINDOW = 16, 6  # points, and the steps over which the pace is taken
LEAST_WEIGHT = 0.03  # of an input, relative to the others and to its natural one
MARGIN = 3e-4  # by which the steps stay inside the limits
ARMIJO, SHRINK, SHORTEST = 1e-4, 0.3, 0.02

Projector = Callable[[Tensor], Tensor]


def with_opening(state: SolverState, engine: Engine, options: Options) -> SolverState:
    """With room for the last points, gradients and costs, if the problem may take cheap steps."""
    instance, controls, price = engine.instance, state.controls, engine.prices.quasi_newton
    systems, (rows, size) = instance.mixture.shape[1], instance.initial.shape[2:]
    function, limits = instance.generator.function, instance.limits
    pieces = instance.grid.intervals * (2 if function is not None and function.uses_time else 1)
    if pieces * systems * rows * size**2 < LEAST_WORK or price < LEAST_PRICE:
        return state
    projects = limits is None or (isinstance(limits, Limits) and limits.projects)
    plain = options.method == "damped" and not options.regulator_given and not options.warm
    on_host = controls.is_cpu and controls.dtype == torch.float64
    if not (projects and plain and on_host and isinstance(instance.terminal.aggregate, Mean)):
        return state
    memory = controls.new_full((len(controls), REMEMBERED, 2 * controls[0].numel() + 1), math.nan)
    return replace(state, memory=memory, pace=state.pace + (price >= DEAR) * LITTLE / price)


def offer_cheap_steps(ledger: Ledger, before: Array, price: float) -> None:
    """After a full iteration from the costs `before`. A `pace` below zero counts down a rest."""
    gain = (before - ledger["cost"]) / abs(before)
    # A fall of all −Dg, where the model has half of it, shows that its curvature is far too high.
    stiff = np.minimum(ledger["fall"], ledger["curvature"]) > STIFF * ledger["dg"]
    slow = ((gain < LITTLE) | (stiff & (gain < 3 * LITTLE))) & (
        ledger["dg"] > price * LEAST_PACE * abs(before)
    )
    free = (ledger["iterations"] < LAST_ITERATION) & (ledger["phase"] == 0) & ~ledger["escapes"]
    pace = np.where(slow & free, np.maximum(gain / price, LEAST_PACE), 0)
    ledger["pace"] = np.where(ledger["pace"] < 0, ledger["pace"] + 1, pace)


def cheap_step(
    engine: Engine, origin: Point, memory: Tensor, ledger: Ledger, goal: float
) -> tuple[Point, Tensor]:
    """One step of L-BFGS, which the ledger gets to describe. A member whose steps no longer keep
    their pace forgets them, and rests."""
    controls, limits, unit = (
        origin.trajectory.controls,
        engine.instance.limits,
        engine.instance.unit,
    )
    model = engine.linearise(origin.trajectory, NOTHING, ledger["error"].copy())
    projection = _Projection(None, limits, unit)
    gradient, projected = projection.along_limits(controls, model.gradient)
    latest = torch.cat(
        [controls.flatten(1), gradient.flatten(1), origin.trajectory.cost[:, None]], 1
    )
    memory = torch.cat([memory[:, 1:], latest.unsqueeze(1)], 1)

    steps = np.empty((len(ledger), controls[0].numel()))
    metric = _balanced(as_array(model.metric), memory[..., controls[0].numel() : -1].numpy())
    _two_loops(as_array(memory), metric, as_array(model.cost_scale), steps)
    step = projected(as_tensor(steps, controls).view(controls.shape))
    decrement, ones = -as_array(dot(gradient, step)), np.ones(len(ledger))
    plan = step, None, decrement, origin.cost, SHORTEST * ones, ARMIJO, SHRINK
    line = LineSearch(engine, origin, projection, _Within(limits), rollout_errors(ledger), *plan)
    trial = search(line, ones)
    trial = extended(line, trial, origin.cost - trial.point.cost, decrement > 0)

    ledger["dg"], ledger["step_size"] = decrement, trial.size
    ledger["newton"] = ledger["wants_newton"] = ledger["escapes"] = ledger["may_end"] = False
    costs = memory[..., -1].numpy()
    earlier = costs[:, -WINDOW]  # NaN while there have been fewer steps
    pace = (earlier - trial.point.cost) / (WINDOW * abs(trial.point.cost))
    price = engine.prices.quasi_newton
    arrives = 1 - goal / ledger["infidelity"] < REST[0] * price * pace  # sooner than a rest ends
    slow = (pace < ledger["pace"]) & ~arrives
    # Where cheap steps have done well, Newton's may now do better than they did.
    ledger["pace"] = np.fmax(ledger["pace"], np.minimum(pace / 2, LITTLE / price))
    done = slow | (trial.size == 0) | (ledger["iterations"] >= LAST_ITERATION)
    ledger["pace"][done] = -np.where(np.isnan(costs[done, -WINDOW - 1]), REST[1], REST[0])
    memory[torch.from_numpy(done)] = math.nan
    return trial.point, memory


def _balanced(metric: Array, gradients: Array) -> Array:
    """The metric (members, values · m), with each input's weight moved to that of its gradients.

    Natural units measure an input's effect on any state, and not that on the pulse's own.
    """
    squares = np.nan_to_num(gradients).reshape(len(metric), -1, metric.shape[1]) ** 2
    shares = np.einsum("sva->sa", squares) / metric
    shares = (shares / shares.max(1, keepdims=True)).clip(LEAST_WEIGHT)
    return np.tile(metric * shares, gradients.shape[2] // metric.shape[1])


@kernel
def _two_loops(memory: Array, metric: Array, scales: Array, steps: Array) -> None:
    """Nocedal's recursion. Without a pair of points, the step would use up the cost if that were
    linear, but turns the state by a radian at most."""
    size, count = steps.shape[1], memory.shape[1]
    for i in range(len(steps)):
        x, g, q, w = memory[i, :, :size], memory[i, :, size:-1], steps[i], metric[i]
        free: Any = np.nonzero(g[-1])[0]  # the gradient of one that has met its bound has jumped
        alphas, products, factor, slope = np.zeros(count), np.zeros(count), math.nan, 0.0
        for a in range(size):
            q[a] = -g[-1, a]
            slope += q[a] * q[a] / w[a]
        for k in range(count - 1, 0, -1):
            sy = sq = ss = yy = 0.0
            for a in free:
                s, y = x[k, a] - x[k - 1, a], g[k, a] - g[k - 1, a]
                sy, sq, ss, yy = sy + s * y, sq + s * q[a], ss + s * s * w[a], yy + y * y / w[a]
            if sy > 1e-3 * math.sqrt(ss * yy):
                alphas[k], products[k] = sq / sy, sy
                factor = sy / yy if math.isnan(factor) else factor
                for a in free:
                    q[a] -= alphas[k] * (g[k, a] - g[k - 1, a])
        if math.isnan(factor):
            factor = min(abs(memory[i, -1, -1]) / slope, math.sqrt(scales[i] / slope))
        for a in range(size):
            q[a] *= factor / w[a]
        for k in range(1, count):
            if products[k]:
                yq = 0.0
                for a in free:
                    yq += (g[k, a] - g[k - 1, a]) * q[a]
                for a in free:
                    q[a] += (alphas[k] - yq / products[k]) * (x[k, a] - x[k - 1, a])


@dataclass(frozen=True)
class _Projection(Feedback):
    """The open loop, after the nearest pulse within the limits."""

    limits: Limits | None
    unit: Tensor

    def project(
        self, engine: Any, origin: Any, step: Tensor, response: Any, errors: Array | None = None
    ) -> Trajectory:
        return engine.rollout(self._nearest(origin.controls + step), errors)

    def along_limits(self, controls: Tensor, gradient: Tensor) -> tuple[Tensor, Projector]:
        """The gradient without what presses on limits, and the projector along those: the
        derivative of `_nearest` just beyond them."""
        if self.limits is None:
            return gradient, lambda vector: vector

        def length(vector: Tensor, share: float) -> Tensor:
            largest = vector.abs().amax((1, 2)).clamp_(min=1e-300)
            return per_member(share * self.unit.amin(1) / largest, vector)

        size = length(gradient, 1e-2)
        beyond = torch.addcmul(controls, size, gradient, value=-1)
        nearest = self._nearest(beyond)

        def projected(vector: Tensor) -> Tensor:
            small = length(vector, 1e-7)
            return (self._nearest(torch.addcmul(beyond, small, vector)) - nearest) / small

        return (controls - nearest) / size, projected

    def _nearest(self, controls: Tensor) -> Tensor:
        if self.limits is None:
            return controls
        return self.limits.retract(controls, controls.new_full((1,), MARGIN), self.unit)


@dataclass(frozen=True)
class _Within(BarrierTerm):
    """No barrier, but no merit either for a pulse that one projection has pushed past a limit."""

    limits: Limits | None

    def values(self, trajectory: Trajectory) -> Tensor | None:
        return None if self.limits is None else self.limits.values(trajectory.controls, None)

    def terms(self, trajectory: Trajectory, values: Any) -> Tensor | None:
        return None if values is None else torch.where((values < 0).all(1), 0.0, math.nan)
