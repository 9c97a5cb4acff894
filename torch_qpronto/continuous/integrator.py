"""torchdiffeq for a batch in which any member may fail.

torchdiffeq gives a batch one step size, and aborts on a NaN. So its error norm is the maximum over
members, and a member that needs too many steps is dropped while the others go on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from torch_qpronto.linalg.batch import per_member
from torch_qpronto.model.convert import as_choice, as_number

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
FIXED = ("rk4", "heun3", "heun2", "midpoint", "euler")
TOLERANCE = {torch.float64: 1e-7, torch.float32: 1e-4}
SEGMENT = 128  # outputs per call of odeint: this bounds its memory, and what a failure costs
STEPS_PER_OUTPUT = 12
LEAST_STEP = 1e-13

Field = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class Integrator:
    """The torchdiffeq `method` and tolerances of a continuous solve.

    `rtol` (1e-7, or 1e-4 in float32) also sets how fine the pulse's grid becomes. `atol` (a tenth
    of it) is relative to the natural size of what is integrated. Fixed-step methods step from node
    to node of that grid.
    """

    method: str = "dopri5"
    rtol: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        as_choice(self.method, "the integrator's method", ADAPTIVE + FIXED)
        for name in ("rtol", "atol"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name)
        if self.method in FIXED and self.atol is not None:
            raise ValueError(
                f"atol has no effect on {self.method!r}, whose steps are fixed. Drop it."
            )

    def for_precision(self, dtype: torch.dtype) -> Integrator:
        if self.rtol is not None and self.rtol < 100 * torch.finfo(dtype).eps:
            raise ValueError(f"rtol={self.rtol} is below what {dtype} can resolve. Raise it.")
        return replace(self, rtol=self.rtol or TOLERANCE[dtype])

    @property
    def tolerance(self) -> float:
        return self.rtol or TOLERANCE[torch.float64]

    def integrate(
        self,
        field: Field,
        start: Tensor,
        times: Sequence[float],
        size: Tensor,
        keep: Callable[[Tensor, slice], Tensor] = lambda values, _: values,
        ceiling: Tensor | None = None,
    ) -> Tensor:
        """Solve y' = field(t, y) from `start`, for the rising `times`: (members, times, ...).

        `size` is each member's natural size of y, and one that outgrows `ceiling` has escaped.
        Members that fail come back as NaN. `keep` reduces the values at a slice of the times.
        """
        guard = _Guard(field, start, ceiling)
        size = per_member(
            size.nan_to_num(1.0, 1.0).clamp(min=torch.finfo(size.dtype).tiny ** 0.5), start
        )
        state, kept = start, [keep(start[:, None], slice(0, 1))]
        for first in range(0, len(times) - 1, SEGMENT):
            values = self._segment(guard, state, times[first : first + SEGMENT + 1], size)
            state = values[:, -1]
            kept.append(keep(values[:, 1:], slice(first + 1, first + SEGMENT + 1)))
        result = torch.cat(kept, 1)
        guard.drop_unbounded(state)
        return torch.where(per_member(guard.alive, result), result, math.nan)

    def _segment(
        self, guard: _Guard, start: Tensor, times: Sequence[float], size: Tensor
    ) -> Tensor:
        grid = torch.tensor(times, dtype=torch.float64, device=start.device)
        settings: dict[str, Any] = {"method": self.method}
        if self.method in ADAPTIVE:
            first_step = guard.last_step or times[1] - times[0]
            options = {"norm": guard.norm, "step_t": grid[-1:], "first_step": first_step}
            atol = (self.atol or self.tolerance / 10) * size
            settings |= {"rtol": self.tolerance, "atol": atol, "options": options}
        while True:
            guard.drop_unbounded(start)
            start = guard.masked(start)
            guard.budget = STEPS_PER_OUTPUT * SEGMENT if self.method in ADAPTIVE else math.inf
            try:
                return odeint(guard, start, grid, **settings).movedim(0, 1)
            except _MemberDropped:
                continue


class _MemberDropped(Exception):
    """Restarts a segment. Each one removes a member, so there are at most as many as members."""


class _Guard:
    """The field as torchdiffeq sees it: zero for members that were dropped."""

    def __init__(self, field: Field, start: Tensor, ceiling: Tensor | None) -> None:
        self.field, self.ceiling = field, ceiling
        self.alive = torch.ones(len(start), dtype=torch.bool, device=start.device)
        self.anyone_dropped = False
        self.errors = torch.zeros_like(self.alive, dtype=start.dtype)
        self.budget, self.last_step = math.inf, 0.0

    def __call__(self, time: Tensor, state: Tensor) -> Tensor:
        return self.masked(self.field(time.item(), state))

    def masked(self, tensor: Tensor) -> Tensor:
        return (
            torch.where(per_member(self.alive, tensor), tensor, 0)
            if self.anyone_dropped
            else tensor
        )

    def norm(self, errors: Tensor) -> Tensor:
        """A NaN counts as a large error, so that the step shrinks."""
        self.errors = errors.abs().flatten(1).amax(1).nan_to_num(1e12, 1e12)
        return self.errors.max()

    def callback_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        self.budget -= 1
        self.last_step = step.item()
        if self.drop_unbounded(state):
            raise _MemberDropped
        if self.budget < 0 or self.last_step < LEAST_STEP:
            self._drop(self.errors >= self.errors.max() / 2)
            raise _MemberDropped

    def drop_unbounded(self, state: Tensor) -> bool:
        sizes = state.abs().flatten(1).amax(1)
        escaped = self.alive & ~(sizes < (math.inf if self.ceiling is None else self.ceiling))
        if not escaped.any():
            return False
        self._drop(escaped)
        return True

    def _drop(self, members: Tensor) -> None:
        self.alive, self.anyone_dropped = self.alive & ~members, True
