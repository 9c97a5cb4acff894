"""The shortest pulse that reaches a goal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.free_duration import prefers_free_duration, priced_duration
from torch_qpronto.api.solve import solve
from torch_qpronto.driver.guesses import Curve, as_pulse
from torch_qpronto.model.convert import as_choice, as_number
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.bases import Basis
from torch_qpronto.model.pulses.per_sample import PerProblem
from torch_qpronto.model.pulses.time_axes import time_functions
from torch_qpronto.model.transforms import transparent
from torch_qpronto.model.warn import silenced
from torch_qpronto.report.board import SearchBoard
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.results.warnings import FarFromTargetWarning, warn

DURATIONS = 8  # tried at once
DEFAULT_STARTS = 4
DEFAULT_PRECISION = 2e-3
MOST_ROUNDS = 16
CLEARLY_BETTER = 0.99  # times another infidelity

Attempt = Callable[[Problem, Any], Solution]


@transparent
def shortest(
    problem: Problem,
    infidelity: float,
    keep: str = "samples",
    *,
    guess: Any = None,
    precision: float | None = None,
    **options: Any,
) -> Solution:
    """The solution of least duration, up to the problem's, that reaches an infidelity.

    The search is local, so the result is an upper bound on the speed limit, which more starts
    tighten. Without limits on the inputs there may be no least duration. With decay, long pulses
    may fail where short ones succeed, so the search goes on around the least infidelity.

    Args:
        problem: A sampled problem.
        infidelity: The goal.
        keep: With `"samples"` they shrink: each round solves eight durations as one batch, and each
            problem gets its own duration. With `"dt"` they keep their length, as a generator's
            clock demands, and are dropped: this bisects, for one problem at a time. So does a
            padded line.
        guess: As for `solve`.
        precision: Of the duration with `keep="samples"`, relative. By default 0.002.
        **options: Those of `solve`. `starts` is 4 by default.

    Returns:
        The `Solution`, with no gradient. If every duration fails, a warning says so, and the best
        pulse comes back with `reached` false.
    """
    _check(problem, as_choice(keep, "keep", ("samples", "dt")), precision, options)
    infidelity = as_number(infidelity, "infidelity")
    precision = DEFAULT_PRECISION if precision is None else as_number(precision, "precision")
    board = SearchBoard(options.pop("tensorboard", None), options.pop("tag", ""), problem)
    several, rounds = _several_starts(guess, problem), count(1)
    if options.get("starts") is None:
        options["starts"] = DEFAULT_STARTS if several is None else len(several.controls)
    if (
        several is not None and keep == "samples" and not _is_padded(problem)
    ):  # the durations' axis follows the starts
        guess = Pulse(several.controls.unsqueeze(1), several.controls.new_ones(()), several.smooth)

    def attempt(trial: Problem, guess: Any) -> Solution:
        own, number = dict(options), next(rounds)
        if number > 1 and isinstance(own["starts"], range):  # only start 0 keeps the best so far
            own["starts"] = len(own["starts"])
        tried = solve(trial, guess, infidelity=infidelity, **own).best("infidelity")
        board(tried)
        return tried

    def finish(reached: Solution) -> Solution | None:
        own = partial(solve, **{name: options[name] for name in options.keys() - {"starts"}})
        if (found := priced_duration(problem, reached, infidelity, precision, own)) is not None:
            board(found)
        return found

    problem = problem.replace(duration=PerProblem(problem.duration))
    with torch.no_grad(), silenced(FarFromTargetWarning):  # the short ones are bound to be far
        if keep == "dt":
            solution = _fewest_samples(problem, guess, attempt)
        else:
            closing = finish if prefers_free_duration(problem, options) else None
            solution = _least_duration(problem, guess, attempt, precision, closing)
    board.finish(solution, {"goal": infidelity, "keep": keep, "precision": precision, **options})
    if failed := int((~solution.reached & (solution.status != Status.INTERRUPTED)).sum()):
        warn(
            f"Even the longest duration does not reach infidelity {infidelity:g} in {failed} "
            "problem(s), nor does a shorter one. Lengthen the problem's duration, loosen its "
            "limits or the goal, or use more starts.",
            FarFromTargetWarning,
        )
    return solution


def _check(problem: Problem, keep: str, precision: float | None, options: dict[str, Any]) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qp.Problem, but got {type(problem).__name__}.")
    if problem.samples is None:
        raise ValueError(
            "shortest is only for sampled problems, and this one is continuous. Pass samples=N to "
            "Problem."
        )
    if "duration" in problem.free:
        raise ValueError(
            "shortest finds the duration itself, and this problem's is Free. Pass the longest that "
            "is allowed, as a number."
        )
    if keep == "dt" and problem.batch_shape:
        raise ValueError(
            "keep='dt' would give the problems of a batch different numbers of samples. Pass one "
            "problem at a time, or use keep='samples'."
        )
    values = time_functions((*problem.costs, *problem.constraints))
    tables = [f"{value.name} is a PerSample" for _, value in values if value.per_sample is not None]
    if keep == "dt" and (
        tables := tables + ["basis is a matrix"] * isinstance(problem.basis, Basis)
    ):
        raise ValueError(
            f"keep='dt' changes the number of samples, but {tables[0]}, with a row for each. Use a "
            "function of t in its place, or keep='samples'."
        )
    if keep == "dt" and precision is not None:
        raise ValueError("precision is for keep='samples': keep='dt' finds whole samples. Drop it.")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint holds one solve, and shortest runs several. Drop it.")


def _is_padded(problem: Problem) -> bool:
    return problem.line is not None and any(problem.line.padding)


def _several_starts(guess: Any, problem: Problem) -> Pulse | None:
    """`guess` as a pulse, if it has an axis of starts."""
    pulse = None if guess is None or isinstance(guess, Curve) else as_pulse(guess, problem, "guess")
    has_starts = pulse is not None and pulse.controls.ndim - 2 > len(problem.batch_shape)
    return pulse if has_starts else None


def _least_duration(
    problem: Problem,
    guess: Any,
    attempt: Attempt,
    precision: float,
    finish: Callable[[Solution], Solution | None] | None = None,
) -> Solution:
    """Each round solves several durations as one batch, and narrows to between two of them.

    Once all problems have a rung that reaches the goal above one that does not, `finish` may take
    over.
    """
    if _is_padded(problem):
        return _bisected_duration(problem, guess, attempt, precision)
    upper = problem.duration.expand(problem.batch_shape)
    lower = torch.zeros_like(upper)
    rungs = torch.arange(DURATIONS - 1, -1, -1, device=upper.device) / DURATIONS
    for _ in range(MOST_ROUNDS):
        durations = upper - rungs.view(-1, *[1] * upper.ndim) * (upper - lower)
        ladder = attempt(problem.replace(duration=PerProblem(durations)), guess)
        reached = ladder.reached.to(upper.device)
        closest = _closest_rung(ladder).to(upper.device)
        rung = torch.where(reached.any(0), reached.int().argmax(0), closest)
        best = _on_rung(ladder, rung)
        # A warm start may succeed on the lowest rung, and so put the old failure below it in doubt.
        width = (upper - lower) * torch.where(rung == 0, 0.5, 1 / DURATIONS)
        # With decay, longer can be worse: a goal that all miss may lie on either side of the best.
        between = ~reached.any(0) & (rung < DURATIONS - 1)
        width = torch.where(between, (upper - lower) * 2 / DURATIONS, width)
        upper = durations.gather(0, (rung + between)[None])[0]
        lower, guess = (
            (upper - width).clamp(min=0),
            best if problem.is_parametrised else best.controls,
        )
        settled = (width <= precision * upper) | ~(reached.any(0) | between)
        if settled.all() or (ladder.status == Status.INTERRUPTED).any():
            break
        if finish is not None and best.reached.all() and (rung > 0).all():
            if (found := finish(best)) is not None:
                return found
            finish = None
    return best


def _bisected_duration(
    problem: Problem, guess: Any, attempt: Attempt, precision: float
) -> Solution:
    """A line's padding takes another number of pieces at each duration, so they share no batch."""
    if problem.batch_shape:
        raise ValueError(
            "A Line's padding would give the problems of a batch different numbers of fine pieces. "
            "Pass one problem at a time."
        )
    best, lower = attempt(problem, guess), 0.0
    while best.reached and (upper := float(best.duration)) - lower > precision * upper:
        trial = attempt(problem.replace(duration=PerProblem((lower + upper) / 2)), best)
        if trial.reached:
            best = trial
        elif trial.status == Status.INTERRUPTED:
            break
        else:
            lower = float(trial.duration)
    return best


