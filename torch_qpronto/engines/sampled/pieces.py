"""The exponentials that a sample's propagator is made of.

It is one exponential, unless H depends on t. Then each substep is two exponentials of mixtures of
H at its two Gauss points: the commutator-free Magnus method of order four.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem

GAUSS_OFFSET = math.sqrt(3) / 6
NEARER_SHARE = 0.5 + math.sqrt(3) / 3  # of its own Gauss point in an exponential

Reader = Callable[[Tensor, Tensor], Tensor | None]


@dataclass(frozen=True)
class Pieces:
    count: int  # per sample
    times: Tensor  # (members, N · count): where H is read
    length: Tensor  # (members,)

    @classmethod
    def of(cls, instance: BoundProblem, substeps: int) -> Pieces:
        generator, grid = instance.generator, instance.grid
        if generator.function is not None and generator.function.uses_time:
            middles = torch.arange(substeps, dtype=grid.times.dtype, device=grid.times.device) + 0.5
            offsets = grid.times.new_tensor([-GAUSS_OFFSET, GAUSS_OFFSET])
            points = (middles[:, None] + offsets).flatten() / substeps
            gauss = (grid.times[..., None] + (points - 0.5) * grid.step[:, None, None]).flatten(1)
            return cls(2 * substeps, gauss, grid.step / (2 * substeps))
        return cls(1, grid.times, grid.step)

    def read(self, reader: Reader, controls: Tensor, samples: slice | None = None) -> Tensor:
        """The amplitudes of each piece of `samples`, or a derivative of them."""
        count, times = self.count, self.times
        if samples is not None:
            times = times[:, samples.start * count : samples.stop * count]
        values = reader(controls if count == 1 else controls.repeat_interleave(count, 1), times)
        assert values is not None
        if count == 1:
            return values
        pairs = values.unflatten(1, (-1, 2))
        return (NEARER_SHARE * pairs + (1 - NEARER_SHARE) * pairs.flip(2)).flatten(1, 2)
