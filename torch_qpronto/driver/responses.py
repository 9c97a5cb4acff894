"""How a problem answers fixed pulses and states, which shows edits that no stored pulse feels.

The answers are physical, so they see into users' functions and agree to rounding between devices.
Checkpoints store them: nothing here may depend on the solver's coordinates or integrators.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.limits import common_box
from torch_qpronto.model.costs.paired import PairedSpace
from torch_qpronto.model.pulses.bases import Combination
from torch_qpronto.model.pulses.parametrisation import Parametrisation

AMPLITUDES = (1, 5, 25)  # in natural units, up to about the longest step of a search
ENTRIES = 2**18  # of the generators that are read at once: a large system is read at few times
LEAST_TIMES = 4
SHIFT = 0.013  # of each constant's size, at which a shape and a line are read

Responses = Iterator[tuple[str, Tensor]]  # by a name whose first word says of what


def problem_responses(instance: BoundProblem, unit: Tensor) -> Responses:
    """With a row for each problem, or one for all. `unit` (problems, m) scales the pulses."""
    grid, space, (_, resting) = instance.grid, instance.space, instance.at_rest(len(unit))
    states = _fixed_states(instance, unit).expand(resting.shape)
    yield "system weights", instance.mixture
    yield "target initial", space.export(instance.initial)
    yield "target", (final := instance.terminal.value(states[:, -1].contiguous())[0])
    if isinstance(space, PairedSpace):  # a `Sensitivity` is part of the terminal cost
        yield "costs of noise", final
    moments = slice(None, None, -(-grid.intervals // max(LEAST_TIMES, at_once(instance))))
    box = common_box(instance.limits.parts) if instance.limits else None
    for amplitude in AMPLITUDES:
        pulse = amplitude * unit[:, None] * pattern((grid.intervals, unit.shape[1]), unit)
        if box is not None:  # a user's function need not be defined beyond it
            pulse = pulse.clamp(*box)
        inputs, times = pulse[:, moments], grid.times[:, moments]
        rates = instance.generator.rates(states[:, : times.shape[1]].contiguous(), inputs, times)
        yield f"system {amplitude}", space.export(rates)
        if isinstance(space, PairedSpace):
            yield f"costs of noise {amplitude}", rates
        for index, term in enumerate(instance.costs):
            yield f"costs {index} {amplitude}", term.value(pulse, states)


def at_once(instance: BoundProblem) -> int:
    """How many generators of one problem to read together."""
    return ENTRIES // (instance.mixture.shape[1] * instance.initial.shape[-1] ** 2)


def pulse_responses(parametrisation: Parametrisation, problems: int, samples: int) -> Responses:
    """Of the basis and the line."""
    source, constants = parametrisation.source, parametrisation.constants
    initial = constants.initial.expand(problems, -1)
    setting = constants.setting(SHIFT * torch.where(initial == 0, 1, initial.abs()))
    if isinstance(source, Combination):
        yield "basis", source.functions.matrix()
    if not source.count:
        yield "basis", source.at(setting)(initial[:, None, None, :0, None])
    if parametrisation.line:
        signal = pattern((1, 1, 1, samples, parametrisation.inputs), initial)
        for stage in parametrisation.line:
            signal = stage.at(setting)(signal)
        yield "line", signal


def pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Irregular numbers in (−1, 1), from integers, so that every device gives the same."""
    steps = torch.arange(torch.Size(shape).numel(), device=like.device) % 100_003
    residues = (7919 * steps.square() + 6007 * steps + 70_001) % 100_003
    return (2 * residues.to(like.dtype) / 100_003 - 1).view(shape)


def _fixed_states(instance: BoundProblem, like: Tensor) -> Tensor:
    """Normalised kets that fill all levels, others for each system: (systems, rows, d)."""
    space, systems = instance.space, instance.mixture.shape[1]
    kets = torch.view_as_complex(pattern((systems, space.levels, space.kets, 2), like))
    rows = space.rows(kets / kets.norm(dim=-2, keepdim=True), coherences=True)
    return rows[:, : instance.initial.shape[2]]
