"""The Riccati sweep over condensed blocks. With the value function ½ z P zᵀ + p·z at a block's end:

    M = R + B P Bᵀ = L Lᵀ        Y = L⁻¹ (S + B P Aᵀ)        y = L⁻¹ (γ + B p)
    P ← A P Aᵀ + Q − YᵀY         p ← A p − Yᵀy               v = −L⁻ᵀ (y + Y z)

The problem has a unique minimum exactly when every M is positive definite.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torch_qpronto.linalg.lq.condense import Condensed, in_blocks


@dataclass(frozen=True)
class Riccati:
    length: int
    inputs: Tensor
    transitions: Tensor | None
    roots: tuple[Tensor, ...]  # L of each block
    gains: tuple[Tensor, ...]  # Y of each block; none for a lone block, which has no feedback
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        state = self.inputs.new_zeros(len(gradient), self.inputs.shape[-1], 1)
        steps = []
        for block, offset in enumerate(self._offsets(gradient)):
            if block:
                offset = torch.baddbmm(offset, self.gains[block], state)
            steps.append(solve_triangular(self.roots[block].mT, offset, upper=True))
            if self.transitions is not None:
                state = self.transitions[:, block].mT @ state
            state = torch.baddbmm(state, self.inputs[:, block].mT, steps[-1], alpha=-1)
        step = torch.cat(steps, 1).view(len(gradient), -1, gradient.shape[-1])
        return -step[:, : gradient.shape[1]]

    def costate_jumps(self, gradient: Tensor) -> Tensor:
        """What closing the loop adds to the costate at each block's start: (members, blocks, D)."""
        pairs = zip(self.gains, self._offsets(gradient), strict=True)
        return -torch.cat([offset.mT @ gain for gain, offset in pairs], 1)

    def feedback(self) -> Tensor:
        """K (members, blocks, L·m, D), which answers an error at each block's start."""
        roots, gains = torch.stack(self.roots, 1), torch.stack(self.gains, 1)
        return solve_triangular(roots.mT, gains, upper=True)

    def _offsets(self, gradient: Tensor) -> list[Tensor]:
        linear = in_blocks(gradient, self.length).flatten(2)[..., None]
        costate = self.inputs.new_zeros(len(gradient), self.inputs.shape[-1], 1)
        offsets = []
        for block in reversed(range(len(self.roots))):
            total = torch.baddbmm(linear[:, block], self.inputs[:, block], costate)
            offsets.append(solve_triangular(self.roots[block], total, upper=False))
            if block:
                if self.transitions is not None:
                    costate = self.transitions[:, block] @ costate
                costate = torch.baddbmm(costate, self.gains[block].mT, offsets[-1], alpha=-1)
        return offsets[::-1]


def sweep(problem: Condensed, shift: Tensor | None = None) -> Riccati:
    """Factorise `problem` with `shift` (members, m) added to the diagonal of every R."""
    members, blocks, _, _ = problem.inputs.shape
    diagonal = None if shift is None else shift.repeat(1, problem.length)
    value = problem.terminal.dense().expand(members, -1, -1) if blocks > 1 else None
    roots, gains, failures = [], [], []
    for block in reversed(range(blocks)):
        inputs = problem.inputs[:, block]
        weighted = problem.terminal.apply(inputs) if value is None else torch.bmm(inputs, value)
        matrix = torch.baddbmm(problem.control[:, block], weighted, inputs.mT)
        if diagonal is not None:
            matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        root, failure = cholesky_ex(matrix)
        roots.append(root)
        failures.append(failure)
        if value is None or failure.all():
            break
        if problem.transitions is not None:
            transition = problem.transitions[:, block]
            weighted, value = weighted @ transition.mT, transition @ value @ transition.mT
        if problem.cross is not None:
            weighted = weighted + problem.cross[:, block]
        if problem.state is not None:
            value = value + problem.state[:, block]
        gains.append(solve_triangular(root, weighted, upper=False))
        value = torch.baddbmm(value, gains[-1].mT, gains[-1], alpha=-1)
    # If every member has failed, the remaining factors mean nothing, and any will do.
    roots += roots[-1:] * (blocks - len(roots))
    gains += [weighted] * (blocks - len(gains) if blocks > 1 else 0)
    definite = ~torch.stack(failures).any(0) & roots[-1][:, -1, -1].isfinite()
    return Riccati(
        problem.length,
        problem.inputs,
        problem.transitions,
        tuple(roots[::-1]),
        tuple(gains[::-1]),
        definite,
    )
