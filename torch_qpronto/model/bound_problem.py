"""A problem as the solver sees it: tensors for a flat batch, on one grid, device and precision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_qpronto.linalg.batch import OftenShared, map_tensors, tensors_of
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.expansion import Expansion, RunningTerm
from torch_qpronto.model.foreign import is_foreign
from torch_qpronto.model.layout import Part
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.generator import Generator
from torch_qpronto.model.targets.terminal import Objective
from torch_qpronto.model.time_function import TimeFunction

LARGEST_KEPT = 1e6  # entries


@dataclass(frozen=True)
class BoundProblem(OftenShared):
    grid: Grid
    generator: Generator
    initial: Tensor  # (members, 1, rows, d)
    mixture: Tensor  # (members, systems)
    unit: Tensor  # (members, m): the constant input that turns the state by about one radian
    terminal: Objective
    costs: tuple[RunningTerm, ...]
    limits: Limits | None
    has_functions: bool  # whether any of the user's torch code is left to run

    @property
    def space(self) -> Space:
        return self.generator.space

    @property
    def has_constants(self) -> bool:
        """Whether free constants are among the unknowns."""
        return False

    @cached_property
    def initial_norm(self) -> Tensor:
        """Of a system's rows together: (members,)."""
        return torch.linalg.vector_norm(self.initial[:, :1].detach(), dim=(1, 2, 3))

    def tracked_tensors(self) -> list[Tensor]:
        """Those that require grad. Failing any, values of functions that close over one."""
        if tracked := [tensor for tensor in tensors_of(self) if tensor.requires_grad]:
            return tracked
        if not self.has_functions:
            return []
        one = map_tensors(lambda tensor: tensor[:1], self)
        controls, states = one.at_rest(1)
        amplitudes = one.generator.amplitudes(controls[:, :1], one.grid.times[:, :1])
        return [each for each in (amplitudes, one.score(controls, states)[0]) if each.requires_grad]

    def at_rest(self, members: int) -> tuple[Tensor, Tensor]:
        """A pulse of one unit, and the initial states at every node: where to try functions."""
        controls = self.unit[:, None].expand(members, self.grid.times.shape[1], -1)
        shape = (members, self.grid.intervals * self.grid.nodes + 1, self.mixture.shape[1], -1, -1)
        return controls, self.initial[:, None].expand(shape)

    def score(
        self, controls: Tensor, states: Tensor, final: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Each member's cost, and its infidelity if the target has one."""
        cost, infidelities = self.terminal.value(states[:, -1] if final is None else final)
        for term in self.costs:
            cost = cost + term.value(controls, states)
        return cost, None if infidelities is None else self.terminal.aggregate.value(infidelities)

    def expand_running(self, controls: Tensor, states: Tensor, extra: Expansion) -> Expansion:
        return sum((term.expand(controls, states) for term in self.costs), extra)

    def unpinned(self, tensor: Tensor) -> Tensor:
        """`tensor` (members, N, m, ...) with zeros for any inputs that the limits pin."""
        return tensor if self.limits is None else self.limits.unpinned(tensor)


def binds_alike(instance: BoundProblem, parts: Sequence[Part], more: object = None) -> bool:
    """Whether binding again would give `instance` and any `more` again, small enough to keep.

    Users' functions and classes may read values that change between two solves.
    """
    tensors = tensors_of((instance, more))
    settings = [value for part in parts for value in vars(part).values()]
    return not (
        instance.has_functions
        or torch.is_inference_mode_enabled()
        or any(isinstance(value, TimeFunction) and value.function for value in settings)
        or any(map(is_foreign, parts))
        or any(t.requires_grad or unpack_dual(t).tangent is not None for t in tensors)
        or sum(tensor.numel() for tensor in tensors) > LARGEST_KEPT
    )


class Snapshot:
    """A part's attributes are fixed, but its tensors can be edited in place or start tracking."""

    def __init__(self, part: Part) -> None:
        # By value, since an edit through NumPy or `.data` is counted nowhere.
        self._copies = [(tensor, tensor.detach().clone()) for tensor in _held(part)]

    def holds(self) -> bool:
        return all(not own.requires_grad and own.equal(copy) for own, copy in self._copies)


def _held(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _held(item)
    elif isinstance(value, Part) or not is_foreign(value):
        yield from _held([*getattr(value, "__dict__", {}).values()])
