"""The terms of G in the sliced ELLPACK format, which a warp reads without gaps.

A slice is 32 rows. Its k-th layer has the k-th entry of each row in one term, or else a zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.matrix_free.entries import Entries
from torch_qpronto.model.systems.sparse_generator import SparseGenerator

WARP = 32


@dataclass(frozen=True)
class Slices:
    starts: Tensor  # (1, slices · terms + 1): the first layer of each term in each slice
    columns: Tensor  # (1, layers · 32)
    values: Tensor  # (members, systems, layers · 32)

    @classmethod
    def of(cls, entries: Entries, width: int, transposed: bool) -> Slices:
        (rows, columns, terms), count = entries.indices[0].unbind(1), entries.norms.shape[-1]
        rows, columns = (columns, rows) if transposed else (rows, columns)
        lines = (rows // WARP * count + terms) * WARP + rows % WARP  # each row of each term
        places, merged = (lines * width + columns).unique(return_inverse=True)
        lines, columns = places // width, places % width
        lengths = lines.bincount(minlength=-(-width // WARP) * count * WARP)
        starts = pad(lengths.view(-1, WARP).amax(1).cumsum(0), (1, 0))
        depths = torch.arange(len(lines), device=lines.device) - torch.searchsorted(lines, lines)
        slots, total = (
            (starts[lines // WARP] + depths) * WARP + lines % WARP,
            int(starts[-1]) * WARP,
        )
        values = entries.values.new_zeros(*entries.values.shape[:2], total)
        return cls(
            starts.int()[None],
            columns.new_zeros(total).index_copy_(0, slots, columns).int()[None],
            values.index_add_(2, slots[merged], entries.values),
        )


@dataclass(frozen=True)
class SlicedEntries(Entries):
    directions: tuple[Slices, Slices]  # G, and its transpose

    @classmethod
    def of(cls, generator: SparseGenerator) -> SlicedEntries:
        entries, space = Entries.of(generator), generator.space
        width = space.levels**2 if space.mixed else 2 * space.levels
        directions = Slices.of(entries, width, False), Slices.of(entries, width, True)
        return cls(**vars(entries), directions=directions)
