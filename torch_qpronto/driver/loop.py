"""The loop over iterations. All members advance together, a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_qpronto.driver.grids import Grid, Grids, by_grid
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import Tree, is_empty, join, map_tensors, members_where, put, take
from torch_qpronto.results.record import History
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.communicator import Communicator
from torch_qpronto.runtime.free_memory import hold_freed_memory
from torch_qpronto.runtime.memory import Budget, ChunkPlan
from torch_qpronto.runtime.workers import share_out
from torch_qpronto.solver.advance import Iteration, iteration_for
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState

Update = tuple[Tensor, SolverState, History | None]  # members, their new states, and their trace


@dataclass(frozen=True)
class LoopState:
    """All there is to know about a solve between two iterations."""

    state: SolverState
    history: History
    rounds: int = 0  # in which some member iterated
    interrupted: bool = False
    starts: Tensor | None = None  # the index of each member's start, if only the best are kept


@dataclass(frozen=True)
class _Chunk:
    """Members on one grid, with what can be reused from their last iteration."""

    grid: Grid
    members: Tensor
    iteration: Iteration | None = None


class Loop:
    def __init__(
        self, grids: Grids, options: Options, budget: Budget, communicator: Communicator
    ) -> None:
        self.grids, self.options, self.budget = grids, options, budget
        self.communicator = communicator
        self.last_trajectory: Trajectory | None = None  # of all members, if they ended together
        self._chunks: list[_Chunk] = []
        self._plans: dict[Grid, ChunkPlan] = {}

    def run(self, run: LoopState, observe: Callable[[LoopState], bool], watched: bool) -> LoopState:
        """Iterate until all members are done, `observe` says to stop, or Ctrl-C is pressed.

        Unless the solve is `watched`, `observe` may miss iterations.
        """
        hold_freed_memory()
        self._forget_chunks()
        stepwise = any(self._gather(watched)) or self.grids.problem.samples is None
        most = 1 if stepwise else self.options.max_iterations
        fresh = True
        try:
            while True:
                due, fresh = self._due(run.state, fresh)
                if not len(due):
                    return _usable(run)
                advance = partial(self._advance, run.state, due, 0 if fresh else most)
                own = self.budget.retrying(advance, self._forget_chunks)
                updates = [update for rank in self._gather(own) for update in rank]
                if fresh:
                    run = replace(run, state=_merged(run.state, updates))
                    if run.rounds or not stepwise:  # of scored pulses, only the guess is shown
                        continue
                else:
                    run = _after_round(run, updates)
                if any(self._gather(observe(run))):
                    return _usable(replace(run, interrupted=True))
        except KeyboardInterrupt:
            return _usable(replace(run, interrupted=True))

    def _forget_chunks(self) -> None:
        self._chunks, self._plans, self.last_trajectory = [], {}, None

    def _due(self, state: SolverState, was_fresh: bool) -> tuple[Tensor, bool]:
        """Who is next, and whether just to be scored. Cheap searches finish before any ODE runs."""
        running, changes_grids = state.status == Status.RUNNING, self.grids.problem.samples is None
        due = running & (state.iterations < self.options.max_iterations)
        if changes_grids and (searching := due & ~state.smooth).any():
            running = due = searching
        if (was_fresh or changes_grids) and len(fresh := (running & state.fresh).nonzero()[:, 0]):
            return fresh, True
        return due.nonzero()[:, 0], False

    def _advance(self, state: SolverState, due: Tensor, most: int) -> tuple[Update, ...]:
        """At `most` so many iterations for those that are `due`. With 0 they are only scored."""
        chunks = self._arrange(state, due)
        workers = min((self._plans[chunk.grid].workers for chunk in chunks), default=1)
        # Popped, so that each old trajectory is freed as its successor is made.
        popped = (chunks.pop(0) for _ in range(len(chunks)))
        self._chunks, work = [], partial(self._work, state, most)
        results = share_out(work, popped, min(workers, len(chunks) or 1))
        self._chunks = [kept for _, kept in results if kept is not None]
        return tuple(update for update, _ in results)

    @torch.no_grad()
    def _work(self, state: SolverState, most: int, chunk: _Chunk) -> tuple[Update, _Chunk | None]:
        """The chunk's new states, and what is kept for its next iteration."""
        grid, members, options = chunk.grid, chunk.members, self.options
        iteration = chunk.iteration or iteration_for(self.grids.engine(grid, members), options)
        everyone = members.shape == state.status.shape
        own = take(state, None if everyone else members).with_values(self.grids.values(grid))
        with torch.inference_mode():  # spares each of the many small calls some bookkeeping
            done = iteration.advance(own, options, most) if most else iteration.assess(own, options)
        own = self.grids.review(grid, members, done.iteration.trajectory, done.state)
        if done.iteration.trajectory is None:  # the kernels keep nothing
            return (members, own, done.trace), None
        staying = members_where((own.status == Status.RUNNING) & ~own.fresh)
        if everyone and is_empty(staying) and self.grids.problem.samples is not None:
            self.last_trajectory = done.iteration.trajectory
        keeps = self._plans[grid].keeps and not is_empty(staying)
        kept = take(_Chunk(grid, members, done.iteration), staying) if keeps else None
        return (members, own, done.trace), kept

    def _arrange(self, state: SolverState, due: Tensor) -> list[_Chunk]:
        """Last round's chunks, unless they hold other members or have mostly emptied."""
        kept, mine = self._chunks, self.communicator.mine
        if len(kept) == 1 and kept[0].members.equal(mine(due)):
            return kept
        packed = list(self._pack(state, due))
        if not (kept and packed) or len(kept) >= 2 * len(packed):
            return packed
        held, wanted = (torch.cat([chunk.members for chunk in each]) for each in (kept, packed))
        return kept if torch.equal(held, wanted) else packed

    def _pack(self, state: SolverState, due: Tensor) -> Iterator[_Chunk]:
        samples = self.grids.problem.samples
        for grid, everyone in [((samples, False), due)] if samples else by_grid(state, due):
            if grid not in self._plans:
                teams = self.grids.teams(grid)
                self._plans[grid] = self.budget.schedule(len(state.status), *grid, teams)
            members = self.communicator.mine(everyone)
            if count := self._plans[grid].chunks(len(members)):
                yield from (_Chunk(grid, part) for part in members.tensor_split(count))

    def _gather(self, own: Tree) -> list[Tree]:
        return self.communicator.gather(own, self.options.device)


