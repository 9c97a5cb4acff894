"""The two methods: which direction to take, how far to try, and what to learn from the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.lq import Factors
from torch_qpronto.model.instance import Instance
from torch_qpronto.solver.direction import Direction, descent_direction
from torch_qpronto.solver.engine import Model
from torch_qpronto.solver.state import State


class Method(Protocol):
    armijo: float
    shrink: float
    shortest: float  # the least step size tried, relative to the first
    caps_steps: bool

    def damping(self, state: State, least: float) -> Tensor:
        """Of the quasi-Newton model."""

    def direction(
        self,
        model: Model,
        regulator: Factors | None,
        convex: Factors | None,
        state: State,
        least: float,
    ) -> Direction: ...

    def adapt(
        self,
        state: State,
        model: Model,
        direction: Direction,
        size: Tensor,
        longest: Tensor,
        fall: Tensor,
    ) -> tuple[State, Tensor]:
        """Learn from a step of `size` that lowered the merit by `fall`, and say who has stalled."""


class Paper:
    """Undamped Newton, or quasi-Newton where that has no minimum."""

    armijo, shrink, shortest, caps_steps = 0.4, 0.7, 1e-8, True

    def damping(self, state: State, least: float) -> Tensor:
        return torch.zeros_like(state.damping)

    def direction(
        self,
        model: Model,
        regulator: Factors | None,
        convex: Factors | None,
        state: State,
        least: float,
    ) -> Direction:
        none, everyone = self.damping(state, least), torch.ones_like(state.wants_newton)
        return descent_direction(model, regulator, convex, none, everyone, none, attempts=1)

    def adapt(
        self,
        state: State,
        model: Model,
        direction: Direction,
        size: Tensor,
        longest: Tensor,
        fall: Tensor,
    ) -> tuple[State, Tensor]:
        return state, size == 0


def capped_step_size(instance: Instance, response: Tensor) -> Tensor:
    """The paper's first trial, σ = min(1, 0.6 ‖x_0‖ / max‖z‖), for the system that moves most."""
    by_system = response.unflatten(-1, (instance.mixture.shape[1], -1))
    start = torch.linalg.vector_norm(instance.initial, dim=(1, 2, 3))
    return (0.6 * start / by_system.norm(dim=-1).amax((1, 2))).clamp(max=1)


class Damped:
    """Levenberg–Marquardt steps: quasi-Newton while those cut the cost well, then exact Newton."""

    armijo, shrink, shortest, caps_steps = 1e-3, 0.5, 1e-2, False

    def damping(self, state: State, least: float) -> Tensor:
        return state.damping.clamp(min=least)

    def direction(
        self,
        model: Model,
        regulator: Factors | None,
        convex: Factors | None,
        state: State,
        least: float,
    ) -> Direction:
        damping = self.damping(state, least)
        shift = torch.maximum(damping, state.shift / 4)
        return descent_direction(model, regulator, convex, damping, state.wants_newton, shift, 8)

    def adapt(
        self,
        state: State,
        model: Model,
        direction: Direction,
        size: Tensor,
        longest: Tensor,
        fall: Tensor,
    ) -> tuple[State, Tensor]:
        step, before = direction.step, state.cost.abs()
        damped_part = direction.damping * dot(step * model.metric[:, None], step)
        promised = size * direction.slope - size.square() * (direction.slope - damped_part) / 2
        gain = (fall / promised).nan_to_num(1.0)
        remaining = (1 - fall / before).nan_to_num(1.0).clamp(0, 1)
        after_full = (1 - (2 * gain.clamp(0, 1) - 1) ** 3).clamp(
            min=torch.where(direction.newton, 0.1, 0.1)
        ) * remaining.sqrt()
        factor = torch.where(
            size == longest,
            torch.where(size > 0.3, after_full, 1),
            2 / (size / longest).clamp(min=self.shortest),
        )
        damping = (direction.damping * factor).clamp(min=torch.finfo(factor.dtype).eps)
        wants = direction.slope < 0.05 * before
        shift = torch.where(direction.newton, direction.damping, 0) * 0
        return replace(state, damping=damping, shift=shift, wants_newton=wants), damping > 1e8


METHODS: dict[str, Method] = {"damped": Damped(), "paper": Paper()}
