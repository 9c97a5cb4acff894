"""An estimate of the memory that one member takes.

Each term is the size of one kind of array, times the copies of it that are alive at the worst
moment. The copies are upper bounds on measured peaks, which the tests watches.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from torch_qpronto.engines.continuous.linking import stretch_length
from torch_qpronto.engines.ensemble.subset import MOST_ROWS
from torch_qpronto.engines.parametrised.chain import LARGEST_DENSE
from torch_qpronto.engines.sampled.feedback import tracking_blocks
from torch_qpronto.kernels.triton import MOST_STATES, WIDEST_ROW
from torch_qpronto.linalg.lq.condense import BLOCK_INPUTS, block_length
from torch_qpronto.linalg.subspace import MOST_DIRECTIONS
from torch_qpronto.model.constraints import PopulationLimit
from torch_qpronto.model.costs.builtin import Population
from torch_qpronto.model.costs.sensitivity import Sensitivity
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.binding import plant_sizes
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.runtime.matrix_free_footprint import working_numbers

HISTORY_BYTES = 16_000  # for a few hundred iterations


@dataclass(frozen=True)
class Footprint:
    """In bytes."""

    working: float  # at the peak of an iteration
    trajectory: float  # to keep its trajectory between iterations
    lasting: float  # its state and its share of the solution

    @classmethod
    def of(
        cls,
        problem: Problem,
        intervals: int,
        smooth: bool,
        dtype: torch.dtype,
        regulator: str,
        kernels: bool = False,
        on_card: bool = False,
    ) -> Footprint:
        sizes = _Sizes.of(problem, intervals)
        kernels = kernels and not smooth and not (on_card and sizes.width > WIDEST_ROW)
        working = _state_costs(problem, sizes)
        if kernels:
            working += _on_kernels(problem, sizes)
        else:
            working += _propagation(problem, sizes, smooth)
        tangent = sizes.size - sizes.systems * problem.space.kets**2
        small = problem.is_parametrised or tangent <= MOST_STATES
        in_torch = not kernels or (on_card and not (small and problem.space.unitary))  # the sweep
        if in_torch or regulator in TRACKING or 2 * sizes.size >= sizes.intervals * sizes.inputs:
            working += _sweeps(sizes, smooth, regulator)
        if problem.is_parametrised:
            working += _reduction(problem, sizes, intervals, not in_torch)
        state = (1 + 2 * len(problem.constraints)) * intervals * problem.inputs
        # The solution's states are doubles, which are joined from chunks and may then be saved.
        per_node = problem.space.kets * sizes.width * (2 if problem.space.mixed else 1)
        exported = 8 * (intervals + 1) * sizes.systems * per_node
        lasting = 3 * exported + 6 * state * dtype.itemsize + HISTORY_BYTES
        each = 8 if kernels and not on_card else dtype.itemsize  # the kernels' arrays hold doubles
        return cls(each * working, each * (2 * sizes.steps + sizes.states), lasting)

    @classmethod
    def matrix_free(cls, problem: Problem, iterates: bool) -> Footprint:
        """In doubles, as the kernels work. A solution does not keep its states if they are many."""
        sizes = _Sizes.of(problem, problem.samples or 0)
        state = (1 + 2 * len(problem.constraints)) * sizes.intervals * sizes.inputs
        working = working_numbers(problem, iterates)
        return cls(8 * working, 8 * sizes.states, 48 * state + HISTORY_BYTES)

    @classmethod
    def lean(cls, problem: Problem, iterates: bool) -> Footprint:
        """A large ensemble's operators, its terminal Hessians, and the rows of its subset."""
        sizes = _Sizes.of(problem, problem.samples or 0)
        values, rows = sizes.intervals * sizes.inputs, min(sizes.size, MOST_ROWS)
        working = 6 * (1 + sizes.inputs) * sizes.systems * sizes.width**2 + 64 * values
        if iterates:
            working += 8 * sizes.size**2 // sizes.systems + 4 * rows * (values + rows)
            working += 4 * MOST_DIRECTIONS * values
        lasting = 48 * (1 + 2 * len(problem.constraints)) * values + 32 * sizes.size
        return cls(8 * working, 8 * sizes.size, lasting + HISTORY_BYTES)