def _after_round(run: LoopState, updates: list[Update]) -> LoopState:
    state = _merged(run.state, updates)
    rounds = run.rounds + max(1 if trace is None else trace.cost.shape[1] for *_, trace in updates)
    longest = rounds if run.starts is None else 1 + int(state.iterations.max())  # of many waves
    history = run.history.with_room(longest)
    for members, part, trace in updates:
        if trace is not None:
            history.write(members, run.state.iterations[members], part.iterations, trace)
    latest = (state.iterations.unsqueeze(1) - 1).clamp(min=0)
    for name, table in vars(history).items():
        table.scatter_(1, latest, getattr(state, name).unsqueeze(1))
    return replace(run, state=state, history=history, rounds=rounds)


def _usable(run: LoopState) -> LoopState:
    """With ordinary tensors, since autograd refuses those that were made in inference mode."""
    return map_tensors(lambda tensor: tensor.clone() if tensor.is_inference() else tensor, run)


def _merged(state: SolverState, updates: list[Update]) -> SolverState:
    values = max(part.controls.shape[1] for _, part, _ in updates)
    if len(updates) == 1 and len(updates[0][0]) == len(state.status):
        return updates[0][1]
    values = max(values, state.controls.shape[1])
    members, parts = join([(members, part.with_values(values)) for members, part, _ in updates])
    return put(state.with_values(values), members, parts)
