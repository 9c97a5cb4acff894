"""The quadratic model of large ensembles, which takes one member after the other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.corrections import Corrections
from torch_qpronto.engines.ensemble.hessians import Hessians, Inputs
from torch_qpronto.engines.ensemble.member import Linearisation
from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.metric import metric_for
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.batch import PerMember, each_member
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import as_array, as_tensor
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion, TerminalExpansion

NO_TRACKING = "The paper's regulators need every state, which only the sampled engine keeps."


@dataclass(frozen=True)
class EnsembleModel(PerMember[Hessians]):
    terminal: Curvature  # the convex one
    gradient: Tensor
    metric: Tensor
    cost_scale: Tensor

    @classmethod
    def about(
        cls,
        instance: BoundProblem,
        plants: list[Linearisation],
        running: Expansion,
        terminal: TerminalExpansion,
    ) -> EnsembleModel:
        limits, samples, count = instance.limits, instance.grid.intervals, len(plants)
        gradient = as_tensor(
            np.stack([each.gradient(each.slopes) for each in plants]), instance.unit
        )
        if running.control_gradient is not None:
            gradient = gradient + running.control_gradient
        gradient = instance.unpinned(gradient)
        # An input of one unit turns each row by about 1 / N in each sample.
        rows = instance.mixture.shape[1] * instance.initial.shape[2]
        squares = (rows / samples / instance.unit.square()).expand(count, -1)
        metric, scale = metric_for(instance, squares, samples, terminal.metric)
        inputs = (Inputs(*own, samples) for own in each_member((running, limits, metric), count))
        members = list(map(Hessians, plants, inputs, gradient, scale.tolist()))
        return cls(torch.arange(count), members, terminal.convex, gradient, metric, scale)

    def response(self, step: Tensor) -> Tensor:
        """On the last node alone."""
        changes = [member.response(own) for member, own in zip(self.chosen(), step, strict=True)]
        return as_tensor(np.stack(changes), step).view(len(step), 1, -1)

    def in_laboratory(self, response: Tensor) -> Tensor:
        return response

    def quasi_newton(self, damping: Tensor) -> Factors:
        pairs = zip(self.chosen(), damping.tolist(), strict=True)
        return Factors.of([member.quasi_newton(shift) for member, shift in pairs])

    def newton(self, feedback: Feedback) -> NewtonQuadratic:
        return NewtonQuadratic(self.indices, self.items)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        return Corrections(self.quasi_newton(damping), _ErrorModel(self))

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        raise ValueError(NO_TRACKING)


@dataclass(frozen=True)
class NewtonQuadratic(PerMember[Hessians]):
    @property
    def coarse(self) -> NewtonQuadratic:
        return self

    def factorise(self, damping: Tensor) -> Factors:
        pairs = zip(self.chosen(), damping.tolist(), strict=True)
        return Factors.of([member.newton(shift) for member, shift in pairs])


@dataclass(frozen=True)
class Factors(PerMember[Any]):
    definite: Tensor

    @classmethod
    def of(cls, solvers: list[Any]) -> Factors:
        definite = torch.tensor([solver.definite for solver in solvers])
        return cls(torch.arange(len(solvers)), solvers, definite)

    def solve(self, gradient: Tensor) -> Tensor:
        columns = gradient.double().reshape(len(gradient), -1, 1)
        steps = [each.solve(column) for each, column in zip(self.chosen(), columns, strict=True)]
        return torch.stack(steps).neg_().view(gradient.shape).to(gradient.dtype)


@dataclass(frozen=True)
class _ErrorModel:
    """That of `engines.corrections`. Its costates are those of the last node."""

    model: EnsembleModel

    def predicted(self, step: Tensor) -> Tensor:
        return self.model.response(step)

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        return as_real(after - before).flatten(2)

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        costates, like = self.model.terminal.apply(errors), self.model.gradient
        gradients = [
            member.pulled(member.plant.gradient(own.reshape(member.plant.final.shape)))
            for member, own in zip(self.model.chosen(), as_array(costates), strict=True)
        ]
        return costates, torch.stack(gradients).view(like.shape).to(like.dtype)
