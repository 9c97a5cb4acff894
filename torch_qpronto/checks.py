"""Warnings about results that are not what they seem."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_qpronto.sampled.engine import SampledEngine
from torch_qpronto.scoring import Figures, Scorer
from torch_qpronto.solution import Solution
from torch_qpronto.solver.status import Status

REPLAY_TOLERANCE = 1e-8
MOST_SUBSTEPS = 1024
FAR = {True: 0.1, False: 0.4}  # an infidelity, by whether the system is closed
# Frames between the user's line and a warning: ours, and those that call a module.
LIBRARIES = ("torch_qpronto.", "torch.")


class ReplayWarning(UserWarning):
    """A finer integration gives another result."""


class FarFromTargetWarning(UserWarning):
    """The optimum is to do little or nothing."""


class GradientWarning(UserWarning):
    """Some members have no gradient through their pulse."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep below it this is called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def check_substeps(scorer: Scorer, controls: Tensor, figures: Figures) -> None:
    """Replay a time-dependent H with more substeps."""
    engine, used = scorer.grids.engine(scorer.grid(controls)), scorer.grids.problem.substeps
    if not isinstance(engine, SampledEngine) or engine.stepper.pieces == 1:
        return
    name = "infidelity" if "infidelity" in figures else "cost"

    def replay(members: Tensor, substeps: int) -> Tensor:
        instance = scorer.grids.engine(scorer.grid(controls), members).instance
        with torch.no_grad():
            return getattr(SampledEngine.of(instance, substeps).rollout(controls[members]), name)

    reported = figures[name].detach()
    allowed = REPLAY_TOLERANCE * reported.abs().clamp(min=1)
    chunks = (part for chunk in scorer.chunks(controls) for part in chunk.chunk(4))
    errors = (torch.cat([replay(members, 4 * used) for members in chunks]) - reported).abs()
    if not (errors > allowed).any():
        return
    worst = (errors / allowed).nan_to_num(0.0).argmax()[None]
    remedy = _substeps_advice(partial(replay, worst), 2 * used, allowed[worst] / 10)
    warn(
        f"H depends on t, and a replay with more substeps than {used} changes the {name} by "
        f"{float(errors[worst]):.2g}. {remedy}",
        ReplayWarning,
    )


def _substeps_advice(replay: Callable[[int], Tensor], substeps: int, allowed: Tensor) -> str:
    """Double `substeps` until the replayed figure settles."""
    value = replay(substeps)
    while substeps <= MOST_SUBSTEPS:
        finer = replay(2 * substeps)
        if (finer - value).abs() < allowed:
            return f"Pass substeps={substeps} to Problem."
        substeps, value = 2 * substeps, finer
    return (
        f"It needs substeps={substeps} or more. Move to a rotating frame, use more samples, or "
        "put any jump of H on the edge of a sample."
    )


def check_outcome(solution: Solution, has_running_costs: bool, closed: bool) -> None:
    if unresolved := int((solution.status == Status.UNRESOLVED).sum()):
        message = f"{unresolved} of {solution.shape.numel()} members: {Status.UNRESOLVED.advice}"
        warn(message, ReplayWarning)
    if not has_running_costs or solution.infidelity is None:
        return
    held = solution.converged & (solution.infidelity > FAR[closed])
    if count := int((held.all(0) if solution.has_starts else held).sum()):
        warn(
            f"In {count} problem(s) every start converged far from the target, with an infidelity "
            f"above {FAR[closed]}. Running costs may outweigh the target, so that doing nothing is "
            "optimal: lower their weights, or lengthen the duration.",
            FarFromTargetWarning,
        )


def check_gradients(status: Tensor, strict: Tensor) -> None:
    converged, lost = status == Status.CONVERGED, status == Status.NOT_FINITE
    causes = {
        "stopped at the goal, short of a minimum (drop infidelity=)": status == Status.REACHED,
        "did not converge (see status, or raise max_iterations)": (
            ~converged & ~lost & (status != Status.REACHED)
        ),
        "became NaN or infinite (check the problem's functions)": lost,
        "ended at a minimum that is not strict (add an Effort cost, break the problem's "
        "symmetry, or lower tol)": converged & ~strict,
    }
    counted = [f"{count} {cause}" for cause, mask in causes.items() if (count := int(mask.sum()))]
    if counted:
        warn(
            f"{int((~strict).sum())} of {len(status)} members give no gradient through the pulse: "
            f"{'; '.join(counted)}.",
            GradientWarning,
        )