def _closest_rung(ladder: Solution) -> Tensor:
    """The longest, unless another one has clearly less infidelity."""
    least, rung = _shortfall(ladder).min(0)
    return torch.where(least < CLEARLY_BETTER * _shortfall(ladder)[-1], rung, DURATIONS - 1)


def _shortfall(solution: Solution) -> Tensor:
    assert solution.infidelity is not None
    return torch.where(solution.feasible, solution.infidelity.nan_to_num(math.inf), math.inf)


def _on_rung(ladder: Solution, rung: Tensor) -> Solution:
    device = ladder.cost.device
    axes = [torch.arange(size, device=device) for size in rung.shape]
    return ladder[(rung.to(device), *(torch.meshgrid(axes, indexing="ij") if axes else ()))]


def _fewest_samples(problem: Problem, guess: Any, attempt: Attempt) -> Solution:
    """Pulses of different lengths cannot share a batch, so this bisects."""
    best, too_few = attempt(problem, guess), 0
    if not best.reached and best.status != Status.INTERRUPTED:
        best = _better_when_shorter(problem, best, attempt)
    while best.reached and len(best.controls) - too_few > 1:
        samples = (too_few + len(best.controls)) // 2
        trial = attempt(_cut(problem, samples), best)
        if trial.reached:
            best = trial
        elif trial.status == Status.INTERRUPTED:
            break
        else:
            too_few = samples
    return best


def _better_when_shorter(problem: Problem, longest: Solution, attempt: Attempt) -> Solution:
    """Shrinking samples find a better duration, if any. Whole ones may need a little longer."""
    most = len(longest.controls)
    found = _least_duration(problem, longest.controls, attempt, 1 / most)
    if found.status == Status.INTERRUPTED:
        return longest
    best = longest
    for samples in range(math.ceil(most * float(found.duration / longest.duration)), most):
        trial = attempt(_cut(problem, samples), found)
        if best is not longest and _shortfall(trial) >= _shortfall(best):
            break
        best = trial
        if best.reached or best.status == Status.INTERRUPTED:
            break
    return best if _shortfall(best) < _shortfall(longest) else longest


def _cut(problem: Problem, samples: int) -> Problem:
    assert problem.samples is not None
    duration = PerProblem(samples * (problem.duration / problem.samples))
    return problem.replace(samples=samples, duration=duration)
