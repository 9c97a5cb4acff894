"""Users' torch functions: written for one member at one time, and batched by `torch.func`."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from torch_qpronto.model.convert import as_tensor, precise_device
from torch_qpronto.model.derivatives import differentiated
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.promotion import Promotion, with_precision
from torch_qpronto.model.pulses.free import Free, as_entries

Transform = Callable[[Callable[..., Tensor]], Callable[..., Any]]

# Neither forward-mode differentiation nor the user's code need be safe for threads.
_ONE_AT_A_TIME = threading.RLock()


class UserFunction:
    free: Mapping[str, Free] = MappingProxyType({})  # `parameters` holds their initial values

    def __init__(
        self, function: Any, parameters: Mapping[str, Any] | None, name: str, arguments: str
    ) -> None:
        self.name = name
        self.usage = f"{name}({arguments}{'' if parameters is None else ', p'})"
        if not callable(function):
            raise TypeError(f"{name} must be a function {self.usage}, but got {function!r}.")
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"parameters must be a dict of tensors, but got {parameters!r}.")
        self.given, self.parameters = function, None
        if parameters is not None:
            vectors = {k: v.entries for k, v in parameters.items() if getattr(v, "entries", ())}
            if vectors:
                names = {k: [f"{k}[{i}]" for i in range(len(v))] for k, v in vectors.items()}
                parameters = {k: v for k, v in parameters.items() if k not in vectors}
                for key, entries in vectors.items():
                    parameters |= zip(names[key], entries, strict=True)
                function = _OfVectors(function, names)
            self.free = {k: v for k, v in parameters.items() if isinstance(v, Free)}
            values = {k: v.initial if k in self.free else v for k, v in parameters.items()}
            self.parameters = {k: as_tensor(v, f"parameters[{k!r}]") for k, v in values.items()}
        self.function = function

    def tensors(self) -> dict[str, tuple[Tensor, int]]:
        items = (self.parameters or {}).items()
        return {f"parameters[{key!r}] of {self.name}": (value, 0) for key, value in items}

    def call(self, *arguments: Tensor, constants: Mapping[str, Tensor] | None = None) -> Tensor:
        """The value of a function whose parameters have no batch axes, at these free ones."""
        if self.parameters is None:
            return called(self.function, *arguments)
        return called(self.function, *arguments, self.values(constants or {}))

    def values(self, constants: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Its parameters, with the free ones at these `constants`."""
        moved = {k: v for k, v in as_entries(constants, self.free).items() if k in self.free}
        return (self.parameters or {}) | moved

    @torch.no_grad()
    def refuse_vectors(self, *arguments: Tensor) -> None:
        """A parameter's last axis is a batch. Refuse a function that takes it for a vector.

        It does if it fails on single values and works on the vector. Or if the vector of a `Free`
        gives a value of the usual shape, whose entries each depend on several of its own.
        """
        parameters = self.parameters or {}
        for size in {value.shape[-1] for value in parameters.values() if value.ndim} - {1}:
            names = [name for name, value in parameters.items() if value.shape[-1:] == (size,)]
            first = {name: value.flatten()[0] for name, value in parameters.items()}
            steps = 0.1 * torch.arange(1, size + 1)
            whole = {n: parameters[n].reshape(-1, size)[0] + steps.to(first[n]) for n in names}

            def value(index: Any, first: Any = first, whole: Any = whole) -> Tensor | None:
                try:
                    own = {name: vector[index] for name, vector in whole.items()}
                    return called(self.function, *arguments, first | own)
                except Exception:  # whatever the user's code raises
                    return None

            if (together := value(...)) is None:
                continue
            if (single := value(0)) is not None:
                names = [
                    name for name in names if name in self.free and not self.free[name].is_batch
                ]
                if not names or single.shape != together.shape:
                    continue
                if single.shape[-1:] == (size,) and all(
                    (own := value(j)) is not None
                    and own[..., j].allclose(together[..., j], equal_nan=True)
                    for j in range(size)
                ):
                    continue
            raise ValueError(
                f"{self.usage} sums or indexes over parameters[{names[0]!r}], but that axis makes "
                f"a batch of {size} problems, and each gets one number. For {size} unknowns, pass "
                "qp.Free(initial, vector=True), and let the function close over fixed vectors. For "
                "a batch, pass qp.Free(qp.PerProblem(initial))."
            )

    def bind(self, batch: Batch, of_system: bool = False) -> BoundFunction:
        """Only a system's parameters have the ensemble's axes."""

        def rows(value: Tensor) -> Tensor:
            return batch.system_rows(value, 0) if of_system else batch.rows(value, 0)[:, None]

        parameters = self.parameters
        if parameters is not None:
            parameters = {key: rows(value) for key, value in parameters.items()}
        double = precise_device(batch.device) == batch.device
        precision = torch.float64 if double else torch.float32
        names = self.name, self.usage, tuple(self.free)
        return BoundFunction(self.function, parameters, precision, *names)


