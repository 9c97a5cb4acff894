"""The LQ problem of `dynamics` as a whole: which way solves it, and its products with steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.lq.cholesky import DenseQuadratic
from torch_qpronto.linalg.lq.condense import Condensed, block_length, condense, transport
from torch_qpronto.linalg.lq.dynamics import Dynamics, Factorisation, Hessian
from torch_qpronto.linalg.lq.gramian import FinalCost, Gramian
from torch_qpronto.linalg.lq.riccati import sweep
from torch_qpronto.linalg.scan import suffix_products


@dataclass(frozen=True)
class TorchAlgebra(Dynamics):
    """Dynamics with the solvers of their LQ problems. These are the references of the kernels'."""

    def effects(self) -> Tensor:
        """B_j A_{j+1} … A_{N−1}: what each input does to the final state."""
        if self.transitions is None:
            return self.inputs
        return transport(self.inputs, suffix_products(self.transitions)[:, 1:])

    def gramian(self, control: Tensor | None, shift: Tensor, final: FinalCost) -> Factorisation:
        """For A = I."""
        return Gramian.of(self.inputs, control, shift, final)

    def block_length(self, problem: LQProblem) -> int:
        return block_length(*self.inputs.shape[1:])

    def riccati(self, problem: LQProblem, shift: Tensor) -> Factorisation:
        return sweep(problem.condensed, shift)

    def reduced(self, problem: LQProblem, steps: Tensor) -> Tensor:
        """VᵀHV (members, P, P), for steps V (members or 1, N, m, P)."""
        directions = steps.movedim(3, 1)
        return problem.product(directions).flatten(2) @ steps.flatten(1, 2)


@dataclass(frozen=True)
class LQProblem:
    """It is factorised with more or less of `metric` (members, m) added to every R."""

    dynamics: TorchAlgebra
    hessian: Hessian
    metric: Tensor

    @property
    def coarse(self) -> LQProblem:
        return self

    def factorise(self, damping: Tensor) -> Factorisation:
        _, samples, count, size = self.dynamics.inputs.shape
        if 2 * size >= samples * count:  # as in a large ensemble: no D × D matrix is made
            return self._dense.factorise(damping)
        return self.dynamics.riccati(self, damping.unsqueeze(1) * self.metric)

    def product(self, directions: Tensor) -> Tensor:
        """With the undamped Hessian, for (members, directions, N, m)."""
        return condensed_product(self._symmetric, directions)

    def reduced(self, steps: Tensor) -> Tensor:
        return self.dynamics.reduced(self, steps)

    @cached_property
    def condensed(self) -> Condensed:
        return condense(self.dynamics, self.hessian, self.dynamics.block_length(self))

    @cached_property
    def _symmetric(self) -> Condensed:
        control = self.condensed.control
        return replace(self.condensed, control=control.tril() + control.tril(-1).mT)

    @cached_property
    def _dense(self) -> DenseQuadratic:
        inputs, terminal = self.condensed.inputs[:, 0], self.condensed.terminal
        matrix = torch.baddbmm(self.condensed.control[:, 0], terminal.apply(inputs), inputs.mT)
        return DenseQuadratic(matrix, self.metric)


def condensed_product(path: Condensed, directions: Tensor) -> Tensor:
    """The Hessian times v (members or 1, directions, N, m), where both triangles of R are filled:

    z_{b+1} = z_b A_b + v_b B_b,    χ_b = χ_{b+1} A_bᵀ + z_b Q_b + v_b S_b,
    (Hv)_b = v_b R_b + z_b S_bᵀ + χ_{b+1} B_bᵀ.
    """
    samples, count = directions.shape[2:]
    blocks = path.inputs.shape[1]
    steps = pad(directions, (0, 0, 0, blocks * path.length - samples))
    steps = steps.reshape(*steps.shape[:2], blocks, -1).transpose(1, 2)
    pushes, product = steps @ path.inputs, steps @ path.control
    ends = _carried(pushes, path.transitions)
    starts = pad(ends[:, :-1], (0, 0, 0, 0, 1, 0))
    sources = torch.zeros_like(starts) if path.state is None else starts @ path.state
    if path.cross is not None:
        sources, product = sources + steps @ path.cross, product + starts @ path.cross.mT
    sources = torch.cat([sources[:, 1:], path.terminal.apply(ends[:, -1])[:, None]], 1)
    backward = None if path.transitions is None else path.transitions.roll(-1, 1).flip(1).mT
    product = product + _carried(sources.flip(1), backward).flip(1) @ path.inputs.mT
    return product.transpose(1, 2).flatten(2).unflatten(2, (-1, count))[:, :, :samples]


def _carried(offsets: Tensor, transitions: Tensor | None) -> Tensor:
    """y_b = y_{b−1} A_b + o_b. A scan would multiply the D × D matrices, which costs more."""
    if transitions is None:
        return offsets.cumsum(1)
    sums = [offsets[:, 0]]
    for block in range(1, offsets.shape[1]):
        sums.append(sums[-1] @ transitions[:, block] + offsets[:, block])
    return torch.stack(sums, 1)
