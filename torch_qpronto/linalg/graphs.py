"""Pieces of autograd graphs that know no physics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_qpronto._torch_private import has_dual_level
from torch_qpronto.linalg.batch import Tree, map_tensors, tensors_of

Named = dict[str, Tensor]


def change_of(tensor: Tensor) -> Tensor:
    """Zero, with the gradient of `tensor`."""
    return tensor - tensor.detach()


def zero_from(tensors: list[Tensor], like: Tensor) -> Tensor:
    """A zero that depends on all `tensors`, with gradient zero whatever they hold."""
    return torch.stack([t.unsqueeze(0)[:0].real.sum().to(like) for t in tensors]).sum()


def leaves(tensors: list[Tensor]) -> list[Tensor]:
    """The tensors whose `grad` a backward pass from `tensors` would fill."""
    pending: list[Any] = [torch.autograd.graph.get_gradient_edge(t).node for t in tensors]
    seen = {}  # not a set, whose order would differ from run to run
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = getattr(node, "variable", None)
            pending.extend(following for following, _ in node.next_functions)
    return [leaf for leaf in seen.values() if leaf is not None]


def refuse_tangents(tree: Any) -> None:
    """Forward mode ignores `no_grad`, and would return whatever tangents the fast paths leave."""
    if has_dual_level() and any(unpack_dual(t).tangent is not None for t in tensors_of(tree)):
        raise RuntimeError(
            "Dual tensors of torch.autograd.forward_ad are not supported. Use backward(), or "
            "torch.func.jvp for forward mode."
        )


def deferred(function: Callable[[Tree], Named], tree: Tree, values: Named) -> Named:
    """`values`, with the gradients of `function(tree)`, which only the backward pass calls.

    `torch.utils.checkpoint` does not do, because `torch.func` refuses to run under it.
    """
    tracked = [tensor for tensor in tensors_of(tree) if tensor.requires_grad]

    def call(inputs: list[Tensor]) -> list[Tensor]:
        given = iter(inputs)
        results = function(map_tensors(lambda t: next(given) if t.requires_grad else t, tree))
        return [results[name] for name in values]

    return dict(zip(values, _Deferred.apply(call, [*values.values()], *tracked), strict=True))


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, values: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        with torch.enable_grad(), torch.autocast(inputs[0].device.type, enabled=False):
            pairs = zip(ctx.call(inputs), incoming, strict=True)
            used = [(out, grad) for out, grad in pairs if grad is not None and out.requires_grad]
        if not used:
            return None, None, *map(torch.zeros_like, inputs)
        outputs, weights = zip(*used, strict=True)
        keeps = torch.is_grad_enabled()  # so that a second derivative finds its way to `incoming`
        found = torch.autograd.grad(
            outputs, inputs, weights, create_graph=keeps, materialize_grads=True
        )
        return None, None, *found


class FirstOrderOnly(torch.autograd.Function):
    """The identity. Differentiating it twice raises, because the optimum's Hessian is not known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return incoming
        return incoming + _Refusal.apply(*ctx.saved_tensors)  # it stays linear in `incoming`


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.new_zeros(())

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        raise RuntimeError(
            "solve has first derivatives only. For a second one, take finite differences of the "
            "first, or use qp.evaluate on a fixed pulse."
        )
