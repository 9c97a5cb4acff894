"""Link the value functions of pieces, in logarithmic depth.

A piece is V = [[V₀, Φ], [Φᵀ, −G]] over (z, 1, λ): its cost if λ·z is charged at its end, where it
arrives at (z, 1) Φ − λ G. A value function over (z, 1) is the same without λ.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.segments import SPAN
from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.real import identity
from torch_qpronto.linalg.square import Square

LARGEST_PAIRED = 40  # D. Joining pairs saves calls, but takes four times the arithmetic
STRETCH_ENTRIES = 2**18  # its intervals times D². Linking holds a dozen times as many numbers


@dataclass(frozen=True)
class Link:
    """A piece followed by another, or by a value function, over y = (z, 1, the later one's λ)."""

    value: Tensor  # V of both together
    multiplier: Tensor  # the first piece's λ is y times this
    arrival: Tensor  # and so is the z at which it ends
    matrix: Square  # I + P G, which turns singular where the Riccati solution escapes to infinity

    @classmethod
    def of(cls, early: Tensor, late: Tensor) -> Link:
        """Where they meet, λ is the slope z P + b of `late`, and z = (z₀, 1) Φ − λ G."""
        size = early.shape[-1] // 2
        more = late.shape[-1] - size - 1
        rows = pad(early[..., : size + 1, :], (0, 0, 0, more))
        own, onward = rows.split_with_sizes([size + 1, size], -1)
        gramian, curvature = early[..., size + 1 :, size + 1 :], late[..., :size, :size]
        slope, rest = pad(late[..., size:, :], (0, 0, size, 0)).tensor_split([size], -1)
        matrix = Square.of(identity(size, late) - curvature @ gramian)
        multiplier = matrix.solve((onward @ curvature + slope).mT).mT
        arrival = multiplier @ gramian + onward
        value = torch.cat([multiplier, arrival], -1) @ torch.cat([onward, slope], -1).mT
        value[..., : size + 1] += own
        value[..., size:] += rest
        return cls(value, multiplier, arrival, matrix)


def stretch_length(intervals: int, size: int) -> int:
    """How many intervals to link at once. Pieces that go one by one need not all be there."""
    while size > LARGEST_PAIRED and intervals > SPAN and intervals * size**2 > STRETCH_ENTRIES:
        intervals //= 2
    return intervals


def linked(pieces: Tensor, last: Tensor) -> Link:
    """Each of `pieces` (members, 2ⁿ, ...) with all that follows it, up to the `last` value."""
    if last.shape[-1] <= LARGEST_PAIRED + 1:
        return Link.of(pieces, _values_after(pieces, last))
    links: list[Link] = []
    for piece in reversed(pieces.split(1, 1)):
        links.insert(0, Link.of(piece, links[0].value if links else last))
    return map_tensors(lambda *parts: torch.cat(parts, 1), *links)


def states_along(maps: Tensor, start: Tensor | None = None) -> Tensor:
    """(z, 1) before and after each of `maps` (members, 2ⁿ, D + 1, D + 1), by default from z = 0."""
    if start is None:
        start = identity(maps.shape[-1], maps)[-1].expand(len(maps), -1)
    before = _states_before(maps, start[:, None, None])
    return torch.cat([before, before[:, -1:] @ maps[:, -1:]], 1)[:, :, 0]


def _values_after(pieces: Tensor, last: Tensor) -> Tensor:
    early, late = pieces.unflatten(1, (-1, 2)).unbind(2)
    ends = last if pieces.shape[1] == 2 else _values_after(Link.of(early, late).value, last)
    return torch.stack([Link.of(late, ends).value, ends], 2).flatten(1, 2)


def _states_before(maps: Tensor, start: Tensor) -> Tensor:
    early, late = maps.unflatten(1, (-1, 2)).unbind(2)
    before = start if maps.shape[1] == 2 else _states_before(early @ late, start)
    return torch.stack([before, before @ early], 2).flatten(1, 2)
