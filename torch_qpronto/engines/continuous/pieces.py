"""An ODE on pieces of two intervals, which torchdiffeq integrates side by side.

A step costs torchdiffeq hundreds of calls and dozens of waits for the device, whatever its size.
One step nearly always spans a piece, so all pieces try that at once. Only those that miss the
tolerance are integrated again, and so a hard one does not hold the others to its small steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.continuous.integrator import Field, Integrator
from torch_qpronto.engines.continuous.segments import PIECE, SPAN
from torch_qpronto.linalg.batch import take

DEGREE = 6  # of the polynomials that stand for the ODE's coefficients on a piece
CPU_ENTRIES = 2**17  # of the state in one call: more would outgrow the caches
CARD_ENTRIES = 2**22  # enough that a GPU takes longer over a call than Python does

Rate = Callable[..., Tensor]  # y′ from y (rows, n), the members' constants, and each column


def entries_at_once(like: Tensor) -> int:
    """How many numbers a call on this device should work on."""
    return CPU_ENTRIES if like.is_cpu else CARD_ENTRIES


class Coefficients:
    """The coefficients of an ODE, from columns (SPAN + 1, members, segments, ...) or `None`.

    If it runs `backward`, each piece starts at its last node.
    """

    def __init__(self, *columns: Tensor | None, backward: bool = False) -> None:
        flat = [column.flatten(3) for column in columns if column is not None]
        self.shapes = [None if column is None else (-1, *column.shape[3:]) for column in columns]
        self.widths, values = [part.shape[3] for part in flat], torch.cat(flat, 3)
        self.layout = (SPAN // PIECE, *values.shape[1:3])  # of the rows
        fits, self.powers = _fits(backward, values.dtype, values.device)
        self.polynomials = (fits @ values.flatten(1)).view(DEGREE + 1, -1, values.shape[3])

    @torch.inference_mode()
    def integrate(
        self, integrator: Integrator, rate: Rate, start: Tensor, size: Tensor, constants: Any = None
    ) -> Tensor:
        """y (PIECE, members, pieces, n) on the nodes that follow `start` (members, pieces, n).

        `size` (members, n or 1) is its natural size. A member that fails has NaN in some piece.
        """
        places, members, segments = self.layout
        start = start.unflatten(1, (segments, places)).movedim(2, 0).flatten(0, 2)
        rows = torch.arange(len(start), device=start.device)
        owners = rows // segments % members
        most = max(1, entries_at_once(start) // start.shape[1])

        def ode(part: slice | Tensor) -> tuple[Field, Tensor, int, Tensor, Tensor]:
            own_size, own_constants = take((size, constants), owners[part])
            field = self._field(rate, self.polynomials[:, part], own_constants)
            return field, start[part], PIECE, own_size, owners[part]

        values, errors = start.new_empty(PIECE, *start.shape), torch.empty_like(start[:, 0])
        for first in range(0, len(start), most):
            part = slice(first, first + most)
            values[:, part], errors[part] = integrator.attempt(*ode(part))
        missed = rows[errors > 1]
        for again in missed.split(most) if len(missed) else ():
            step = integrator.step_after(PIECE, errors[again])
            values[:, again] = integrator.integrate(*ode(again), step)[1:]
        return values.unflatten(1, self.layout).movedim(1, 3).flatten(2, 3)

    def _field(self, rate: Rate, polynomials: Tensor, constants: Any) -> Field:
        flat, shape = polynomials.flatten(1), polynomials.shape[1:]

        def field(time: Tensor, state: Tensor) -> Tensor:
            row = (time**self.powers @ flat).view(shape)
            parts = iter(row.split_with_sizes(self.widths, 1))
            return rate(state, constants, *(own and next(parts).view(own) for own in self.shapes))

        return field


@cache
def _fits(backward: bool, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """From a segment's nodes to each piece's polynomial through the nearest; and the powers."""
    fits = np.zeros((DEGREE + 1, SPAN // PIECE, SPAN + 1))
    for place, start in enumerate(range(0, SPAN, PIECE)):
        nodes = np.arange(DEGREE + 1) + np.clip(start - (DEGREE - PIECE) // 2, 0, SPAN - DEGREE)
        times = start + PIECE - nodes if backward else nodes - start
        fits[:, place, nodes] = np.linalg.inv(np.vander(times, increasing=True))
    with torch.inference_mode(False):  # cached tensors outlive the mode they were made in
        powers = torch.arange(DEGREE + 1, dtype=dtype, device=device)
        return torch.tensor(fits.reshape(-1, SPAN + 1), dtype=dtype, device=device), powers
