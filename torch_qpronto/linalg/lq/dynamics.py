"""The linear-quadratic problem that each iteration solves.

With z_0 = 0, and z and v as rows of D states and m inputs,

    z_{j+1} = z_j A_j + v_j B_j,
    minimise  Σ_j (γ_j·v_j + ½ v_j R_j v_jᵀ + v_j S_j z_jᵀ + ½ z_j Q_j z_jᵀ)
              + Σ_ja l_ja v_ja v_{j+1,a} + ½ z_N (Q_N + P) z_Nᵀ.

Linear terms in z never appear: the open-loop costate moves them into the gradient γ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.scan import accumulate, accumulate_backward


@dataclass(frozen=True)
class Dynamics:
    """A state is (systems, columns, w) flattened, and A acts alike on each column of a system."""

    inputs: Tensor  # B: (members, N, m, D)
    transitions: Tensor | None = None  # A: (members, N, systems, w, w), or None for the identity

    def response(self, step: Tensor) -> Tensor:
        """z (members, N + 1, D) for v (members, N, m)."""
        pushes = (step.unsqueeze(-2) @ self.inputs).squeeze(-2)
        states = accumulate(self._columns(pushes), self.transitions).flatten(2)
        return torch.nn.functional.pad(states, (0, 0, 1, 0))

    def final_response(self, step: Tensor) -> Tensor:
        """z_N alone: (members, 1, D)."""
        if self.transitions is not None:
            return self.response(step)[:, -1:]
        return torch.bmm(step.reshape(step.shape[0], 1, -1), self.inputs.flatten(1, 2))

    def costates(self, sources: Tensor) -> Tensor:
        """χ_j = χ_{j+1} A_jᵀ + q_j, for q (members, N + 1, D) or for q_N (members, 1, D) alone.

        Where χ is the same on all nodes, it has only one.
        """
        if sources.shape[1] == 1:
            if self.transitions is None:
                return sources
            sources = torch.nn.functional.pad(sources, (0, 0, self.nodes - 1, 0))
        return accumulate_backward(self._columns(sources), self.transitions).flatten(2)

    def gradient(self, costates: Tensor) -> Tensor:
        """γ_j = χ_{j+1} B_jᵀ."""
        if costates.shape[1] == 1:
            return torch.bmm(costates, self.inputs.flatten(1, 2).mT).view(self.inputs.shape[:3])
        return (self.inputs @ costates[:, 1:, :, None])[..., 0]

    def strengths(self) -> Tensor:
        """Σ_j ‖B_j‖² of each input: (members, m)."""
        return torch.linalg.vector_norm(self.inputs, dim=-1).square().sum(1)

    @property
    def nodes(self) -> int:
        return self.inputs.shape[1] + 1

    def _columns(self, states: Tensor) -> Tensor:
        if self.transitions is None:
            return states
        systems, _, width = self.transitions.shape[2:]
        return states.unflatten(-1, (systems, -1, width))


@dataclass(frozen=True)
class Hessian:
    control: Tensor  # R: (members, N, m, m)
    terminal: Curvature  # P
    state: Tensor | None = None  # Q: (members, N + 1, groups, width, width), block-diagonal
    cross: Tensor | None = None  # S: (members, N, m, D)
    link: Tensor | None = None  # l: (members, N − 1, m)


class Factorisation(Protocol):
    """A factorised problem, which can be solved for any gradient."""

    @property
    def definite(self) -> Tensor:
        """Whether each member has a unique minimum. The others' solutions mean nothing."""

    def solve(self, gradient: Tensor) -> Tensor:
        """The minimiser v (members, N, m) for γ."""


def on_all_nodes(final: Tensor, running: Tensor | None) -> Tensor:
    """The sources of costates, from q_N (members, 1, D) and any more on every node."""
    if running is None:
        return final
    return running + torch.nn.functional.pad(final, (0, 0, running.shape[1] - 1, 0))
