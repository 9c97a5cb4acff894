"""The dynamics that a parametrised pulse drives, as a plain problem with more inputs.

Its inputs are the delivered pulse (one for each system, if their lines differ), the offsets of the
constants, and perhaps a copy of the played pulse. A free duration T = s T₀ keeps the grid of T₀,
and runs G(u, t) as s G(u, s t).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.linalg.real import identity
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.convert import precise_device
from torch_qpronto.model.function import BoundFunction, called
from torch_qpronto.model.pulses.affine import AFFINE, LONG_STEP, OTHER, is_affine
from torch_qpronto.model.pulses.convolution import Hold
from torch_qpronto.model.pulses.free import Constants
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.pulses.parametrisation import ChainPoint, Jacobian, Signals
from torch_qpronto.model.systems.generator import Generator
from torch_qpronto.model.systems.sparse_generator import SparseGenerator

SYSTEM, DURATION = "the index of the system", "the initial duration"  # beside the user's parameters


@dataclass(frozen=True)
class Wiring:
    """The plant's inputs as a linear function of a parametrisation's signals."""

    hold: Hold
    inputs: int  # m
    lines: int  # how many different pulses are delivered
    seen: tuple[int, ...]  # the constants that act on the states, or are weighed with them
    copies_played: bool  # for a cost that weighs the played pulse with the states
    by_line: bool = False  # whether each system is differentiated in its own line's inputs alone
    holds: bool = False  # whether the signals end on the generator's grid, short of the pieces

    @property
    def narrow(self) -> Wiring:
        """That of the inputs in which one system is differentiated."""
        return replace(self, lines=1, by_line=False) if self.by_line else self

    def to_systems(self, inputs: Tensor, systems: int) -> Tensor:
        """From (..., width) to what each system sees: (..., systems, narrow width)."""
        own = inputs[..., : self.first_offset].unflatten(-1, (self.lines, -1))
        shared = inputs[..., None, self.first_offset :].expand(*own.shape[:-1], -1)
        return torch.cat([own, shared], -1).repeat_interleave(systems // self.lines, -2)

    def from_systems(self, gradients: Tensor) -> Tensor:
        """The adjoint of `to_systems`."""
        by_line = gradients.unflatten(-2, (self.lines, -1)).sum(-2)
        own, shared = by_line[..., : self.inputs], by_line[..., self.inputs :]
        return torch.cat([own.flatten(-2), shared.sum(-2)], -1)

    @property
    def first_offset(self) -> int:
        return self.lines * self.inputs

    @property
    def width(self) -> int:
        return self.first_offset + len(self.seen) + self.copies_played * self.inputs

    def lift(self, point: ChainPoint) -> Tensor:
        """(members, directions, values, width)."""
        delivered = self.hold.jvp(point.signals[-1]) if self.holds else point.signals[-1]
        parts = [delivered.movedim(2, 3).flatten(3)]
        if self.seen:
            parts.append(point.offsets[:, :, None, self.seen].expand(*parts[0].shape[:3], -1))
        if self.copies_played:
            parts.append(self.hold.jvp(point.played))
        return torch.cat(parts, 3) if len(parts) > 1 else parts[0]

    def lower(self, jacobian: Jacobian, gradient: Tensor) -> Signals:
        """The adjoint of `lift`."""
        first, last = self.first_offset, self.first_offset + len(self.seen)
        delivered = gradient[..., :first].unflatten(3, (self.lines, -1)).movedim(3, 2)
        delivered, offsets = self.hold.vjp(delivered) if self.holds else delivered, None
        if self.seen:
            offsets = gradient.new_zeros(*gradient.shape[:2], jacobian.point.offsets.shape[2])
            offsets[..., self.seen] = gradient[..., first:last].sum(2)
        played = self.hold.vjp(gradient[..., last:]) if self.copies_played else None
        return jacobian.gradient(offsets, played, delivered)


def plant_of(played: BoundProblem, wiring: Wiring, constants: Constants) -> BoundProblem:
    """Without running costs or limits, and with units of one for the constants."""
    grid, hold, unit = played.grid, wiring.hold, played.unit
    if (pieces := hold.pieces(grid.intervals)) != grid.intervals:
        length = grid.step / hold.oversample
        grid = Grid.over(length * pieces, pieces, smooth=False)
        grid = replace(grid, times=grid.times - hold.before * length[:, None])
    generator = played.generator
    if wiring.width > wiring.inputs:
        if wiring.narrow.width > wiring.inputs:
            generator = _widened(
                generator, wiring.narrow, constants, played.mixture.shape[1], wiring.by_line
            )
        if wiring.by_line:
            generator = _ByLine(**vars(generator), wiring=wiring)
        ones = unit.new_ones(len(unit), len(wiring.seen))
        unit = torch.cat([unit] * wiring.lines + [ones] + [unit] * wiring.copies_played, 1)
    return replace(played, grid=grid, generator=generator, unit=unit, costs=(), limits=None)


@dataclass(frozen=True)
class _ByLine(Generator):
    """It takes the inputs of all lines, and each system reads those of its own.

    Its derivatives are in the inputs that a system reads, so that nothing grows as lines².
    """

    wiring: Wiring

    def amplitudes(self, controls: Tensor, times: Tensor) -> Tensor:
        own = self.wiring.to_systems(controls, self.drift.shape[1])
        return own if self.function is None else self._map(0, controls, times)

    def _map(self, order: int, controls: Tensor, times: Tensor) -> Tensor:
        assert self.function is not None
        own = self.wiring.to_systems(controls, self.drift.shape[1])
        return self.function.map(self.transform, own, times[:, :, None], order=order)


def _widened(
    generator: Generator, wiring: Wiring, constants: Constants, systems: int, plain: bool
) -> Generator:
    """Unless it must stay a `plain` function, one that is affine gets a closed form."""
    own, like = generator.function, constants.initial
    places = {
        name: wiring.first_offset + wiring.seen.index(column)
        for name, column in constants.columns.items()
        if name == "duration" or (own is not None and name in own.free)
    }
    duration = like[:, constants.columns["duration"]] if "duration" in places else None
    arguments = [(like.new_ones(wiring.inputs), AFFINE), (like.new_ones(()), OTHER)]
    if plain or type(generator) is not Generator or not (own is None or is_affine(own, arguments)):
        return _wrapped(generator, wiring, places, duration, systems, like)
    wrapped = _wrapped(generator, wiring, places, None, systems, like)
    linear = _as_linear(wrapped)
    if duration is None:
        return linear
    return _Stretched.of(
        linear, cast(BoundFunction, wrapped.function), places["duration"], duration
    )


def _wrapped(
    generator: Generator,
    wiring: Wiring,
    places: dict[str, int],
    duration: Tensor | None,
    systems: int,
    like: Tensor,
) -> Generator:
    """With a function of the wider inputs, in which the constants are at these `places`."""
    own, operators = generator.function, generator.operators
    parameters = {} if own is None else dict(own.parameters or {})
    if wiring.lines > 1:
        lines = torch.arange(wiring.lines, dtype=like.dtype, device=like.device)
        parameters[SYSTEM] = lines.repeat_interleave(systems // wiring.lines)[None]
    if stretches := duration is not None:
        parameters[DURATION] = duration[:, None]
    # The drift is stretched as one more operator. A function's matrix then needs operators too.
    stretches_drift = stretches and (operators is not None or bool(generator.drift.any()))
    if stretches_drift:
        if operators is None:
            entries = identity(2 * generator.space.levels**2, like)
            operators = generator.drive(entries[None, :, None])
        members = max(len(operators), len(generator.drift))
        parts = (operators, generator.drift[:, None])
        operators = torch.cat([part.expand(members, -1, systems, -1, -1) for part in parts], 1)
        if isinstance(generator, SparseGenerator):
            generator = generator.with_driven_drift()
    function = _Widened(
        None if own is None else own.function,
        None if own is None or own.parameters is None else tuple(own.parameters),
        () if own is None else own.free,
        generator.transform if stretches_drift else None,
        wiring,
        places,
    )
    precision = torch.float64 if precise_device(like.device) == like.device else torch.float32
    bound = BoundFunction(function, parameters, precision, "the system", "the system's function")
    bound = replace(bound, uses_time=own is not None and own.uses_time)
    if own is not None and own.breaks:
        # The place counts from the end, where the inputs of all lines and those of one agree.
        stretch = (places["duration"] - wiring.width, parameters[DURATION]) if stretches else None
        bound = replace(bound, breaks=own.breaks, stretch=stretch)
    return replace(generator, operators=operators, function=bound, inputs=wiring.width)


def _as_linear(generator: Generator) -> Generator:
    """One whose amplitudes are affine in its inputs, with an operator for each input instead."""
    steps = pad(LONG_STEP * identity(generator.inputs, generator.drift.real), (0, 0, 1, 0))[None]
    amplitudes = generator.amplitudes(steps, torch.ones_like(steps[..., 0]))
    slopes = (amplitudes[:, 1:] - amplitudes[:, :1]) / LONG_STEP
    drift = generator.drift + generator.drive(amplitudes[:, :1])[:, 0]
    operators = generator.drive(slopes).expand(-1, -1, *drift.shape[1:]).contiguous()
    return replace(generator, drift=drift.contiguous(), operators=operators, function=None)


@dataclass(frozen=True)
class _Stretched(Generator):
    """A linear generator under a free duration, in closed form.

    With the duration's offset as input d and e = u_d / T₀, the amplitudes are (1 + e) u, and e for
    the drift, which is operator d.
    """

    chosen: Tensor  # (1, inputs): one for input d, and else zero
    rate: Tensor  # 1 / T₀: (members, 1, 1)

    @classmethod
    def of(
        cls, linear: Generator, function: BoundFunction, place: int, duration: Tensor
    ) -> Generator:
        """`function` only tells the steppers that the amplitudes are not the inputs."""
        assert linear.operators is not None
        chosen = identity(linear.inputs, duration)[None, place]
        operators = linear.operators + chosen[..., None, None, None] * linear.drift[:, None]
        own: dict[str, Any] = vars(linear) | {
            "operators": operators,
            "function": replace(function, parameters=None),
        }
        return cls(**own, chosen=chosen, rate=1 / duration[:, None, None])

    def amplitudes(self, controls: Tensor, times: Tensor) -> Tensor:
        others, excess = self._split(controls, times)
        return (others + excess * (others + self.chosen)).unsqueeze(2)

    def jacobian(self, controls: Tensor, times: Tensor) -> Tensor:
        others, excess = self._split(controls, times)
        by_duration = self.chosen.mT * (self.rate * (others + self.chosen)).unsqueeze(2)
        return (torch.diag_embed((1 + excess) * (1 - self.chosen)) + by_duration).unsqueeze(2)

    def hessian(self, controls: Tensor, times: Tensor) -> Tensor:
        half = self.chosen[0, :, None, None] * torch.diag(1 - self.chosen[0])
        whole = self.rate.view(-1, 1, 1, 1, 1, 1) * (half + half.transpose(0, 1))
        return whole.expand(*self._split(controls, times)[1].shape[:2], *[-1] * 4)

    def _split(self, controls: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        shape = (
            max(len(controls), len(times), len(self.rate)),
            max(controls.shape[1], times.shape[1]),
        )
        controls = controls.expand(*shape, -1)
        return controls * (1 - self.chosen), controls @ self.chosen.mT * self.rate


class _Widened:
    """The system's function of the wider inputs, for one member at one time."""

    def __init__(
        self,
        function: Callable[..., Any] | None,
        names: tuple[str, ...] | None,
        free: tuple[str, ...],
        flatten: Callable[..., Callable[..., Tensor]] | None,
        wiring: Wiring,
        places: dict[str, int],
    ) -> None:
        self.function, self.names, self.free, self.flatten = function, names, free, flatten
        self.wiring, self.places = wiring, places

    def __call__(self, inputs: Tensor, time: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        controls, lines = inputs[: self.wiring.first_offset], self.wiring.lines
        if lines > 1:
            chosen = torch.arange(lines, device=inputs.device) == parameters[SYSTEM]
            controls = (controls.view(lines, -1) * chosen[:, None]).sum(0)

        def system(controls: Tensor, time: Tensor) -> Tensor:
            if self.function is None:
                return controls
            if self.names is None:
                return called(self.function, controls, time)
            values = {name: parameters[name] for name in self.names}
            values |= {name: values[name] + inputs[self.places[name]] for name in self.free}
            return called(self.function, controls, time, values)

        if DURATION not in parameters:
            return system(controls, time)
        excess = inputs[self.places["duration"]] / parameters[DURATION]  # s − 1
        stretch = 1 + excess
        if self.flatten is None:
            return stretch * system(controls, stretch * time)
        return torch.cat([stretch * self.flatten(system)(controls, stretch * time), excess[None]])
