"""What a solve was given, in a few numbers that agree between machines and releases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.guesses import Curve, curve_states, read_pulses
from torch_qpronto.driver.parametrised.grids import ParametrisedGrids
from torch_qpronto.driver.parametrised.starts import given_offsets
from torch_qpronto.driver.responses import at_once, pattern, problem_responses, pulse_responses
from torch_qpronto.linalg.batch import join
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.convert import as_count
from torch_qpronto.model.problem import Problem
from torch_qpronto.solver.options import Options

_TOLERANCE = 1e-10
_GUESS_TOLERANCE = 1e-6  # it may have passed through float32
_LEFT_TO_RELEASE = ("regulator", "tol", "integrator")


@dataclass(frozen=True)
class Fingerprint:
    settings: dict[str, Any]
    defaults: list[str]  # the settings that were left to the release, which may choose anew
    samples: int  # at which functions of time were read
    digests: dict[str, Tensor]  # each (rows, 3), by a name whose first word says of what
    responses: dict[str, Tensor]  # likewise. Older checkpoints have none
    unit: Tensor | None  # of the pulses that they answer: (problems, m)

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        grids: Grids,
        options: Options,
        guess: Any,
        starts: Any,
        like: Fingerprint | None = None,
    ) -> Fingerprint:
        """To compare it with another fingerprint, pass that as `like`."""
        problem, grids = grids.problem, grids.in_double_precision()
        sizes, choices = _sizes(problem), _choices(options)
        usual = _choices(Options.checked(problem, method=options.method, dtype=options.dtype))
        defaults = [name for name in _LEFT_TO_RELEASE if choices[name] == usual[name]]
        comparable = like is not None and all(like.settings.get(n) == sizes[n] for n in sizes)
        samples = like.samples if like is not None and comparable else grids.first_intervals
        digests = {
            name: _digest(values).expand(max(len(values), grids.problems), 3)
            for name, values in _givens(grids, guess, samples)
        }
        unit = like.unit if like is not None and comparable else None
        unit = _plain(grids, samples).unit.cpu() if unit is None else unit
        responses = _responses(grids, samples, unit.expand(grids.problems, -1))
        if starts is None:
            starts = len(digests["guess"]) // grids.problems if guess is not None else 1
        indices = starts if isinstance(starts, range) else range(as_count(starts, "starts"))
        asked = str(indices) if options.keep is None else f"{indices} with keep={options.keep}"
        return cls(sizes | choices | {"starts": asked}, defaults, samples, digests, responses, unit)

    def differences(self, other: Fingerprint) -> str:
        """In words, and empty if there are none. A setting that `other` predates is no matter."""
        settings = [
            f"{name} ({other.settings[name]}, not {value})"
            for name, value in self.settings.items()
            if other.settings.get(name, value) != value
            and not (name in self.defaults and name in other.defaults)
        ]
        ours, theirs = self.digests, other.digests
        names = [name for name in ours | theirs if name in theirs or name != "constraints pinned"]
        unlike = [name for name in names if not _agree(name, ours.get(name), theirs.get(name))]
        if not unlike and other.responses:  # most would only repeat that the duration differs
            ours, theirs = self.responses, other.responses
            unlike = [n for n in ours | theirs if not _agree(n, ours.get(n), theirs.get(n))]
        return ", ".join(settings or dict.fromkeys(f"the {name.split()[0]}" for name in unlike))


def _sizes(problem: Problem) -> dict[str, Any]:
    return {
        "batch_shape": list(problem.batch_shape),
        "ensemble": list(problem.ensemble_shape),
        "combine": problem.tail_fraction,
        "levels": problem.space.levels,
        "inputs": problem.inputs,
        "samples": problem.samples,
        "substeps": problem.substeps,
        "constraints": [type(constraint).__name__ for constraint in problem.constraints],
    }


def _choices(options: Options) -> dict[str, Any]:
    regulator, integrator = options.regulator, options.integrator
    weights = [float(regulator.control_weight), float(regulator.terminal_weight)]
    tolerances = [None if t is None else float(t) for t in (integrator.rtol, integrator.atol)]
    return {
        "method": options.method,
        "regulator": [regulator.kind, *weights],
        "tol": options.tol,
        "infidelity": options.goal,
        "seed": options.seed,
        "integrator": [integrator.method, *tolerances],
        "dtype": str(options.dtype),
    }


def _plain(grids: Grids, samples: int, problems: Tensor | None = None) -> BoundProblem:
    plain = grids.plain if isinstance(grids, ParametrisedGrids) else grids
    return plain.engine((samples, False), problems).instance


def _responses(grids: Grids, samples: int, unit: Tensor) -> dict[str, Tensor]:
    problems, chunks = torch.arange(grids.problems, device=grids.batch.device), []
    unit = grids.batch.cast(unit)
    for chunk in problems.split(max(1, 8 * at_once(_plain(grids, samples)) // samples)):
        own = problem_responses(_plain(grids, samples, chunk), unit[chunk])
        chunks.append({name: _digest(values).expand(len(chunk), 3) for name, values in own})
    digests: dict[str, Tensor] = join(chunks)
    if isinstance(grids, ParametrisedGrids):
        whole = grids.engine((samples, grids.problem.samples is None)).problem
        for name, values in pulse_responses(whole.parametrisation, grids.problems, samples):
            digests[name] = _digest(values).expand(grids.problems, 3)
    return digests


def _givens(grids: Grids, guess: Any, samples: int) -> Iterator[tuple[str, Tensor]]:
    """The duration, the limits, and the guess before any start perturbs it."""
    problem, batch = grids.problem, grids.batch
    instance = _plain(grids, samples)
    yield "duration", instance.grid.duration
    if (limits := instance.limits) is not None:
        controls, states = instance.at_rest(grids.problems)
        yield "constraints pinned", limits.pin(torch.full_like(controls, torch.nan))
        for name, curve in limits.drawn(states).items():
            if not name.startswith("occupied"):  # that is a property of the states
                yield f"constraints {name}", curve
    if guess is not None:
        given = guess.controls if isinstance(guess, Curve) else guess
        pulses = read_pulses(given, problem, batch, samples, False, "guess").values
        yield "guess", pulses.expand(-1, grids.problems, -1, -1).flatten(0, 1)
    if isinstance(guess, Curve):
        yield "guess states", problem.space.export(curve_states(guess, problem, batch, samples))
    if isinstance(grids, ParametrisedGrids):
        grid = samples, problem.samples is None
        constants = grids.engine(grid).problem.parametrisation.constants
        sides = constants.initial, constants.lower, constants.upper
        for name, column in constants.columns.items():
            yield f"constants {name}", torch.stack([side[:, column] for side in sides], 1)
        if constants.count and guess is not None:
            yield "guess constants", given_offsets(guess, grids, grid).transpose(0, 1)


def _digest(values: Tensor) -> Tensor:
    """Of each row: a fixed mixture of its finite entries, their norm, and where the others are.

    Unlike a hash, it agrees to rounding between devices. Checkpoints store it, so it never changes.
    """
    flat = as_real(values.detach().reshape(len(values), -1)).cpu()
    finite, places = flat.isfinite(), torch.arange(flat.shape[1], device="cpu")
    flat = flat.where(finite, 0)
    others = ((places + 1) * ~finite).sum(1).to(flat)
    return torch.stack([flat @ pattern(flat.shape[1:], flat), flat.norm(dim=1), others], 1)


def _agree(name: str, ours: Tensor | None, theirs: Tensor | None) -> bool:
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return False
    tolerance = _GUESS_TOLERANCE if name.startswith("guess") else _TOLERANCE
    errors = (ours - theirs).abs()
    return bool((errors[:, :2] <= tolerance * ours[:, 1:2]).all() and (errors[:, 2] == 0).all())
