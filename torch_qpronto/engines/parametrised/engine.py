"""Propagate and linearise a parametrised pulse. The solver sees its variables as the controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import torch
from torch import Tensor

from torch_qpronto.engines.ensemble.model import EnsembleModel
from torch_qpronto.engines.interface import Engine, LQModel, Prices
from torch_qpronto.engines.parametrised.by_line import ByLineEngine
from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.engines.parametrised.ensemble import in_variables
from torch_qpronto.engines.parametrised.limits import VariableLimits
from torch_qpronto.engines.parametrised.model import (
    NO_TRACKING,
    ParametrisedTrajectory,
    ReducedModel,
    with_fine_nodes,
)
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.batch import OftenShared, map_tensors, tensors_of
from torch_qpronto.linalg.borders import Border
from torch_qpronto.linalg.host import Array
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import NOTHING, Expansion
from torch_qpronto.model.pulses.binding import ParametrisedProblem
from torch_qpronto.model.pulses.free import Setting
from torch_qpronto.model.pulses.parametrisation import ChainPoint


@dataclass(frozen=True)
class InVariables(BoundProblem):
    """What the solver reads of a parametrised problem. It has the plant's grid."""

    whole: ParametrisedProblem

    @property
    def has_constants(self) -> bool:
        return self.whole.parametrisation.constants.count > 0

    def tracked_tensors(self) -> list[Tensor]:
        tracked = [tensor for tensor in tensors_of(self.whole) if tensor.requires_grad]
        if tracked or not self.whole.calls_functions:
            return tracked
        one = map_tensors(lambda tensor: tensor[:1], self.whole)
        variables = self.unit.new_zeros(1, one.parametrisation.size)
        delivered = one.parametrisation.samples(variables).signals[-1]
        return one.played.tracked_tensors() + [delivered] * delivered.requires_grad


@dataclass(frozen=True)
class ParametrisedEngine(OftenShared):
    """Its controls are the variables, as (members, P, 1), and their unit is one."""

    instance: InVariables
    inner: Engine  # of the plant
    chain: Chain | None  # if it is the same at every point

    @classmethod
    def of(
        cls, problem: ParametrisedProblem, engine_of: Callable[[BoundProblem], Engine]
    ) -> ParametrisedEngine:
        own: dict[str, Any] = {
            field.name: getattr(problem.played, field.name) for field in fields(BoundProblem)
        }
        own |= {
            "grid": problem.plant.grid,
            "unit": problem.played.unit.new_ones(1, 1),
            "limits": VariableLimits.of(problem),
        }
        inner: Any = engine_of(problem.plant)
        if problem.wiring.by_line:
            inner = ByLineEngine.around(inner, problem.wiring)
        return cls(InVariables(**own, whole=problem), inner, _constant_chain(problem))

    @property
    def problem(self) -> ParametrisedProblem:
        return self.instance.whole

    @property
    def least_damping(self) -> float:
        return self.inner.least_damping

    @property
    def cost_precision(self) -> float:
        return self.inner.cost_precision

    @property
    def roughness(self) -> float | Array:
        return self.inner.roughness

    @property
    def prices(self) -> Prices:
        return self.inner.prices

    @property
    def limits(self) -> VariableLimits | None:
        return cast(VariableLimits | None, self.instance.limits)

    def rollout(self, controls: Tensor, errors: Array | None = None) -> ParametrisedTrajectory:
        point = self.problem.parametrisation.samples(controls[..., 0])
        problem, setting = self.problem, self.setting(point)
        inner = self._inner_at(setting).rollout(problem.wiring.lift(point)[:, 0], errors)
        cost = inner.cost if setting.stretch is None else inner.cost + 0 * setting.stretch
        for term in problem.costs:
            nodes = inner.states[:, problem.wiring.hold.nodes]
            cost = cost + term.at(setting).value(point.played[:, 0], nodes)
        return ParametrisedTrajectory(controls, inner.states, cost, inner.infidelity, point, inner)

    def linearise(
        self, trajectory: ParametrisedTrajectory, extra: Expansion, errors: Array | None = None
    ) -> LQModel:
        problem, point = self.problem, trajectory.point
        setting, played = self.setting(point), point.played[:, 0]
        nodes = trajectory.states[:, problem.wiring.hold.nodes]
        terms = extra, *(term.at(setting).expand(played, nodes) for term in problem.costs)
        count = trajectory.states.shape[1]
        running = sum((with_fine_nodes(term, problem.wiring, count) for term in terms), NOTHING)
        if problem.terminal.moves or any(term.moves for term in problem.costs):
            own = problem, extra.aggregate
            border = Border.of(_moving_cost, point.offsets[:, 0], own, played, trajectory.states)
            curvatures = border.corner.diagonal(dim1=1, dim2=2).clamp(min=0)
            convex = Border(border.gradient, torch.diag_embed(curvatures), (None, None))
            running += Expansion(border=border, convexified=Expansion(border=convex))
        chain = self.chain or Chain(problem.parametrisation.jacobian(point), problem.wiring)
        model = ReducedModel.about(self._inner_at(setting), chain, trajectory, running, errors)
        return in_variables(model) if isinstance(model.inner, EnsembleModel) else model

    def follow(self, states: Tensor, controls: Tensor, tracking: Tracking) -> Tensor:
        raise ValueError(f"A Curve {NO_TRACKING}.")

    def setting(self, point: ChainPoint) -> Setting:
        return self.problem.parametrisation.constants.setting(point.offsets[:, 0])

    def _inner_at(self, setting: Setting) -> Engine:
        if not self.problem.terminal.moves:
            return self.inner
        plant = replace(self.inner.instance, terminal=self.problem.terminal.at(setting))
        return replace(cast(Any, self.inner), instance=plant)


@torch.no_grad()
def _constant_chain(problem: ParametrisedProblem) -> Chain | None:
    parametrisation = problem.parametrisation
    if not parametrisation.is_affine:
        return None
    rows = max(map(len, tensors_of(parametrisation)))
    origin = parametrisation.samples(problem.played.unit.new_zeros(rows, parametrisation.size))
    return Chain(parametrisation.jacobian(origin), problem.wiring, reused=True)


def _moving_cost(offsets: Tensor, own: Any, played: Tensor, states: Tensor) -> Tensor:
    """The terms of the cost that depend on the constants by themselves."""
    problem, aggregate = own
    setting, nodes = problem.parametrisation.constants.setting(offsets), problem.wiring.hold.nodes
    terms = [
        term.at(setting).value(played, states[:, nodes]) for term in problem.costs if term.moves
    ]
    if problem.terminal.moves:
        terms.append(problem.terminal.at(setting).value(states[:, -1], aggregate)[0])
    return torch.stack(terms).sum(0)
