"""Search directions from the LQ model: Newton where it has a minimum, else quasi-Newton."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.interface import Feedback, LQModel, Quadratic
from torch_qpronto.linalg.batch import dot, is_empty, members_where, per_member, put, take
from torch_qpronto.linalg.host import Array, to_device, to_host
from torch_qpronto.linalg.lq.dynamics import Factorisation
from torch_qpronto.solver.ledger import Ledger

SHIFT_GROWTH = 4.0
NEWTON_ATTEMPTS = 8


@dataclass(frozen=True)
class Direction:
    step: Tensor  # v: (members, values, m)
    decrement: Array  # −Dg, the square of an undamped Newton decrement. NaN without a minimum
    damping: Array
    newton: Array
    escapes: Array  # true where it leaves a saddle point or a plateau, along negative curvature

    @classmethod
    def solving(
        cls, factors: Factorisation, gradient: Tensor, damping: Array, newton: bool
    ) -> Direction:
        definite = factors.definite
        hopeless = gradient.is_cpu and not definite.numpy().any()
        step = torch.zeros_like(gradient) if hopeless else factors.solve(gradient)
        slope, found = to_host(dot(gradient, step), definite)
        decrement = np.where(found, -slope, np.nan)
        if not ((decrement >= 0) & (decrement < np.inf)).all():
            decrement[np.isinf(decrement)] = np.nan
            # It may point uphill by rounding, or by the integration's error.
            signs = per_member(to_device(np.where(decrement < 0, -1, decrement >= 0), step), step)
            step, decrement = torch.where(signs != 0, signs * step, 0), abs(decrement)
        no = np.zeros(len(step), bool)
        return cls(step, decrement, damping, ~no if newton else no, escapes=no)

    @property
    def found(self) -> Array:
        return self.decrement >= 0


def newton_direction(
    quadratic: Quadratic, gradient: Tensor, damping: Array, attempts: int
) -> Direction:
    """The Newton step. Where the model is indefinite, its damping is raised until it is not."""
    factors = quadratic.factorise(to_device(damping, gradient))
    direction = Direction.solving(factors, gradient, damping, newton=True)
    if attempts == 1 or is_empty(failed := members_where(~direction.found)):
        return direction
    again = take((quadratic, gradient, SHIFT_GROWTH * damping), failed)
    return put(direction, failed, newton_direction(*again, attempts - 1))


def descent_direction(
    model: LQModel, feedback: Feedback, ledger: Ledger, damped: bool
) -> Direction:
    """The paper tries Newton's undamped step every time, and the damped method when it is due."""
    trying = members_where(ledger["wants_newton"]) if damped else None
    if is_empty(trying):
        return _quasi_newton(model, feedback, ledger["damping"].copy())
    part, own, shift = take((model, feedback, ledger["shift"].copy()), trying)
    newton = newton_direction(
        part.newton(own), part.gradient, shift, NEWTON_ATTEMPTS if damped else 1
    )
    found = members_where(newton.found)
    if trying is None and found is None:
        return newton
    direction = _quasi_newton(model, feedback, ledger["damping"].copy())
    if is_empty(found):
        return direction
    members = found if trying is None else trying if found is None else trying[found]
    return put(direction, members, take(newton, found))


def _quasi_newton(model: LQModel, feedback: Feedback, damping: Array) -> Direction:
    factors = feedback.quasi_newton or model.quasi_newton(to_device(damping, model.gradient))
    return Direction.solving(factors, model.gradient, damping, newton=False)
