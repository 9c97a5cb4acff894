"""Newton steps from a converged pulse to ∇L = 0, which implicit differentiation assumes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.interface import Engine, Own
from torch_qpronto.linalg.batch import is_empty, map_tensors, members_where, put, take
from torch_qpronto.results.status import Status, decide_status
from torch_qpronto.solver.advance import advance
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState
from torch_qpronto.solver.verdict import POLISHED, POLISHED_SHARE

MOST_STEPS = 50
FARTHEST = 0.25  # relative to the pulse
WITH_LIMITS = 1e-13  # the tolerance that decides how much of the barrier is left
FITTING_STEPS, FITTED = 3, 1e-12  # they square the infidelity, unless some error is hard to steer


def polish(
    engine: Engine, state: SolverState, options: Options, same_model: bool, fits: Tensor
) -> tuple[Own, SolverState]:
    """Members that get there have the status `CONVERGED`, and the others stay where they were.

    `same_model` says that `state` was solved on this grid and in this precision. The `options`
    are those of the damped method, without a goal. Those that `fits` marks have only a trace of
    the infidelity left to lose, and keep their status even if they stay.
    """
    limited = state.barrier is not None
    # With nothing left to lower, the barrier alone would move a pulse along its minimum.
    due = fits & ~(limited | same_model & (state.infidelity <= FITTED))
    if not is_empty(members := members_where(due)):
        state = put(state, members, _fitted(*take((engine, state), members), options, same_model))
    done = _settled(state) & (same_model and not limited) | fits
    if done.all():
        return engine.rollout(state.controls), state

    tol = WITH_LIMITS if limited else torch.finfo(state.cost.dtype).eps
    options = _polishing(state, options, tol)
    unpolished = replace(state, status=decide_status(state.status, stalled=torch.ones_like(done)))
    members = members_where(~done)
    state = put(state, members, _steps(*take((engine, state), members), options, same_model))

    # A search may fail on rounding alone, so close to the minimum.
    close = (state.status == Status.STALLED) & (state.dg < POLISHED)
    state = replace(state, status=decide_status(state.status, converged=close))
    strayed = _strayed(unpolished.controls, state.controls, engine.instance.unit)
    if not is_empty(failed := members_where(strayed | (state.status != Status.CONVERGED))):
        state = put(state, failed, take(unpolished, failed))
    return engine.rollout(state.controls), state


def _fitted(engine: Engine, state: SolverState, options: Options, scored: bool) -> SolverState:
    """After a few quasi-Newton steps, for the members in which they remove the error."""
    options = replace(_polishing(state, options, 0.0), goal=FITTED)
    fitted = _steps(engine, state, options, scored, newton=False)
    strayed = _strayed(state.controls, fitted.controls, engine.instance.unit)
    kept = (fitted.infidelity <= FITTED) & ~strayed
    return replace(state, controls=fitted.controls.where(kept[:, None, None], state.controls))


def _polishing(state: SolverState, options: Options, tol: float) -> Options:
    most = int(state.iterations.max()) + MOST_STEPS
    return replace(options, tol=tol, max_iterations=most, dtype=state.cost.dtype, polishes=True)


def _steps(
    engine: Engine, state: SolverState, options: Options, scored: bool, newton: bool = True
) -> SolverState:
    yes, zeros = torch.ones_like(state.fresh), torch.zeros_like(state.damping)
    running = torch.full_like(state.status, Status.RUNNING)
    begun: dict[str, Any] = {
        "status": running,
        "fresh": yes & (not scored),
        "wants_newton": yes & newton,
        "rough": ~yes,
    }
    damping, most = (zeros, MOST_STEPS) if newton else (state.infidelity, FITTING_STEPS)
    state = replace(state, **begun, damping=damping, error=zeros)
    state = advance(engine, state, options, most).state
    return map_tensors(Tensor.clone, state)  # autograd refuses those of inference mode


def _strayed(given: Tensor, polished: Tensor, unit: Tensor) -> Tensor:
    """Whether ‖δu‖ > ¼ max(‖u‖, 1) in natural units: then the minimum is not the solve's pulse."""
    size, distance = (
        (pulse / unit[:, None]).square().mean((1, 2)).sqrt() for pulse in (given, polished - given)
    )
    return distance > FARTHEST * size.clamp(min=1)


def _settled(state: SolverState) -> Tensor:
    """After a full Newton step with so small a −Dg, the next −Dg is of the order of its square."""
    short = state.dg < (POLISHED_SHARE * state.cost.abs()).clamp(max=POLISHED)
    return short & state.newton & (state.step_size == 1)
