"""The problem of `dynamics` when several stages in a row share one input."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torch_qpronto.linalg.blocks import apply_blocks
from torch_qpronto.linalg.lq.condense import congruence, transport
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian

Kind = TypeVar("Kind", bound=Dynamics)


def tie(dynamics: Kind, hessian: Hessian, count: int) -> tuple[Kind, Hessian]:
    """One stage for each `count`, which is a power of two. The Hessian must have no links."""
    assert count & (count - 1) == 0 and hessian.link is None
    for _ in range(count.bit_length() - 1):
        dynamics, hessian = _tie_dynamics(dynamics), _tie_hessian(dynamics, hessian)
    return dynamics, hessian


def _pairs(tensor: Tensor) -> tuple[Tensor, Tensor]:
    return (tensor, tensor) if tensor.shape[1] == 1 else (tensor[:, 0::2], tensor[:, 1::2])


def _tie_dynamics(dynamics: Kind) -> Kind:
    """A = A₀A₁ and B = B₀A₁ + B₁."""
    first, second = _pairs(dynamics.inputs)
    if dynamics.transitions is None:
        return replace(dynamics, inputs=first + second)
    early, late = _pairs(dynamics.transitions)
    return replace(dynamics, inputs=transport(first, late) + second, transitions=early @ late)


def _tie_hessian(dynamics: Dynamics, hessian: Hessian) -> Hessian:
    """The state between two stages is z A₀ + v B₀, which gives

    R = R₀ + R₁ + S₁B₀ᵀ + B₀S₁ᵀ + B₀Q₁B₀ᵀ,    S = S₀ + (S₁ + B₀Q₁) A₀ᵀ,    Q = Q₀ + A₀Q₁A₀ᵀ.
    """
    control, state, cross = torch.add(*_pairs(hessian.control)), hessian.state, hessian.cross
    if state is None and cross is None:
        return replace(hessian, control=control)
    pushes = dynamics.inputs[:, 0::2]
    back = None if dynamics.transitions is None else dynamics.transitions[:, 0::2].mT
    pulls = None
    if cross is not None:
        cross, pulls = _pairs(cross)
        coupling = pulls @ pushes.mT
        control = control + coupling + coupling.mT
    if state is not None:
        state = state.expand(len(pushes), dynamics.nodes, -1, -1, -1)
        between, state = state[:, 1::2], state[:, 0::2].clone()
        state[:, :-1] += between if back is None else congruence(between, back)
        weighed = apply_blocks(between, pushes)
        control = control + weighed @ pushes.mT
        pulls = weighed if pulls is None else pulls + weighed
    assert pulls is not None
    pulls = pulls if back is None else transport(pulls, back)
    cross = pulls if cross is None else cross + pulls
    return replace(hessian, control=control, state=state, cross=cross)
