"""The control line between the generator and the system."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.model.convert import (
    as_count,
    as_items,
    as_real_tensor,
    is_nearly_real,
)
from torch_qpronto.model.function import BoundFunction, UserFunction, plain
from torch_qpronto.model.layout import Batch, Part
from torch_qpronto.model.pulses.convolution import Convolution, Hold, Kernel
from torch_qpronto.model.pulses.free import Setting
from torch_qpronto.model.pulses.parametrisation import LinearMap, Stage
from torch_qpronto.model.time_function import not_negative, positive

ON_EDGE = 1e-9  # of a piece: a time this near to an edge is on it


@dataclass(frozen=True)
class FinePieces:
    """What a stage needs to know in order to become tensors."""

    batch: Batch
    length: Tensor  # (problems,), in double precision
    hold: Hold  # from the values of its input to these pieces
    values: int
    unit: Tensor  # (problems, m)
    free_duration: bool
    is_legacy: bool = False  # as the problem's


class LineStage(Part, ABC):
    """Its batch axes are those of the system, an ensemble's included."""

    @abstractmethod
    def bind(self, pieces: FinePieces) -> Stage: ...

    @property
    def shortest_time(self) -> float:
        """In which it smooths a step."""
        return math.inf


class Line(Part):
    """The control line between the generator and the system, in a sampled problem.

    The generator plays `controls`, and zero outside [0, T]. Each stage in turn takes a signal u
    that is constant on fine pieces, and gives its exact output v at their middles, or for
    `Response` its mean over each. The system sees `solution.delivered`. What rings on beyond the
    padding reaches neither the system nor a later stage.

    Running costs, limits on the inputs, `times` and `states` belong to the generator's samples. A
    `PopulationLimit` holds in the padding too. The terminal cost and the infidelity are those after
    the padding. A stage's batch axes count as the system's, so an `Ensemble` covers them.

    Args:
        *stages: Filters, `Crosstalk` and `Distortion`, in order.
        oversample: The fine pieces in each sample that the solver starts with. It splits them until
            the figures stand still, and `solution.resolution["oversample"]` says how far.
        padding: The system evolves from `−padding[0]` to `T + padding[1]`, rounded up to whole fine
            pieces.
    """

    needs_samples = True
    splits = 1  # of each piece since the padding was rounded, which must keep its length

    def __init__(self, *stages: LineStage, oversample: int = 4, padding: Any = (0, 0)) -> None:
        advice = "qp.GaussianFilter(1.0)", "Pass each stage as its own argument."
        self.stages: tuple[LineStage, ...] = as_items(stages, "Line's stages", LineStage, *advice)
        self.oversample = as_count(oversample, "Line's oversample")
        times = not_negative(as_real_tensor(padding, "Line's padding"), "Line's padding")
        if times.shape != (2,):
            raise ValueError(
                f"Line's padding must be two times, but has shape {tuple(times.shape)}. Pass "
                "padding=(before, after)."
            )
        self.padding: tuple[float, float] = tuple(times.tolist())  # type: ignore[assignment]
        self.batch_shape = self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {
            f"{name} (stage {index})": value
            for index, stage in enumerate(self.stages)
            for name, value in stage.tensors(time).items()
        }

    def hold(self, duration: Tensor, samples: int) -> Hold:
        lengths = duration.detach().flatten() / (samples * (self.oversample // self.splits))
        counts = (lengths.new_tensor(self.padding) / lengths[:, None] - ON_EDGE).ceil()
        if (counts != counts[0]).any():
            raise ValueError(
                "Line's padding is whole fine pieces, and the durations of this batch need "
                "different numbers of them. Solve one duration at a time, or drop the padding."
            )
        return Hold(self.oversample, *(self.splits * int(count) for count in counts[0]))

    def bind(self, pieces: FinePieces) -> tuple[Stage, ...]:
        """A filter that comes first holds the samples itself, which takes far less work."""
        fine = replace(pieces, hold=Hold(), values=pieces.hold.pieces(pieces.values))
        holds = bool(self.stages) and isinstance(self.stages[0], _Filter)
        first = self.stages[0].bind(pieces) if holds else pieces.hold
        return first, *(stage.bind(fine) for stage in self.stages[holds:])

    @property
    def has_memory(self) -> bool:
        """Whether it changes the pulse within a sample, so that the pieces' length matters."""
        return not all(isinstance(stage, Crosstalk | Distortion) for stage in self.stages)

    @property
    def is_linear(self) -> bool:
        return not any(isinstance(stage, Distortion) for stage in self.stages)

    def jumps_within(self, lengths: Tensor) -> bool:
        """Whether an echo of the samples' steps arrives inside a piece of one of these lengths."""
        sharp = takewhile(lambda stage: not isinstance(stage, _Smoothing), self.stages)
        return any(isinstance(each, Response) and each.is_between(lengths) for each in sharp)

    @property
    def shortest_time(self) -> float:
        return min((stage.shortest_time for stage in self.stages), default=math.inf)

    def subdivided(self, parts: int) -> Line:
        """With each of its pieces in so many parts."""
        line = copy.copy(self)
        vars(line).update(oversample=parts * self.oversample, splits=parts * self.splits)
        return line

    def __repr__(self) -> str:
        stages = "".join(f"{type(stage).__name__}, " for stage in self.stages)
        return f"Line({stages}oversample={self.oversample}, padding={self.padding})"


class _Filter(LineStage):
    """With the step response S, an input that is held for r pieces of length h adds
    S((l + ½)h) − S((l + ½ − r)h) of its value to the middle of the piece l places later."""

    def __init__(self, *values: tuple[str, Tensor, int]) -> None:
        self.values = {name: (tensor, trailing) for name, tensor, trailing in values}
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.values

    @staticmethod
    @abstractmethod
    def step_response(times: Tensor, *values: Tensor) -> Tensor:
        """At `times` (members, 1, count). Each of `values` is (members, systems or 1, entries)."""

    def bind(self, pieces: FinePieces) -> Convolution:
        values = tuple(
            _system_rows(pieces.batch.precise, tensor if trailing else tensor[..., None], 1)
            for tensor, trailing in self.values.values()
        )
        kernel = Kernel(self.step_response, values, pieces.length, pieces.hold, pieces.values)
        moving = map_tensors(pieces.batch.cast, kernel) if pieces.free_duration else None
        return Convolution(pieces.batch.cast(kernel.spectrum()), pieces.hold, pieces.values, moving)


def _system_rows(batch: Batch, tensor: Tensor, trailing: int) -> Tensor:
    """(problems or 1, systems, ...), but with one system if the whole ensemble shares it."""
    own = tensor.shape[: tensor.ndim - trailing]
    rows = batch.system_rows(tensor, trailing)
    return rows if batch.ensemble and math.prod(own[-len(batch.ensemble) :]) > 1 else rows[:, :1]


def _time(value: Any, name: str) -> tuple[str, Tensor, int]:
    return name, positive(as_real_tensor(value, name), name), 0


class _Smoothing(_Filter):
    """Its only value is a time."""

    @property
    def shortest_time(self) -> float:
        return min(float(time.detach().min()) for time, _ in self.values.values())


class GaussianFilter(_Smoothing):
    """A stage of a `Line` that convolves with a Gaussian of unit area.

    Args:
        sigma: Its standard deviation in time.
    """

    def __init__(self, sigma: Any) -> None:
        super().__init__(_time(sigma, "GaussianFilter's sigma"))

    @staticmethod
    def step_response(times: Tensor, *values: Tensor) -> Tensor:
        return torch.erf(times / (math.sqrt(2) * values[0])) / 2


class Lowpass(_Smoothing):
    """A stage of a `Line` with τ dv/dt = u − v, from v = 0.

    Args:
        time_constant: τ.
    """

    def __init__(self, time_constant: Any) -> None:
        super().__init__(_time(time_constant, "Lowpass's time_constant"))

    @staticmethod
    def step_response(times: Tensor, *values: Tensor) -> Tensor:
        return -torch.expm1(-times.clamp(min=0) / values[0])


class Response(_Filter):
    """A stage of a `Line` with a measured impulse response: v(t) = Σ_j values[j] u(t − j dt).

    Args:
        values: `(..., taps)`, which sum to the gain.
        dt: The time between taps.
    """

    def __init__(self, values: Any, dt: Any) -> None:
        taps = as_real_tensor(values, "Response's values")
        if taps.ndim == 0:
            raise ValueError("Response's values must be a list of taps. For a gain, pass [gain].")
        super().__init__(("Response's values", taps, 1), _time(dt, "Response's dt"))

    @staticmethod
    def step_response(times: Tensor, *values: Tensor) -> Tensor:
        """Its mean over a piece, so that a tap may arrive inside one."""
        (taps, spacing), length = values, times[..., 1:2] - times[..., :1]
        delays = spacing * torch.arange(taps.shape[-1], device=taps.device)
        sums = (pad(each.cumsum(-1), (1, 0)) for each in (taps + 0 * delays, taps * delays))
        edges = torch.cat([times - length / 2, times[..., -1:] + length / 2], -1)
        arrived = ((edges / spacing).floor() + 1).clamp(0, taps.shape[-1]).long()
        gain, moment = (each.take_along_dim(arrived, -1) for each in sums)
        return (gain * edges - moment).diff(dim=-1) / length  # of Σ tap · max(t − delay, 0)

    def is_between(self, lengths: Tensor) -> bool:
        """Whether its taps fall between the edges of pieces of one of these lengths."""
        _, (spacing, _) = self.values.values()
        counts = spacing.detach().cpu().unique()[:, None] / lengths.unique()
        return bool(((counts - counts.round()).abs() > ON_EDGE).any())

    def bind(self, pieces: FinePieces) -> Convolution:
        if pieces.free_duration:
            raise ValueError(
                "Response cannot go with a Free duration: its taps would jump from piece to piece, "
                "and leave the cost without a slope. Use Lowpass, or fix the duration."
            )
        if not pieces.is_legacy:
            return super().bind(pieces)
        return _ResponseAtMiddles(*((name, *each) for name, each in self.values.items())).bind(
            pieces
        )


class _ResponseAtMiddles(_Filter):
    """A `Response` as older checkpoints scored it."""

    @staticmethod
    def step_response(times: Tensor, *values: Tensor) -> Tensor:
        sums, spacing = pad(values[0].cumsum(-1), (1, 0)), values[1]
        arrived = ((times / spacing + ON_EDGE).floor() + 1).clamp(0, sums.shape[-1] - 1)
        return sums.take_along_dim(arrived.long(), -1)


class Crosstalk(LineStage):
    """A stage of a `Line` that mixes the inputs: v = matrix · u.

    Args:
        matrix: A real `(..., m, m)`.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_real_tensor(matrix, "Crosstalk's matrix")
        if self.matrix.ndim < 2 or self.matrix.shape[-1] != self.matrix.shape[-2]:
            raise ValueError(
                f"Crosstalk's matrix must be (..., m, m), but has shape {tuple(self.matrix.shape)}."
                " Give it one row and one column for each input."
            )

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return {"Crosstalk's matrix": (self.matrix, 2)}

    def bind(self, pieces: FinePieces) -> Stage:
        if self.matrix.shape[-1] != pieces.unit.shape[1]:
            raise ValueError(
                f"Crosstalk's matrix has size {self.matrix.shape[-1]}, but the system has "
                f"{pieces.unit.shape[1]} input(s). Give it one row and one column for each."
            )
        return _Mixing(_system_rows(pieces.batch, self.matrix, 2)[:, None, :, None])


@dataclass(frozen=True)
class _Mixing(Stage):
    matrices: Tensor  # (members, 1, systems or 1, values or 1, m, m)

    def jvp(self, signal: Tensor) -> Tensor:
        return (self.matrices * signal.unsqueeze(-2)).sum(-1)

    def vjp(self, signal: Tensor) -> Tensor:
        return (self.matrices * signal.unsqueeze(-1)).sum(-2)


class Distortion(LineStage):
    """A stage of a `Line` without memory: v = fn(u) at each time.

    Args:
        fn: A torch function from `(m,)` to `(m,)`.
        parameters: Batched or `Free` values by name, of which `fn(u, p)` gets one member's.
    """

    def __init__(self, fn: Callable[..., Any], parameters: Mapping[str, Any] | None = None) -> None:
        self.function = UserFunction(fn, parameters, "Distortion's fn", "u")
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.function.tensors()

    def bind(self, pieces: FinePieces) -> Stage:
        function, inputs = self.function.bind(pieces.batch), pieces.unit.shape[1]
        if self.function.parameters is not None:
            named = self.function.parameters.items()
            rows = {name: _system_rows(pieces.batch, value, 0) for name, value in named}
            function = replace(function, parameters=rows)
        probe = pieces.unit[:, None, None]
        values = function.check_traceable(plain, probe)
        shape = tuple(values.shape[3:])
        if (shape != (inputs,) and (shape or inputs > 1)) or not is_nearly_real(values):
            raise ValueError(
                f"Distortion's fn must return one real number for each input, ({inputs},), but "
                f"returned {values.dtype} of shape {shape}. Use torch.stack."
            )
        for order in 1, 2:
            function.check_traceable(_real_inputs, probe, order=order)
        return _Pointwise(function)


def _real_inputs(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda point: function(point).reshape(-1).real.to(point.dtype)


@dataclass(frozen=True)
class _Pointwise(Stage):
    function: BoundFunction

    @property
    def moves(self) -> bool:
        return bool(self.function.free)

    @property
    def is_affine(self) -> bool:
        return False

    def at(self, setting: Setting) -> Stage:
        return _Pointwise(self.function.shifted(setting.offsets))

    def __call__(self, signal: Tensor) -> Tensor:
        return self._map(0, signal)

    def tangent(self, signal: Tensor) -> LinearMap:
        return _Mixing(self._map(1, signal).mT)

    def curvature(self, signal: Tensor, gradient: Tensor) -> Tensor:
        return (self._map(2, signal) * gradient[..., None, None, :]).sum(-1)

    def _map(self, order: int, signal: Tensor) -> Tensor:
        values = self.function.map(_real_inputs, signal[:, 0].transpose(1, 2), order=order)
        return values.transpose(1, 2)[:, None]
