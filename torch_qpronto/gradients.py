"""Give the figures of a solve the gradient of the optimum."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_qpronto.checks import check_gradients
from torch_qpronto.linalg.batch import map_tensors, tensors_of
from torch_qpronto.model.instance import Instance
from torch_qpronto.scoring import Figures, Scorer
from torch_qpronto.solver.implicit import differentiate
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import State
from torch_qpronto.solver.status import Status


def with_optimum_gradients(
    scorer: Scorer, figures: Figures, state: State, options: Options
) -> Figures:
    """`figures` with the same values. `state` holds their pulses, in double precision."""
    optimum = differentiate(state, scorer.grids, options)
    check_gradients(state.status, optimum.strict)
    usable = state.status != Status.NOT_FINITE
    tracked = scorer.with_gradients(figures, optimum.controls, optimum.multipliers, usable)
    # Where nothing has a gradient it is zero, so that one bad batch cannot end a training run.
    zero = _zero_gradient(scorer.instance(state.controls))
    return {
        name: _FirstOrderOnly.apply(value + zero) if _follows_pulse(name) else value
        for name, value in tracked.items()
    }


def _follows_pulse(name: str) -> bool:
    return name not in ("durations", "feasible") and not name.startswith("limits.")


def _zero_gradient(instance: Instance) -> Tensor:
    """A zero that depends on all the problem's tensors, with gradient zero."""
    own = [tensor for tensor in tensors_of(instance) if tensor.requires_grad]
    # Even a zero turns to NaN on its way back through a function that failed, so go around them.
    closed_over = _leaves(map_tensors(Tensor.detach, instance).tracked_tensors())
    nothing = (tensor.unsqueeze(0)[:0].real.sum().to(instance.unit) for tensor in own + closed_over)
    return torch.stack(list(nothing)).sum()


def _leaves(tensors: list[Tensor]) -> list[Tensor]:
    """The tensors whose `grad` a backward pass from `tensors` would fill."""
    pending: list[Any] = [torch.autograd.graph.get_gradient_edge(t).node for t in tensors]
    seen = {}  # not a set, whose order would differ from run to run
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = getattr(node, "variable", None)
            pending.extend(following for following, _ in node.next_functions)
    return [leaf for leaf in seen.values() if leaf is not None]


class _FirstOrderOnly(torch.autograd.Function):
    """The identity. Differentiating it twice raises, because the optimum's Hessian is not known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return incoming
        return _Refusal.apply(incoming, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> Tensor:
        raise RuntimeError(
            "solve has first derivatives only. For a second one, take finite differences of the "
            "first, or use qp.evaluate on a fixed pulse."
        )
