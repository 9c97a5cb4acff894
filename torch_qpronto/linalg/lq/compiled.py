"""The LQ algebra on the CPU's kernels, which work in double precision whatever the tensors' is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.kernels.lq import gramian, recurrences, reduction, riccati
from torch_qpronto.kernels.small import in_strips
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import Array, as_array, as_tensor
from torch_qpronto.linalg.lq.gramian import FinalCost
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra


@dataclass(frozen=True)
class NumbaAlgebra(TorchAlgebra):
    def response(self, step: Tensor) -> Tensor:
        members, samples, count, size = self.inputs.shape
        states = np.empty((members, samples + 1, size))
        recurrences.respond(*self.arrays(), _checked(step, members, samples, count), states)
        return as_tensor(states, step)

    def costates(self, sources: Tensor) -> Tensor:
        if sources.shape[1] == 1 and self.transitions is None:
            return sources
        members, samples, _, size = self.inputs.shape
        size = sources.shape[2] if self.transitions is None else size  # a sum takes any width
        costates, given = (
            np.empty((members, samples + 1, size)),
            _on_nodes(sources, members, samples + 1, size),
        )
        recurrences.accumulate_costates(self.arrays()[1], given, costates)
        return as_tensor(costates, sources)

    def gradient(self, costates: Tensor) -> Tensor:
        members, samples, count, size = self.inputs.shape
        gradient, given = (
            np.empty((members, samples, count)),
            _on_nodes(costates, members, samples + 1, size),
        )
        recurrences.read_out(as_array(self.inputs), given, gradient, _absent(2))
        return as_tensor(gradient, costates)

    def strengths(self) -> Tensor:
        sums = np.zeros(self.inputs.shape[::2])
        recurrences.read_out(as_array(self.inputs), _absent(3), _absent(3), sums)
        return as_tensor(sums, self.inputs)

    def effects(self) -> Tensor:
        if self.transitions is None:
            return self.inputs
        (inputs, transitions), (systems, width, _) = self.arrays(), self.transitions.shape[2:]
        rows = inputs.reshape(*inputs.shape[:3], systems, -1, width)
        effects = np.empty_like(rows)
        recurrences.carry_to_end(rows, transitions, np.empty((2, width, width)), effects)
        return as_tensor(effects.reshape(inputs.shape), self.inputs)

    def gramian(self, control: Tensor | None, shift: Tensor, final: FinalCost) -> _Gramian:
        inputs = as_array(self.inputs)
        members, samples, count, size = inputs.shape
        own = np.zeros((1, 1, count, count)) if control is None else self._control(control)
        terminal = _checked(final.hessian, members, size, size)
        room = (
            np.empty((size, in_strips(size))),
            np.empty((count * -(-gramian.ROWS_AT_ONCE // count), in_strips(size))),
        )
        roots, matrices = np.empty((members, *own.shape[1:])), np.empty((members, size, size))
        factors = roots, matrices, np.empty((members, size), np.int64)
        gramian.factorise(inputs, own, _checked(shift, members, count), terminal, room, factors)
        pulls = _checked(final.gradient, members, 1, size)[:, 0]
        given = terminal, pulls, _checked(final.in_inputs, members, samples, count)
        return _Gramian(inputs, given, factors)

    def riccati(self, problem: LQProblem, shift: Tensor) -> _Riccati:
        dynamics, hessian, (members, samples, count, size) = (
            self.arrays(),
            problem.hessian,
            self.inputs.shape,
        )
        link = (
            _absent(3)
            if hessian.link is None
            else as_array(hessian.link.expand(members, samples - 1, count))
        )
        control, state, cross = self._stages(problem)
        terminal = self._blocks(_as_blocks(hessian.terminal).unsqueeze(1), 1)[:, 0]
        wide, width = size + count * (hessian.link is not None), dynamics[1].shape[-1]
        padded = wide + -wide % 4
        room = *np.empty((2, wide, padded)), np.empty((width, width))
        roots, gains = (np.empty((members, samples, count, last)) for last in (count, padded))
        factors = roots, gains, np.empty(members, bool)
        given = control, terminal, state, cross, link
        riccati.factorise(dynamics, given, _checked(shift, members, count), room, factors)
        return _Riccati(
            dynamics[0], None if self.transitions is None else dynamics[1], factors, wide
        )

    def reduced(self, problem: LQProblem, steps: Tensor) -> Tensor:
        (members, samples, count, size), span = self.inputs.shape, steps.shape[3]
        halves, reach = np.empty((members, samples, count, span)), np.empty((members, size, span))
        results = halves, np.zeros((members, span, span)), reach
        given = _checked(steps, 1 if len(steps) == 1 else members, samples, count, span)
        reduction.reduce(
            self.arrays(), self._stages(problem), given, np.empty((size, span)), results
        )
        half, along, final = (as_tensor(each, steps) for each in results)
        half = half.flatten(1, 2).mT @ steps.flatten(1, 2)
        along = torch.baddbmm(along, problem.hessian.terminal.apply(final.mT), final)
        return along.add_(half).add_(half.mT)

    def arrays(self) -> tuple[Array, Array]:
        (members, samples, _, size), steps = self.inputs.shape, self.transitions
        if steps is None:
            return as_array(self.inputs), _absent(5)
        systems, width = steps.shape[2:4]
        _check(size % (systems * width) == 0, steps)
        return as_array(self.inputs), _checked(steps, members, samples, systems, width, width)

    def _stages(self, problem: LQProblem) -> tuple[Array, Array, Array]:
        """R, Q and S."""
        state, cross = problem.hessian.state, problem.hessian.cross
        return (
            self._control(problem.hessian.control),
            _absent(5) if state is None else self._blocks(state, self.nodes),
            _absent(4) if cross is None else _checked(cross, *self.inputs.shape),
        )

    def _control(self, control: Tensor) -> Array:
        members, samples, count, _ = self.inputs.shape
        _check(len(control) in (1, members) and control.shape[1] in (1, samples), control)
        return _checked(control, *control.shape[:2], count, count)

    def _blocks(self, blocks: Tensor, nodes: int) -> Array:
        (members, _, _, size), width = self.inputs.shape, blocks.shape[-1]
        return _checked(
            blocks, 1 if len(blocks) == 1 else members, nodes, size // width, width, width
        )


@dataclass(frozen=True)
class _Gramian:
    inputs: Array
    final: tuple[Array, Array, Array]
    factors: tuple[Array, Array, Array]

    @property
    def definite(self) -> Tensor:
        return torch.from_numpy(np.ones(len(self.inputs), bool))

    def solve(self, gradient: Tensor) -> Tensor:
        given = _checked(gradient, *self.inputs.shape[:3])
        steps, room = np.empty_like(given), np.empty((3, in_strips(max(self.inputs.shape[2:]))))
        gramian.solve(self.inputs, self.final, self.factors, given, room, steps)
        return as_tensor(steps, gradient)


@dataclass(frozen=True)
class _Riccati:
    inputs: Array
    transitions: Array | None
    factors: tuple[Array, Array, Array]
    wide: int

    @property
    def definite(self) -> Tensor:
        return torch.from_numpy(self.factors[2])

    def solve(self, gradient: Tensor) -> Tensor:
        given = _checked(gradient, *self.inputs.shape[:3])
        dynamics = self.inputs, _absent(5) if self.transitions is None else self.transitions
        room, results = (
            np.empty((2, self.factors[1].shape[3])),
            (np.empty_like(given), np.empty_like(given)),
        )
        riccati.solve(dynamics, self.factors, self.wide, given, room, results)
        return as_tensor(results[1], gradient)


def _as_blocks(curvature: Curvature) -> Tensor:
    plain = curvature.lowered is None and not curvature.terms
    return curvature.blocks if plain else curvature.dense().unsqueeze(1)


@cache
def _absent(axes: int) -> Array:
    return np.empty((0,) * axes)


def _checked(tensor: Tensor, *shape: int) -> Array:
    """The kernels check no index. An axis of length one is repeated, and any other must fit."""
    return as_array(tensor if tensor.shape == shape else tensor.expand(shape))


def _on_nodes(costates: Tensor, members: int, nodes: int, size: int) -> Array:
    """On all nodes, or on one."""
    return _checked(costates, members, 1 if costates.shape[1] == 1 else nodes, size)


def _check(holds: bool, tensor: Tensor) -> None:
    if not holds:
        raise ValueError(f"The shape {tuple(tensor.shape)} does not fit the LQ problem.")
