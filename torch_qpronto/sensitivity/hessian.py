"""The inverse of the exact Hessian H at a minimum, which may be flat in some directions.

A symmetry makes it so, or the want of a running cost. The optimum then moves by the least change
that keeps it optimal, as a solve from there does.

With the damping's metric M, let S = (H + εM)⁻¹ and T = εSM. T is 1 in the flat directions, and ε/λ
where H has the eigenvalue λ. So (1 − T)²(1 + 3T) S is the pseudo-inverse, to the order (ε/λ)².
A flat direction that rounding has given the eigenvalue μ keeps a share of the order (μ/ε)².
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto._torch_private import is_batched
from torch_qpronto.linalg.batch import map_tensors, per_member, tensors_of
from torch_qpronto.linalg.lq.dynamics import Factorisation

# H must stay definite with this much damping taken away. Otherwise rounding would decide whether a
# minimum that a symmetry leaves flat counts as strict.
STRICTNESS = 1e-9
FLATNESS = (2e-9, 2e-7, 2e-5)  # ε. The later ones are for what a barrier or a residual error blurs
MARGIN = 1e3
DOUBTFUL, NEGLIGIBLE = 50, 1e3  # roundings of H: an eigenvalue that may be zero, and the least ε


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
        rounding: Tensor,
        margin: float = 1.0,
        convex: bool = False,
    ) -> InverseHessian:
        """Each of the `candidates` whose H is not definite takes the first ε that makes it so.

        With a `margin`, that must hold for an ε which is so many times smaller. Stiff limits
        blur the eigenvalues by their `rounding`. A `convex` model is taken as flat, since its
        factors allow no negative damping.
        """
        damping, doubt = metric.new_zeros(len(candidates)), DOUBTFUL * rounding
        strict = candidates & (not convex and factorise(-doubt.clamp(min=STRICTNESS)).definite)
        for trial in dampings:
            if (doubtful := candidates & ~strict & (damping == 0)).any():
                flat = doubtful & factorise(doubt.clamp(min=trial / margin)).definite
                damping = (NEGLIGIBLE * rounding).clamp(min=trial).where(flat, damping)
        return cls(factorise(damping), metric, strict, damping)

    @property
    def flat(self) -> Tensor:
        return self.damping > 0

    def step(self, gradient: Tensor) -> Tensor:
        """−H⁻¹∇L at a minimum: zero, but not its derivative."""
        return _NewtonStep.apply(self, False, gradient)

    def solve(self, gradient: Tensor) -> Tensor:
        """−H⁺γ."""
        if self.flat.any():  # first, or a step of size 1/ε would leave its rounding everywhere
            shift = per_member(self.damping, gradient) * self.metric[:, None]
            for weight in 3, -1, -1:
                gradient = gradient - weight * shift * self.factors.solve(gradient)
        return self.factors.solve(gradient)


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
