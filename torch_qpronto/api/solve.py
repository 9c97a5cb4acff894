"""Optimise pulses."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.checks import check_outcome, refuse_constant_costs
from torch_qpronto.api.diagnosis import diagnose
from torch_qpronto.api.kinks import with_kinks
from torch_qpronto.api.refinement.grids import grids_of
from torch_qpronto.api.refinement.ladder import Ladder
from torch_qpronto.api.refinement.loop import RefiningLoop
from torch_qpronto.driver.checkpoint import Checkpoint
from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.guesses import Curve
from torch_qpronto.driver.loop import Loop, LoopState
from torch_qpronto.driver.parametrised.grids import grids_for
from torch_qpronto.driver.rescoring import changed_scores
from torch_qpronto.driver.scoring import Scorer, assemble
from torch_qpronto.driver.waves import OneWave, Waves, merits, restarted
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.linalg.batch import map_tensors, take
from torch_qpronto.model.convert import suggest
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.regulator import Regulator
from torch_qpronto.model.transforms import transparent
from torch_qpronto.report.observers import Observers
from torch_qpronto.report.reporting import Callback, Reporting
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.record import best_starts
from torch_qpronto.results.solution import Solution, labelled
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.runtime.communicator import Communicator
from torch_qpronto.runtime.forks import guard_forks
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.runtime.precision import full_precision
from torch_qpronto.sensitivity.gradients import with_optimum_gradients
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState
from torch_qpronto.storage.atomic import check_local


@transparent
def solve(
    problem: Problem,
    guess: Any = None,
    *,
    starts: int | range | None = None,
    keep: int | None = None,
    seed: int = 0,
    method: str = "damped",
    regulator: Regulator | str | None = None,
    tol: float | None = None,
    infidelity: float | None = None,
    max_iterations: int | None = None,
    integrator: Integrator | str | None = None,
    tensorboard: Any = None,
    tag: str = "",
    callbacks: Iterable[Callback] = (),
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    memory: float | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    backend: str = "auto",
    **unknown: Any,
) -> Solution:
    """Optimise the pulse of every start of every problem in the batch.

    If a tensor of the problem requires grad, the result carries the gradient of the optimum. Ctrl-C
    returns the best pulses so far.

    Args:
        problem: The `Problem`.
        guess: `None` takes a device's own guess, or else draws smooth random pulses that turn the
            state by a few radians. An array is `(..., N, m)`, and one axis in front of the batch
            axes counts starts. A function of t returns `(m,)`, or one number for all inputs. A
            `Pulse` is resampled and stretched to the duration. A `Solution` gives its pulses and
            `variables`, and its starts remain starts. A `Curve` gives the path.
        starts: A count or a `range`. With one guess, start 0 is the guess and the others add a
            random pulse to it. `range(100, 200)` extends an earlier `starts=100`.
        keep: Return only so many starts of each problem, best first, with their indices in
            `solution.starts`. Memory then does not grow with `starts`. Callbacks and curves cover
            the best so far and the current wave of starts, and a stop ends the whole search.
        seed: With its own index, which must be below 2⁶³, it alone decides a start: a series of 24
            cosines for each input. No global generator is used, and every device gives the same.
        method: `"damped"`, or the `"paper"`'s algorithm, which needs a cost that is strictly convex
            in u, such as `Effort`.
        regulator: A `Regulator` or its kind. `None` picks by method and problem.
        tol: A member converges when −Dg, the rate at which the cost falls along the Newton step, is
            below it: by default 1e-8, or 1e-5 in float32. It does not stop a member that is still
            closing in on its goal.
        infidelity: A goal at which a member stops.
        max_iterations: For each member, on all grids together and resumed iterations included. By
            default it is 200, and 200 more for each move to a finer grid.
        integrator: An `Integrator` or a torchdiffeq method, for continuous problems.
        tensorboard: A folder for the events, or your own `SummaryWriter`, which is left open.
        tag: A prefix for TensorBoard's names.
        callbacks: Each gets a `Record` per iteration, and stops the solve by returning `True`.
        progress: Whether to show a bar. By default, only on a terminal.
        checkpoint: A file to save the solve in, and to continue it from. It is written before the
            first iteration, at the end, and in between at most every 0.25 s and for 5% of the time.
            If it or the events cannot be written, the solve warns once and goes on.
        batch_size: How many members to work on at once. By default, what fits in `memory`.
        memory: A budget in bytes, of which 0.6 GB, or a quarter if that is less, is left to Python
            and torch. By default 70% of what is free, within any quota or `ulimit`.
        device: By default that of the problem's tensors.
        dtype: `torch.float64`, the default, or `torch.float32`. The inputs' precision and autocast
            have no effect, and the reported figures are always computed in double precision.
        backend: `"auto"` runs the compiled kernels where it can. `"compiled"` insists on them, and
            refuses a continuous problem. `"torch"` runs their plain reference, on any device.

    Returns:
        The `Solution`.
    """
    return SolveRequest.checked(**locals()).run(Communicator())


def complete_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `solve` by name, with its defaults, for callers that pass options on."""
    arguments = inspect.signature(solve).bind_partial(**options)
    arguments.apply_defaults()
    _refuse_unknown(arguments.arguments["unknown"])
    return arguments.arguments


