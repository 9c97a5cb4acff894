"""A few numbers that tell one problem or guess from another.

They are physical responses to fixed inputs and states, so they see into users' functions, and
agree to rounding between devices and releases. Checkpoints store them: nothing here may depend on
the solver's scales, coordinates or integrators.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.guesses import Curve, curve_states, read_pulses
from torch_qpronto.driver.parametrised.grids import ParametrisedGrids
from torch_qpronto.driver.parametrised.signatures import parametrised_responses
from torch_qpronto.linalg.batch import join
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.costs.paired import PairedSpace
from torch_qpronto.model.targets.listed import TargetList
from torch_qpronto.model.targets.per_system import PerSystem

_ENTRIES_AT_ONCE = 2**21  # of the generators of a chunk of problems
_TOLERANCE = 1e-10
_GUESS_TOLERANCE = 1e-6  # it may have passed through float32

Signatures = dict[str, Tensor]  # each (rows, 3), by a name whose first word says of what


@dataclass(frozen=True)
class Probe:
    """The fixed pulse. Two problems are compared under the same one."""

    samples: int
    scale: Tensor  # of each input: (problems, m)

    @classmethod
    def suited_to(cls, grids: Grids) -> Probe:
        unit = grids.engine((grids.first_intervals, False)).instance.unit
        return cls(grids.first_intervals, unit.detach().expand(grids.problems, -1).cpu())


def problem_signatures(grids: Grids, probe: Probe) -> Signatures:
    """`grids` are in double precision."""
    grid = (probe.samples, False)
    instance = grids.engine(grid).instance
    entries = probe.samples * max(instance.generator.drift[0].numel(), instance.initial[0].numel())
    problems = torch.arange(grids.problems, device=grids.batch.device)
    scale, chunks = grids.batch.cast(probe.scale), []
    own_targets = isinstance(grids.problem.target, PerSystem | TargetList)
    for chunk in problems.split(max(1, _ENTRIES_AT_ONCE // entries)):
        responses = _responses(grids.engine(grid, chunk).instance, scale[chunk], own_targets)
        chunks.append({name: _digest(each).expand(len(chunk), 3) for name, each in responses})
    return join(chunks)


def guess_signatures(guess: Any, grids: Grids, probe: Probe) -> Signatures:
    """Of the guess as it was given, before any start perturbs it."""
    if guess is None:
        return {}
    problem, batch = grids.problem, grids.batch
    controls = guess.controls if isinstance(guess, Curve) else guess
    pulses = read_pulses(controls, problem, batch, probe.samples, False, "guess").values
    signatures = {"guess": _digest(pulses.expand(-1, grids.problems, -1, -1).flatten(0, 1))}
    if isinstance(guess, Curve):
        states = problem.space.export(curve_states(guess, problem, batch, probe.samples))
        signatures["guess states"] = _digest(states).expand(grids.problems, 3)
    return signatures


def parametrised_signatures(grids: ParametrisedGrids, guess: Any, probe: Probe) -> Signatures:
    responses = parametrised_responses(grids, guess, probe.samples, _pattern)
    return {name: _digest(each).expand(grids.problems, 3) for name, each in responses}


def disagreements(ours: Signatures, theirs: Signatures) -> list[str]:
    """What they differ in: "system", "target", "guess" and so on."""

    def agree(name: str) -> bool:
        if name not in ours or name not in theirs or ours[name].shape != theirs[name].shape:
            return False
        tolerance = _GUESS_TOLERANCE if name.startswith("guess") else _TOLERANCE
        errors, norms = (ours[name] - theirs[name]).abs(), ours[name][:, 1:2]
        return bool((errors[:, :2] <= tolerance * norms).all() and (errors[:, 2] == 0).all())

    return list(dict.fromkeys(name.split()[0] for name in ours | theirs if not agree(name)))


def _responses(
    instance: BoundProblem, scale: Tensor, own_targets: bool
) -> Iterator[tuple[str, Tensor]]:
    grid, space = instance.grid, instance.space
    pulse = scale[:, None] * _pattern((grid.intervals, scale.shape[1]), scale)
    states = _fixed_states(instance, scale)
    if own_targets:  # each system gets a state of its own, so that their order shows
        states = states * _pattern((states.shape[2], 1, 1), scale)
    rates = instance.generator.rates(states[:, 1:], pulse, grid.times)
    yield "system", space.export(rates)
    yield "system weights", instance.mixture
    yield "duration", grid.duration
    yield "target initial", space.export(instance.initial)
    yield "target", instance.terminal.value(states[:, -1])[0]
    if isinstance(space, PairedSpace):
        yield "costs of noise", rates
    for index, term in enumerate(instance.costs):
        yield f"costs {index}", term.value(pulse, states)
    if (limits := instance.limits) is not None:
        yield "constraints", limits.pin(pulse)
        for name, curve in limits.drawn(states).items():
            yield f"constraints {name}", curve


def _fixed_states(instance: BoundProblem, like: Tensor) -> Tensor:
    """Normalised kets that fill all levels, as rows: (problems, nodes, systems, rows, d)."""
    space, nodes = instance.space, instance.grid.intervals + 1
    kets = torch.view_as_complex(_pattern((nodes, 1, space.levels, space.kets, 2), like))
    rows = space.rows(kets / kets.norm(dim=-2, keepdim=True), coherences=True)
    rows = rows[:, :, : instance.initial.shape[2]]
    return rows.expand(len(like), -1, instance.mixture.shape[1], -1, -1).contiguous()


def _digest(values: Tensor) -> Tensor:
    """Of each row: a fixed mixture of its finite entries, their norm, and where the others are."""
    flat = as_real(values.detach().reshape(len(values), -1)).cpu()
    finite = flat.isfinite()
    flat, places = flat.where(finite, 0), torch.arange(1, flat.shape[1] + 1, device="cpu")
    mixture = flat @ _pattern(flat.shape[1:], flat)
    return torch.stack([mixture, flat.norm(dim=1), (places * ~finite).sum(1).to(flat)], 1)


def _pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Irregular numbers in (−1, 1), from integers, so that every device gives the same."""
    steps = torch.arange(torch.Size(shape).numel(), device=like.device) % 100_003
    residues = (7919 * steps.square() + 6007 * steps + 70_001) % 100_003
    return (2 * residues.to(like.dtype) / 100_003 - 1).view(shape)
