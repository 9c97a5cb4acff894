"""torchdiffeq for a batch in which any member may fail.

torchdiffeq gives a batch one step size, and aborts on a NaN. So its error norm is the maximum over
members, and a member that keeps forcing tiny steps is dropped while the others go on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import not_finite, per_member
from torch_qpronto.model.convert import as_choice, as_number

ADAPTIVE_ORDERS = {"dopri5": 5, "dopri8": 8, "bosh3": 3, "fehlberg2": 2, "adaptive_heun": 2}
DENSE_ORDER = 5  # the highest that torchdiffeq's interpolation keeps up with
FIXED = ("rk4", "heun3", "heun2", "midpoint", "euler")
TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-4}
FIRST_STEP = 2.0  # in intervals of the grid, as all steps are
STEP_CONTROL = ("min_step", "max_step", "safety", "ifactor", "dfactor", "max_num_steps")
SAFETY = 0.8
LARGEST_ERROR = 1e12
TINY_STEP = 1 / 32
TINY_STEPS_ALLOWED = 24  # and one for each interval: enough to cross a few jumps of the field

Field = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Integrator:
    """The torchdiffeq method and the tolerances of a continuous solve.

    The ODEs only propose steps, so the method decides how fast a solve converges, and `rtol` alone
    how accurate its figures are. A member ends only on a grid that passes these checks:

    - The final states move by under `rtol` / 40 when each interval is propagated in two halves. So
      a replay gives the infidelity to about `rtol` / 10. This holds even if the solve is cut short.
    - Up to 2,048 intervals, a grid twice as fine moves the final states by under `rtol`, and the
      cost by under `rtol` times 0.01 + its size.
    - Up to 2,048 intervals, interpolation errs by under √`rtol` / 30 of the pulse's size.

    The first grid has at least 128 intervals, and one for each radian of the fastest free motion in
    the batch, without any energy that all levels share. Each member refines its own, up to 16,384,
    and the solution gives all on the finest. A batch shares adaptive step sizes, so a start ends
    the same alone and in a batch to the tolerance, and not to rounding.

    Args:
        method: Adaptive: `"dopri5"`, `"dopri8"`, `"bosh3"`, `"fehlberg2"` or `"adaptive_heun"`.
            From node to node: `"rk4"`, `"heun3"`, `"heun2"`, `"midpoint"` or `"euler"`.
        rtol: Of each adaptive step and of the pulse's grid. By default 1e-6, or 1e-4 in float32.
        atol: Of each adaptive step, relative to the natural size of what is integrated. By default
            `rtol`. Fixed-step methods refuse it.
    """

    method: str = "dopri5"
    rtol: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        as_choice(self.method, "the integrator's method", (*ADAPTIVE_ORDERS, *FIXED))
        for name in ("rtol", "atol"):
            if getattr(self, name) is None:
                continue
            tolerance = as_number(getattr(self, name), name)
            if tolerance >= 1:
                raise ValueError(f"{name} must be below 1, but got {tolerance:g}. Try 1e-6.")
            object.__setattr__(self, name, tolerance)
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
        intervals: int,
        size: Tensor,
        owners: Tensor | None = None,
        first_step: Tensor | float = FIRST_STEP,
    ) -> Tensor:
        """Solve y' = field(t, y) from `start`, for t = 0, 1, … `intervals`: (times, members, ...).

        `size` is the natural size of y, and broadcasts against it. A member comes back as NaN if it
        starts so, escapes to infinity, or is too stiff. Those with equal `owners` fail together.
        """
        with torch.inference_mode():  # spares each of the many small calls its bookkeeping
            times = torch.arange(intervals + 1, dtype=start.dtype, device=start.device)
            guard = _Guard(field, start, times, self._tiny_step, owners)
            settings = self._settings(size, guard.norm, first_step)
            values = self._solved(guard, times, guard.masked(start), settings)
        alive = guard.alive & values[-1].flatten(1).sum(1).isfinite()
        return torch.where(per_member(alive, start), values, math.nan)

    def attempt(
        self, field: Field, start: Tensor, intervals: int, size: Tensor, owners: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same for t > 0 and `start` (members, n) in one step, if the method can take one.

        It comes with each member's error over its tolerance, to be checked by the caller.
        """
        errors = torch.zeros_like(start[:, 0])
        if not 0 < ADAPTIVE_ORDERS.get(self.method, 0) <= DENSE_ORDER:
            return self.integrate(field, start, intervals, size, owners)[1:], errors

        def norm(ratios: Tensor) -> Tensor:
            errors.copy_(_largest(ratios))
            return times[0]  # no error, so the step is accepted

        times = torch.arange(intervals + 1, dtype=start.dtype, device=start.device)
        broken, settings = not_finite(start), self._settings(size, norm, times[-1])
        # There is no next step to choose, and each number would be a wait for its copy.
        settings["options"] |= dict.fromkeys(STEP_CONTROL, times[-1])
        values = _torchdiffeq().odeint(field, start.masked_fill(broken, 0), times, **settings)
        return values[1:], errors.masked_fill_(broken.any(1), LARGEST_ERROR)

    def step_after(self, step: float, errors: Tensor) -> Tensor:
        """The step to try after one that left these `errors`."""
        worst = errors.where(errors < LARGEST_ERROR, 0).max()
        return step * (SAFETY * worst ** (-1 / ADAPTIVE_ORDERS[self.method])).clamp(0.1, 0.5)

    def _settings(
        self, size: Tensor, norm: Callable[[Tensor], Tensor], first_step: Tensor | float
    ) -> dict[str, Any]:
        if self.method in FIXED:
            return {"method": self.method}
        size = size.nan_to_num(1.0, 1.0).clamp(min=torch.finfo(size.dtype).tiny ** 0.5)
        return {
            "method": self.method,
            "rtol": size.new_full((), self.tolerance),
            "atol": (self.atol or self.tolerance) * size,
            "options": {"norm": norm, "first_step": first_step, "dtype": size.dtype},
        }

    def _solved(self, guard: _Guard, times: Tensor, start: Tensor, settings: Any) -> Tensor:
        """Between its steps torchdiffeq interpolates to fourth order, whatever the method's is. So
        a method of higher order than dopri5 must end a step on every node."""
        stride = 1 if ADAPTIVE_ORDERS.get(self.method, 0) > DENSE_ORDER else len(times) - 1
        parts = [start[None]]
        for span in times.unfold(0, stride + 1, stride):
            if "options" in settings:
                settings["options"]["step_t"] = span[-1:]
            parts.append(_torchdiffeq().odeint(guard, parts[-1][-1], span, **settings))
        return parts[1] if len(parts) == 2 else torch.cat([parts[0], *(p[1:] for p in parts[1:])])

    @property
    def _tiny_step(self) -> float:
        """Half of what this method would need for a motion of a radian per interval."""
        if self.method in FIXED:
            return 0.0
        strictest = min(self.tolerance, self.atol or 1.0)
        return min(TINY_STEP, strictest ** (1 / ADAPTIVE_ORDERS[self.method]) / 2)


