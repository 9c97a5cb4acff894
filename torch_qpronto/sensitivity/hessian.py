"""The inverse of the exact Hessian H at a minimum, which may be flat along a symmetry.

With the damping's metric M, let S = (H + εM)⁻¹ and T = εSM. T is 1 along the symmetry, and ε/λ
where H has the eigenvalue λ. So (1 + T − 2T²) S is the pseudo-inverse, to the order (ε/λ)².
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto._torch_private import is_batched
from torch_qpronto.linalg.batch import dot, map_tensors, per_member, tensors_of
from torch_qpronto.linalg.lq.dynamics import Factorisation

# H must stay definite with this much damping taken away. Otherwise rounding would decide whether a
# minimum that a symmetry leaves flat counts as strict.
STRICTNESS = 1e-9
FLATNESS = (2e-9, 2e-7, 2e-5)  # ε. Only the rounding of limits' stiff springs needs the later ones
INVARIANCE = 1e-3  # a gradient with a larger share along the symmetry is that of no invariant


@dataclass(frozen=True)
class InverseHessian:
    factors: Factorisation
    metric: Tensor
    strict: Tensor
    damping: Tensor  # ε, where H is definite only with it, and else zero

    @classmethod
    def of(
        cls,
        factorise: Callable[[Tensor], Any],
        metric: Tensor,
        candidates: Tensor,
        dampings: Sequence[float],
    ) -> InverseHessian:
        """Each of the `candidates` whose H is not definite takes the first ε that makes it so."""
        damping = metric.new_zeros(len(candidates))
        strict = factorise(damping - STRICTNESS).definite & candidates
        for trial in dampings:
            if (doubtful := candidates & ~strict & (damping == 0)).any():
                damping = damping.masked_fill(doubtful & factorise(damping + trial).definite, trial)
        return cls(factorise(damping), metric, strict, damping)

    @property
    def flat(self) -> Tensor:
        return self.damping > 0

    def step(self, gradient: Tensor) -> Tensor:
        """−H⁻¹∇L at a minimum: zero, but not its derivative."""
        return _NewtonStep.apply(self, False, gradient)

    def solve(self, gradient: Tensor) -> Tensor:
        """−H⁻¹γ. Zero if γ changes along a symmetry, since then no one answer is right."""
        step = self.factors.solve(gradient)
        if not self.flat.any():
            return step
        metric = self.metric[:, None]
        shift = per_member(self.damping, step) * metric
        once = -self.factors.solve(shift * step)
        twice = -self.factors.solve(shift * once)
        along = shift * twice
        varies = dot(along, along / metric) > INVARIANCE**2 * dot(gradient, gradient / metric)
        return (step + once - 2 * twice).masked_fill(per_member(varies, step), 0)


class _NewtonStep(torch.autograd.Function):
    """−H⁻¹γ, or zero unless it `solves`. H is symmetric, so it is its own backward pass."""

    @staticmethod
    def forward(ctx: Any, inverse: InverseHessian, solves: bool, gradient: Tensor) -> Tensor:
        # Saved rather than kept on ctx, so that the factors go when the graph's buffers do.
        ctx.skeleton = map_tensors(lambda tensor: tensor.new_empty(0), inverse)
        ctx.save_for_backward(*tensors_of(inverse))
        return inverse.solve(gradient) if solves else torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[None, None, Tensor]:
        if is_batched(incoming):
            raise RuntimeError(
                "solve takes one backward pass at a time. Use torch.func.jacrev, or drop "
                "vectorize=True or is_grads_batched=True."
            )
        saved = iter(ctx.saved_tensors)
        inverse = map_tensors(lambda _: next(saved), ctx.skeleton)
        return None, None, _NewtonStep.apply(inverse, True, incoming)
