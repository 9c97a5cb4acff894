"""Each member's numbers, as one record on the host.

A rule that reads only these is a plain function with a loop over the members, which Numba compiles.
On a GPU too, since the host must know its outcome anyway.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_qpronto.engines.interface import Engine
from torch_qpronto.linalg.host import Array, to_host
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.state import SolverState

Ledger = Any  # an array of `RECORD`

STEP_ERROR = 0.05  # the relative error of a damped step that inexact derivatives may cause
# With less, the gradient's rounding throws a pulse along a flat minimum, and off its curved floor.
STEADY_DAMPING = 1e-9
FAINT = 1e-3  # a polarisation

# The fields of `SolverState`, which outlast an iteration.
LASTING = {
    **dict.fromkeys(
        ["cost", "infidelity", "dg", "step_size", "damping", "error", "pace"], np.float64
    ),
    **dict.fromkeys(["status", "iterations", "probes", "phase"], np.int64),
    **dict.fromkeys(["fresh", "feasible", "newton", "wants_newton", "rough"], np.bool_),
}
_WITHIN_ITERATION = {
    "member": np.int64,  # its place among those that began together
    "weight": np.float64,  # μ, of the barrier
    "count": np.float64,  # of its inequalities, so that the duality gap is μ · count
    "penalty": np.float64,  # ρ, the price of breaking a limit on the states
    "excess": np.float64,  # the part of the cost that keeps it from its goal, or NaN
    "noise": np.float64,  # the rounding error of the cost
    "small": np.float64,  # the stopping threshold on −Dg
    "final_gap": np.float64,  # the duality gap at which a member may stop
    "shift": np.float64,  # the damping of Newton's model, and then that of the direction
    "curvature": np.float64,  # vᵀHv of the undamped model
    "first_size": np.float64,
    "merit": np.float64,  # before the step
    "fall": np.float64,  # of the merit
    "at_floor": np.bool_,  # the cost is within tolerance of zero, which no pulse can beat
    "may_end": np.bool_,  # the duality gap is small enough to stop
    "on_plateau": np.bool_,  # no overlap with the target so far, and longer probes are left to try
    "creeping": np.bool_,  # it has had so many iterations that it is most likely in a flat valley
    "escapes": np.bool_,  # the direction leaves a saddle point or a plateau
    "bad_gradient": np.bool_,
    "infeasible": np.bool_,  # no penalty has made it keep the limits on the states
}
RECORD = np.dtype([*LASTING.items(), *_WITHIN_ITERATION.items()], align=True)


class Settings(NamedTuple):
    """What the rules know of the options, the problem and the engine."""

    damped: bool
    tol: float
    goal: float  # NaN if there is none
    patience: float  # the iterations after which a member counts as `creeping`
    polishes: bool  # whether it iterates to ∇L = 0, for implicit differentiation
    eps: float
    rounding: float  # of the final states
    roughness: float  # the same in single precision, or zero if that is not used
    step_error: float
    least_damping: float
    cost_precision: float
    newton_price: float
    squared: bool  # whether the terminal cost is a squared distance
    never_negative: bool
    unitary: bool
    has_barrier: bool

    @classmethod
    def of(cls, engine: Engine, options: Options, state: SolverState) -> Settings:
        instance, eps = engine.instance, torch.finfo(state.cost.dtype).eps
        damped, barrier, limits = options.method == "damped", state.barrier, instance.limits
        step_error = STEP_ERROR if damped and not (options.polishes or _is_faint(instance)) else 0.0
        ties = barrier is not None and barrier.tail_duals is not None
        stiff = ties or (limits is not None and limits.has_states)
        may_be_rough = step_error and not stiff and state.cost.dtype == torch.float64
        return cls(
            damped,
            float(options.tol),
            np.nan if options.goal is None else float(options.goal),
            float(options.patience),
            options.polishes,
            eps,
            2 * eps * instance.grid.intervals**0.5,
            float(np.max(engine.roughness)) if may_be_rough else 0.0,
            step_error,
            max(engine.least_damping, STEADY_DAMPING * options.polishes),
            engine.cost_precision,
            1.0 if options.goal is None else engine.prices.newton,  # only a goal can spare it
            instance.space.unitary and not instance.space.mixed,
            all(term.never_negative for term in instance.costs),
            instance.space.unitary,
            barrier is not None,
        )


def _is_faint(instance: BoundProblem) -> bool:
    """Whether a start is so weakly polarised that errors relative to all of ρ would drown it."""
    if not instance.space.mixed:
        return False
    first, levels = instance.initial[..., 0, :], instance.space.levels
    unpolarised = first[..., :: levels + 1].sum(-1).square() / levels
    return bool((unpolarised > (1 - FAINT**2) * first.square().sum(-1)).any())


def ledger_of(state: SolverState) -> Ledger:
    ledger, tensors = np.zeros(len(state.cost), RECORD), [getattr(state, name) for name in LASTING]
    columns = [each.numpy() for each in tensors] if state.cost.is_cpu else to_host(*tensors)
    for name, column in zip(LASTING, columns, strict=True):
        ledger[name] = column
    ledger["member"] = np.arange(len(ledger))
    return ledger


def copied(ledger: Ledger) -> Ledger:
    """As bytes, since NumPy would copy one field after the other."""
    return ledger.view(np.uint8).copy().view(ledger.dtype)


def round_to_single(ledger: Ledger) -> None:
    """As a `SolverState` in float32 would hold it, so that a pause changes nothing."""
    for name in "weight", "penalty", *LASTING:
        if ledger.dtype[name] == np.float64:
            ledger[name] = ledger[name].astype(np.float32)


def state_with(state: SolverState, ledger: Ledger, **more: Any) -> SolverState:
    """`state` with the ledger's numbers."""
    columns: dict[str, Any] = {name: like(ledger[name], getattr(state, name)) for name in LASTING}
    return replace(state, **columns, **more)


def like(column: Array, tensor: torch.Tensor) -> torch.Tensor:
    copy = torch.from_numpy(column.copy())
    if copy.dtype != tensor.dtype:
        copy = copy.to(tensor.dtype)
    return copy if tensor.is_cpu else copy.to(tensor.device, non_blocking=True)