@cache
def _torchdiffeq() -> ModuleType:
    """Imported when first needed, since it brings SciPy along. It makes tensors as it loads."""
    with torch.device("cpu"), torch.inference_mode(False):
        return import_module("torchdiffeq")


def _largest(errors: Tensor) -> Tensor:
    """For each member. A NaN counts as a large error, so that the step shrinks."""
    return errors.abs().flatten(1).amax(1).nan_to_num(LARGEST_ERROR, LARGEST_ERROR)


class _Guard:
    """The field as torchdiffeq sees it: zero for members that were dropped."""

    def __init__(
        self, field: Field, start: Tensor, times: Tensor, tiny_step: float, owners: Tensor | None
    ) -> None:
        self.field, self.tiny_step, self.owners = field, tiny_step, owners
        self.least_step = 32 * torch.finfo(start.dtype).eps  # relative to the time
        self.alive = (start + field(times[0], start)).flatten(1).sum(1).isfinite()
        self.anyone_dropped = not self.alive.all()
        self.errors = torch.zeros_like(self.alive, dtype=start.dtype)
        self.allowance = torch.full_like(self.errors, TINY_STEPS_ALLOWED + len(times) - 1)

    def __call__(self, time: Tensor, state: Tensor) -> Tensor:
        return self.masked(self.field(time, state))

    def masked(self, tensor: Tensor) -> Tensor:
        if not self.anyone_dropped:
            return tensor
        return torch.where(per_member(self.alive, tensor), tensor, 0)

    def norm(self, errors: Tensor) -> Tensor:
        self.errors = self.masked(_largest(errors))
        return self.errors.max()

    def callback_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        """Charge a tiny step to the members whose errors ask for it."""
        if (length := step.item()) >= self.tiny_step:
            return
        culprits = self.errors >= (self.errors.max() / 2).clamp(min=0.01)
        if self.owners is not None:
            culprits = torch.isin(self.owners, self.owners[culprits])
        charge = math.inf if length < self.least_step * max(time.item(), 1.0) else 1.0
        self.allowance = torch.where(culprits, self.allowance - charge, self.allowance)
        self.alive = self.alive & (self.allowance > 0)
        self.anyone_dropped = not self.alive.all()
