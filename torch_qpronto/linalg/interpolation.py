"""Local polynomial interpolation on even nodes, and the quadrature rule that goes with it."""

from __future__ import annotations

from functools import cache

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
    batch = torch.broadcast_shapes(values.shape[:-2], positions.shape[:-1])
    values = values.expand(*batch, -1, -1)
    index = first.long()[..., None].expand(*batch, -1, values.shape[-1])
    result = torch.zeros_like(index, dtype=values.dtype)
    for node in range(size):
        weight = torch.ones_like(local)
        for other in range(size):
            if other != node:
                weight = weight * ((local - other) / (node - other))
        result = result + weight[..., None] * values.gather(-2, index + node)
    return result


@cache
def quadrature_weights(intervals: int) -> np.ndarray:
    """Node weights that integrate the interpolant over [0, 1] exactly."""
    size = min(STENCIL, intervals + 1)
    degrees = np.arange(1, size + 1)
    interval = np.arange(intervals)
    first = np.clip(interval - (size - 1) // 2, 0, intervals + 1 - size)
    start = (interval - first)[:, None].astype(float)
    moments = ((start + 1) ** degrees - start**degrees) / degrees
    shares = moments @ np.linalg.inv(np.vander(np.arange(size), increasing=True))
    weights = np.zeros(intervals + 1)
    np.add.at(weights, first[:, None] + np.arange(size), shares)
    return weights / intervals
