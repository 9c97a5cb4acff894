"""The first state of every member: starts in front of the problem's batch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.driver.grids import GridKey, Grids
from torch_qpronto.driver.guesses import Curve, as_pulse, curve_states, read_pulses
from torch_qpronto.driver.parametrised.grids import ParametrisedGrids
from torch_qpronto.driver.parametrised.starts import (
    first_variables,
    refuse_tracking,
    variables_inside,
)
from torch_qpronto.engines.continuous.resolution import intervals_for
from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.parametrised.engine import InVariables, ParametrisedEngine
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.linalg.batch import take
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.convert import as_count
from torch_qpronto.model.costs.paired import PairedSpace
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.pulses.grid import input_fractions
from torch_qpronto.model.pulses.random import random_pulses
from torch_qpronto.model.regulator import TRACKING
from torch_qpronto.results.pulse import Pulse, warn_if_nodes
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import decide_status
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.barrier.interior import move_inside
from torch_qpronto.solver.barrier.worst_case import with_room_for_tail
from torch_qpronto.solver.opening import with_opening
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import Barrier, SolverState

PERTURBATION = 0.5  # of a random pulse, added to a guess
WARM_EASING = 1e-6  # of the first damping


@dataclass(frozen=True)
class Starts:
    state: SolverState
    has_axis: bool  # whether the results have an axis of starts


def prepare_starts(
    guess: Any, starts: Any, grids: Grids, options: Options, budget: Budget
) -> Starts:
    problem, indices = grids.problem, start_indices(starts)
    warn_if_nodes(guess, problem.duration)
    grid = _first_grid(guess, grids, options)
    budget.plan(len(indices or [0]) * grids.problems, *grid)  # refuses before anything is allocated
    instance = grids.engine(grid).instance
    played = instance.whole.played if isinstance(instance, InVariables) else instance
    if options.method == "paper":
        _check_convexity(played, grids.problems)
    controls, has_axis = _guessed_controls(guess, indices, grid, grids, options.seed, played.unit)
    if isinstance(grids, ParametrisedGrids):
        refuse_tracking(guess, options)
        controls = first_variables(controls, guess, indices, options.seed, grids, grid)

    chunks = partial(budget.chunks, len(controls), grid)
    if isinstance(guess, Curve):
        states = curve_states(guess, problem, grids.batch, grid[0])
        for chunk in chunks():
            engine, wanted = grids.engine(grid, chunk), take(states, chunk % grids.problems)
            controls[chunk] = _follow(engine, wanted, controls[chunk], grids, options)
    barrier = None
    if (limits := grids.engine(grid).instance.limits) is not None:
        for chunk in chunks():
            controls[chunk] = _inside(grids.engine(grid, chunk), controls[chunk])
        barrier = Barrier.unset(limits.live.shape[1], controls)
    barrier = with_room_for_tail(grids.engine(grid).instance, barrier, controls)

    state = SolverState.first(controls, grid[1], barrier, grid[0])
    if problem.samples:
        state = with_opening(state, grids.engine(grid), options)
    if options.warm and barrier is None and problem.costs:  # Newton's steps converge from here
        state = replace(state, wants_newton=state.fresh, damping=WARM_EASING * state.damping)
    if problem.samples is None:
        too_fast = grids.too_fast(torch.arange(len(controls), device=controls.device))
        state = replace(state, status=decide_status(state.status, unresolved=too_fast))
    return Starts(state, has_axis)


def _inside(engine: Engine, controls: Tensor) -> Tensor:
    if isinstance(engine, ParametrisedEngine):
        return variables_inside(engine, controls)
    assert engine.instance.limits is not None
    return move_inside(engine.instance.limits, controls, engine.instance.unit)


def start_indices(starts: Any) -> range | None:
    if isinstance(starts, list | tuple):
        raise TypeError(
            f"starts must be a count or a range, but got a {type(starts).__name__}. Pass range(a, "
            "b) for those starts, or your own pulses as the guess."
        )
    if not isinstance(starts, range):
        return None if starts is None else range(as_count(starts, "starts"))
    if len(starts) == 0 or min(starts[0], starts[-1]) < 0:
        raise ValueError(
            f"starts must be a range of one or more indices, but got {starts}. Count from 0."
        )
    return starts


def check_count(indices: range | None, held: int) -> None:
    if indices is not None and held not in (1, len(indices)):
        raise ValueError(
            f"starts asks for {len(indices)}, but guess holds {held} already. Drop starts, or pass "
            "one guess to perturb."
        )


def _first_grid(guess: Any, grids: Grids, options: Options) -> GridKey:
    problem = grids.problem
    if problem.samples is not None:
        return problem.samples, False
    pulse = None if guess is None or isinstance(guess, Curve) else as_pulse(guess, problem, "guess")
    own = 0 if pulse is None else pulse.controls.shape[-2] - pulse.smooth
    # A continuous solution is past the search, which would only move it to the sampled optimum.
    warm = isinstance(guess, Pulse | Solution) and guess.smooth
    smooth = warm or options.method == "paper" or problem.is_parametrised
    return max(grids.first_intervals, intervals_for(own)), smooth


def _guessed_controls(
    guess: Any, indices: range | None, grid: GridKey, grids: Grids, seed: int, unit: Tensor
) -> tuple[Tensor, bool]:
    """(members, values, m), and whether there is an axis of starts."""

    def random(which: range) -> Tensor:
        pulses = random_pulses(seed, which, input_fractions(*grid), unit.shape[1], unit.device)
        return grids.batch.cast(pulses)[:, None] * unit[:, None]

    if guess is None:
        controls, has_axis = random(indices or range(1)), indices is not None
    else:
        source = guess.controls if isinstance(guess, Curve) else guess
        pulses = read_pulses(source, grids.problem, grids.batch, *grid, "guess")
        controls, has_axis = pulses.values, pulses.has_starts or indices is not None
        check_count(indices, len(controls))
        if indices is not None and len(controls) == 1:
            noise = random(indices)
            if 0 in indices:  # start 0 is the guess itself
                noise[indices.index(0)].zero_()
            controls = controls.add(noise, alpha=PERTURBATION)
        else:  # it may be the caller's own tensor
            controls = controls.clone()
    return controls.expand(-1, grids.problems, -1, -1).flatten(0, 1).contiguous(), has_axis


def _follow(
    engine: Engine, states: Tensor, controls: Tensor, grids: Grids, options: Options
) -> Tensor:
    instance, regulator = engine.instance, options.regulator
    if regulator.kind == "none" and options.regulator_given:
        return controls
    if regulator.kind in TRACKING:
        tracking = Tracking.of(regulator, instance)
    else:  # the quasi-Newton gains need a trajectory, and there is none yet
        tracking = Tracking.natural(grids.problem.target.phase != "fixed", instance)
    if isinstance(instance.space, PairedSpace):
        raise ValueError(
            "A Curve cannot be followed with Sensitivity, whose response it does not give. "
            "Pass its controls as the guess."
        )
    states = states[:, :, :, : instance.initial.shape[2]]
    shape = (len(controls), -1, instance.mixture.shape[1], -1, -1)
    return engine.follow(states.expand(shape), controls, tracking)


def _check_convexity(instance: BoundProblem, problems: int) -> None:
    """The paper's method has no damping, so the costs must supply a positive definite R."""
    running = instance.expand_running(*instance.at_rest(problems), Expansion()).convex
    curvature = running.control
    if curvature is not None and running.link is not None:  # Smoothness leaves constants free
        ties = torch.nn.functional.pad(running.link, (0, 0, 1, 1))
        curvature = curvature + (1 + 1e-12) * torch.diag_embed(ties[:, 1:] + ties[:, :-1])
    if curvature is None or torch.linalg.cholesky_ex(curvature.nan_to_num(1.0)).info.any():
        raise ValueError(
            "method='paper' needs a cost that is strictly convex in u. Add qp.Effort with a "
            "positive weight for every input and time, or use method='damped'."
        )
