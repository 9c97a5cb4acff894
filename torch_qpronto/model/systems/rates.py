"""Rates of decay that depend on u or t. Each is one more weight in G = G_0 + Σ w_a(u, t) G_a."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor, is_function, is_qobj
from torch_qpronto.model.function import called
from torch_qpronto.model.systems.operator import Operator
from torch_qpronto.model.systems.reading import read_operator, read_operators
from torch_qpronto.model.time_function import not_negative


class Rate:
    """rate(u, t), which also gets the system's parameters p if it takes a third argument.

    One that is `signed` is a part of a sum, and may fall below zero. Any other is NaN there.
    """

    def __init__(self, function: Callable[..., Any], signed: bool = False) -> None:
        self.function, self.signed = function, signed
        own = inspect.signature(getattr(function, "forward", function)).parameters.values()
        self.takes_parameters = sum(each.default is each.empty for each in own) > 2

    def __call__(self, u: Tensor, t: Tensor, *parameters: Any) -> Tensor:
        rate = called(self.function, u, t, *parameters[: self.takes_parameters])
        if rate.numel() != 1 or rate.is_complex():
            raise ValueError(
                f"a rate must be one real number, not {tuple(rate.shape)} {rate.dtype}"
            )
        rate = rate.reshape(()).to(u.dtype)
        return rate if self.signed else rate + torch.where(rate < 0, math.nan, 0.0)


class AmplitudesAndRates:
    """The real amplitudes of H, which are u itself unless it has a function, and then the rates."""

    def __init__(self, hamiltonian: Callable[..., Any] | None, matrix: bool, rates: Any) -> None:
        self.hamiltonian, self.matrix, self.rates = hamiltonian, matrix, rates

    def __call__(self, u: Tensor, t: Tensor, *parameters: Any) -> Tensor:
        own = u if self.hamiltonian is None else called(self.hamiltonian, u, t, *parameters)
        if self.matrix:
            own = own.to(u.dtype.to_complex())
            own = torch.stack([own.real, own.imag], -1)
        rates = torch.stack([rate(u, t, *parameters) for rate in self.rates])
        return torch.cat([own.reshape(-1).real.to(u.dtype), rates])


def read_jumps(values: Any) -> tuple[list[Operator], list[Rate | None]]:
    """Each L, and its rate unless that is constant, which then goes into L as its root."""
    values = () if values is None else list(values) if isinstance(values, Iterator) else values
    if _is_pair(values):
        raise TypeError("jumps must list its pairs (L, rate). Wrap this one: jumps=[(L, rate)].")
    if any(
        type(each).__name__ == "QobjEvo"
        for each in (values if isinstance(values, list | tuple) else [values])
    ):
        raise TypeError(
            "jumps holds a QobjEvo. Use System.from_qutip(H, c_ops), or pass (L, rate) with a "
            "function rate(u, t) in torch."
        )
    if not (isinstance(values, list | tuple) and any(map(_is_pair, values))):
        jumps = read_operators(values, "jumps")
        return jumps, [None] * len(jumps)
    pairs = [_read_jump(value, f"jumps[{index}]") for index, value in enumerate(values)]
    return [jump for jump, _ in pairs], [rate for _, rate in pairs]


def _read_jump(value: Any, name: str) -> tuple[Operator, Rate | None]:
    if not _is_pair(value):
        return read_operator(value, name), None
    if isinstance(value, list) and is_qobj(value[0]):
        raise TypeError(
            f"{name} is in QuTiP's form [L, coefficient], where the coefficient multiplies L. Use "
            "System.from_qutip for that, or pass the tuple (L, rate) with rate = |coefficient|²."
        )
    jump, rate = read_operator(value[0], name), value[1]
    if is_function(rate):
        return jump, rate if isinstance(rate, Rate) else Rate(rate)
    root = not_negative(as_real_tensor(rate, f"{name}'s rate"), f"{name}'s rate").sqrt()
    return jump.with_values(root[(..., *[None] * jump.axes)] * jump.values), None


def _is_pair(value: Any) -> bool:
    """Two matrices are a batch, and two rows a matrix, but a matrix and less is (L, rate)."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    return _axes(value[0]) >= 2 and (is_function(value[1]) or _axes(value[1]) < 2)


def _axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_axes(value[0]) if value else 0)
    return 2 if hasattr(value, "levels") else len(getattr(value, "shape", ()))
