"""What every part of a problem needs in order to become tensors for a flat batch."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import broadcast_batches, precise_device
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.qutip.structure import Dims, shared_dims
from torch_qpronto.model.space import Space
from torch_qpronto.model.transforms import transparent_init

if TYPE_CHECKING:
    from typing_extensions import Self
from torch_qpronto.model.targets.aggregate import Aggregate


class Part:
    """A piece of a problem's description."""

    qutip_dims: tuple[Dims, ...] = ()  # the tensor factors of the `Qobj`s that it was made of

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        part = super().__new__(cls)
        if dims := shared_dims([*arguments, *named.values()]):
            part.qutip_dims = dims
        return part

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):  # its checks branch on values
            cls.__init__ = transparent_init(cls.__init__)  # type: ignore[method-assign]

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        """Its tensors by name, each with the number of trailing axes that are no batch axes.

        A function of `t` is represented by its value at `time`.
        """
        return {}

    def check_batches(self) -> tuple[int, ...]:
        """The shape that the batch axes of its tensors broadcast to."""
        named = self.tensors(0.0).items()
        return broadcast_batches({name: t.shape[: t.ndim - tail] for name, (t, tail) in named})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            kind = type(self).__name__
            raise AttributeError(f"A {kind} cannot change. Make a new one with another {name}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


@dataclass(frozen=True)
class Batch:
    """Flattens batch axes into one, which keeps length 1 for a tensor that all problems share."""

    shape: tuple[int, ...]
    ensemble: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    matrix_free: bool = False  # whether parts must do without matrices on the whole state

    @property
    def precise(self) -> Batch:
        return replace(self, dtype=torch.float64, device=precise_device(self.device))

    def cast(self, tensor: Tensor) -> Tensor:
        dtype = self.dtype.to_complex() if tensor.is_complex() else self.dtype
        if tensor.dtype != dtype:  # first, since the device may lack the old precision
            tensor = tensor.to(dtype)
        return tensor if tensor.device == self.device else tensor.to(self.device)

    def rows(self, tensor: Tensor, trailing: int) -> Tensor:
        """(*batch, *tail) to (problems or 1, *tail)."""
        split = tensor.ndim - trailing
        tail, tensor = tensor.shape[split:], self.cast(tensor)
        if math.prod(tensor.shape[:split]) == 1:
            return tensor.reshape(1, *tail)
        return tensor.expand(*self.shape, *tail).reshape(-1, *tail)

    def system_rows(self, tensor: Tensor, trailing: int) -> Tensor:
        """(*batch, *ensemble, *tail) to (problems or 1, systems, *tail)."""
        tail = tensor.shape[tensor.ndim - trailing :]
        batch = tensor.shape[: max(0, tensor.ndim - trailing - len(self.ensemble))]
        whole = tensor.expand((*batch, *self.ensemble, *tail)) if self.ensemble else tensor
        return self.rows(whole.reshape(*batch, -1, *tail), trailing + 1)

    def index(self, shape: tuple[int, ...]) -> Tensor:
        """Each problem's flat position in an array whose batch shape is `shape`."""
        positions = np.arange(math.prod(shape)).reshape(shape)
        if positions.size > 1:
            positions = np.broadcast_to(positions, self.shape)
        return torch.from_numpy(positions.flatten()).to(self.device)


@dataclass(frozen=True)
class Layout:
    batch: Batch
    space: Space
    grid: Grid
    duration: Tensor  # as the user gave it: functions of t are read at double-precision times
    mixture: Tensor  # (problems, systems): the ensemble's weights
    unit: Tensor  # (problems, m): the constant input that turns the state by about one radian
    initial: Tensor  # (problems, 1, rows, d)
    has_running_costs: bool
    aggregate: Aggregate  # of the systems' terminal costs
    reach: float = 1.0  # the factor by which a free duration may grow
    is_legacy: bool = False  # as the problem's
    padding: tuple[int, int] = (0, 0)  # nodes before 0 and after T, on which states are limited

    @property
    def inputs(self) -> int:
        return self.unit.shape[1]
