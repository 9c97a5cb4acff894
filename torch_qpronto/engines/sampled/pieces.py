"""The exponentials that a sample's propagator is made of.

It is one exponential, unless H depends on t. Then each substep is two exponentials, of the means of
H with the weights 1 ∓ 4x for x from −½ to ½: the commutator-free Magnus method of order four. The
means come from two Gauss points, or from two in each part of a substep in which H jumps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.systems.quadrature import GAUSS_POINTS, cut_cells

NEARER_SHARE = 0.5 + math.sqrt(3) / 3  # of its own Gauss point in an exponential

Reader = Callable[[Tensor, Tensor], Tensor | None]


@dataclass(frozen=True)
class Cuts:
    """The points at which H is read in the substeps with a break: (members, points) each."""

    substeps: Tensor  # counted from the first sample's first
    times: Tensor
    weights: Tensor  # (members, points, 2): in each of the two exponentials

    @classmethod
    def of(cls, grid: Grid, substeps: int, breaks: tuple[float, ...]) -> Cuts:
        start, length = grid.times[:, :1] - grid.step[:, None] / 2, grid.step[:, None] / substeps
        places = (start.new_tensor(breaks) - start) / length
        cells, inside, shares = cut_cells(places, grid.intervals * substeps)
        tilt = (4 * inside - 2)[..., None] * inside.new_tensor([-1, 1])
        return cls(cells, start + (cells + inside) * length, shares[..., None] * (1 + tilt))


@dataclass(frozen=True)
class Pieces:
    count: int  # per sample
    times: Tensor  # (members, N · count): where H is read
    length: Tensor  # (members,)
    cuts: Cuts | None = None

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int) -> Pieces:
        function, grid = instance.generator.function, instance.grid
        if function is None or not function.uses_time:
            return cls(1, grid.times, grid.step)
        firsts = torch.arange(substeps, dtype=grid.times.dtype, device=grid.times.device)
        points = (firsts[:, None] + firsts.new_tensor(GAUSS_POINTS)).flatten() / substeps
        times = (grid.times[..., None] + (points - 0.5) * grid.step[:, None, None]).flatten(1)
        cuts = Cuts.of(grid, substeps, function.breaks) if function.breaks else None
        return cls(2 * substeps, times, grid.step / (2 * substeps), cuts)

    def read(self, reader: Reader, controls: Tensor, samples: slice | None = None) -> Tensor:
        """The amplitudes of each piece of `samples`, or a derivative of them."""
        count, times = self.count, self.times
        if samples is not None:
            times = times[:, samples.start * count : samples.stop * count]
        if self.cuts is not None:
            return self._read_with_cuts(reader, controls, times, samples.start if samples else 0)
        values = reader(controls if count == 1 else controls.repeat_interleave(count, 1), times)
        assert values is not None
        return values if count == 1 else _mixed(values).flatten(1, 2)

    def _read_with_cuts(
        self, reader: Reader, controls: Tensor, times: Tensor, first: int
    ) -> Tensor:
        """Of the samples from the `first`, which have these `controls` and Gauss `times`."""
        assert self.cuts is not None
        members, plain = max(len(controls), len(times)), times.shape[1]
        inputs = controls.repeat_interleave(self.count, 1).expand(members, -1, -1)
        # Points of other samples go to one more substep, which is then dropped.
        cells = self.cuts.substeps.expand(members, -1) - first * self.count // 2
        cells = cells.where((cells >= 0) & (2 * cells < plain), plain // 2)
        own = inputs.take_along_dim((2 * cells).clamp(max=plain - 1)[..., None], 1)
        values = reader(torch.cat([inputs, own], 1), torch.cat([times, self.cuts.times], 1))
        assert values is not None
        tail = (1,) * (values.ndim - 2)
        parts = self.cuts.weights.view(*self.cuts.weights.shape, *tail) * values[:, plain:, None]
        means = _mixed(torch.cat([values[:, :plain], values[:, :2]], 1))
        places = cells.view(*cells.shape, 1, *tail).expand_as(parts)
        return means.scatter(1, places, 0.0).scatter_add(1, places, parts)[:, :-1].flatten(1, 2)


def _mixed(values: Tensor) -> Tensor:
    """From values at Gauss points to the two means of each substep: (members, substeps, 2, ...)."""
    pairs = values.unflatten(1, (-1, 2))
    return NEARER_SHARE * pairs + (1 - NEARER_SHARE) * pairs.flip(2)
