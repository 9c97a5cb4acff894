"""Cubic B-splines on a grid of any dimension.

B-splines are positive and sum to one, so every value is a weighted mean of the coefficients. If
these keep a convex limit, the whole spline does.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

DEGREE = 3


def knots_for(nodes: Tensor, degree: int = DEGREE) -> Tensor:
    """Those of the spline with one coefficient for each node: de Boor's not-a-knot choice."""
    skipped = (degree + 1) // 2
    ends = nodes[:1].expand(degree + 1), nodes[-1:].expand(degree + 1)
    return torch.cat([ends[0], nodes[skipped:-skipped], ends[1]])


def b_splines(knots: Tensor, x: Tensor, degree: int = DEGREE) -> Tensor:
    """(points, coefficients), by the recursion of Cox and de Boor."""
    span, x = degree + _first_active(knots, x, degree), x[:, None]
    values = (span == torch.arange(len(knots) - 1, device=x.device)).to(x.dtype)
    for order in range(1, degree + 1):
        widths = knots[order:] - knots[:-order]
        rising = (x - knots[:-order]) / widths.where(widths > 0, 1)
        values = (rising * values)[:, :-1] + ((1 - rising) * values)[:, 1:]
    return values


def _first_active(knots: Tensor, x: Tensor, degree: int) -> Tensor:
    """The first of the degree + 1 B-splines that are not zero at each x: (points, 1)."""
    return (x[:, None] >= knots[degree + 1 : -degree - 1]).sum(1, keepdim=True)


def greville(knots: Tensor) -> Tensor:
    """Where each coefficient stands: a linear function's are its values there."""
    return knots[1:-1].unfold(0, DEGREE, 1).mean(1).clamp(knots[0], knots[-1])


def along_axes(matrices: Sequence[Tensor], table: Tensor) -> Tensor:
    """Apply one matrix to each of the leading axes of `table`."""
    for axis, matrix in enumerate(matrices):
        table = torch.tensordot(matrix, table, ([1], [axis])).movedim(0, axis)
    return table


def interpolating(grid: Sequence[Tensor], table: Tensor) -> Tensor:
    """The coefficients of the spline that has the values `table` on the nodes of `grid`."""
    return along_axes([b_splines(knots_for(nodes), nodes).inverse() for nodes in grid], table)


def spline_at(knots: Sequence[Tensor], coefficients: Tensor, points: Tensor) -> Tensor:
    """(points, entries), from `coefficients` (*counts, entries) and `points` (points, axes)."""
    index = torch.zeros_like(points[:, :1], dtype=torch.int64)
    weights = torch.ones_like(points[:, :1])
    for own, count, x in zip(knots, coefficients.shape, points.unbind(1), strict=False):
        places = _first_active(own, x, DEGREE) + torch.arange(DEGREE + 1, device=x.device)
        active = b_splines(own, x).gather(1, places)
        index = (index[:, :, None] * count + places[:, None]).flatten(1)
        weights = (weights[:, :, None] * active[:, None]).flatten(1)
    return (weights[:, None] @ coefficients.flatten(0, -2)[index])[:, 0]
