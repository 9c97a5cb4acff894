"""The inverse of the exact Hessian H at a minimum, which may be flat in some directions.

A symmetry makes it so, or the want of a running cost. The optimum then moves by the least change
that keeps it optimal, as a solve from there does.

With the damping's metric M, let S = (H + εM)⁻¹ and T = εSM. T is 1 in the flat directions, and ε/λ
where H has the eigenvalue λ. So (1 + T − 2T²) S is the pseudo-inverse, to the order (ε/λ)².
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
FLATNESS = (2e-9, 2e-7, 2e-5)  # ε. The later ones cover the rounding of a large λ/s
MARGIN = 1e3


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
        margin: float = 1.0,
        convex: bool = False,
    ) -> InverseHessian:
        """Each of the `candidates` whose H is not definite takes the first ε that makes it so.

        With a `margin`, that must hold for an ε which is so many times smaller. A `convex`
        model is taken as flat, since its factors allow no negative damping.
        """
        damping = metric.new_zeros(len(candidates))
        strict = candidates & (not convex and factorise(damping - STRICTNESS).definite)
        for trial in dampings:
            if (doubtful := candidates & ~strict & (damping == 0)).any():
                damping = damping.masked_fill(
                    doubtful & factorise(damping + trial / margin).definite, trial
                )
        return cls(factorise(damping), metric, strict, damping)

    @property
    def flat(self) -> Tensor:
        return self.damping > 0

    def step(self, gradient: Tensor) -> Tensor:
        """−H⁻¹∇L at a minimum: zero, but not its derivative."""
        return _NewtonStep.apply(self, False, gradient)

    def solve(self, gradient: Tensor) -> Tensor:
        """−H⁺γ."""
        step = self.factors.solve(gradient)
        if not self.flat.any():
            return step
        shift = per_member(self.damping, step) * self.metric[:, None]
        once = -self.factors.solve(shift * step)
        twice = -self.factors.solve(shift * once)
        return step + once - 2 * twice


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