def _refuse_unknown(unknown: Mapping[str, Any]) -> None:
    for name in unknown:
        hint = suggest(name, inspect.signature(solve).parameters) or " See help(qp.solve)."
        raise TypeError(f"solve has no option {name!r}.{hint}")


@dataclass(frozen=True)
class SolveRequest:
    """A call of `solve`, with its arguments checked."""

    problem: Problem
    guess: Any
    starts: Any
    checkpoint: Any
    options: Options
    reporting: Reporting
    budget: Budget
    only_best: bool = False  # whether to drop the other starts, unscored and undifferentiated

    @classmethod
    def checked(
        cls,
        problem: Problem,
        guess: Any,
        *,
        starts: Any,
        checkpoint: Any,
        batch_size: Any,
        memory: Any,
        unknown: Mapping[str, Any],
        **rest: Any,
    ) -> SolveRequest:
        """From every argument of `solve`. The `rest` is for `Reporting` and `Options`."""
        _refuse_unknown(unknown)
        guard_forks()
        if isinstance(checkpoint, str | PathLike):
            check_local(checkpoint, "checkpoint")
        watching = [rest.pop(name) for name in ("tensorboard", "tag", "callbacks", "progress")]
        options = Options.checked(problem, **rest)
        refuse_constant_costs(problem)
        options = replace(options, follows_curve=True) if isinstance(guess, Curve) else options
        guess = problem.guess if guess is None else guess
        reporting = Reporting.checked(*watching)
        work = (
            options.regulator.kind,
            options.is_matrix_free(problem),
            options.uses_kernels(problem),
            options.is_lean(problem),
        )
        budget = Budget.checked(problem, options.dtype, options.device, batch_size, memory, *work)
        return cls(problem, guess, starts, checkpoint, options, reporting, budget)

    def run(self, communicator: Communicator) -> Solution:
        options, problem = self.options, self.problem
        if grids_of(problem):
            solution, problem = self._run_refining(communicator)
        else:
            solution = self._run_loop(grids_for(problem, options), communicator)
        explained = not self.only_best and diagnose(problem, solution, options.goal)
        check_outcome(solution, bool(problem.costs) and not explained, problem.space.unitary)
        return labelled(solution, problem)

    def _run_refining(self, communicator: Communicator) -> tuple[Solution, Problem]:
        """With the problem on which it ended."""
        # A checkpoint's solve, and that of several ranks, must begin alike in every process.
        recalls = self.checkpoint is None and communicator.size == 1
        recalled = self.problem.memory.steps if recalls else {}
        ladder = Ladder(self.problem, self.options, self.budget, recalled)
        if not isinstance(self.guess, Solution | Pulse):
            ladder.open_coarsely()
        first = replace(self, problem=ladder.problem, budget=ladder.budget_of(ladder.problem))
        solution = first._run_loop(grids_for(first.problem, self.options), communicator, ladder)
        return ladder.described(solution), ladder.problem

    def _run_loop(
        self, grids: Grids, communicator: Communicator, ladder: Ladder | None = None
    ) -> Solution:
        options = self.options
        kind = OneWave if options.keep is None else Waves
        waves = kind(self.guess, self.starts, grids, options, self.budget)
        with full_precision(options.device, options.dtype):
            with torch.no_grad():
                run, observers = self._begin(waves, communicator, ladder)
            loop = Loop(grids, options, self.budget, communicator)
            if ladder is not None:
                scored = replace(self, only_best=False)._finish
                loop = RefiningLoop(ladder, waves, observers, communicator, scored)
            try:
                try:
                    with torch.no_grad():
                        watched = observers.displays or observers.callbacks or observers.checkpoint
                        iterate = partial(loop.run, observe=observers, watched=bool(watched))
                        observers.latest = waves.run(run, iterate)
                finally:
                    observers.save()
                ended = waves.kept(observers.latest), loop, waves.has_axis
                solution = waves.in_order(loop.budget.retrying(partial(self._finish, *ended)))
                observers.show(solution)
            finally:
                observers.close()
        return solution

    def _begin(
        self, waves: OneWave, communicator: Communicator, ladder: Ladder | None
    ) -> tuple[LoopState, Observers]:
        """The run to continue, and its observers. Only the first rank reads, writes or reports."""
        run, grids, options = waves.first(communicator), waves.grids, self.options
        reporting, checkpoint = self.reporting if communicator.rank == 0 else Reporting(), None
        if self.checkpoint is not None:
            saved = None
            if communicator.rank == 0:
                given = self.problem if ladder is None else ladder.given
                begun = grids, options, self.guess, self.starts
                checkpoint = Checkpoint(self.checkpoint, given, *begun)
                if (saved := checkpoint.read(run)) is not None:
                    saved = self._resumed(saved, checkpoint, waves, ladder)
            run = communicator.gather(saved, options.device)[0] or run
        return run, Observers(reporting, checkpoint, run, self.problem, options, waves.members(run))

    def _resumed(
        self, saved: LoopState, checkpoint: Checkpoint, waves: OneWave, ladder: Ladder | None
    ) -> LoopState:
        """The `saved` run, checked on the grids that it had."""
        grids, options, budget = waves.grids, self.options, self.budget
        if ladder is not None and checkpoint.refinement:
            refined = ladder.at(checkpoint.refinement["steps"])
            grids, budget = grids_for(refined, options), ladder.budget_of(refined)
        checkpoint.check_scores(saved, checkpoint.legacy or grids, budget)
        if checkpoint.legacy and (
            checkpoint.differences or changed_scores(saved.state, grids, budget)
        ):
            then = Loop(checkpoint.legacy, options, budget, Communicator())
            pulses = replace(self, only_best=False)._finish(saved, then, waves.has_axis)
            return restarted(saved, pulses, grids, options, budget)
        return saved

    def _finish(self, run: LoopState, loop: Loop, has_starts: bool) -> Solution:
        grids, known = loop.grids, loop.last_trajectory
        if self.only_best:
            run, has_starts = take(run, self._best_members(run.state)), False
        if isinstance(loop, RefiningLoop) and (solution := loop.known_solution(run)) is not None:
            return solution
        state, precise = run.state, grids.in_double_precision()
        unfinished = Status.INTERRUPTED if run.interrupted else Status.MAX_ITERATIONS
        status = decide_status(state.status, otherwise=unfinished)
        scorer = Scorer(precise, loop.budget, self.options.dtype)
        controls = _converted(grids.final_controls(state), precise)
        figures = scorer.figures(controls, known)
        status = with_kinks(scorer, controls, replace(state, status=status), self.options.tol)
        if scorer.needs_gradients(controls):
            final = map_tensors(lambda tensor: _converted(tensor, precise), state)
            ended = decide_status(status, bad_cost=~figures["cost"].isfinite())
            final = replace(final, controls=controls, status=ended)
            figures = with_optimum_gradients(scorer.with_states, figures, final, self.options)
        if run.starts is not None:
            figures = figures | {"starts": run.starts}
        history = run.history.up_to(state.iterations)
        return assemble(
            figures, grids, has_starts, status, state.iterations, history, self.options.goal
        )

    def _best_members(self, state: SolverState) -> Tensor:
        problems = self.problem.batch_shape.numel()
        starts = best_starts(*merits(state, problems, self.options.goal))
        return starts * problems + torch.arange(problems, device=starts.device)


def _converted(tensor: Tensor, precise: Grids) -> Tensor:
    tensor = tensor.to(precise.batch.device)
    return tensor.double() if tensor.is_floating_point() else tensor
