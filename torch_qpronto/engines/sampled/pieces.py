"""The exponentials that a sample's propagator is made of.

It is one exponential, unless H depends on t. Then each substep is two exponentials, of the means of
H with the weights 1 ∓ 4x for x from −½ to ½: the commutator-free Magnus method of order four. The
means come from two Gauss points, or from two in each part of a substep in which H jumps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.function import BoundFunction
from torch_qpronto.model.systems.generator import Generator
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
    def of(cls, places: Tensor, start: Tensor, length: Tensor, count: int) -> Cuts:
        """At these `places` among `count` substeps of this `length` from the `start`."""
        cells, inside, shares = cut_cells(places, count)
        return cls(cells, start + (cells + inside) * length, shares[..., None] * _tilts(inside))


@dataclass(frozen=True)
class Pieces:
    count: int  # per sample
    times: Tensor  # (members, N · count): where H is read
    length: Tensor  # (members,)
    cuts: Cuts | None = None
    stretched: BoundFunction | None = None  # whose breaks move on the grid with a free duration

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int) -> Pieces:
        function, grid = instance.generator.function, instance.grid
        if function is None or not function.uses_time:
            return cls(1, grid.times, grid.step)
        firsts = torch.arange(substeps, dtype=grid.times.dtype, device=grid.times.device)
        points = (firsts[:, None] + firsts.new_tensor(GAUSS_POINTS)).flatten() / substeps
        times = (grid.times[..., None] + (points - 0.5) * grid.step[:, None, None]).flatten(1)
        plain = cls(2 * substeps, times, grid.step / (2 * substeps))
        if function.stretch is not None:
            return replace(plain, stretched=function)
        if not function.breaks:
            return plain
        start, length = grid.times[:, :1] - grid.step[:, None] / 2, grid.step[:, None] / substeps
        places = (start.new_tensor(function.breaks) - start) / length
        return replace(plain, cuts=Cuts.of(places, start, length, times.shape[1] // 2))

    def slopes(self, generator: Generator, controls: Tensor) -> Tensor:
        """The derivative of each piece's amplitudes in the inputs.

        A jump at x substeps moves by −x dT / T, and so trades the value before it for that after.
        """
        slopes = self.read(generator.jacobian, controls)
        if self.stretched is None:
            return slopes
        places, count = self._places(controls), self.times.shape[1] // 2
        cells = places.long().clamp(0, count - 1)
        own = controls.take_along_dim((2 * cells // self.count)[..., None], 1)
        pulls = generator.jump_slopes(own, 2 * self.length[:, None] * places)
        shares = _tilts(places - cells) * ((places < count) / (2 * self.length[:, None]))[..., None]
        parts = shares[..., None, None, None] * pulls[:, :, None]
        index = cells[..., None, None, None, None].expand_as(parts)
        return slopes.unflatten(1, (-1, 2)).scatter_add(1, index, parts).flatten(1, 2)

    def _places(self, controls: Tensor) -> Tensor:
        """Of the breaks that move, in substeps. A free duration has no padding."""
        assert self.stretched is not None
        length = 2 * self.length[:, None] * self.stretched.stretched(controls)
        return length.new_tensor(self.stretched.breaks) / length

    def read(self, reader: Reader, controls: Tensor, samples: slice | None = None) -> Tensor:
        """The amplitudes of each piece of `samples`, or a derivative of them."""
        count, times = self.count, self.times
        if samples is not None:
            times = times[:, samples.start * count : samples.stop * count]
        if self.stretched is not None:
            length = 2 * self.length[:, None]
            cuts = Cuts.of(self._places(controls), 0 * length, length, self.times.shape[1] // 2)
            return replace(self, cuts=cuts, stretched=None).read(reader, controls, samples)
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
        members, plain = max(len(controls), len(self.cuts.times)), times.shape[1]
        inputs = controls.repeat_interleave(self.count, 1).expand(members, -1, -1)
        # Points of other samples go to one more substep, which is then dropped.
        cells = self.cuts.substeps.expand(members, -1) - first * self.count // 2
        cells = cells.where((cells >= 0) & (2 * cells < plain), plain // 2)
        own = inputs.take_along_dim((2 * cells).clamp(max=plain - 1)[..., None], 1)
        times = torch.cat([times.expand(len(self.cuts.times), -1), self.cuts.times], 1)
        values = reader(torch.cat([inputs, own], 1), times)
        assert values is not None
        tail = (1,) * (values.ndim - 2)
        parts = self.cuts.weights.view(*self.cuts.weights.shape, *tail) * values[:, plain:, None]
        means = _mixed(torch.cat([values[:, :plain], values[:, :2]], 1))
        places = cells.view(*cells.shape, 1, *tail).expand_as(parts)
        return means.scatter(1, places, 0.0).scatter_add(1, places, parts)[:, :-1].flatten(1, 2)


def _tilts(inside: Tensor) -> Tensor:
    """(..., 2): the weights in both exponentials of these places in a substep, from 0 to 1."""
    return 1 + (4 * inside - 2)[..., None] * inside.new_tensor([-1, 1])


def _mixed(values: Tensor) -> Tensor:
    """From values at Gauss points to the two means of each substep: (members, substeps, 2, ...)."""
    pairs = values.unflatten(1, (-1, 2))
    return NEARER_SHARE * pairs + (1 - NEARER_SHARE) * pairs.flip(2)