class _OfVectors:
    """A function whose parameters hold vectors, of one whose parameters hold their entries."""

    def __init__(self, function: Callable[..., Any], names: dict[str, list[str]]) -> None:
        self.function, self.names = function, names

    def __call__(self, *arguments: Any) -> Any:
        parameters = dict(arguments[-1])
        for vector, names in self.names.items():
            parameters[vector] = torch.stack([parameters.pop(name) for name in names])
        return self.function(*arguments[:-1], parameters)


@dataclass(frozen=True)
class BoundFunction:
    function: Callable[..., Any]
    parameters: dict[str, Tensor] | None  # each (members, systems or 1)
    precision: torch.dtype  # the best that the device has, whatever the solver's is
    name: str
    usage: str
    free: tuple[str, ...] = ()  # the parameters that are optimised
    uses_time: bool = True  # false for a system's function that is known to ignore t
    breaks: tuple[float, ...] = ()  # the times at which a system's function jumps or bends
    # If the duration is free: the input that holds its offset, and its initial value (members, 1).
    stretch: tuple[int, Tensor] | None = None

    def shifted(self, offsets: Mapping[str, Tensor]) -> BoundFunction:
        """With the free parameters moved by their `offsets` (members,)."""
        if not self.free or self.parameters is None:
            return self
        moved = {name: self.parameters[name] + offsets[name][:, None] for name in self.free}
        return replace(self, parameters=self.parameters | moved)

    def stretched(self, controls: Tensor) -> Tensor | float:
        """T / T₀ (members, 1), by which the grid's times are multiplied for these `controls`."""
        if self.stretch is None:
            return 1.0
        place, initial = self.stretch
        return (1 + controls[:, :1, place] / initial).nan_to_num(1.0).clamp(min=1e-9)

    def map(self, transform: Transform, *arguments: Tensor, order: int = 0) -> Any:
        """`transform(function)` for arguments whose axes start (members, times, systems).

        With an `order`, it is that derivative in the first argument, whose axes follow those three.
        """
        if torch.is_inference_mode_enabled():  # which torch.func cannot differentiate under
            with torch.inference_mode(False), torch.no_grad():
                return self.map(transform, *arguments, order=order)
        parameters, count = self.parameters or {}, len(arguments)
        tensors = [*arguments, *(value[:, None] for value in parameters.values())]
        leading = [max(tensor.shape[axis] for tensor in tensors) for axis in range(3)]

        def flat(tensor: Tensor) -> Tensor:
            tail = tensor.shape[3:]
            tensor = tensor.clone() if tensor.is_inference() else tensor
            tensor = _in_precision(tensor, self.precision).expand(*leading, *tail)
            return tensor.reshape(math.prod(leading), *tail)

        def single(*own: Tensor) -> Any:
            named = dict(zip(parameters, own[count:], strict=True))
            extra = () if self.parameters is None else (named,)
            return transform(lambda *given: called(self.function, *given, *extra))(*own[:count])

        def restore(result: Tensor) -> Tensor:
            return _in_precision(result, arguments[0].dtype).view(*leading, *result.shape[1:])

        analytic = getattr(self.function, "is_analytic", False)
        with _ONE_AT_A_TIME:
            results = differentiated(vmap(single), order, *map(flat, tensors), analytic=analytic)
        return tuple(map(restore, results)) if isinstance(results, tuple) else restore(results)

    def check_traceable(self, transform: Transform, *arguments: Tensor, order: int = 0) -> Any:
        """`map` without gradients, or an error that explains why it fails."""
        try:
            with torch.no_grad():
                return self.map(
                    transform, *(argument.detach() for argument in arguments), order=order
                )
        except Exception as error:  # whatever the user's code raises
            cause = " ".join(str(error).split())[:200]
            raise TypeError(
                f"torch.func cannot trace {self.usage} ({type(error).__name__}: {cause}). Write "
                f"{self.name} for one member at one time, in torch operations alone: torch.stack "
                "for torch.tensor or assignment, torch.where for if, tensors for NumPy matrices, "
                "and no NumPy, math, float() or .item() on its arguments."
                + " Each parameter is one number, unless it is a Free with vector=True."
                * bool(self.parameters)
            ) from error


def called(function: Callable[..., Any], *arguments: Any) -> Tensor:
    with Promotion(arguments[0]) as promotion:
        value = function(*arguments)
    return _stacked(promotion.converted(value), arguments[0])


def _stacked(value: Any, like: Tensor) -> Tensor:
    """Lists of tensors and numbers are as good as tensors."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item, like) for item in value])
    return _in_precision(torch.as_tensor(np.asarray(value), device="cpu"), like.dtype).to(
        like.device
    )


def _in_precision(tensor: Tensor, precision: torch.dtype) -> Tensor:
    return (
        tensor if tensor.dtype == precision else tensor.to(with_precision(tensor.dtype, precision))
    )


def plain(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return function
