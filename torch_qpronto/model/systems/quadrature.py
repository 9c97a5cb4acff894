"""Gauss's rule of two points on equal cells, and on the parts into which breaks cut them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

GAUSS_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6  # in a cell from 0 to 1


def cut_cells(breaks: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rule that takes the place of the plain one in each cell with a break.

    Args:
        breaks: (members, K), rising, in units of a cell. Those outside all cells do no harm.
        count: Of the cells.

    Returns:
        For each of 4K points: its cell, its place in that from 0 to 1, and its weight.
    """
    breaks = breaks.clamp(0, count)
    cells = breaks.detach().floor().clamp(max=count - 1)
    inside, shared = breaks - cells, cells[:, 1:] == cells[:, :-1]
    # Each break has the part before it, and the last of a cell has the part after it too.
    before = torch.cat([0 * inside[:, :1], inside[:, :-1] * shared], 1)
    after = torch.cat([torch.where(shared, inside[:, :-1], 1), 1 + 0 * inside[:, :1]], 1)
    starts, ends = torch.cat([before, inside], 1), torch.cat([inside, after], 1)
    lengths = (ends - starts)[..., None]
    places = starts[..., None] + lengths * breaks.new_tensor(GAUSS_POINTS)
    places = places.where(lengths > 0, 0.5)  # a function need not be defined at an edge
    cells = cells.long().repeat(1, 2).repeat_interleave(2, 1)
    return cells, places.flatten(1), (lengths / 2).expand_as(places).flatten(1)
