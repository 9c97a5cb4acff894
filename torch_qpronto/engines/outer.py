"""Any engine's model, with a few terms aᵀa in its Hessian that couple all samples.

A limit on a whole pulse adds one. For the rows A, and the inverse S of the engine's own Hessian,
Woodbury's identity gives (S⁻¹ + AᵀA)⁻¹ = S − SAᵀ (1 + ASAᵀ)⁻¹ AS.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.interface import Engine, Feedback, LQModel, Quadratic
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import dot, irregular, per_member
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.dynamics import Factorisation
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.expansion import Expansion

DECISIVE = 1e-6  # below this damping, an answer on definiteness may decide what is a minimum
SHIFTS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
MOST_STEPS = 200


def linearised(
    engine: Engine, trajectory: Trajectory, extra: Expansion, errors: Array | None = None
) -> LQModel:
    """`engine.linearise`, which itself leaves out `extra.outer`."""
    model = engine.linearise(trajectory, extra, errors)
    return model if extra.outer is None else OuterModel(model, extra.outer)


@dataclass(frozen=True)
class OuterModel:
    inner: LQModel
    rows: Tensor  # A: (members, rank, values, m)

    @property
    def gradient(self) -> Tensor:
        return self.inner.gradient

    @property
    def metric(self) -> Tensor:
        return self.inner.metric

    @property
    def cost_scale(self) -> Tensor:
        return self.inner.cost_scale

    def response(self, step: Tensor) -> Tensor:
        return self.inner.response(step)

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.inner.in_laboratory(response)

    def quasi_newton(self, damping: Tensor) -> Factorisation:
        return Woodbury.of(self.inner.quasi_newton(damping), self.rows)

    def newton(self, feedback: Feedback) -> Quadratic:
        return OuterQuadratic(self.inner.newton(feedback), self.rows, self.metric)

    def tracking_feedback(self, tracking: Tracking) -> Feedback:
        return self.inner.tracking_feedback(tracking)

    def optimal_feedback(self, damping: Tensor) -> Feedback:
        feedback = self.inner.optimal_feedback(damping)
        if feedback.quasi_newton is None:
            return feedback
        return replace(feedback, quasi_newton=Woodbury.of(feedback.quasi_newton, self.rows))


@dataclass(frozen=True)
class Woodbury:
    inner: Factorisation
    rows: Tensor  # A: (members, rank, values · m)
    gains: Tensor  # (1 + ASAᵀ)⁻¹ AS
    definite: Tensor

    @classmethod
    def of(cls, inner: Factorisation, rows: Tensor) -> Woodbury:
        solved = torch.stack([-inner.solve(row.contiguous()) for row in rows.unbind(1)], 1)
        rows, solved = rows.flatten(2), solved.flatten(2)
        gram = torch.baddbmm(identity(rows.shape[1], rows), solved, rows.mT)
        gains, failed = torch.linalg.solve_ex(gram, solved)
        definite = (failed == 0) & (gram.diagonal(dim1=1, dim2=2) > 0).all(1)
        return cls(inner, rows, gains, inner.definite & definite)

    def solve(self, gradient: Tensor) -> Tensor:
        step = self.inner.solve(gradient)
        flat = step.reshape(len(step), 1, -1)
        return (flat - (flat @ self.rows.mT) @ self.gains).view(step.shape)


@dataclass(frozen=True)
class OuterQuadratic:
    inner: Quadratic
    rows: Tensor
    metric: Tensor

    @property
    def coarse(self) -> OuterQuadratic:
        return replace(self, inner=self.inner.coarse)

    def factorise(self, damping: Tensor) -> Factorisation:
        """The sum may be definite where the engine's part is not, as on a limit that holds the
        pulse on a concave slope. That part then gets more damping, which `Unshifted` takes back."""
        factors, shift = self.inner.factorise(damping), damping
        for trial in SHIFTS:
            if not (doubtful := ~factors.definite & (damping < DECISIVE)).any():
                break
            shift = shift.masked_fill(doubtful, trial)
            factors = self.inner.factorise(shift)
        whole = Woodbury.of(factors, self.rows)
        if shift is damping:
            return whole
        excess = ((shift - damping).unsqueeze(1) * self.metric).unsqueeze(1)
        unshifted = Unshifted(whole, excess, whole.definite)
        probe = irregular(self.rows[0]) * excess.sqrt()
        return replace(unshifted, definite=unshifted.conjugate_gradients(probe)[1])


@dataclass(frozen=True)
class Unshifted:
    """The inverse of M − E for a diagonal `excess` E, by conjugate gradients that M preconditions.

    The recurrence of their directions p also gives Mp, so they need no product with M.
    """

    shifted: Factorisation
    excess: Tensor  # (members, 1, m)
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        unchanged = self.excess[..., :1] == 0
        return self.shifted.solve(gradient).where(unchanged, self.conjugate_gradients(gradient)[0])

    def conjugate_gradients(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and whether all its directions had positive curvature."""
        step, residual, definite = torch.zeros_like(gradient), gradient, self.definite
        direction, image = self.shifted.solve(residual), -residual
        size = -dot(residual, direction)
        enough = torch.finfo(size.dtype).eps ** 1.25 * size
        for _ in range(MOST_STEPS):
            if not (going := definite & (size > enough)).any():
                break
            product = image - self.excess * direction
            curvature = dot(direction, product)
            definite = definite & ~(going & ~(curvature > 0))
            going = per_member(going & definite, step)
            length = per_member(size / curvature, step)
            step = (step + length * direction).where(going, step)
            residual = (residual + length * product).where(going, 0)
            descent = self.shifted.solve(residual)
            before, size = size, -dot(residual, descent).where(going.flatten(), 0)
            share = per_member(size / before, step)
            direction, image = descent + share * direction, share * image - residual
        return step, definite
