"""Where a pulse has its values, and the quadrature of running costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.interpolation import STENCIL, quadrature_weights


def input_fractions(intervals: int, smooth: bool) -> np.ndarray:
    """The times of a pulse's values, as fractions of its duration."""
    return (np.arange(intervals + 1) if smooth else np.arange(intervals) + 0.5) / intervals


@dataclass(frozen=True)
class Grid:
    """States sit on N + 1 even nodes. A smooth pulse has a value on each node, and a sampled one
    has a value in the middle of each of the N intervals.

    The states of a sampled pulse may be weighed and limited on more `nodes` in each interval.
    """

    intervals: int
    smooth: bool
    duration: Tensor  # (members,)
    times: Tensor  # (members, values): of the pulse's values
    weights: Tensor  # (members, values): the time that each value stands for
    nodes: int = 1  # in each interval: one, or an even number
    paired: bool = False  # whether each two intervals make one step of Simpson's rule

    @classmethod
    def over(cls, duration: Tensor, intervals: int, smooth: bool, nodes: int = 1) -> Grid:
        shares = quadrature_weights(intervals) if smooth else np.full(intervals, 1 / intervals)
        table = np.stack([input_fractions(intervals, smooth), shares])
        times, weights = torch.from_numpy(table).to(duration)[:, None] * duration[:, None]
        return cls(intervals, smooth, duration, times, weights, nodes)

    @property
    def step(self) -> Tensor:
        return self.duration / self.intervals

    @property
    def pieces(self) -> Grid:
        """With an interval between each two of the nodes."""
        if self.nodes == 1:
            return self
        return replace(Grid.over(self.duration, self.intervals * self.nodes, False), paired=True)

    def held(self, values: Tensor) -> Tensor:
        """From (members, intervals, ...) to its pieces."""
        return values if self.nodes == 1 else values.repeat_interleave(self.nodes, 1)

    def gathered(self, values: Tensor) -> Tensor:
        """The adjoint of `held`."""
        return values if self.nodes == 1 else values.unflatten(1, (-1, self.nodes)).sum(2)

    @property
    def side_weights(self) -> Tensor:
        """(members, values, sides): the trapezoid rule or Simpson's, if the pulse is sampled."""
        if not self.paired:
            return (self.weights / len(self.sides))[..., None].expand(-1, -1, len(self.sides))
        shares = self.weights.new_tensor([[1 / 3, 2 / 3], [2 / 3, 1 / 3]])
        return self.weights[..., None] * shares.repeat(self.intervals // 2, 1)

    @property
    def sides(self) -> tuple[slice, ...]:
        """The nodes that share each value's weight."""
        return (slice(None),) if self.smooth else (slice(None, -1), slice(1, None))

    def to_nodes(self, *by_side: Tensor) -> Tensor:
        """Sum terms (members, values, ...), one for each side, on their nodes."""
        if self.smooth:
            return by_side[0]
        before, after = by_side
        inner = (0, 0) * (before.ndim - 2)
        return pad(before, (*inner, 0, 1)) + pad(after, (*inner, 1, 0))

    def node_weights(self, rates: Tensor) -> Tensor:
        """The weights (members, nodes) of a state cost whose rate is read with the pulse."""
        return self.to_nodes(*(rates[..., None] * self.side_weights).unbind(2))

    def whole_steps(self, chosen: Tensor) -> Tensor:
        """These intervals (members, intervals, ...), with all that share a step of the rule."""
        if self.paired:
            return chosen.unflatten(1, (-1, 2)).any(2).repeat_interleave(2, 1)
        chosen = chosen.clone()
        for end in (slice(STENCIL), slice(-STENCIL, None)) if self.smooth else ():
            chosen[:, end] = chosen[:, end].any(1, keepdim=True)
        return chosen

    def share_outside(self, chosen: Tensor) -> Tensor:
        """(members, values, ...): of each value's weight, the share outside those intervals."""
        outside = (~chosen).to(self.weights.dtype)
        if not self.smooth:
            return outside
        outside = torch.cat([outside[:, :1], outside, outside[:, -1:]], 1)
        return (outside[:, :-1] + outside[:, 1:]) / 2
