"""The propagators of a smooth pulse, by the sixth-order Magnus method on all intervals at once."""

from __future__ import annotations

import math
from functools import reduce

import torch
from torch import Tensor

from torch_qpronto.linalg.expm.taylor import exponential
from torch_qpronto.linalg.interpolation import interpolate
from torch_qpronto.linalg.real import squared_norm
from torch_qpronto.model.bound_problem import BoundProblem

GAUSS_POINTS = (0.5 - math.sqrt(15) / 10, 0.5, 0.5 + math.sqrt(15) / 10)
LARGEST_ANGLE = 8.0  # beyond it, the commutators would make a rough answer a wild one
SMOOTH_SHRINKAGE = 0.01  # a change that bisection shrinks by this much was no jump
BISECTIONS = 40


def propagators(
    instance: BoundProblem, controls: Tensor, switches: Tensor | None, parts: int = 1
) -> Tensor:
    """(members, intervals, systems, d, d), in `parts` steps from each node or cut to the next.

    The intervals are cut at H's breaks, or else at any `switches`.
    """
    grid, function = instance.grid, instance.generator.function
    edges = torch.arange(grid.intervals + 1, dtype=controls.dtype, device=controls.device)
    if function is not None and function.breaks:
        switches = controls.new_tensor([function.breaks]) / function.stretched(controls)
    if switches is not None:
        cuts = switches / grid.step[:, None]
        cuts = cuts.where(cuts < grid.intervals, 0.5)  # a cut where H is smooth does no harm
        edges = torch.cat([edges.expand(len(cuts), -1), cuts], 1).sort(1).values
    starts, lengths = edges[..., :-1], edges.diff() / parts
    each = (_magnus(instance, controls, starts + lengths * part, lengths) for part in range(parts))
    steps = reduce(torch.matmul, each)
    return steps if switches is None else _joined(steps, starts.long(), grid.intervals)


def _joined(steps: Tensor, cells: Tensor, count: int) -> Tensor:
    """The product of the `steps` in each of `count` cells, over spans that double."""
    span = 1
    while (same := cells[:, span:] == cells[:, :-span]).any():
        later = steps[:, span:]
        later = (steps[:, :-span] @ later).where(same[..., None, None, None], later)
        steps, span = torch.cat([steps[:, :span], later], 1), 2 * span
    ends = torch.arange(1, count + 1, device=cells.device).repeat(len(cells), 1)
    last = torch.searchsorted(cells.contiguous(), ends) - 1
    return steps.take_along_dim(last[..., None, None, None], 1)


@torch.no_grad()
def find_switches(instance: BoundProblem) -> Tensor | None:
    """If H jumps in time, a time (members, intervals) in each interval: that of its jump, if any.

    No grid would integrate across a jump accurately. This finds the jumps of a long table, which
    are too close for a scan to make breaks of.
    """
    generator, times = instance.generator, instance.grid.times
    if generator.function is None or generator.function.breaks:
        return None
    uneven = 0.37 + 0.23 * torch.arange(generator.inputs, device=times.device)
    probe, strengths = (instance.unit * uneven)[:, None], generator.strengths()[:, None, None]

    def read(at: Tensor) -> Tensor:
        return (generator.amplitudes(probe, at) * strengths).flatten(2).nan_to_num(0.0, 0.0, 0.0)

    values = read(times)
    early, late, lower, upper = times[:, :-1], times[:, 1:], values[:, :-1], values[:, 1:]
    first_change = (upper - lower).norm(dim=2).amax(1, keepdim=True)
    rounding = 8 * torch.finfo(times.dtype).eps * values.norm(dim=2).amax(1, keepdim=True)
    for _ in range(BISECTIONS):
        if not ((upper - lower).norm(dim=2) > SMOOTH_SHRINKAGE * first_change + rounding).any():
            return None
        middle = (early + late) / 2
        values = read(middle)
        first = (values - lower).norm(dim=2) > (upper - values).norm(dim=2)
        early, late = torch.where(first, early, middle), torch.where(first, middle, late)
        lower, upper = lower.where(first[..., None], values), values.where(first[..., None], upper)
    return (early + late) / 2


def _magnus(instance: BoundProblem, controls: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """Over stretches whose `starts` and `lengths` are counted in intervals."""
    step = instance.grid.step[:, None]
    positions = starts[..., None] + lengths[..., None] * controls.new_tensor(GAUSS_POINTS)
    positions = positions.flatten(-2)
    rates = instance.generator.at(interpolate(controls, positions), positions * step)
    rates = rates.unflatten(1, (-1, 3)) * (lengths * step)[..., None, None, None, None]
    early, middle, late = rates.unbind(2)
    slope, bend = math.sqrt(15) / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
    first = _bracket(middle, slope)
    second = _bracket(2 * bend + first, middle) / 60
    exponents = middle + bend / 12 + _bracket(first - 20 * middle - bend, slope + second) / 240
    converges = squared_norm(middle.detach(), 2) < LARGEST_ANGLE**2 * middle.shape[-1]
    return exponential(exponents.where(converges[..., None, None], middle), instance.space.unitary)


def _bracket(first: Tensor, second: Tensor) -> Tensor:
    """The commutator, for matrices that act from the right."""
    return second @ first - first @ second
