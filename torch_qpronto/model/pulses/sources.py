"""The first stage of a parametrisation: raw samples, a linear basis or a formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.real import identity
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.convert import is_nearly_real
from torch_qpronto.model.function import BoundFunction, UserFunction, plain
from torch_qpronto.model.layout import Batch, Part
from torch_qpronto.model.pulses.affine import CONSTANT, LONG_STEP, OTHER, is_affine
from torch_qpronto.model.pulses.free import Constants, Setting
from torch_qpronto.model.pulses.parametrisation import LinearMap, Source, spread

PINS_MET = 1e-9  # of an input's natural unit, or of the pulse if that is larger


class PulseBasis(Part, ABC):
    """What a problem's `basis` is."""

    needs_samples = False
    size: int = 0  # how many weights each input has, at most
    pointwise = False  # whether each sample has unknowns of its own instead

    def least_intervals(self, duration: float) -> float:
        """Of a smooth grid that resolves it."""
        return 0

    @abstractmethod
    def bind(self, played: BoundProblem, batch: Batch, constants: Constants) -> Source:
        """`played` is the problem on the generator's grid."""


@dataclass(frozen=True)
class Pointwise(Source):
    """Each input of each sample follows one variable of that sample, so Hessians stay banded."""

    @property
    def owners(self) -> list[int]:
        """For each input, which of a sample's variables it follows."""
        raise NotImplementedError

    @property
    def unused(self) -> Tensor:
        """Which variables change no sample, as a signal."""
        raise NotImplementedError

    def rates(self, signal: Tensor) -> Tensor:
        """Each input's derivative in its variable."""
        raise NotImplementedError

    def width(self, inputs: int) -> int:
        return max(self.owners) + 1

    def tangent(self, signal: Tensor) -> LinearMap:
        return _Scaling(self, self.rates(signal))

    def gathered(self, tensor: Tensor, axis: int = -1) -> Tensor:
        """Along an `axis` of inputs, the sum over those that follow each variable."""
        owners, shape = self.owners, list(tensor.shape)
        shape[axis] = self.width(len(owners))
        if shape[axis] == len(owners):
            return tensor
        if shape[axis] == 1:
            return tensor.sum(axis, keepdim=True)
        return tensor.new_zeros(shape).index_add(axis, tensor.new_tensor(owners).long(), tensor)


@dataclass(frozen=True)
class _Scaling:
    source: Pointwise
    rates: Tensor

    def jvp(self, signal: Tensor) -> Tensor:
        return self.rates * (signal if signal.shape[-1] == 1 else signal[..., self.source.owners])

    def vjp(self, signal: Tensor) -> Tensor:
        return self.source.gathered(self.rates * signal)


@dataclass(frozen=True)
class Samples(Pointwise):
    """Every sample is an unknown, unless it is pinned."""

    scale: Tensor  # (members, 1, 1, values, m): zero where pinned
    pins: Tensor | None

    @classmethod
    def of(cls, played: BoundProblem) -> Samples:
        scale = (played.unit[:, None] * shares(played).rsqrt()[:, None])[:, None, None]
        pinned, pins = pins_of(played)
        return cls(scale if pinned is None else scale * ~pinned, pins)

    @property
    def count(self) -> int:
        return self.scale.shape[3]

    @property
    def owners(self) -> list[int]:
        return list(range(self.scale.shape[4]))

    @property
    def unused(self) -> Tensor:
        return self.scale == 0

    def rates(self, signal: Tensor) -> Tensor:
        return self.scale

    def tangent(self, signal: Tensor) -> LinearMap:
        return self

    def __call__(self, signal: Tensor) -> Tensor:
        return self.jvp(signal) if self.pins is None else self.jvp(signal) + self.pins

    def jvp(self, signal: Tensor) -> Tensor:
        return signal * self.scale

    vjp = jvp

    def fit(self, samples: Tensor) -> Tensor:
        return torch.where(self.scale > 0, samples / self.scale, 0)

    def idle(self, coefficients: Tensor) -> Tensor | None:
        return None if self.pins is None else coefficients * self.unused


class Shape(PulseBasis):
    """A `basis` that is a formula, whose `Free` parameters are the unknowns.

    A solve starts from their initial values, from a `Solution`'s `variables`, or from a local fit
    to any other guess.

    Args:
        fn: A torch function `fn(t, p)` for one member at one time, which returns `(m,)`.
        parameters: Its `Free` and fixed values, by name.
    """

    def __init__(self, fn: Callable[..., Any], parameters: Mapping[str, Any]) -> None:
        if parameters is None:
            raise TypeError("Shape needs parameters. Pass a dict such as {'area': qp.Free(1.0)}.")
        self.function = UserFunction(fn, parameters, "Shape's fn", "t")
        self.check_batches()
        self.function.refuse_vectors(torch.tensor(0.37, dtype=torch.float64))

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.function.tensors()

    def bind(self, played: BoundProblem, batch: Batch, constants: Constants) -> Source:
        function, inputs = self.function.bind(batch), played.unit.shape[1]
        values = function.check_traceable(plain, played.grid.times[..., None])
        shape = tuple(values.shape[3:])
        if (shape != (inputs,) and (shape or inputs > 1)) or not is_nearly_real(values):
            raise ValueError(
                f"Shape's fn must return one real number for each input, ({inputs},), but returned "
                f"{values.dtype} of shape {shape}. Use torch.stack."
            )
        pinned, pins = pins_of(played)
        formula = Formula(function, played.grid.times, inputs, pinned, pins)
        if pinned is not None and pins is not None:
            _check_keeps_pins(formula, played, constants)
        time = played.grid.times[0, 0], OTHER if "duration" in constants.columns else CONSTANT
        return AffineFormula.of(formula, constants) if is_affine(function, [time]) else formula


