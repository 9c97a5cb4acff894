"""The natural sizes of a system, from which guesses, damping and grids take their units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_qpronto.model.systems.generator import Generator

PROBE_TIMES = (0.137, 0.5, 0.781)  # of the duration; uneven, so that no carrier hides from all
WIDEST_SCALE = 40.0  # inputs are sought within a factor e⁴⁰ of what linear controls would need
PROBES = 33
AT_ONCE = 4  # inputs, that one call of the system's function probes


def input_units(generator: Generator, duration: Tensor) -> Tensor:
    """The constant value of each input that turns the state by about a radian: (members, m)."""
    duration, inputs = duration.detach(), generator.inputs
    if generator.function is None:
        strengths = generator.strengths()
        return 1 / (duration[:, None] * torch.where(strengths > 0, strengths, 1))
    others = duration.new_zeros(1, inputs)
    groups = torch.arange(inputs, device=duration.device).split(AT_ONCE)
    with torch.no_grad():
        for _ in range(min(inputs, 2)):  # a phase shows its effect only once an amplitude is on
            others = torch.cat([_units(generator, duration, others, each) for each in groups], 1)
    return others


def _units(generator: Generator, duration: Tensor, others: Tensor, which: Tensor) -> Tensor:
    """Where each input's effect first reaches a radian, or half of the most it can do."""
    steps = torch.linspace(0, 1, PROBES, dtype=duration.dtype, device=duration.device)
    linear = (duration[:, None] * generator.strengths().mean(1, keepdim=True))[..., None]
    lower, width = -WIDEST_SCALE - linear.log().nan_to_num(0.0, 0.0, 0.0), 2 * WIDEST_SCALE
    for zoomed in False, True:  # the second pass zooms in on the crossing
        effects = _effects(generator, duration, others, which, (lower + width * steps).exp())
        if not zoomed:
            goal = (effects.amax(2, keepdim=True) / 2).clamp(max=1)
        crossing = (effects >= goal).int().argmax(2, keepdim=True).clamp(min=1)
        width /= PROBES - 1
        lower = lower + width * (crossing - 1)
    below, above = effects.gather(2, crossing - 1), effects.gather(2, crossing)
    share = ((goal / below).log() / (above / below).log()).nan_to_num(1.0).clamp(0, 1)
    return torch.where(goal > 0, (lower + width * share).exp(), 1.0)[..., 0]


def _effects(
    generator: Generator, duration: Tensor, others: Tensor, which: Tensor, values: Tensor
) -> Tensor:
    """The angles by which `values` (members, inputs or 1, probes) of each input turn the state,
    beside its being zero."""
    values = torch.nn.functional.pad(values, (1, 0))
    chosen = torch.arange(others.shape[1], device=others.device) == which[:, None, None]
    controls = torch.where(chosen, values[..., None], others[:, None, None]).flatten(1, 2)
    times = duration[:, None] * duration.new_tensor(PROBE_TIMES).repeat(controls.shape[1])
    amplitudes = generator.amplitudes(controls.repeat_interleave(len(PROBE_TIMES), 1), times)
    off, on = amplitudes.unflatten(1, (len(which), PROBES + 1, -1)).tensor_split([1], 2)
    change = (on - off) * generator.strengths()[:, None, None, None, None]
    change = change.where(off.isfinite(), 0)  # singular at zero, it has no unit
    angles = change.square().sum(-1).mean((3, 4)).sqrt() * duration[:, None, None]
    return angles.nan_to_num(0.0, math.inf)


def free_generators(generator: Generator, duration: Tensor) -> Tensor:
    """G without any input, at a few times: (members, times, systems, d, d)."""
    times = duration[:, None] * duration.new_tensor(PROBE_TIMES)
    with torch.no_grad():
        return generator.at(times.new_zeros(1, 1, generator.inputs), times).nan_to_num()


def total_angles(generator: Generator, duration: Tensor) -> Tensor:
    """The phase that the fastest free motion of each system runs through: (members,)."""
    rates = torch.linalg.matrix_norm(free_generators(generator, duration), 2)
    return duration.detach() * rates.amax((1, 2))
