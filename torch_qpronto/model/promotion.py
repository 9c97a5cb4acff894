"""Run a user's torch code in one precision and on one device, whatever tensors it closes over.

Left alone, a complex64 matrix times a float64 number is complex64, whose rounding would hide the
last steps of Newton's method; and a product of two matrices of different precision is an error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CASTS = {Tensor.float: torch.float32, Tensor.cfloat: torch.complex64}  # type: ignore[attr-defined]


def with_precision(dtype: torch.dtype, precision: torch.dtype) -> torch.dtype:
    """`precision`, or its complex form if `dtype` is complex."""
    real = precision.to_real()
    return real.to_complex() if dtype.is_complex else real


class Promotion(TorchFunctionMode):
    """While it is active, every torch operation gets its tensors converted to match `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.precision, self.device = like.dtype, like.device
        # One copy for each tensor, so that writes to it are seen. Holding both keeps the id taken.
        self.copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func in _CASTS:
            func, args = Tensor.to, (args[0], _CASTS[func])
        named = {name: self.converted(value) for name, value in (kwargs or {}).items()}
        return func(*self.converted(args), **named)

    def converted(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.converted, value))
        if isinstance(value, torch.dtype) and (value.is_floating_point or value.is_complex):
            return with_precision(value, self.precision)
        if not isinstance(value, Tensor):
            return value
        dtype = self.converted(value.dtype)
        if (value.dtype, value.device) == (dtype, self.device) and not value.is_inference():
            return value
        if id(value) not in self.copies:
            self.copies[id(value)] = value, value.to(self.device, dtype, copy=True)
        return self.copies[id(value)][1]