@dataclass(frozen=True)
class Formula(Source):
    """It has no coefficients: its unknowns are free constants."""

    function: BoundFunction
    times: Tensor  # (members, values)
    inputs: int
    pinned: Tensor | None
    pins: Tensor | None

    @property
    def moves(self) -> bool:
        return True

    @property
    def count(self) -> int:
        return 0

    def at(self, setting: Setting) -> Formula:
        times = self.times if setting.stretch is None else self.times * setting.stretch[:, None]
        return replace(self, function=self.function.shifted(setting.offsets), times=times)

    def __call__(self, signal: Tensor) -> Tensor:
        values = self.function.map(plain, self.times[..., None]).real.to(self.times.dtype)
        values = values.reshape(len(values), 1, 1, -1, self.inputs).expand(
            max(len(signal), len(values)), *[-1] * 4
        )
        return self.with_pins(values)

    def with_pins(self, values: Tensor) -> Tensor:
        """The formula keeps them, but only to rounding."""
        if self.pinned is None or self.pins is None:
            return values
        return torch.where(self.pinned, self.pins, values)

    def jvp(self, signal: Tensor) -> Tensor:
        return signal.new_zeros(*signal.shape[:3], self.times.shape[1], self.inputs)

    def vjp(self, signal: Tensor) -> Tensor:
        return signal[..., :0, :]

    def fit(self, samples: Tensor) -> Tensor:
        return self.vjp(samples)


@dataclass(frozen=True)
class AffineFormula(Formula):
    """A formula that is affine in the constants, as a table."""

    values: Tensor  # the signal at the present constants
    table: Tensor  # its change with each of them

    @classmethod
    def of(cls, formula: Formula, constants: Constants) -> AffineFormula:
        """The origin and a step in each constant stand side by side, as systems would."""
        function, like = formula.function, formula.times
        steps = pad(LONG_STEP * identity(constants.count, like), (1, 0))
        parameters = dict(function.parameters or {})
        for name in function.free:
            parameters[name] = parameters[name] + steps[constants.columns[name]]
        values = replace(function, parameters=parameters).map(plain, like[..., None]).real.to(like)
        values = values.reshape(*values.shape[:3], -1).expand(-1, -1, steps.shape[1], -1)
        values = formula.with_pins(values.transpose(1, 2)[:, :, None])
        table = (values[:, 1:] - values[:, :1]) / LONG_STEP
        return cls(**vars(formula), values=values[:, :1], table=table.contiguous())

    @property
    def moves(self) -> bool:
        return False

    def slopes(self) -> Tensor:
        return self.table

    def at(self, setting: Setting) -> AffineFormula:
        return replace(self, values=self.values + spread(setting.row[:, None], self.table))

    def __call__(self, signal: Tensor) -> Tensor:
        return self.values


def _check_keeps_pins(formula: Formula, played: BoundProblem, constants: Constants) -> None:
    """At the initial values of the constants, and at some others."""
    assert formula.pinned is not None and formula.pins is not None and played.limits is not None
    loose = replace(formula, pinned=None)
    sizes = torch.where(constants.initial == 0, 1, constants.initial.abs())
    for share in 0.0, 0.037:
        values = loose.at(constants.setting(share * sizes))(sizes).detach()
        size = values.abs().amax(3, keepdim=True).maximum(played.unit[:, None, None, None])
        allowed = max(PINS_MET, 10 * torch.finfo(size.dtype).eps) * size
        if (formula.pinned & ((values - formula.pins).abs() > allowed)).any():
            raise ValueError(
                f"{' and '.join(played.limits.pinning)} fixes some samples, and the Shape's "
                "formula does not give them those values for all its parameters. A formula has "
                "too few unknowns to be held there: build the condition into it, or drop the "
                "constraint. The first and last samples lie half a sample inside 0 and T."
            )


def shares(played: BoundProblem) -> Tensor:
    """The quadrature weight of each value, with a mean of one: (values,)."""
    weights = played.grid.weights[0].detach()
    return weights / weights.mean()


def pins_of(played: BoundProblem) -> tuple[Tensor | None, Tensor | None]:
    """Which samples the constraints fix, and their values or else zero, as signals."""
    limits = played.limits
    if limits is None or limits.pinned is None or limits.pins is None:
        return None, None
    return limits.pinned[:, None, None], limits.pins[:, None, None]
