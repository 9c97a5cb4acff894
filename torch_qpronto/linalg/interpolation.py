"""Local polynomial interpolation on even nodes, and the quadrature rule that goes with it."""

from __future__ import annotations

from functools import cache
from math import factorial

import numpy as np
import torch
from torch import Tensor

STENCIL = 6  # quintic pieces: the error falls as the sixth power of the spacing


def interpolate(values: Tensor, positions: Tensor) -> Tensor:
    """Read `values` (..., nodes, width) at `positions` (..., points), counted in node spacings.

    Each interval uses the polynomial through the nearest `STENCIL` nodes.
    """
    nodes = values.shape[-2]
    size = min(STENCIL, nodes)
    first = (positions.detach().floor() - (size - 1) // 2).clamp(0, nodes - size)
    local = (positions - first).to(values.dtype)
    # Lagrange's weights, as the products of the factors before and after each node.
    offsets = torch.arange(size, device=values.device)
    factors = local[..., None] - offsets
    before, after = [torch.ones_like(local)], [torch.ones_like(local)]
    for node in range(size - 1):
        before.append(before[-1] * factors[..., node])
        after.append(after[-1] * factors[..., size - 1 - node])
    divisors = [
        (-1) ** (size - 1 - n) * factorial(n) * factorial(size - 1 - n) for n in range(size)
    ]
    weights = torch.stack(before, -1) * torch.stack(after[::-1], -1) / values.new_tensor(divisors)

    index = (first.long()[..., None] + offsets).flatten(-2)
    if positions.ndim == 1:
        near = values.index_select(-2, index)
    else:
        batch = np.broadcast_shapes(values.shape[:-2], positions.shape[:-1])
        index = index[..., None].expand(*batch, -1, values.shape[-1])
        near = values.expand(*batch, -1, -1).gather(-2, index)
    return (weights[..., None] * near.unflatten(-2, (positions.shape[-1], size))).sum(-2)


@cache
def quadrature_weights(intervals: int) -> np.ndarray:
    """Node weights that integrate the interpolant over [0, 1] exactly."""
    nodes, shares = _interval_rules(intervals)
    weights = np.zeros(intervals + 1)
    np.add.at(weights, nodes, shares)
    return weights / intervals


@cache
def interval_weights(intervals: int) -> np.ndarray:
    """(2 STENCIL − 1, intervals): the same rule for each interval of unit length.

    The middle row is for the node at the interval's end, and the others for its neighbours.
    """
    nodes, shares = _interval_rules(intervals)
    interval = np.arange(intervals)[:, None]
    weights = np.zeros((2 * STENCIL - 1, intervals))
    weights[nodes - interval + STENCIL - 2, interval] = shares
    return weights


def _interval_rules(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each interval's polynomial, and their shares in its integral."""
    size = min(STENCIL, intervals + 1)
    degrees = np.arange(1, size + 1)
    interval = np.arange(intervals)
    first = np.clip(interval - (size - 1) // 2, 0, intervals + 1 - size)
    start = (interval - first)[:, None].astype(float)
    moments = ((start + 1) ** degrees - start**degrees) / degrees
    shares = moments @ np.linalg.inv(np.vander(np.arange(size), increasing=True))
    return first[:, None] + np.arange(size), shares
