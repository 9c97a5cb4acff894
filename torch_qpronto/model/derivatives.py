"""Derivatives of a user's function c(u) at many points at once.

Points do not affect each other, so each is repeated for every input and moved along that one. That
takes one pass through the function, where `jacfwd` under `vmap` spends most of its time on set-up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import jvp

# abs(x)² and ‖x‖² are smooth, but autograd loses their curvature where x is exactly zero.
NUDGE = {torch.float64: 1e-30, torch.float32: 1e-9}


def nudged(points: Tensor) -> Tensor:
    """Moved off exact zeros, unevenly, so that differences of their entries move too."""
    uneven = torch.arange(2, points.shape[-1] + 2, dtype=points.dtype, device=points.device).sqrt()
    return points.add(uneven, alpha=NUDGE[points.dtype])


def differentiated(
    function: Callable[..., Any], order: int, points: Tensor, *rest: Tensor, analytic: bool = False
) -> Any:
    """Of a `function` from (points, m) to (points, C). Each order puts an axis m before C.

    It is `analytic` if it is real, and the same formulas hold for complex points.
    """
    if order == 0:
        return function(points, *rest)
    count, inputs = points.shape
    points, *others = (each.repeat_interleave(inputs, 0) for each in (nudged(points), *rest))
    axes = torch.eye(inputs, dtype=points.dtype, device=points.device).repeat(count, 1)
    along = _second if order > 1 else _complex_step if analytic else _first
    return along(lambda u: function(u, *others), points, axes).unflatten(0, (count, inputs))


def _first(function: Callable[[Tensor], Tensor], points: Tensor, axes: Tensor) -> Tensor:
    """In reverse mode, as ∂/∂w of the gradient of w·c.

    Forward mode is half as quick, and imports torch's whole compiler. It serves where the result is
    differentiated again, or where a branch that `torch.where` did not take gives a NaN.
    """
    if torch.is_grad_enabled():
        return _forward(function, points, axes)
    with torch.enable_grad():
        tracked = points.detach().requires_grad_()
        values = function(tracked)
        weights = torch.zeros_like(values, requires_grad=True)
        first = _pulled(_pulled(values, tracked, weights), weights, axes, False)
    return _forward(function, points, axes) if first.isnan().any() else first


def _forward(function: Callable[[Tensor], Tensor], points: Tensor, axes: Tensor) -> Tensor:
    return jvp(function, (points,), (axes,))[1]


def _complex_step(function: Callable[[Tensor], Tensor], points: Tensor, axes: Tensor) -> Tensor:
    """Im c(u + ih) / h. It needs no autograd."""
    step = NUDGE[points.dtype]
    return function(torch.complex(points, step * axes)).imag / step


def _second(function: Callable[[Tensor], Tensor], points: Tensor, axes: Tensor) -> Tensor:
    """In reverse mode, as ∂/∂w of the Hessian of w·c.

    Forward mode twice over is wrong for `layer_norm` and missing for `silu`. It only fills in NaNs.
    """
    directions = [axes[b].expand_as(axes) for b in range(axes.shape[1])]
    with torch.enable_grad():
        tracked = points.detach().requires_grad_()
        values = function(tracked)
        weights = torch.zeros_like(values, requires_grad=True)
        row = _pulled(_pulled(values, tracked, weights), tracked, axes)
        second = torch.stack([_pulled(row, weights, each, False) for each in directions], 1)
    if not (lost := second.isnan() & values.isfinite()[:, None]).any():
        return second
    forward = [_forward(lambda u: _forward(function, u, axes), points, each) for each in directions]
    return torch.where(lost, torch.stack(forward, 1), second)


def _pulled(output: Tensor, source: Tensor, weights: Tensor, again: bool = True) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(source)
    options = {"retain_graph": True, "create_graph": again, "materialize_grads": True}
    return torch.autograd.grad(output, source, weights, **options)[0]  # type: ignore[arg-type]
