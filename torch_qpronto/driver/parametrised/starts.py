"""The first variables of every member of a parametrised problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.driver.grids import GridKey, Grids
from torch_qpronto.driver.guesses import Curve, read_pulses
from torch_qpronto.driver.parametrised.grids import ParametrisedGrids
from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.engines.parametrised.engine import ParametrisedEngine
from torch_qpronto.engines.parametrised.hessian import ReducedHessian, running_gradient
from torch_qpronto.engines.parametrised.limits import VariableLimits
from torch_qpronto.engines.parametrised.model import NO_TRACKING
from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.constraints.limits import contradiction
from torch_qpronto.model.pulses.bases import Combination, LinearBasis
from torch_qpronto.model.pulses.binding import ParametrisedProblem
from torch_qpronto.model.pulses.free import as_entries
from torch_qpronto.model.pulses.grid import input_fractions
from torch_qpronto.model.pulses.random import normal_draws
from torch_qpronto.model.pulses.sources import Formula, Samples
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.results.lazy import while_pending
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution
from torch_qpronto.solver.barrier.interior import MARGINS, move_inside, search_inside
from torch_qpronto.solver.options import Options

INSET = 1e-2  # of its range: where a constant starts whose initial value is on a bound
DURATION_SPREAD = 0.25  # of the logarithm of a duration that lacks a bound
SAME_PULSE = 1e-5  # of its norm, which single precision can still tell
FIT_STEPS = 40
FITTED = 1e-10  # of the misfit: a smaller gain ends the fit


def refuse_tracking(guess: Any, options: Options) -> None:
    if isinstance(guess, Curve):
        raise ValueError(f"A Curve as the guess {NO_TRACKING}. Pass its controls as the guess.")
    if (kind := options.regulator.kind) in TRACKING:
        raise ValueError(f"regulator {kind!r} {NO_TRACKING}. Use 'optimal' or 'none'.")


def _variables_of(guess: Any, grids: Grids) -> Mapping[str, Tensor]:
    own = (guess.variables or {}) if isinstance(guess, Pulse | Solution) else {}
    return as_entries(own, grids.problem.free)


def given_offsets(guess: Any, grids: ParametrisedGrids, grid: GridKey) -> Tensor:
    """(starts or 1, problems, q): those of a `Solution`'s variables, and else zero."""
    constants, problem = grids.engine(grid).problem.parametrisation.constants, grids.problem
    initial = constants.initial.expand(grids.problems, -1)
    columns = list(torch.zeros_like(initial)[None].unbind(2))
    known = _variables_of(guess, grids)
    for name, column in constants.columns.items():
        if name in known:
            shape = np.broadcast_shapes(guess.controls.shape[:-2], known[name].shape)
            values = known[name][..., None, None].expand(*shape, 1, problem.inputs)
            columns[column] = _by_member(guess, values, grids)[..., 0, 0] - initial[:, column]
    return torch.stack(torch.broadcast_tensors(*columns), 2) if columns else initial[None]


