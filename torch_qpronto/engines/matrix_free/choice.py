"""Whether a problem is solved without propagators. Only its sizes decide, never the machine."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from torch_qpronto.engines.backend import uses_kernels
from torch_qpronto.engines.matrix_free.routes import Route, StepSizes
from torch_qpronto.engines.matrix_free.series import LARGEST_RADIUS
from torch_qpronto.model.constraints import PopulationLimit
from torch_qpronto.model.costs.builtin import Population
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.binding import plant_sizes
from torch_qpronto.model.systems.operator import Operator, centre

LEAST_DIMENSION = 24  # of a ket or of a density matrix's row: below it the question is not asked
MOST_DENSE_NUMBERS = 3e7  # pieces × w²: the dense engine would take gigabytes for each system


def is_matrix_free(
    problem: Problem, backend: str, device: torch.device, replays: bool = False
) -> bool:
    """For a solve, or if it only `replays` given pulses."""
    space = problem.space
    if space.levels ** (1 + space.mixed) < LEAST_DIMENSION or problem.needs_matrices:
        return False
    compiled = uses_kernels(backend, problem, device) and device.type == "cpu"
    return is_cheaper(Sizes.of(problem), compiled, replays)


@dataclass(frozen=True)
class Sizes:
    shape: StepSizes
    entries: int  # of the real matrices of G
    pieces: int  # per sample
    problem: Problem

    @classmethod
    def of(cls, problem: Problem) -> Sizes:
        space, terms, parts = (
            problem.space,
            problem.plant.terms,
            problem.costs + problem.constraints,
        )
        assert terms.drift is not None and problem.samples is not None
        entries = 2 * sum(map(_reals, (terms.drift, *terms.operators)))
        if space.mixed:
            jumps = list(map(_reals, terms.jumps))
            entries = space.levels * (entries + 2 * sum(jumps)) + sum(count**2 for count in jumps)
        weighs = any(isinstance(part, RunningCost | PopulationLimit) for part in parts)
        weighs |= not space.mixed and any(isinstance(part, Population) for part in parts)
        rows = space.kets**2 if space.mixed else space.kets
        width = space.levels**2 if space.mixed else 2 * space.levels
        grid = problem.samples, problem.inputs
        grid = plant_sizes(problem, problem.samples) if problem.is_parametrised else grid
        sizes = *grid, math.prod(problem.ensemble_shape), rows, width
        pieces = 1 if problem.plant.function is None else 2 * problem.substeps
        return cls(
            StepSizes(*sizes, not space.mixed, weighs, True, False), entries, pieces, problem
        )

    @property
    def variables(self) -> int:
        problem = self.problem
        basis = problem.basis
        each = basis.size if basis and not basis.pointwise else problem.samples or 0
        return len(problem.free) + problem.inputs * each

    @property
    def price(self) -> float:
        """Of a quasi-Newton step, in sweeps."""
        prices = self.shape.prices()
        if not self.problem.is_parametrised:
            return min(prices.values())
        return min(prices.get(Route.BACKWARD, math.inf), self.shape.price_of_sweeps(self.variables))

    @property
    def angle(self) -> float:
        """By which the drift turns a state in one piece, at most."""
        drift, shape = self.problem.plant.terms.drift, self.shape
        assert drift is not None
        drift = drift.with_values(drift.values.detach())
        norm = float(drift.shifted(-centre(drift)).norm_bound().max()) * (2 - shape.kets)
        return norm * float(self.problem.duration.detach().max()) / (shape.samples * self.pieces)


def is_cheaper(sizes: Sizes, compiled: bool, replays: bool = False) -> bool:
    if (angle := sizes.angle) > LARGEST_RADIUS:
        return False
    if sizes.shape.samples * sizes.pieces * sizes.shape.width**2 > MOST_DENSE_NUMBERS:
        return True
    dense, free = _seconds(sizes, angle, compiled, replays)
    return free < dense


def _seconds(
    sizes: Sizes, angle: float, compiled: bool, replays: bool = False
) -> tuple[float, float]:
    """An iteration on either engine. The factors are fitted to the benchmark's crossover."""
    shape, width, angle = sizes.shape, sizes.shape.width, angle + 0.5  # the inputs turn it too
    pieces = shape.samples * sizes.pieces * shape.systems
    products = width**3 * (1 if shape.kets else 3) * (1 + math.log2(max(1, angle / 2)))
    dense = pieces * (1e-10 * products + 7e-10 * sizes.entries * width)

    sweep = pieces * 8e-10 * (sizes.entries + 2.5 * width) * (angle + 10 * angle ** (1 / 3) + 4)
    single, jets = 2.3 * max(0.4, shape.rows / 8), (1 + shape.inputs) * shape.rows / 5
    if replays and compiled:  # no iteration, only its propagators or its first sweep
        return dense, 7e-3 + 1.3 * sweep * single
    sweeps = sweep * (single + jets + 0.55 * sizes.price)
    unknowns, size = sizes.variables, shape.size
    factors = 1.5e-10 * unknowns * min(unknowns, 2 * size) * min(unknowns, size)
    if shape.weighs_states:  # the dense engine has a matrix on the states for every node
        dense += pieces * 2e-10 * shape.rows * width**3
    if not shape.kets:  # and moves each row of a channel by itself, most of all in Newton's steps
        dense += pieces * 1.2e-9 * shape.rows * shape.inputs * width**2
    if compiled:
        return dense, 8e-3 + 1.3 * (sweeps + factors)
    calls = shape.samples * sizes.pieces * (1 + shape.inputs) * max(1, angle / 3)
    calls *= 1 if shape.kets else 5
    return 10 * dense, 3e-3 * calls + 50 * sweeps + factors


def _reals(operator: Operator) -> int:
    """How many real and imaginary parts are not zero in some matrix of its batch."""
    values = operator.values.detach().resolve_conj()
    parts = torch.view_as_real(values).reshape(-1, 2 * values.shape[-operator.axes :].numel())
    return int(parts[0].count_nonzero() if len(parts) == 1 else parts.any(0).sum())
