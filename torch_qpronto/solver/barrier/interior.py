"""Phase one: move a guess strictly inside the limits on the inputs, by as little as will do."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import dot, per_member
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.condense import block_length, condense
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian
from torch_qpronto.linalg.lq.riccati import sweep
from torch_qpronto.model.constraints.limits import Limits, contradiction

MARGINS = (1e-1, 1e-2, 1e-4, 1e-6, 1e-9)  # of each limit's size; the first that fits is kept
RETRACTIONS = 3
NEWTON_STEPS = 40
HALVINGS = 20
RESISTANCE = 0.1  # of the largest excess: the slack below which a limit resists a step
LEAST_GAIN = 1e-4  # of the squared excess, for a Newton step to count


def move_inside(limits: Limits, controls: Tensor, unit: Tensor) -> Tensor:
    """A guess with slack stays put, and one that barely breaks a limit barely moves."""
    controls = limits.pin(controls)
    worst = _worst(limits, controls)
    if not (worst >= 0).any():
        return controls
    search = partial(search_inside, limits, unit=unit, newton_step=partial(_newton_step, unit))
    controls = search(controls, margin=worst.clamp(MARGINS[-1], MARGINS[0]))
    for restart in False, True:  # a guess may be so wild that its rounding exceeds a limit
        if restart:
            controls = limits.pin(_where(_worst(limits, controls) >= 0, 0 * controls, controls))
        for margin in MARGINS:
            if not (_worst(limits, controls) >= 0).any():
                return controls
            controls = search(controls, margin=torch.full_like(worst, margin))
    broken = limits.split(limits.values(controls, None) >= 0)
    names = [name for name, mask in zip(limits.names, broken, strict=True) if mask.any()]
    if len(names) == 1:  # no limit contradicts itself, so the others share the blame
        parts = zip(limits.names, limits.parts, strict=True)
        names = [name for name, part in parts if not part.on_states]
    if names:
        raise contradiction([*names, *limits.pinning])
    return controls


def search_inside(
    limits: Any, controls: Tensor, unit: Tensor, margin: Tensor, newton_step: Callable[..., Tensor]
) -> Tensor:
    """The limits' own formulas, then Newton's method on Σ max(0, c + margin)², which is convex."""
    working = _worst(limits, controls) >= 0
    for attempt in range(RETRACTIONS + NEWTON_STEPS):
        if not working.any():
            break
        if attempt < RETRACTIONS:
            controls = _where(working, limits.retract(controls, margin, unit), controls)
        else:
            controls, working = _improve(limits, controls, newton_step, margin, working)
        working = working & (_worst(limits, controls) > -margin / 4)
    return controls


def _worst(limits: Limits, controls: Tensor) -> Tensor:
    return torch.nn.functional.pad(limits.values(controls, None), (0, 1), value=-1.0).amax(1)


def _where(members: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(per_member(members, chosen), chosen, other)


def _improve(
    limits: Limits,
    controls: Tensor,
    newton_step: Callable[..., Tensor],
    margin: Tensor,
    working: Tensor,
) -> tuple[Tensor, Tensor]:
    def excess(candidate: Tensor) -> Tensor:
        return (limits.values(candidate, None) + margin[:, None]).clamp(min=0)

    shifted = limits.values(controls, None) + margin[:, None]
    now, slack = shifted.clamp(min=0), (-shifted).clamp(min=0)
    # Limits that hold resist too, the more the nearer they are, or they would block every step.
    largest = now.amax(1, keepdim=True)
    weights = (largest / (largest + slack / RESISTANCE)).square().nan_to_num(1.0)
    step = newton_step(limits, controls, now, now, weights)
    improved, size = torch.zeros_like(working), 1.0
    for _ in range(HALVINGS):
        trial = controls + size * step
        after = excess(trial)
        better = working & ~improved & (dot(after, after) < (1 - LEAST_GAIN) * dot(now, now))
        controls, improved = _where(better, trial, controls), improved | better
        if torch.equal(improved, working):
            break
        size /= 2
    return controls, improved


def _newton_step(unit: Tensor, limits: Limits, controls: Tensor, *factors: Tensor) -> Tensor:
    """The LQ solver without dynamics solves the banded system."""
    model = limits.expand(controls, None, *factors)
    assert model.control is not None and model.control_gradient is not None
    stiffest = (model.control.diagonal(dim1=2, dim2=3) * unit[:, None].square()).amax((1, 2))
    rounding = torch.finfo(controls.dtype).eps ** (2 / 3)
    proximity = rounding * torch.where(stiffest > 0, stiffest, 1)[:, None] / unit.square()
    hessian = Hessian(model.control, Curvature(controls.new_zeros(1, 1, 1, 1)), link=model.link)
    hessian = limits.decouple(hessian, proximity)
    dynamics = Dynamics(controls.new_zeros(*controls.shape, 1))
    riccati = sweep(
        condense(dynamics, hessian, block_length(*dynamics.inputs.shape[1:])), proximity
    )
    return riccati.solve(limits.unpinned(model.control_gradient))
