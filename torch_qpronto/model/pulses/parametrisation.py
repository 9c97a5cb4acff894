"""The map from the unknowns to what the generator plays and what the system sees.

It is a chain of stages y = f(x, θ), each a function of the last one's signal x and of the free
constants θ. For a cost g of the signals, the reduced gradient is Jᵀ∇g, and the reduced Hessian is

    JᵀHJ + Σ_stages ⟨∂g/∂y, ∂²f⟩.

A signal is (members, directions, systems or 1, values, m). A point has one direction.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torch_qpronto.linalg.borders import Border, jacobian_rows, plus
from torch_qpronto.model.pulses.free import Constants, Setting


class LinearMap(Protocol):
    def jvp(self, signal: Tensor) -> Tensor: ...

    def vjp(self, signal: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Stage:
    """One link of the chain, for a flat batch. This base is linear, and ignores the constants."""

    @property
    def moves(self) -> bool:
        """Whether autograd must find its derivatives in the free constants."""
        return False

    @property
    def is_affine(self) -> bool:
        """In its signal and the constants together."""
        return not self.moves

    def slopes(self) -> Tensor | None:
        """∂f/∂θ with one direction for each constant, if that is the same everywhere."""
        return None

    def at(self, setting: Setting) -> Stage:
        return self

    def __call__(self, signal: Tensor) -> Tensor:
        return self.jvp(signal)

    def jvp(self, signal: Tensor) -> Tensor:
        raise NotImplementedError

    def vjp(self, signal: Tensor) -> Tensor:
        raise NotImplementedError

    def tangent(self, signal: Tensor) -> LinearMap:
        """∂f/∂x at `signal`."""
        return self

    def curvature(self, signal: Tensor, gradient: Tensor) -> Tensor | None:
        """⟨gradient, ∂²f/∂x∂x⟩ at each time, (members, 1, systems, values, m, m), if not zero."""
        return None


@dataclass(frozen=True)
class Source(Stage):
    """The first stage: from `count` coefficients for each input to the samples that are played."""

    @property
    def count(self) -> int:
        raise NotImplementedError

    def width(self, inputs: int) -> int:
        """How many columns of coefficients serve so many inputs."""
        return inputs

    def fit(self, samples: Tensor) -> Tensor:
        """The coefficients whose samples are nearest to these."""
        raise NotImplementedError

    def idle(self, coefficients: Tensor) -> Tensor | None:
        """The part of `coefficients` that changes no sample, if there can be any."""
        return None


@dataclass(frozen=True)
class Signals:
    """The constants' offsets and the input of each stage, then the last output; or changes of
    these, or gradients in them, where `None` is zero."""

    offsets: Tensor | None  # (members, directions, q)
    signals: tuple[Tensor | None, ...]

    def __add__(self, other: Signals) -> Signals:
        pairs = zip(self.signals, other.signals, strict=True)
        return Signals(plus(self.offsets, other.offsets), tuple(plus(*pair) for pair in pairs))


@dataclass(frozen=True)
class ChainPoint:
    offsets: Tensor  # (members, directions, q)
    signals: tuple[Tensor, ...]

    @property
    def played(self) -> Tensor:
        """(members, directions, values, m)."""
        return self.signals[1][:, :, 0]


@dataclass(frozen=True)
class Parametrisation:
    """The variables (members, P) are the constants' offsets and then the source's coefficients,
    all scaled so that they weigh alike: as samples do, in the natural units of their inputs."""

    constants: Constants
    scales: Tensor  # (members, q): the offset for a variable of one
    source: Source
    line: tuple[Stage, ...]
    inputs: int

    @property
    def size(self) -> int:
        return self.constants.count + self.source.count * self.width

    @property
    def width(self) -> int:
        return self.source.width(self.inputs)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.source, *self.line

    @property
    def is_affine(self) -> bool:
        return all(stage.is_affine for stage in self.stages)

    def samples(self, variables: Tensor, played_only: bool = False) -> ChainPoint:
        offsets, signal = self.split(variables[:, None])
        setting, signals = self.constants.setting(offsets[:, 0]), [signal]
        for stage in self.stages[: 1 if played_only else None]:
            signals.append(stage.at(setting)(signals[-1]))
        return ChainPoint(offsets, tuple(signals))

    def fit(self, offsets: Tensor, samples: Tensor) -> Tensor:
        """The variables with these `offsets` (members, q) that come nearest to `samples`."""
        source = self.source.at(self.constants.setting(offsets))
        assert isinstance(source, Source)
        return torch.cat([offsets / self.scales, source.fit(samples[:, None, None]).flatten(1)], 1)

    def jacobian(self, point: ChainPoint) -> Jacobian:
        offsets = point.offsets[:, 0]
        setting, maps, columns = self.constants.setting(offsets), [], []
        for stage, signal in zip(self.stages, point.signals[:-1], strict=False):
            maps.append(stage.at(setting).tangent(signal))
            own = (self.constants, stage, signal)
            moving = jacobian_rows(_output, offsets, own)[:, :, 0] if stage.moves else None
            columns.append(stage.slopes() if moving is None else moving)
        return Jacobian(self, point, tuple(maps), tuple(columns))

    def split(self, variables: Tensor) -> tuple[Tensor, Tensor]:
        """(members, directions, P) as offsets and coefficients."""
        count, shape = self.constants.count, (1, self.source.count, self.width)
        if not count:
            return variables.narrow(2, 0, 0), variables.reshape(*variables.shape[:2], *shape)
        coefficients = variables[..., count:].reshape(*variables.shape[:2], *shape)
        return variables[..., :count] * self.scales[:, None], coefficients


@dataclass(frozen=True)
class Jacobian:
    """Of the chain at `point`, as far as that point goes."""

    parametrisation: Parametrisation
    point: ChainPoint
    maps: tuple[LinearMap, ...]  # ∂f/∂x of each stage
    columns: tuple[Tensor | None, ...]  # ∂f/∂θ, with one direction for each constant

    @cached_property
    def rates(self) -> Tensor:
        """Of a pointwise source, each input's derivative in its variable: (members, values, m)."""
        return self.maps[0].jvp(torch.ones_like(self.point.signals[0][:1]))[:, 0, 0]

    def jvp(self, directions: Tensor) -> ChainPoint:
        """For (members, directions, P)."""
        offsets, signal = self.parametrisation.split(directions)
        signals = [signal]
        for tangent, column in zip(self.maps, self.columns, strict=True):
            signal = tangent.jvp(signal)
            signals.append(signal if column is None else signal + spread(offsets, column))
            signal = signals[-1]
        return ChainPoint(offsets, tuple(signals))

    def vjp(self, gradient: Signals) -> Tensor:
        """(members, directions, P)."""
        totals = self._totals(gradient)
        assert totals.signals[0] is not None
        flat, scales = totals.signals[0].flatten(2), self.parametrisation.scales
        if not scales.shape[1]:
            return flat
        offsets = 0 if totals.offsets is None else totals.offsets
        parts = offsets * scales[:, None], flat
        leading = max(map(len, parts)), flat.shape[1], -1
        return torch.cat([part.expand(leading) for part in parts], 2)

    def vjp_by_line(self, gradient: Tensor, offsets: Tensor) -> Tensor:
        """`vjp` of each line's own part: (members, directions, lines, P).

        `gradient` is in the last signal, and `offsets` (members, directions, lines, q) in those.
        """
        for tangent, column in zip(reversed(self.maps), reversed(self.columns), strict=True):
            if column is not None:
                column = column.expand(len(gradient), -1, gradient.shape[2], -1, -1)
                offsets = offsets + torch.einsum("bdlvm,bqlvm->bdlq", gradient, column)
            if tangent is self.maps[0]:  # a source knows no lines, so they stand as directions
                flat = tangent.vjp(gradient.flatten(1, 2)[:, :, None])
                gradient = flat[:, :, 0].unflatten(1, gradient.shape[1:3])
            else:
                gradient = tangent.vjp(gradient)
        return torch.cat(
            [offsets * self.parametrisation.scales[:, None, None], gradient.flatten(3)], 3
        )

    def curvature(self, gradient: Signals) -> MapCurvature:
        """The second derivatives of the chain, weighted with the cost's `gradient`."""
        constants, offsets = self.parametrisation.constants, self.point.offsets[:, 0]
        setting, blocks, borders = constants.setting(offsets), [], []
        stages, outputs = self.parametrisation.stages, self._totals(gradient).signals[1:]
        for stage, signal, weights in zip(stages, self.point.signals, outputs, strict=False):
            assert weights is not None
            blocks.append(stage.at(setting).curvature(signal, weights))
            own = (constants, stage, weights)
            borders.append(Border.of(_paired, offsets, own, signal) if stage.moves else None)
        return MapCurvature(tuple(blocks), tuple(borders))

    def gradient(
        self,
        offsets: Tensor | None = None,
        played: Tensor | None = None,
        last: Tensor | None = None,
    ) -> Signals:
        """A gradient in some of the offsets, the played samples and the last signal."""
        signals: list[Tensor | None] = [None] * len(self.point.signals)
        signals[1] = None if played is None else played[:, :, None]
        signals[-1] = plus(signals[-1], last)
        return Signals(offsets, tuple(signals))

    def _totals(self, gradient: Signals) -> Signals:
        """The gradient in each signal, with what it causes in the later ones."""
        offsets, signals = gradient.offsets, list(gradient.signals)
        for index in reversed(range(len(self.maps))):
            if (after := signals[index + 1]) is None:
                continue
            if (column := self.columns[index]) is not None:
                offsets = plus(offsets, gathered(after, column))
            before = self.maps[index].vjp(after)
            if before.shape[2] > self.point.signals[index].shape[2]:  # the systems part ways here
                before = before.sum(2, keepdim=True)
            signals[index] = plus(signals[index], before)
        return Signals(offsets, tuple(signals))


