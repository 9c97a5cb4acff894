"""The loop over iterations, a chunk of members at a time.

If anything watches the solve, every member has one iteration in each round. Otherwise one round
takes each chunk to its end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from threading import Event

import torch
from torch import Tensor

from torch_qpronto.driver.grids import GridKey, Grids, by_grid
from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import Tree, is_empty, join, map_tensors, members_where, put, take
from torch_qpronto.results.record import History
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.communicator import Communicator
from torch_qpronto.runtime.free_memory import hold_freed_memory
from torch_qpronto.runtime.memory import Budget, ChunkPlan
from torch_qpronto.runtime.workers import share_out
from torch_qpronto.solver.advance import advance
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState

Update = tuple[Tensor, SolverState, History]  # members, their new states, and their trace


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

    grid: GridKey
    members: Tensor
    engine: Engine | None = None
    trajectory: Trajectory | None = None


class Loop:
    def __init__(
        self, grids: Grids, options: Options, budget: Budget, communicator: Communicator
    ) -> None:
        self.grids, self.options, self.budget = grids, options, budget
        self.communicator = communicator
        self.last_trajectory: Trajectory | None = None  # of all members, if it was worth keeping
        self._stop = Event()
        self._chunks: list[_Chunk] = []
        self._plans: dict[GridKey, ChunkPlan] = {}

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
                work = partial(self._advance, run.state, due, 0 if fresh and stepwise else most)
                own = self.budget.retrying(work, self._forget_chunks), self._stop.is_set()
                updates, stopped = zip(*self._gather(own), strict=True)
                run = _after_round(run, [update for rank in updates for update in rank])
                # Of pulses that were only scored, just the guess is shown.
                shown = not (fresh and stepwise and run.rounds)
                if any(stopped) or (shown and any(self._gather(observe(run)))):
                    return _usable(replace(run, interrupted=True))
        except KeyboardInterrupt:
            return _usable(replace(run, interrupted=True))

    def _forget_chunks(self) -> None:
        self._chunks, self._plans, self.last_trajectory = [], {}, None
        self._stop.clear()

    def _due(self, state: SolverState, was_fresh: bool) -> tuple[Tensor, bool]:
        """The members to process, and whether they need a first evaluation.

        Cheap searches finish before any ODE runs.
        """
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
        results = share_out(work, popped, min(workers, len(chunks) or 1), self._stop)
        self._chunks = [kept for _, kept, _ in results if kept is not None]
        finals = [final for *_, final in results if final is not None]
        if finals and sum(len(final.cost) for final in finals) == len(state.status):
            self.last_trajectory = join(finals)
        return tuple(update for update, *_ in results)

    @torch.no_grad()
    def _work(
        self, state: SolverState, most: int, chunk: _Chunk
    ) -> tuple[Update, _Chunk | None, Trajectory | None]:
        """The chunk's new states, and what is kept: for its next iteration, or for the solution."""
        grid, members, keeps = chunk.grid, chunk.members, self._plans[chunk.grid].keeps
        engine = chunk.engine or self.grids.engine(grid, members)
        everyone = members.shape == state.status.shape
        own = take(state, None if everyone else members).with_values(self.grids.values(grid))
        done = advance(engine, own, self.options, most, chunk.trajectory, self._stop.is_set)
        if done.interrupted:
            self._stop.set()
        own, trajectory = (
            self.grids.review(grid, members, done.trajectory, done.state),
            done.trajectory,
        )
        staying = members_where((own.status == Status.RUNNING) & ~own.fresh) if most <= 1 else None
        if most <= 1 and not is_empty(staying):
            kept = take(_Chunk(grid, members, engine, trajectory), staying) if keeps else None
            return (members, own, done.trace), kept, None
        is_final = self.grids.problem.samples is not None and self.options.keep is None
        if not (is_final and done.is_exact and (everyone or self._plans[grid].keeps_final)):
            return (members, own, done.trace), None, None
        states = trajectory.states.contiguous()  # which frees the frame that they may be part of
        final = Trajectory(trajectory.controls, states, trajectory.cost, trajectory.infidelity)
        return (members, own, done.trace), None, final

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
                self._plans[grid] = self.budget.schedule(len(state.status), *grid)
            members = self.communicator.mine(everyone)
            if count := self._plans[grid].chunks(len(members)):
                yield from (_Chunk(grid, part) for part in members.tensor_split(count))

    def _gather(self, own: Tree) -> list[Tree]:
        return self.communicator.gather(own, self.options.device)


def _after_round(run: LoopState, updates: list[Update]) -> LoopState:
    if not updates:
        return run
    state, more = _merged(run.state, updates), max(trace.cost.shape[1] for *_, trace in updates)
    rounds, history = run.rounds + more, run.history
    if not history.cost.shape[1] and len(updates) == 1 and len(updates[0][0]) == len(state.status):
        history = updates[0][2]
    elif more:
        history = history.with_room(rounds if run.starts is None else int(state.iterations.max()))
        for members, part, trace in updates:
            history.write(members, run.state.iterations[members], part.iterations, trace)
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
