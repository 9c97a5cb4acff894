"""Autograd through the sweeps, in the memory of the states and a few samples' series.

The adjoint of a sweep is a sweep. What is left, ⟨χ_{j+1}, x_j δU_j⟩, is a sum over samples, which
autograd finds from `series.py` a chunk at a time. Both have derivatives in their turn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.flow import SparseFlow
from torch_qpronto.linalg.batch import map_tensors, member, tensors_of
from torch_qpronto.linalg.real import identity

SERIES_COPIES = 20  # a graph keeps the products of every term of the series

Tensors = tuple[Tensor, ...]


def tracked_nodes(flow: SparseFlow, sources: Tensor, adjoint: bool = False) -> Tensor:
    """`SparseFlow.nodes`, with derivatives in the sources and in all that the flow holds."""
    skeleton = map_tensors(lambda tensor: tensor.new_empty(0), flow)
    return _Nodes.apply(skeleton, adjoint, sources, *tensors_of(flow))


@dataclass(frozen=True)
class MatrixFreeVariation:
    """How the states and the gradient in the inputs move with the problem's tensors."""

    controls: Tensor  # which require grad
    states: Tensor

    def through_states(self, state_gradient: Tensor) -> Tensor:
        return torch.autograd.grad(self.states, self.controls, state_gradient, create_graph=True)[0]


class _Nodes(torch.autograd.Function):
    @staticmethod
    def forward(skeleton: SparseFlow, adjoint: bool, sources: Tensor, *held: Tensor) -> Tensor:
        return _holding(skeleton, held).nodes(sources, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.skeleton, ctx.adjoint, sources, *held = inputs
        ctx.shape = sources.shape
        ctx.save_for_backward(output, *held)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        def case(index: int) -> Iterator[Any]:
            pairs = zip(inputs, axes, strict=True)
            return (own if axis is None else own.select(axis, index) for own, axis in pairs)

        return torch.stack([_Nodes.apply(*case(index)) for index in range(info.batch_size)]), 0

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        (nodes, *held), adjoint = ctx.saved_tensors, ctx.adjoint
        flow, wanted = _holding(ctx.skeleton, held), ctx.needs_input_grad[3:]
        duals = tracked_nodes(flow, incoming, not adjoint)
        first = slice(-1, None) if adjoint else slice(1)
        by_sources = (duals[:, first] if ctx.shape[1] == 1 else duals).sum_to_size(ctx.shape)
        pair = (duals[:, :-1], nodes[:, 1:]) if adjoint else (nodes[:, :-1], duals[:, 1:])
        tracked = [tensor for tensor, needed in zip(held, wanted, strict=True) if needed]
        found: Sequence[Tensor] = ()
        if len(tracked) == 1 and tracked[0] is flow.amplitudes and not torch.is_grad_enabled():
            found = [_in_amplitudes(flow, *pair)]
        elif tracked:
            found = _in_chunks(ctx.skeleton, held, wanted, *pair)
        return None, None, by_sources, *_placed(found, [None] * len(held), wanted)


def _in_amplitudes(flow: SparseFlow, states: Tensor, costates: Tensor) -> Tensor:
    """The usual case, by the jets: every amplitude of every piece is an input."""
    _, _, pieces, _, count = flow.amplitudes.shape
    each = identity(pieces * count, states).view(-1, pieces, count).transpose(0, 1)
    pairings = (flow.push(states, each[None, None, :, None]) * costates[:, :, None]).sum((4, 5))
    return pairings.unflatten(2, (pieces, count)).mT.sum_to_size(flow.amplitudes.shape)


def _in_chunks(
    skeleton: SparseFlow,
    held: list[Tensor],
    wanted: Sequence[bool],
    states: Tensor,
    costates: Tensor,
) -> list[Tensor]:
    length = member(_holding(skeleton, held), 0).differentiable.chunk_length(
        states[0], SERIES_COPIES
    )
    totals: list[Any] = [0] * sum(wanted)
    for index, (own, dual) in enumerate(zip(states, costates, strict=True)):
        for chunk, pair in enumerate(zip(own.split(length), dual.split(length), strict=True)):
            samples = slice(chunk * length, (chunk + 1) * length)
            pairing = partial(_pairing, skeleton, wanted, index, samples)
            parts = _Recomputed.apply(pairing, *pair, *held)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def _pairing(
    skeleton: SparseFlow, wanted: Sequence[bool], index: int, samples: slice, *tensors: Tensor
) -> Tensors:
    """The gradients of ⟨χ_{j+1}, x_j U_j⟩ over some samples of one member."""
    states, costates, *held = tensors

    def step(*all_held: Tensor) -> Tensor:
        flow = member(_holding(skeleton, all_held), index)
        return replace(flow, amplitudes=flow.amplitudes[:, samples]).differentiable.step(states)

    return _pulled_back(step, held, wanted, costates)


class _Recomputed(torch.autograd.Function):
    """It keeps no graph, like `torch.utils.checkpoint`, which torch.func refuses to run under."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Tensors], *tensors: Tensor) -> Tensors:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        tensors, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        found = _pulled_back(ctx.function, tensors, wanted, incoming)
        return None, *_placed(found, [None] * len(tensors), wanted)


def _pulled_back(
    function: Callable[..., Any], tensors: Sequence[Tensor], wanted: Sequence[bool], weights: Any
) -> Tensors:
    """The gradients of ⟨`weights`, `function(*tensors)`⟩ in the tensors that are `wanted`."""
    tracked = [tensor for tensor, needed in zip(tensors, wanted, strict=True) if needed]
    pull = torch.func.vjp(lambda *own: function(*_placed(own, tensors, wanted)), *tracked)[1]
    return pull(weights)


def _placed(chosen: Iterable[Tensor], others: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    given = iter(chosen)
    return [next(given) if needed else other for other, needed in zip(others, wanted, strict=True)]


def _holding(skeleton: SparseFlow, tensors: Iterable[Tensor]) -> SparseFlow:
    given = iter(tensors)
    return map_tensors(lambda _: next(given), skeleton)
