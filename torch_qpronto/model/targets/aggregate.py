"""How the terminal costs c (members, systems) of an ensemble become one number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigh

NEWTON_STEPS = 30  # at most. About three are usual
SETTLED = 30  # roundings: a smaller gradient needs no step

V = TypeVar("V", bound="Variables")


@dataclass(frozen=True)
class Weighting:
    """An aggregate's derivatives in c. Its Hessian is K = diag(d) − ddᵀ / Σd, or zero without d."""

    pulls: Tensor  # the gradient
    multipliers: Tensor  # the weight of each ∇²c: the pulls, or a primal-dual estimate of them
    stiffness: Tensor | None = None  # d

    def resist(self, changes: Tensor) -> Tensor:
        """K δc, for changes (members, systems, count)."""
        if self.stiffness is None:
            return torch.zeros_like(changes)
        return self.stiffness[..., None] * self.excess(changes)

    def excess(self, changes: Tensor) -> Tensor:
        """δc, less its mean with the weights d."""
        assert self.stiffness is not None
        shares = (self.stiffness / self.stiffness.sum(1, keepdim=True))[..., None]
        for _ in range(2):  # a large d magnifies the rounding that one pass leaves
            changes = changes - (shares * changes).sum(1, keepdim=True)
        return changes

    def total(self, values: Tensor) -> Tensor:
        """Σ multiplier · value, for values (members, systems, rows, columns)."""
        return (self.multipliers[..., None, None] * values).sum(1)

    def inverse_root(self, jacobian: Tensor, own: Tensor, floor: Tensor | float = 0.0) -> Tensor:
        """Y with YᵀY the inverse of `own` + JᵀKJ, whose eigenvalues are made positive."""
        hessian = own if self.stiffness is None else own + jacobian.mT @ self.resist(jacobian)
        values, vectors = eigh(hessian.nan_to_num(0.0, 0.0, 0.0))
        eps, values = torch.finfo(values.dtype).eps, values.abs()
        size = own.abs().amax((1, 2))[:, None]
        least = eps**0.5 * size + 10 * eps * values.amax(1, keepdim=True) + eps**2
        return vectors.mT / values.clamp(min=least + floor).sqrt()[..., None]


class Variables(Protocol):
    """The values of q free variables θ that all systems share, at given final states."""

    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """c, its Jacobian J (members, systems, q) in θ, and its Hessians (..., q, q)."""

    def moved(self: V, step: Tensor) -> V: ...


class Aggregate(Protocol):
    def value(self, costs: Tensor) -> Tensor:
        """(..., members) from (..., members, systems)."""

    def weighting(self, costs: Callable[[], Tensor]) -> Weighting:
        """At `costs()`, which a mean need not compute."""

    def minimise(self, start: V) -> tuple[V, Weighting]:
        """The nearest minimum of the value in θ, and the weighting there."""


@dataclass(frozen=True)
class Mean:
    weights: Tensor  # (members, systems)

    def value(self, costs: Tensor) -> Tensor:
        return costs.squeeze(-1) if self.weights.shape[1] == 1 else (costs * self.weights).sum(-1)

    def weighting(self, costs: Callable[[], Tensor]) -> Weighting:
        return Weighting(self.weights, self.weights)

    def minimise(self, start: V) -> tuple[V, Weighting]:
        weighting = Weighting(self.weights, self.weights)
        with torch.no_grad():
            for _ in range(NEWTON_STEPS):
                _, jacobian, hessians = start.derivatives()
                gradient, own = jacobian.mT @ self.weights[..., None], weighting.total(hessians)
                # With ‖gradient‖ as the least curvature, no step exceeds a radian.
                floor = torch.linalg.vector_norm(gradient, dim=1)
                if not (floor > SETTLED * torch.finfo(floor.dtype).eps).any():
                    break
                root = weighting.inverse_root(jacobian, own, floor)
                whitened = (root @ gradient).nan_to_num(0.0, 0.0, 0.0)
                start = start.moved(-(root.mT @ whitened)[..., 0].nan_to_num(0.0, 0.0, 0.0))
                if float(whitened.abs().max()) ** 2 < torch.finfo(root.dtype).eps:
                    break
        return start, weighting
