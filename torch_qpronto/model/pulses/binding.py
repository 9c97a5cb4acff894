"""A problem with a basis, a line or free constants, as tensors for a flat batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem, Snapshot, binds_alike
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.expansion import RunningTerm
from torch_qpronto.model.layout import Batch, Part
from torch_qpronto.model.pulses.convolution import Hold
from torch_qpronto.model.pulses.free import Constants
from torch_qpronto.model.pulses.line import Distortion, FinePieces
from torch_qpronto.model.pulses.moving import SECOND_DURATION, Moving
from torch_qpronto.model.pulses.parametrisation import Parametrisation, Source, Stage
from torch_qpronto.model.pulses.phase_only import Phases
from torch_qpronto.model.pulses.plant import Wiring, plant_of
from torch_qpronto.model.pulses.sources import Formula, Samples
from torch_qpronto.model.pulses.survey import free_in
from torch_qpronto.model.systems.scales import PROBE_TIMES
from torch_qpronto.model.targets.terminal import Objective
from torch_qpronto.model.time_function import TimeFunction

if TYPE_CHECKING:
    from torch_qpronto.model.problem import Problem

LEAST_TURN = 3.0  # radians, that a pulse is taken to turn the state by over its duration

_CONSTANT: WeakKeyDictionary[Problem, tuple[Batch, ParametrisedProblem, Snapshot]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True)
class ParametrisedProblem:
    played: BoundProblem  # on the generator's grid, where the running costs and limits live
    plant: BoundProblem
    parametrisation: Parametrisation
    wiring: Wiring
    costs: tuple[Moving[RunningTerm], ...]
    limits: Moving[Limits] | None
    terminal: Moving[Objective]
    units: Tensor  # (members, q): the change of each constant that turns the state by a radian
    calls_functions: bool  # whether any of the user's torch code is left to run


def bind_parametrised(
    problem: Problem, intervals: int, smooth: bool, batch: Batch, as_given: bool = False
) -> ParametrisedProblem:
    """`as_given` is for scoring: the variables are then the offsets and the samples themselves."""
    kept = _CONSTANT.get(problem)
    if (
        kept
        and (intervals, batch, as_given) == (problem.samples, kept[0], False)
        and kept[2].holds()
    ):
        return kept[1]
    played, stretches = problem.bind(intervals, smooth, batch), "duration" in problem.free
    system = problem.plant.function
    shared = [name for named in free_in((problem.plant, problem.line)) for name in named]
    constants = Constants.bind(problem.free, shared, batch)
    costs, limits, terminal = _moving_terms(problem, played, batch)

    hold, line, lines, unit = _line(problem, played, batch)
    scaled = replace(played, unit=unit)
    source: Source
    if as_given:
        source = Samples(unit.new_ones(1, 1, 1, intervals + smooth, problem.inputs), None)
    elif problem.basis is None:
        source = Samples.of(scaled)
    else:
        source = problem.basis.bind(scaled, batch, constants)
    if isinstance(source, Phases) and limits is not None:
        limits = replace(limits, tree=source.without_kept(limits.tree, stretches))

    names = {"duration"} if stretches else set()
    names.update(system.free if system else (), terminal.free, *(cost.free for cost in costs))
    seen = tuple(sorted({constants.columns[name] for name in names}))
    mixed_cost = any(isinstance(cost, RunningCost) for cost in problem.costs)
    wiring = Wiring(
        hold,
        problem.inputs,
        lines,
        seen,
        mixed_cost and bool(line),
        lines > 1 and not batch.matrix_free,
        not line and problem.nodes > 1,
    )
    plant = plant_of(played, wiring, constants)

    ones = units = torch.ones_like(constants.initial)
    parametrisation = Parametrisation(constants, ones, source, line, problem.inputs)
    if constants.count:
        units = _units(parametrisation, wiring, plant, unit)
        if not as_given:
            scales = units / max(source.count, 1) ** 0.5
            parametrisation = replace(parametrisation, scales=scales)
        wide = plant.unit.expand(len(units), -1).clone()
        wide[:, wiring.first_offset : wiring.first_offset + len(seen)] = units[:, seen]
        plant = replace(plant, unit=wide)
    own_code = [
        plant.generator.function is not None or problem.target.has_function or mixed_cost,
        type(source) is Formula,
        *(isinstance(each, Distortion) for each in (problem.line.stages if problem.line else ())),
    ]
    terms = costs, limits, terminal
    return ParametrisedProblem(scaled, plant, parametrisation, wiring, *terms, units, any(own_code))


def is_kept(problem: Problem, bound: object) -> bool:
    return problem in _CONSTANT and _CONSTANT[problem][1] is bound


def keep_if_constant(
    problem: Problem, bound: ParametrisedProblem, batch: Batch, parts: Sequence[Part]
) -> None:
    """If it has no function and takes no gradient, each solve would only bind it alike."""
    line = () if problem.line is None else (problem.line, *problem.line.stages)
    parts = [*parts, *line, *filter(None, [problem.basis])]
    if problem.samples and not [*free_in(parts)] and binds_alike(bound.played, parts, bound):
        _CONSTANT[problem] = batch, bound, Snapshot(problem)


def plant_sizes(problem: Problem, intervals: int, by_line: bool = False) -> tuple[int, int]:
    """Its pieces, and at most how many inputs it has, or a system has `by_line`."""
    line, copies = problem.line, 1
    intervals = problem.hold.pieces(intervals)
    if line is not None:
        copies = math.prod(problem.ensemble_shape) if line.batch_shape and not by_line else 1
        copies += any(isinstance(cost, RunningCost) for cost in problem.costs)
    acting = free_in((problem.system, problem.target, problem.costs))
    constants = len({name for named in acting for name in named}) + ("duration" in problem.free)
    return intervals, copies * problem.inputs + constants


def _moving_terms(
    problem: Problem, played: BoundProblem, batch: Batch
) -> tuple[tuple[Moving[RunningTerm], ...], Moving[Limits] | None, Moving[Objective]]:
    shorter = None
    if "duration" in problem.free:
        for part in (*problem.costs, *problem.constraints):
            for value in vars(part).values():
                if isinstance(value, TimeFunction) and value.function is not None:
                    raise ValueError(
                        f"{value.name} is a Python function of t, which cannot follow a Free "
                        "duration. Pass qp.PerSample(values), which stretches with the pulse."
                    )
        with torch.no_grad():
            shorter = problem.bind(
                played.grid.intervals, played.grid.smooth, batch, SECOND_DURATION
            )
    others = shorter.costs if shorter else [None] * len(played.costs)
    pairs = zip(played.costs, others, strict=True)
    costs = tuple(Moving.of(*pair, "A running cost of this problem") for pair in pairs)
    limits = None
    if played.limits is not None:
        name = " or ".join(played.limits.names)
        limits = Moving.of(played.limits, shorter.limits if shorter else None, name)
    return costs, limits, Moving.of(played.terminal, None, "The target")


def _line(
    problem: Problem, played: BoundProblem, batch: Batch
) -> tuple[Hold, tuple[Stage, ...], int, Tensor]:
    """With the number of pulses that it delivers, and the natural unit of what is played."""
    if problem.line is None:
        return problem.hold, (), 1, played.unit
    samples, stretches = played.grid.intervals, "duration" in problem.free
    if stretches and any(problem.line.padding):
        raise ValueError(
            "Line's padding is whole fine pieces, whose number would jump with a Free duration. "
            "Drop the padding, or fix the duration."
        )
    hold = problem.hold
    length = batch.precise.rows(problem.duration, 0) / (samples * hold.oversample)
    pieces = FinePieces(batch, length, hold, samples, played.unit, stretches, problem.is_legacy)
    stages = problem.line.bind(pieces)
    with torch.no_grad():  # the small-signal gain, from the peak of a constant pulse
        change = played.unit[:, None, None, None].expand(-1, 1, 1, samples, -1)
        signal = torch.zeros_like(change)
        for stage in stages:
            change, signal = stage.tangent(signal).jvp(change), stage(signal)
        gain = (change.abs().amax((1, 2, 3)) / played.unit).amax(1, keepdim=True)
    usable = gain.isfinite() & (gain > torch.finfo(gain.dtype).eps)
    return hold, stages, change.shape[2], played.unit / torch.where(usable, gain, 1)


@torch.no_grad()
def _units(
    parametrisation: Parametrisation, wiring: Wiring, plant: BoundProblem, unit: Tensor
) -> Tensor:
    """From the angle by which each constant turns the state, through H or through the pulse."""
    constants, generator = parametrisation.constants, plant.generator
    tensors = (constants.initial, unit, plant.grid.duration)
    members, count = max(map(len, tensors)), constants.count
    if (function := getattr(parametrisation.source, "function", None)) is not None:
        members = max([members, *map(len, (function.parameters or {}).values())])
    angles = constants.initial.new_zeros(members, count)
    if not parametrisation.source.count:
        point = parametrisation.samples(angles, played_only=True)
        column = parametrisation.jacobian(point).columns[0]
        assert column is not None
        angles = (column[:, :, 0] / unit[:, None, None]).square().sum(3).mean(2).sqrt()
    if wiring.seen:
        places = slice(wiring.first_offset, wiring.first_offset + len(wiring.seen))
        controls = plant.unit[:, None].clone()
        controls[..., places] = 0
        times = plant.grid.duration[:, None] * controls.new_tensor(PROBE_TIMES)
        places = slice(wiring.narrow.first_offset, wiring.narrow.first_offset + len(wiring.seen))
        turns = generator.strengths()[:, places]
        if (jacobian := generator.jacobian(controls, times)) is not None:
            rates = jacobian[..., places, :] * generator.strengths()[:, None, None, None]
            turns = rates.square().sum(4).mean((1, 2)).sqrt()
        turns = turns * plant.grid.duration[:, None]
        angles = angles.expand(max(len(angles), len(turns)), -1).clone()
        angles[:, wiring.seen] += turns
    angles = angles.nan_to_num(0.0, 0.0, 0.0)
    if (column_index := constants.columns.get("duration")) is not None:
        least = LEAST_TURN / constants.initial[:, column_index]
        angles[:, column_index] = angles[:, column_index].maximum(least)
    size = torch.where(constants.initial == 0, 1, constants.initial.abs())
    reach = (constants.upper - constants.lower) / 2
    return torch.where(angles > 0, 1 / angles, reach.where(reach.isfinite(), size)).minimum(reach)