def given_variables(samples: Tensor, given: Any, grids: ParametrisedGrids, grid: GridKey) -> Tensor:
    """Those of `GivenGrids`, for `samples` (members, values, m)."""
    offsets = given_offsets(given, grids, grid).expand(len(samples) // grids.problems, -1, -1)
    return torch.cat([offsets.flatten(0, 1), samples.flatten(1)], 1)[..., None]


def given_weights(given: Any, grids: Grids, members: int) -> dict[str, Tensor]:
    """A `Solution` that is scored keeps its weights."""
    linear = isinstance(grids.problem.basis, LinearBasis)
    if not (linear and "weights" in _variables_of(given, grids)):
        return {}
    weights = _by_member(given, given.variables["weights"], grids)
    return {"variables.weights": weights.reshape(members, *weights.shape[2:])}


def _by_member(given: Pulse | Solution, values: Tensor, grids: Grids) -> Tensor:
    """`values` (..., rows, m) as (starts, problems, rows, m), matched as its pulses are."""
    as_pulse: Pulse | Solution = Pulse(values, values.new_ones(()))
    if isinstance(given, Solution):
        as_pulse = while_pending(partial(replace, controls=values, smooth=False), given)
    return read_pulses(
        as_pulse, grids.problem, grids.batch, values.shape[-2], False, "guess"
    ).values


def first_variables(
    samples: Tensor,
    guess: Any,
    indices: range | None,
    seed: int,
    grids: ParametrisedGrids,
    grid: GridKey,
) -> Tensor:
    """(members, P, 1), nearest to the guessed and perturbed `samples` of each member."""
    problems, whole = grids.problems, grids.engine(grid).problem
    offsets = given_offsets(guess, grids, grid)
    pulses = None
    if (
        guess is not None
        and offsets.shape[2]
        and (indices or whole.parametrisation.source.count == 0)
    ):
        pulses = read_pulses(guess, grids.problem, grids.batch, *grid, "guess").values
    known = _variables_of(guess, grids)
    source = whole.parametrisation.source
    if pulses is not None and isinstance(source, Formula) and set(source.function.free) - {*known}:
        offsets = offsets.expand(len(pulses), -1, -1).flatten(0, 1)
        own = grids.engine(grid, torch.arange(len(offsets), device=offsets.device)).problem
        offsets = _fitted(own, offsets, pulses.expand(-1, problems, -1, -1).flatten(0, 1))
        offsets = offsets.unflatten(0, (-1, problems))
    if isinstance(source, Combination) and "weights" in known:
        lost = _lost_by_resampling(guess, offsets, source, grids, grid)
        samples = (samples.unflatten(0, (-1, problems)) + lost).flatten(0, 1)
    if indices and offsets.shape[2] and (pulses is None or len(pulses) == 1):
        offsets = _varied(whole, offsets, indices, seed)
    offsets = offsets.expand(len(samples) // problems, -1, -1).flatten(0, 1)
    own = grids.engine(grid, torch.arange(len(samples), device=samples.device)).problem
    return own.parametrisation.fit(offsets, samples)[..., None]


def _lost_by_resampling(
    guess: Solution, offsets: Tensor, source: Combination, grids: ParametrisedGrids, grid: GridKey
) -> Tensor | float:
    """The samples of its weights on `grid`, less its resampled pulse. That is zero unless the
    weights are this basis's, which shows in their giving its own samples."""
    basis, whole = cast(LinearBasis, grids.problem.basis), grids.engine(grid).problem
    weights, intervals = guess.variables["weights"], guess.controls.shape[-2] - guess.smooth
    if (
        basis.needs_samples
        or weights.shape[-2] != source.count
        or (intervals, guess.smooth) == grid
    ):
        return 0.0
    weights, own = (_by_member(guess, values, grids) for values in (weights, guess.controls))
    constants, stretch = whole.parametrisation.constants, None
    if (column := constants.columns.get("duration")) is not None:
        stretch = 1 + offsets[..., column] / constants.initial[:, column]
    fractions = input_fractions(intervals, guess.smooth)
    before = basis.functions(fractions, whole.played.grid.duration, grids.batch).matrix(stretch)
    misfit, size = (each.norm(dim=(2, 3), keepdim=True) for each in (before @ weights - own, own))
    resampled = read_pulses(guess, grids.problem, grids.batch, *grid, "guess").values
    lost = source.functions.matrix(stretch) @ weights - resampled
    return torch.where(misfit <= SAME_PULSE * size, lost, 0).detach()


def _varied(whole: ParametrisedProblem, offsets: Tensor, indices: range, seed: int) -> Tensor:
    """Start 0 keeps its values. The others draw evenly between two bounds, or else a few radians
    around the value, reflected at a bound."""
    constants = whole.parametrisation.constants
    draws = normal_draws(seed, indices, constants.count, offsets.device, stream=1)
    normal = draws.to(offsets.dtype).to(offsets.device)[:, None]
    lower, upper, values = constants.lower, constants.upper, constants.initial + offsets
    near = values + normal * whole.units
    if (column := constants.columns.get("duration")) is not None:
        near[..., column] = values[..., column] * (DURATION_SPREAD * normal[..., column]).exp()
        lower = lower.clone()
        lower[:, column] = lower[:, column].clamp(min=0)
    near = near.where(near > lower, 2 * lower - near).where(near < upper, 2 * upper - near)
    share = INSET + (1 - 2 * INSET) * torch.special.ndtr(normal)
    bounded = (constants.upper - constants.lower).isfinite()
    drawn = torch.where(bounded, lower + share * (upper - lower), near) - constants.initial
    if 0 in indices:
        drawn[indices.index(0)] = offsets.expand_as(drawn)[indices.index(0)]
    return drawn


def _fitted(whole: ParametrisedProblem, offsets: Tensor, samples: Tensor) -> Tensor:
    """The constants whose formula comes nearest to `samples`, by Levenberg–Marquardt steps."""
    parametrisation, unit = whole.parametrisation, whole.played.unit[:, None, None]
    constants, scales = parametrisation.constants, parametrisation.scales
    least, most = (
        (side - constants.initial) / scales for side in (constants.lower, constants.upper)
    )
    moved = identity(constants.count, offsets)
    if (column := constants.columns.get("duration")) is not None:  # the guess stretches with it
        moved = moved * (torch.arange(constants.count, device=offsets.device) != column)

    def misfit(variables: Tensor) -> Tensor:
        played = parametrisation.samples(variables, played_only=True).played
        return ((played - samples[:, None]) / unit).flatten(2) / samples.shape[1] ** 0.5

    variables, damping = offsets / scales, torch.full_like(offsets[:, :1, None], 1e-3)
    error, going = misfit(variables), torch.ones_like(offsets[:, 0], dtype=torch.bool)
    for _ in range(FIT_STEPS):
        jacobian = parametrisation.jacobian(parametrisation.samples(variables, played_only=True))
        rows = (jacobian.jvp(moved[None]).played / unit).flatten(2) / samples.shape[1] ** 0.5
        root = torch.linalg.cholesky_ex(rows @ rows.mT + damping * identity(len(moved), rows)).L
        trial = (variables - torch.cholesky_solve(rows @ error.mT, root)[..., 0]).clamp(least, most)
        after = misfit(trial)
        gain = dot(error, error) - dot(after, after)
        better = going & (gain > 0)
        going = going & ~(gain.abs() <= FITTED * dot(error, error))
        variables = trial.where(better[:, None], variables)
        error = after.where(better[:, None, None], error)
        damping = damping * torch.where(better, 0.1, 10.0)[:, None, None]
        if not going.any():
            break
    return variables * scales


def variables_inside(engine: ParametrisedEngine, controls: Tensor) -> Tensor:
    """Strictly inside the constants' bounds and the limits on the samples."""
    limits, whole = engine.limits, engine.problem
    assert limits is not None
    unit, parametrisation = engine.instance.unit, whole.parametrisation
    inset = controls.new_full((len(controls),), INSET)
    controls = limits.retract(controls, inset, unit)
    if whole.limits is None or not _outside(limits, controls).any():
        return controls
    if isinstance(parametrisation.source, Samples):
        point = parametrisation.samples(controls[..., 0], played_only=True)
        own = whole.limits.at(engine.setting(point))
        samples = move_inside(own, point.played[:, 0], whole.played.unit)
        return parametrisation.fit(point.offsets[:, 0], samples)[..., None]
    for restart in False, True:  # a formula may lead nowhere from a random start
        if restart:
            initial = limits.retract(torch.zeros_like(controls), inset, unit)
            controls = initial.where(_outside(limits, controls)[:, None, None], controls)
        for margin in MARGINS:
            step = partial(_newton_step, whole)
            controls = search_inside(limits, controls, unit, torch.full_like(inset, margin), step)
            if not _outside(limits, controls).any():
                return controls
    raise contradiction([*whole.limits.tree.names, "the problem's basis"])


def _outside(limits: VariableLimits, controls: Tensor) -> Tensor:
    return (limits.values(controls, None) >= 0).any(1)


def _newton_step(
    whole: ParametrisedProblem, limits: VariableLimits, controls: Tensor, *factors: Tensor
) -> Tensor:
    """That of `barrier.interior`, in the variables."""
    running, parametrisation = limits.expand(controls, None, *factors), whole.parametrisation
    jacobian = parametrisation.jacobian(parametrisation.samples(controls[..., 0], played_only=True))
    gradient = jacobian.vjp(running_gradient(jacobian, running)).mT
    none = torch.zeros_like(gradient[:, 0])
    matrix = ReducedHessian(Chain(jacobian, whole.wiring), running.convex, none).dense()
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    stiffest = diagonal.amax(1, keepdim=True)
    diagonal += torch.finfo(matrix.dtype).eps ** (2 / 3) * torch.where(stiffest > 0, stiffest, 1)
    return -torch.cholesky_solve(gradient, torch.linalg.cholesky_ex(matrix).L).nan_to_num(0.0)