@dataclass(frozen=True)
class MapCurvature:
    blocks: tuple[Tensor | None, ...]  # in x and x, for each stage
    borders: tuple[Border | None, ...]  # in θ, and θ or x

    def apply(self, change: ChainPoint) -> Signals:
        offsets, signals = None, []
        for blocks, border, signal in zip(self.blocks, self.borders, change.signals, strict=False):
            own = None
            if blocks is not None:
                own = (blocks * signal.unsqueeze(-2)).sum(-1)
                own = own if signal.shape[2] > 1 else own.sum(2, keepdim=True)
            if border is not None:
                offsets = plus(offsets, change.offsets @ border.corner)
                if (rows := border.rows[0]) is not None:
                    own = plus(own, spread(change.offsets, rows[:, :, 0]))
                    offsets = offsets + gathered(signal, rows[:, :, 0])
            signals.append(own)
        return Signals(offsets, (*signals, None))


def _output(offsets: Tensor, own: tuple[Constants, Stage, Tensor]) -> Tensor:
    constants, stage, signal = own
    return stage.at(constants.setting(offsets))(signal)


def _paired(offsets: Tensor, own: tuple[Constants, Stage, Tensor], signal: Tensor) -> Tensor:
    constants, stage, weights = own
    return (_output(offsets, (constants, stage, signal)) * weights).flatten(1).sum(1)


def spread(offsets: Tensor, rows: Tensor) -> Tensor:
    """Σ_i offsets_i rows_i, for one signal `rows` for each constant."""
    product = offsets @ rows.flatten(2)
    return product.view(*product.shape[:2], *rows.shape[2:])


def gathered(signal: Tensor, rows: Tensor) -> Tensor:
    """The adjoint of `spread`."""
    return signal.flatten(2) @ rows.flatten(2).mT
