"""Users' torch functions: written for one member at one time, and batched by `torch.func`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import jacfwd, vmap

from torch_qpronto.model.convert import as_tensor, precise_device
from torch_qpronto.model.layout import Batch

Transform = Callable[[Callable[..., Tensor]], Callable[..., Any]]


class UserFunction:
    def __init__(
        self, function: Any, parameters: Mapping[str, Any] | None, name: str, arguments: str
    ) -> None:
        self.name = name
        self.usage = f"{name}({arguments}{'' if parameters is None else ', p'})"
        if not callable(function):
            raise TypeError(f"{name} must be a function {self.usage}, but got {function!r}.")
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"parameters must be a dict of tensors, but got {parameters!r}.")
        self.function = function
        self.parameters = None
        if parameters is not None:
            self.parameters = {k: as_tensor(v, f"parameters[{k!r}]") for k, v in parameters.items()}

    def tensors(self) -> dict[str, tuple[Tensor, int]]:
        items = (self.parameters or {}).items()
        return {f"parameters[{key!r}] of {self.name}": (value, 0) for key, value in items}

    def call(self, *arguments: Tensor) -> Tensor:
        """The value of a function whose parameters have no batch axes."""
        extra = () if self.parameters is None else (self.parameters,)
        return _stacked(self.function(*arguments, *extra), arguments[0])

    def bind(self, batch: Batch, of_system: bool = False) -> BoundFunction:
        """Only a system's parameters have the ensemble's axes."""

        def rows(value: Tensor) -> Tensor:
            return batch.system_rows(value, 0) if of_system else batch.rows(value, 0)[:, None]

        parameters = self.parameters
        if parameters is not None:
            parameters = {key: rows(value) for key, value in parameters.items()}
        double = precise_device(batch.device) == batch.device
        precision = torch.float64 if double else torch.float32
        return BoundFunction(self.function, parameters, precision, self.name, self.usage)


@dataclass(frozen=True)
class BoundFunction:
    function: Callable[..., Any]
    parameters: dict[str, Tensor] | None  # each (members, systems or 1)
    precision: torch.dtype  # that of the tensors it closes over, whatever the solver's is
    name: str
    usage: str

    def map(self, transform: Transform, *arguments: Tensor) -> Any:
        """`transform(function)` for arguments whose axes start (members, times, systems)."""
        parameters = {key: value[:, None] for key, value in (self.parameters or {}).items()}
        tensors = [*arguments, *parameters.values()]
        leading = [max(tensor.shape[axis] for tensor in tensors) for axis in range(3)]

        def flat(tensor: Tensor) -> Tensor:
            tail = tensor.shape[3:]
            tensor = _in_precision(tensor, self.precision)
            return tensor.expand(*leading, *tail).reshape(math.prod(leading), *tail)

        def single(values: dict[str, Tensor], *own: Tensor) -> Any:
            extra = () if self.parameters is None else (values,)
            return transform(lambda *given: _stacked(self.function(*given, *extra), own[0]))(*own)

        def restore(result: Tensor) -> Tensor:
            return _in_precision(result, arguments[0].dtype).unflatten(0, leading)

        results = vmap(single)({k: flat(v) for k, v in parameters.items()}, *map(flat, arguments))
        return tuple(map(restore, results)) if isinstance(results, tuple) else restore(results)

    def traced(self, transform: Transform, *arguments: Tensor) -> BoundFunction:
        """This function in a precision that `map` works in, or an error that explains."""
        failures = []
        for precision in (self.precision, torch.float32):
            candidate = replace(self, precision=precision)
            try:
                with torch.no_grad():
                    candidate.map(transform, *(argument.detach() for argument in arguments))
                return candidate
            except Exception as error:  # whatever the user's code raises is reported below
                failures.append(error)
        cause = " ".join(str(failures[0]).split())[:200]
        raise TypeError(
            f"torch.func cannot trace {self.usage} ({type(failures[0]).__name__}: {cause}). Write "
            f"{self.name} in torch operations alone: torch.stack for torch.tensor, torch.where "
            "for if, and no NumPy, math, float() or .item() on its arguments."
        ) from failures[0]


def _stacked(value: Any, like: Tensor) -> Tensor:
    """Lists of tensors and numbers are as good as tensors."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item, like) for item in value])
    return _in_precision(torch.as_tensor(np.asarray(value), device=like.device), like.dtype)


def _in_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    real = dtype.to_real()
    return tensor.to(real.to_complex() if tensor.is_complex() else real)


def plain(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return function


def derivative(transform: Transform) -> Transform:
    """The Jacobian of a transformed function in its first argument."""
    return lambda function: jacfwd(transform(function))
