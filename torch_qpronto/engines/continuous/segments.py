"""The duration cut into short segments, and those into the pieces that torchdiffeq integrates.

Each segment has a frame in which z' = v B. A closed system's own frame serves them all. With decay,
that frame is ill-conditioned over long times, so each segment has its own, in which a state is
known by where it will have drifted to at the segment's end.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.frame import Frame
from torch_qpronto.linalg.scan import suffix_products
from torch_qpronto.linalg.square import Square

SPAN = 8  # intervals in a segment
PIECE = 2  # and in a piece, which has a first, a middle and a last node
FIRST_PIECES = slice(None, None, SPAN // PIECE)  # of each segment


@dataclass(frozen=True)
class Segments:
    """Cuts tensors (members, nodes, ...) into (SPAN + 1, members, segments, ...), and back."""

    onward: Frame  # the propagators from each node of each segment to its end
    dual: Frame  # the same change of frame, for gradients

    @classmethod
    def of(cls, steps: Tensor | None) -> Segments:
        """From the propagator of each interval, unless the trajectory has a frame of its own."""
        if steps is None:
            return cls(Frame(None), Frame(None))
        onward = suffix_products(steps.reshape(-1, SPAN, *steps.shape[2:]))
        onward = onward.reshape(len(steps), -1, *steps.shape[2:])
        return cls(Frame(onward), Frame(Square.of(onward).inverse().mH))

    def vectors(self, rows: Tensor) -> Tensor:
        return _unflattened(self.onward.states(_overlapping(rows)))

    def covectors(self, rows: Tensor) -> Tensor:
        return _unflattened(self.dual.states(_overlapping(rows)))

    def blocks(self, blocks: Tensor) -> Tensor:
        return _unflattened(self.dual.blocks(_overlapping(blocks)))

    @property
    def entries(self) -> Frame:
        """From the first node of each segment into its frame."""
        return self.onward.at(slice(None, None, SPAN + 1))

    def join_scalars(self, values: Tensor) -> Tensor:
        return _without_overlap(values.movedim(0, 2))

    def join_covectors(self, rows: Tensor) -> Tensor:
        rows = self.onward.inverse().states(rows.movedim(0, 2).flatten(1, 2))
        return _without_overlap(rows.unflatten(1, (-1, SPAN + 1)))


def by_segment(values: Tensor) -> Tensor:
    """(members, nodes, ...) as (SPAN + 1, members, segments, ...), in no other frame."""
    return values.unfold(1, SPAN + 1, SPAN).movedim(-1, 0)


def from_pieces(values: Tensor) -> Tensor:
    """(PIECE + 1, members, pieces, ...) to (SPAN + 1, members, segments, ...)."""
    values = values.unflatten(2, (-1, SPAN // PIECE)).movedim(3, 0)
    return torch.cat([values[:, :-1].flatten(0, 1), values[-1, -1:]])


def _overlapping(values: Tensor) -> Tensor:
    """With each node that two segments share repeated."""
    return values.unfold(1, SPAN + 1, SPAN).movedim(-1, 2).flatten(1, 2)


def _unflattened(values: Tensor) -> Tensor:
    return values.unflatten(1, (-1, SPAN + 1)).movedim(2, 0)


def _without_overlap(values: Tensor) -> Tensor:
    return torch.cat([values[:, :, :-1].flatten(1, 2), values[:, -1, -1:]], 1)