@dataclass(frozen=True)
class _Sizes:
    """Counts of real numbers."""

    intervals: int
    inputs: int
    systems: int
    width: int  # of one ket or density matrix
    size: int  # D, of a member's whole state
    steps: int  # of all its propagators

    @classmethod
    def of(cls, problem: Problem, intervals: int) -> _Sizes:
        space, systems = problem.space, math.prod(problem.ensemble_shape)
        if noises := [cost for cost in problem.costs if isinstance(cost, Sensitivity)]:
            channels = sum(len(cost.quadrature(problem.longest_time)[0]) for cost in noises)
            space, systems = replace(space, levels=2 * space.levels), systems * channels
        inputs = problem.inputs
        if problem.is_parametrised or problem.nodes > 1:
            intervals, inputs = plant_sizes(problem, intervals, by_line=True)
        rows = space.kets**2 if space.mixed else space.kets
        width = space.levels**2 if space.mixed else 2 * space.levels
        steps = intervals * systems * width * (width if space.mixed else space.levels)
        return cls(intervals, inputs, systems, width, systems * rows * width, steps)

    @property
    def states(self) -> int:
        return self.intervals * self.size


def _propagation(problem: Problem, sizes: _Sizes, smooth: bool) -> int:
    """Exponentials and their derivatives, for each part of an interval."""
    inputs, nonlinear = sizes.inputs, problem.plant.function is not None
    nonlinear = nonlinear or inputs > problem.inputs
    parts = 3 if smooth else 2 * problem.substeps if nonlinear else 1
    steps = 26 + nonlinear * 2 * inputs * (inputs + 2)
    return parts * (steps * sizes.steps + (24 + 10 * inputs) * sizes.states)


def _on_kernels(problem: Problem, sizes: _Sizes) -> int:
    """The frames of a few trajectories, B and its like, the barrier, and what a function gives."""
    inputs, function = sizes.inputs, problem.plant.function is not None
    rows = (6 if problem.space.unitary else 3) * sizes.steps + (12 + 7 * inputs) * sizes.states
    limits = 80 * len(problem.constraints) * sizes.intervals * inputs
    values = sizes.intervals * inputs * (20 + 8 * inputs)
    if function:  # at worst, it gives every entry of H, with two derivatives
        values += 4 * problem.substeps * (inputs + 1) * (inputs + 2) * sizes.steps
    return rows + limits + values + 10 * min(sizes.size, sizes.intervals * inputs) ** 2


def _reduction(problem: Problem, sizes: _Sizes, samples: int, kernels: bool) -> int:
    """The signals of a parametrised pulse, for each unknown or each entry of the final state."""
    unknowns = len(problem.free) + problem.inputs * (
        problem.basis.size if problem.basis else samples
    )
    if problem.basis is None and unknowns > LARGEST_DENSE:
        unknowns = 1
    stages = 0 if problem.line is None else len(problem.line.stages)
    lines = sizes.systems if problem.line is not None and problem.line.batch_shape else 1
    signals = (8 + 6 * stages) * sizes.intervals * sizes.inputs * max(lines * unknowns, sizes.size)
    if kernels:
        if problem.basis is not None and not problem.free:  # all members share the chain's matrix
            signals = (4 + 2 * stages) * sizes.intervals * sizes.inputs * unknowns
        return signals + 6 * unknowns * (unknowns + sizes.size)
    return signals + 6 * unknowns * (unknowns + sizes.states * sizes.inputs // BLOCK_INPUTS[0])


def _state_costs(problem: Problem, sizes: _Sizes) -> int:
    """The Hessians of whatever weighs the states along the way."""
    parts = (*problem.costs, *problem.constraints)
    if any(isinstance(part, RunningCost) for part in parts):
        variables = sizes.size // sizes.systems + sizes.inputs
        return 28 * sizes.intervals * sizes.systems * variables**2
    return (
        6
        * sizes.states
        * sizes.width
        * any(isinstance(p, Population | PopulationLimit) for p in parts)
    )


def _sweeps(sizes: _Sizes, smooth: bool, regulator: str) -> int:
    """The condensed blocks, the terminal Hessian, and the D × D matrices of Riccati sweeps."""
    intervals, inputs, size = sizes.intervals, sizes.inputs, sizes.size
    length = block_length(intervals, inputs, size)
    feedbacks = tracking_blocks(intervals) if regulator in TRACKING else 1
    blocks = max(-(-intervals // length), min(feedbacks, intervals))
    squares = 6 * blocks + 8 if blocks > 1 else 6 / sizes.systems
    if smooth:  # V is 2D × 2D: packed on each node, and whole on one stretch or for the integrator
        squares = 4 * intervals + max(250, 8 * stretch_length(intervals, size) + 120)
    return 10 * intervals * inputs**2 * length + int(squares * size**2)
