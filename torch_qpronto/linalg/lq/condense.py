"""Treat each block of L samples as one step with L·m inputs, for all blocks at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.blocks import Curvature, apply_blocks, dense
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian
from torch_qpronto.linalg.real import identity

BLOCK_INPUTS = (48, 96)  # fewer drown in calls, more in Cholesky factorisations


@dataclass(frozen=True)
class Condensed:
    """The LQ problem with blocks for samples. Only the lower triangle of `control` counts."""

    length: int  # L
    inputs: Tensor  # (members, blocks, L·m, D)
    control: Tensor  # (members, blocks, L·m, L·m)
    terminal: Curvature
    cross: Tensor | None = None  # (members, blocks, L·m, D)
    state: Tensor | None = None  # (members, blocks, D, D)
    transitions: Tensor | None = None  # (members, blocks, D, D)


def block_length(samples: int, inputs: int, states: int, least_blocks: int = 1) -> int:
    """A fast block length, from one member's sizes alone so that its path ignores the batch."""
    if least_blocks == 1 and 2 * states >= samples * inputs:
        return samples  # a dense Newton step, which never forms P
    width = min(max(states, BLOCK_INPUTS[0]), BLOCK_INPUTS[1])
    blocks = min(samples, max(least_blocks, round(samples * inputs / width)))
    return -(-samples // blocks)


def condense(dynamics: Dynamics, hessian: Hessian, length: int) -> Condensed:
    members, samples, count, _ = dynamics.inputs.shape
    inputs = in_blocks(dynamics.inputs, length)
    # Padding samples get R = I, and so stay at zero.
    control = _in_blocks_with_identities(hessian.control.expand(members, samples, -1, -1), length)
    cross = None if hessian.cross is None else in_blocks(hessian.cross, length)
    state, terminal = None, hessian.terminal
    if hessian.state is not None:
        state = in_blocks(hessian.state[:, :-1], length)
        terminal = terminal.plus(hessian.state[:, -1])

    if dynamics.transitions is None:
        stages = _condense_in_frame(_Stages(inputs, control, cross, state, None))
    else:
        transitions = _in_blocks_with_identities(dynamics.transitions, length)
        stages = _condense_forward(_Stages(inputs, control, cross, state, transitions))

    condensed = Condensed(length, stages.inputs, stages.control, terminal)
    if inputs.shape[1] > 1:  # the state is zero where a lone block starts
        condensed = replace(
            condensed,
            cross=stages.cross,
            state=None if stages.state is None else dense(stages.state),
            transitions=_dense_transitions(stages),
        )
    return condensed if hessian.link is None else _with_links(condensed, hessian.link, count)


def in_blocks(tensor: Tensor, length: int) -> Tensor:
    """(members, N, ...) to (members, blocks, L, ...), padded with zeros."""
    missing = -tensor.shape[1] % length
    if missing:
        tensor = pad(tensor, (0, 0) * (tensor.ndim - 2) + (0, missing))
    return tensor.unflatten(1, (-1, length))


def _in_blocks_with_identities(matrices: Tensor, length: int) -> Tensor:
    missing = -matrices.shape[1] % length
    if missing:
        filler = identity(matrices.shape[-1], matrices)
        filler = filler.expand(len(matrices), missing, *matrices.shape[2:])
        matrices = torch.cat([matrices, filler], 1)
    return matrices.unflatten(1, (-1, length))


@dataclass(frozen=True)
class _Stages:
    """B, R, S, Q and A of consecutive stages, on the axes (members, blocks, stages)."""

    inputs: Tensor
    control: Tensor
    cross: Tensor | None
    state: Tensor | None
    transitions: Tensor | None


def _condense_in_frame(stages: _Stages) -> _Stages:
    """With A = I and Q⁺_j the sum of Q over the block's later samples:

    C_j = B_j Q⁺_j + S_j,    M[j, i] = C_j B_iᵀ for i < j,    M[j, j] = R_j + B_j Q⁺_j B_jᵀ.
    """
    inputs, diagonal, cross, total = stages.inputs, stages.control, stages.cross, None
    if cross is not None:  # the product below puts S_j B_jᵀ on the diagonal, where it has no place
        diagonal = diagonal - cross @ inputs.mT
    if stages.state is not None:
        sums = stages.state.cumsum(2)
        total = sums[:, :, -1]
        weighted = apply_blocks(total.unsqueeze(2) - sums, inputs)
        cross = weighted if cross is None else cross + weighted

    length, count = inputs.shape[2:4]
    inputs = inputs.flatten(2, 3)
    if cross is None:
        control = inputs.new_zeros(*inputs.shape[:3], length * count)
    else:
        cross = cross.flatten(2, 3)
        control = cross @ inputs.mT
    by_sample = control.view(*control.shape[:2], length, count, length, count)
    by_sample.diagonal(dim1=2, dim2=4).add_(diagonal.movedim(2, -1))
    return _Stages(inputs, control, cross, total, None)


def _condense_forward(stages: _Stages) -> _Stages:
    """Merge neighbours until one stage is left. No A is inverted, so any decay is safe."""
    length, count = stages.inputs.shape[2:4]
    while stages.inputs.shape[2] > 1:
        stages = _merge_pairs(stages)
    used = slice(length * count)
    return _Stages(
        stages.inputs[:, :, 0, used],
        stages.control[:, :, 0, used, used].contiguous().clone(),
        None if stages.cross is None else stages.cross[:, :, 0, used],
        None if stages.state is None else stages.state[:, :, 0],
        None if stages.transitions is None else stages.transitions[:, :, 0],
    )


def _merge_pairs(stages: _Stages) -> _Stages:
    """Substitute z_2 = z_1 A_1 + v_1 B_1 into the second stage of each pair."""
    assert stages.transitions is not None
    inputs_1, inputs_2 = _pairs(stages.inputs)
    control_1, control_2 = _pairs(stages.control)
    first, second = _pairs(stages.transitions, identities=True)
    cross = stages.cross
    if cross is None and stages.state is not None:
        cross = torch.zeros_like(stages.inputs)

    coupling, state = torch.zeros_like(control_1), None
    if cross is not None:
        cross_1, cross_2 = _pairs(cross)
        coupling = cross_2 @ inputs_1.mT
        if stages.state is not None:
            state_1, state_2 = _pairs(stages.state)
            weighted = apply_blocks(state_2, inputs_1)
            control_1 = control_1 + weighted @ inputs_1.mT
            cross_1 = cross_1 + transport(weighted, first.mT)
            state = state_1 + congruence(state_2, first.mT)
        cross = torch.cat([cross_1, transport(cross_2, first.mT)], -2)
    control = torch.cat(
        [torch.cat([control_1, coupling.mT], -1), torch.cat([coupling, control_2], -1)], -2
    )
    inputs = torch.cat([transport(inputs_1, second), inputs_2], -2)
    return _Stages(inputs, control, cross, state, first @ second)


def _pairs(tensor: Tensor, identities: bool = False) -> tuple[Tensor, Tensor]:
    if tensor.shape[2] % 2:
        filler = torch.zeros_like(tensor[:, :, :1])
        if identities:
            filler = filler + identity(tensor.shape[-1], tensor)
        tensor = torch.cat([tensor, filler], 2)
    return tensor[:, :, ::2], tensor[:, :, 1::2]


def transport(rows: Tensor, matrices: Tensor) -> Tensor:
    """Rows (..., count, D) times `matrices` (..., systems, w, w), which act on each column."""
    systems, _, width = matrices.shape[-3:]
    grouped = rows.unflatten(-1, (systems, -1)).transpose(-2, -3)
    moved = grouped.reshape(*grouped.shape[:-2], -1, width) @ matrices
    return moved.unflatten(-2, (rows.shape[-2], -1)).flatten(-2).transpose(-2, -3).flatten(-2)


def congruence(blocks: Tensor, matrices: Tensor) -> Tensor:
    """Mᵀ Q M for a block-diagonal Q, with M as in `transport`."""
    systems, _, width = matrices.shape[-3:]
    for _ in range(2):
        moved = blocks.reshape(*blocks.shape[:-3], systems, -1, width) @ matrices
        blocks = moved.view(*moved.shape[:-3], *blocks.shape[-3:]).mT
    return blocks


def _dense_transitions(stages: _Stages) -> Tensor | None:
    if stages.transitions is None:
        return None
    systems, _, width = stages.transitions.shape[2:]
    size = stages.inputs.shape[-1]
    return dense(stages.transitions.repeat_interleave(size // (systems * width), 2))


def _with_links(condensed: Condensed, link: Tensor, count: int) -> Condensed:
    """Couple neighbouring samples. Between blocks, the state is augmented by the last input."""
    inputs, control = condensed.inputs, condensed.control
    _, blocks, _, size = inputs.shape
    to_previous = in_blocks(pad(link, (0, 0, 1, 0)), condensed.length).flatten(2)
    control.diagonal(-count, -2, -1).add_(to_previous[..., count:])
    if blocks == 1:
        return condensed

    inputs = pad(inputs, (0, count))
    inputs[..., -count:, size:] = identity(count, inputs)
    cross = (
        torch.zeros_like(inputs) if condensed.cross is None else pad(condensed.cross, (0, count))
    )
    cross[..., :count, size:] = torch.diag_embed(to_previous[..., :count])
    transitions = condensed.transitions
    if transitions is None:
        transitions = identity(size, inputs).expand(1, blocks, -1, -1)
    square = (0, count, 0, count)
    return Condensed(
        condensed.length,
        inputs,
        control,
        Curvature(pad(condensed.terminal.dense(), square)[:, None]),
        cross,
        None if condensed.state is None else pad(condensed.state, square),
        pad(transitions, square),
    )
