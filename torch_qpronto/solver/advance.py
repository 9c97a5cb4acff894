"""Iterate some members on one grid. Those that have ended leave the batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_qpronto.engines.interface import Engine
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import join, take
from torch_qpronto.linalg.host import Array
from torch_qpronto.results.record import History
from torch_qpronto.solver.barrier.primal_dual import NO_BARRIER, Barrier
from torch_qpronto.solver.barrier.worst_case import first_term, term_at
from torch_qpronto.solver.iteration import Iterate, iterate, scored
from torch_qpronto.solver.ledger import (
    Ledger,
    Settings,
    ledger_of,
    like,
    round_to_single,
    state_with,
)
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.shared_phase import first_phases
from torch_qpronto.solver.state import SolverState
from torch_qpronto.solver.step import rollout_errors
from torch_qpronto.solver.verdict import judge

TRACED = "cost", "dg", "step_size", "newton"

Results = tuple[Ledger, Trajectory, Barrier | None, torch.Tensor | None]


@dataclass(frozen=True)
class Advanced:
    state: SolverState
    trace: History  # (members, k): this call's iterations
    trajectory: Trajectory  # it can be linearised only if all members ended together
    is_exact: bool  # whether it is in full precision for all
    interrupted: bool


def advance(
    engine: Engine,
    state: SolverState,
    options: Options,
    most: int,
    trajectory: Trajectory | None = None,
    stop: Callable[[], bool] = bool,
) -> Advanced:
    """Evaluate the members that are new on this grid, and give each up to `most` iterations.

    `trajectory` is theirs, if it is known. Ctrl-C or `stop` ends the call after the last whole one.
    """
    # Inference mode spares each of the many small calls some bookkeeping, but it blinds autograd.
    mode = torch.no_grad if options.has_foreign else torch.inference_mode
    with mode(), np.errstate(all="ignore"):
        return _advance(engine, state, options, most, trajectory, stop)


def _advance(
    engine: Engine,
    state: SolverState,
    options: Options,
    most: int,
    trajectory: Trajectory | None,
    stop: Callable[[], bool],
) -> Advanced:
    settings = Settings.of(engine, options, state)
    now = _begun(engine, state, settings, trajectory)
    ended: list[Results] = []
    trace: list[list[Array]] = []
    interrupted = False
    try:
        while len(trace) < most and not (interrupted := stop()):
            ledger = now.ledger
            going = (ledger["status"] == 0) & (ledger["iterations"] < options.max_iterations)
            if not going.all():
                if not going.any():
                    break
                leaving = take(_results(now), (~going).nonzero()[0])
                ended, now = [*ended, leaving], take(now, going.nonzero()[0])
            if options.dtype == torch.float32:
                round_to_single(now.ledger)
            after = iterate(now, settings, options)
            row = [after.ledger[name].copy() for name in ("member", *TRACED)]
            now, trace = after, [*trace, row]  # at once, since Ctrl-C may come at any time
    except KeyboardInterrupt:
        interrupted = True

    ledger, trajectory, barrier = now.ledger, now.point.trajectory, now.barrier.variables
    memory = now.memory
    if ended:
        ledgers, *others = zip(*ended, _results(now), strict=True)
        ledger = np.concatenate([each.view(f"V{each.itemsize}") for each in ledgers]).view(
            ledger.dtype
        )
        whole = ledger, *map(join, others)
        ledger, trajectory, barrier, memory = take(whole, ledger["member"].argsort())
    state = state_with(state, ledger, controls=trajectory.controls, barrier=barrier, memory=memory)
    return Advanced(
        state, _history(trace, state), trajectory, not ledger["rough"].any(), interrupted
    )


def _begun(
    engine: Engine, state: SolverState, settings: Settings, trajectory: Trajectory | None
) -> Iterate:
    ledger, instance = ledger_of(state), engine.instance
    if fresh := ledger["fresh"][0]:
        is_guess = ledger["iterations"] == 0  # the others come from a coarser grid, nearly done
        ledger["rough"] = is_guess & (settings.roughness > 0 and engine.roughness > 0)
    trajectory = trajectory or engine.rollout(state.controls, rollout_errors(ledger))
    if state.barrier is None:
        barrier = NO_BARRIER
    elif fresh and not settings.polishes:
        barrier = first_term(instance, trajectory)
    else:
        barrier = term_at(instance, state.barrier)
    now = Iterate(
        engine,
        barrier.point(trajectory),
        barrier,
        ledger,
        None if settings.polishes else state.memory,
    )
    barrier.enter(ledger)
    if not fresh:
        return now
    if settings.damped and not settings.polishes:
        ledger["phase"] = first_phases(instance, trajectory)
        ledger["pace"] *= ledger["phase"] == 0
    ledger["feasible"] = barrier.is_feasible(now.point)
    now = replace(now, point=scored(now, settings))
    judge(ledger, settings)  # a pulse may meet the goal as it is
    return now


def _results(now: Iterate) -> Results:
    own = now.point.trajectory
    return (
        now.ledger,
        Trajectory(own.controls, own.states, own.cost, own.infidelity),
        now.barrier.variables,
        now.memory,
    )


def _history(trace: list[list[Array]], state: SolverState) -> History:
    """After a member has ended, its cost and −Dg keep their values."""
    tables = np.zeros((len(TRACED), len(trace), len(state.cost)))
    for iteration, (members, *columns) in enumerate(trace):
        if len(members) == len(state.cost):
            tables[:, iteration] = columns
        else:
            tables[:2, iteration] = tables[:2, iteration - 1]
            tables[:, iteration, members] = columns
    return History(
        *(like(table.T, getattr(state, name)) for name, table in zip(TRACED, tables, strict=True))
    )
