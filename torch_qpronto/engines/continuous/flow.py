"""The dynamics linearised about a trajectory.

Time is counted in intervals of the grid, so that one clock serves members of any duration.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.segments import Segments
from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.frame import inputs_as_reals
from torch_qpronto.linalg.interpolation import STENCIL, interpolate, interval_weights
from torch_qpronto.linalg.scan import accumulate
from torch_qpronto.linalg.square import Square
from torch_qpronto.model.bound_problem import BoundProblem


@dataclass(frozen=True)
class Flow:
    integrator: Integrator
    inputs: Tensor  # B: (members, nodes, m, D)
    transitions: Tensor | None  # over each interval; none in the trajectory's own frame
    segments: Segments
    shares: Tensor  # (1, nodes): the quadrature weights

    @classmethod
    def about(cls, instance: BoundProblem, integrator: Integrator, curve: DenseTrajectory) -> Flow:
        generator, grid = instance.generator, instance.grid
        directions = generator.directions(_slopes(instance, curve.controls))
        tangents = (curve.states.unsqueeze(-3) @ directions).transpose(-2, -3)
        inputs = inputs_as_reals(curve.frame.native(tangents))
        inputs = inputs * per_member(grid.step, inputs)
        shares = grid.weights[:1] / grid.step[:1, None]
        return cls(integrator, inputs, curve.transitions(), Segments.of(curve.steps), shares)

    def density(self, weighted: Tensor) -> Tensor:
        """Undo the quadrature weights of a tensor (members, nodes, ...)."""
        return weighted / self.shares.view(1, -1, *[1] * (weighted.ndim - 2))

    def response(self, step: Tensor) -> Tensor:
        """z (members, nodes, D) for v (members, nodes, m)."""
        return _running_integral((step[..., None] * self.inputs).sum(-2), self.transitions)

    def costates(self, sources: Tensor) -> Tensor:
        """The open loop's costate, for the densities (members, nodes, D) of a state gradient."""
        transitions = None if self.transitions is None else self.transitions.flip(1).mT
        return _running_integral(sources.flip(1), transitions).flip(1)


def _slopes(instance: BoundProblem, controls: Tensor) -> Tensor | None:
    """∂c/∂u on the nodes. The two beside a jump share what a free duration gains by moving it."""
    generator, grid = instance.generator, instance.grid
    slopes, function = generator.jacobian(controls, grid.times), generator.function
    if slopes is None or function is None or function.stretch is None:
        return slopes
    times = controls.new_tensor(function.breaks) / function.stretched(controls)
    places = (times / grid.step[:, None]).clamp(max=grid.intervals)
    pulls = generator.jump_slopes(interpolate(controls, places), places * grid.step[:, None])
    first = places.long().clamp(max=grid.intervals - 1)
    for node in first, first + 1:
        share = (1 - (places - node).abs()) * (places < grid.intervals)
        share = share / grid.weights.take_along_dim(node, 1)
        index = node[..., None, None, None].expand_as(pulls)
        slopes = slopes.scatter_add(1, index, share[..., None, None, None] * pulls)
    return slopes


def _running_integral(densities: Tensor, transitions: Tensor | None) -> Tensor:
    """The integral up to each node, of densities that `transitions` carry along to it.

    It uses the rule that costs are integrated with, so that gradients match them even at a jump.
    """
    intervals, reach = densities.shape[1] - 1, STENCIL - 1
    rows = densities
    if transitions is not None:
        rows = densities.unflatten(-1, (transitions.shape[2], -1, transitions.shape[-1]))
    inverses = None if transitions is None else Square.of(transitions).inverse()
    weights = torch.from_numpy(interval_weights(intervals)).to(densities)
    weights = weights.view(*weights.shape, *[1] * (rows.ndim - 2))
    inner = (0, 0) * (rows.ndim - 2)

    parts, earlier, later = weights[reach] * rows[:, 1:], rows, rows
    for distance in range(1, STENCIL):  # bring the neighbours to the end of each interval
        earlier = earlier[:, :-1] if transitions is None else earlier[:, :-1] @ transitions
        later = later[:, 1:] if inverses is None else later[:, 1:] @ inverses
        earlier, later = pad(earlier, (*inner, 1, 0)), pad(later, (*inner, 0, 1))
        parts = parts + weights[reach - distance] * earlier[:, 1:]
        parts = parts + weights[reach + distance] * later[:, 1:]
    return pad(accumulate(parts, transitions).flatten(2), (0, 0, 1, 0))
