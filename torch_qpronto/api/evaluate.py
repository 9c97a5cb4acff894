"""Score given pulses."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.as_played import Playback, check_array
from torch_qpronto.api.checks import check_outcome
from torch_qpronto.api.refinement.grids import grids_of
from torch_qpronto.api.refinement.ladder import Ladder, checked_scores
from torch_qpronto.driver.guesses import as_pulse, read_pulses
from torch_qpronto.driver.parametrised.grids import ParametrisedGrids, grids_for
from torch_qpronto.driver.parametrised.starts import given_variables, given_weights
from torch_qpronto.driver.scoring import Scorer, assemble
from torch_qpronto.engines.continuous import resolution
from torch_qpronto.model.convert import precise_device
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.transforms import transparent
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.record import History
from torch_qpronto.results.solution import Solution, labelled
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.runtime.forks import guard_forks
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options


@transparent
def evaluate(
    problem: Problem,
    controls: Any,
    *,
    refit: bool = False,
    integrator: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    backend: str = "auto",
) -> Solution:
    """The `Solution` of given pulses, unoptimised and differentiable in them and in the problem.

    Args:
        problem: What to score them by. They need not lie in its basis, nor keep its limits.
        controls: A `Pulse` or a `Solution`, which is scored as it is: with its own pieces, duration
            and `Free` constants. Or an array (..., N, m) or a function of t, which takes the
            problem's duration and initial constants. An array does not say which value of a `Free`
            it was made for, so it gets a warning. For a continuous problem it holds the values at
            even nodes from 0 to the end.
        refit: Whether to fit a `Solution`'s Z angles and local gates anew. Other pulses have none,
            so theirs are always fitted.
        integrator: As for `solve`.
        device: As for `solve`.
        dtype: Of the result. Scores are computed in double precision.
        backend: As for `solve`.
    """
    options = Options.checked(
        problem, integrator=integrator, device=device, dtype=dtype, backend=backend, replays=True
    )
    guard_forks()
    if not isinstance(refit, bool):
        raise TypeError(f"refit must be True or False, but got {refit!r}.")
    check_array(controls, problem)
    with torch.autocast(options.device.type, enabled=False):
        score = partial(scores, given=controls, options=options, refit=refit)
        if grids_of(problem):
            budget, recalled = _budget(problem, options), problem.memory.scoring_steps
            ladder = Ladder(problem, options, budget, recalled)
            return checked_scores(ladder, partial(score, within=budget))
        return labelled(score(problem), problem)


def refined(problem: Problem, steps: dict[str, int], options: Options) -> Problem:
    """On the grids and the model that these `steps` of a problem's `memory` stand for."""
    return Ladder(problem, options, _budget(problem, options), {}).at(steps)


def scores(
    problem: Problem,
    given: Any,
    options: Options,
    refit: bool = False,
    within: Budget | None = None,
) -> Solution:
    """On this very grid and model, `within` the memory and batch size of a solve."""
    if not isinstance(given, Pulse | Solution):
        return _evaluate(problem, given, options, within)
    playback = Playback.of(problem, given, refit)
    return playback.restored(_evaluate(playback.problem, playback.pulse, options, within))


def _evaluate(problem: Problem, given: Any, options: Options, within: Budget | None) -> Solution:
    pulse = as_pulse(given, problem, "controls")
    grids = grids_for(problem, options, as_given=True)
    precise = grids.in_double_precision()
    budget = _budget(problem, options, within)
    scorer = Scorer(precise, budget, options.dtype)

    smooth, intervals = problem.samples is None, precise.first_intervals
    if smooth and pulse is not None:  # a multiple of its own grid keeps its nodes
        own = pulse.controls.shape[-2] - 1
        intervals = own * -(-intervals // own)
    while True:
        pulses = read_pulses(given, problem, precise.batch, intervals, smooth, "controls")
        controls = pulses.values.expand(-1, grids.problems, -1, -1).flatten(0, 1)
        if isinstance(precise, ParametrisedGrids):
            controls = given_variables(controls, given, precise, (intervals, smooth))
        unresolved = _unresolved(scorer, controls)
        if not unresolved.any() or intervals >= resolution.MOST_INTERVALS:
            break
        intervals *= 2

    score = scorer.tracked_figures if scorer.needs_gradients(controls) else scorer.figures
    figures = budget.retrying(lambda: score(controls))
    if problem.basis is not None:
        figures |= given_weights(given, precise, len(controls))
    status = torch.full_like(unresolved, Status.EVALUATED, dtype=torch.int64)
    status = decide_status(status, unresolved=unresolved)
    history = History.empty(controls)
    solution = assemble(figures, grids, pulses.has_starts, status, 0 * status, history, None)
    check_outcome(solution, has_running_costs=False, closed=True)
    return solution


def _budget(problem: Problem, options: Options, within: Budget | None = None) -> Budget:
    device = precise_device(options.device)
    matrix_free, lean = options.is_matrix_free(problem), options.is_lean(problem)
    if within is None:
        work = None, matrix_free, options.uses_kernels(problem), lean
        return Budget.checked(problem, torch.float64, device, None, None, *work)
    changes = {"regulator": None, "matrix_free": matrix_free, "lean": lean}
    return within.moved(problem, dtype=torch.float64, device=device, **changes)


@torch.no_grad()
def _unresolved(scorer: Scorer, controls: Tensor) -> Tensor:
    grid, grids = scorer.grid(controls), scorer.grids
    if not grid[1]:
        return torch.zeros(len(controls), dtype=torch.bool, device=controls.device)
    verdicts = [
        grids.needs_finer(grid[0], members, grids.engine(grid, members).rollout(controls[members]))
        for members in scorer.chunks(controls)
    ]
    return torch.cat(verdicts)
