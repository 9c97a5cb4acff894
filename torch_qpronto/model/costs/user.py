"""Costs that users write as torch functions, differentiated by `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from torch_qpronto.linalg.batch import dot
from torch_qpronto.linalg.eigen import eigh
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.convert import is_nearly_real
from torch_qpronto.model.costs.builtin import Cost
from torch_qpronto.model.derivatives import nudged
from torch_qpronto.model.expansion import Expansion, RunningTerm
from torch_qpronto.model.function import BoundFunction, UserFunction, plain
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.scans.memo import remembered
from torch_qpronto.model.scans.system import cost_breaks
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.quadrature import cut_cells

AGREEMENT = 1e-4  # of a Hessian with differences of the gradient


@dataclass(frozen=True)
class StateFunction:
    """fn(psi) or fn(psi, u, t) as a function of real points: a system's state, then any inputs."""

    function: BoundFunction
    space: Space
    size: int  # of the state
    units: tuple[float, ...] = ()  # of any inputs
    by_differences: bool = False  # whether the Hessian comes from differences of the gradient

    @classmethod
    def traced(cls, function: BoundFunction, layout: Layout, *rest: Tensor) -> StateFunction:
        """Check `function` on an ordinary state, and on inputs and times if there is a `rest`."""
        space, state = layout.space, _ordinary_state(layout)
        value = function.check_traceable(plain, space.export(state), *rest)
        if value.shape[3:].numel() != 1 or not is_nearly_real(value):
            raise ValueError(
                f"{function.usage} must return one real number, but returned {value.dtype} of "
                f"shape {tuple(value.shape[3:])}. Sum it, and take its real part."
            )
        flat = as_real(state).flatten(3)
        point = torch.cat([flat, *rest[:1]], -1)
        units = tuple(point.flatten()[flat.shape[-1] :].tolist())
        points = torch.cat([point, 0.9 * point], 1)  # some of torch's errors need a batch to show
        return cls(function, space, flat.shape[-1], units)._checked(nudged(points), *rest[1:])

    def _checked(self, *arguments: Tensor) -> StateFunction:
        """torch cannot batch some second derivatives, as of det or matrix_exp, and gets others
        wrong, as of solve or logdet. Differences of the gradient then stand in."""
        fallback = replace(self, by_differences=True)
        expected = self.function.check_traceable(fallback._second_order, *arguments)[0]
        try:
            found = self.function.check_traceable(self._second_order, *arguments)[0]
        except TypeError:
            return fallback
        wrong = (found - expected).abs().max() > AGREEMENT * expected.abs().max()
        return fallback if wrong else self

    def values(self, points: Tensor, *times: Tensor) -> Tensor:
        values = self.function.map(plain, *self._arguments(nudged(points), *times))
        return values.real.reshape(values.shape[:3]).to(points.dtype)

    def derivatives(self, points: Tensor, *times: Tensor) -> tuple[Tensor, Tensor]:
        hessians, gradients = self.function.map(self._second_order, nudged(points), *times)
        return gradients, (hessians + hessians.mT) / 2

    def _of_point(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def value(point: Tensor, *time: Tensor) -> Tensor:
            return function(*self._arguments(point, *time)).real.sum().to(point.dtype)

        return value

    def _arguments(self, points: Tensor, *times: Tensor) -> tuple[Tensor, ...]:
        state, *rest = points.split([self.size, len(self.units)], -1) if times else [points]
        if self.space.mixed:
            rows = state.unflatten(-1, (-1, self.space.levels**2))
        else:
            rows = torch.complex(*state.unflatten(-1, (self.space.kets, -1, 2)).unbind(-1))
        return self.space.export(rows), *rest, *times

    def _second_order(self, function: Callable[..., Tensor]) -> Callable[..., Any]:
        gradient = grad(self._of_point(function))
        if self.by_differences:
            return partial(self._differences, gradient)
        return jacrev(lambda *arguments: (gradient(*arguments),) * 2, has_aux=True)

    def _differences(
        self, gradient: Callable[..., Tensor], point: Tensor, *time: Tensor
    ) -> tuple[Tensor, Tensor]:
        sizes = torch.cat([torch.ones_like(point[: self.size]), self._input_sizes(point)])
        steps = torch.finfo(point.dtype).eps ** (1 / 3) * sizes
        points = point + torch.cat([steps.diag(), -steps.diag(), 0 * steps[None]])
        gradients = vmap(lambda moved: gradient(moved, *time))(points)
        ahead, behind = gradients[:-1].chunk(2)
        return (ahead - behind) / (2 * steps[:, None]), gradients[-1]

    def _input_sizes(self, point: Tensor) -> Tensor:
        return point[self.size :].abs().maximum(point.new_tensor(self.units))


def _ordinary_state(layout: Layout) -> Tensor:
    """(1, 1, 1, rows, d). The start is too special: a cost may be singular or real only there."""
    space = layout.space
    counts = np.arange(1, space.levels * space.kets + 1).reshape(space.levels, space.kets)
    kets = np.linalg.qr(np.sqrt(counts) * np.exp(1j * counts**2)).Q
    if space.kets > space.levels:  # more kets than can be orthogonal
        kets = kets[:, np.arange(space.kets) % space.levels]
    rows = space.rows(layout.batch.cast(torch.from_numpy(kets)), coherences=True)
    return rows[None, None, None, : layout.initial.shape[2]]


class RunningCost(Cost):
    """∫ fn(psi, u, t) dt, for any function.

    It keeps a dense Hessian in the state on every node, so prefer `Population` where that will do.

    Args:
        fn: A torch function for one member at one time, which returns a real number. `psi` is
            `(n, k)`, or the density matrices `(k, n, n)` if those are propagated.
        parameters: Batched or `Free` values by name, of which `fn(psi, u, t, p)` gets one member's.
    """

    def __init__(self, fn: Callable[..., Any], parameters: Mapping[str, Any] | None = None) -> None:
        self.function = UserFunction(fn, parameters, "RunningCost's fn", "psi, u, t")
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        return self.function.tensors()

    def bind(self, layout: Layout) -> RunningTerm:
        grid, bound = layout.grid, self.function.bind(layout.batch)
        probe = layout.unit[:1, None, None], grid.times[:1, :1, None]

        def trace() -> tuple[int, tuple[float, ...], bool]:
            traced = StateFunction.traced(bound, layout, *probe)
            return traced.size, traced.units, traced.by_differences

        # Its checks take longer than a rollout, and each grid of a solve would repeat them.
        checked = remembered(self, (bound, layout.space, layout.initial.shape, probe[0]), trace)
        breaks: tuple[float, ...] = ()
        if not layout.is_legacy:
            state = layout.space.export(_ordinary_state(layout))[0, 0, 0]
            breaks = cost_breaks(self.function, layout, state)
        function = StateFunction(bound, layout.space, *checked)
        return _RunningTerm(function, grid, grid.pieces, layout.mixture, layout.unit, breaks)


@dataclass(frozen=True)
class _Rule:
    """The quadrature. It reads the function on both sides of each piece, at its middle time.

    A piece with a break is read at Gauss points of its parts instead, linearly between its sides.
    """

    times: Tensor  # (members, points)
    weights: Tensor  # (members, points)
    slots: Tensor | None  # (members, further points): the first points that they stand for

    @classmethod
    def of(cls, pieces: Grid, breaks: tuple[float, ...]) -> _Rule:
        times, weights = pieces.times.repeat(1, len(pieces.sides)), pieces.side_weights.mT
        if not breaks:
            return cls(times, weights.flatten(1), None)
        step, count = pieces.step[:, None], pieces.intervals
        cells, inside, shares = cut_cells(step.new_tensor(breaks) / step, count)
        is_cut = cells.new_zeros(len(cells), count).scatter(1, cells, 1) > 0
        weights = (weights * pieces.share_outside(is_cut)[:, None]).flatten(1)
        weights = torch.cat([weights, step * shares * (1 - inside), step * shares * inside], 1)
        times = torch.cat([times, *[step * (cells + inside)] * 2], 1)
        return cls(times, weights, torch.cat([cells, cells + (1 if pieces.smooth else count)], 1))

    def spread(self, points: Tensor) -> Tensor:
        if self.slots is None:
            return points
        return torch.cat([points, points.take_along_dim(self.slots[..., None, None], 1)], 1)

    def summed(self, values: Tensor) -> Tensor:
        """The adjoint of `spread`, of the weighted `values` (members, points, ...)."""
        tail = (1,) * (values.ndim - 2)
        values = values * self.weights.view(*self.weights.shape, *tail)
        if self.slots is None:
            return values
        plain, further = values.tensor_split([-self.slots.shape[1]], 1)
        index = self.slots.view(*self.slots.shape, *tail).expand_as(further)
        return plain.scatter_add(1, index, further)


@dataclass(frozen=True)
class _RunningTerm:
    function: StateFunction
    grid: Grid
    pieces: Grid  # between the nodes of the states
    mixture: Tensor  # (members, systems)
    unit: Tensor
    breaks: tuple[float, ...]  # the times at which the function jumps or bends
    never_negative = False

    def value(self, controls: Tensor, states: Tensor) -> Tensor:
        rule = _Rule.of(self.pieces, self.breaks)
        values = self.function.values(*self._points(rule, controls, states))
        return dot(rule.weights[..., None] * self.mixture[:, None], values)

    def expand(self, controls: Tensor, states: Tensor) -> Expansion:
        rule, u = _Rule.of(self.pieces, self.breaks), slice(self.function.size, None)
        first, second = self.function.derivatives(*self._points(rule, controls, states))
        gradients = self._by_side(rule, first)
        if not (first[..., : u.start].any() or second[..., : u.start, :].any()):  # it ignores psi
            own = self._by_side(rule, second[..., u, u])
            exact = Expansion(self._by_sample(gradients[..., u]), control=self._by_sample(own))
            convex = replace(exact, control=self._by_sample(self._clipped(own)))
            return replace(exact, convexified=convex)
        hessians = self._by_side(rule, second)
        convex = self._split(gradients, self._clipped(hessians))
        return replace(self._split(gradients, hessians), convexified=convex)

    def _points(self, rule: _Rule, controls: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """With their times. The sides follow one another, so that one call serves them all."""
        flat, sides = as_real(states).flatten(3), self.grid.sides
        inputs = self.grid.held(controls)[:, :, None].expand(-1, -1, flat.shape[2], -1)
        points = torch.cat([torch.cat([flat[:, side], inputs], -1) for side in sides], 1)
        return rule.spread(points), rule.times[..., None]

    def _by_side(self, rule: _Rule, values: Tensor) -> Tensor:
        """Weighted, on the axes (sides, members, values, systems, ...)."""
        mixture = self.mixture.view(len(self.mixture), 1, -1, *[1] * (values.ndim - 3))
        return (
            (rule.summed(values) * mixture).unflatten(1, (len(self.grid.sides), -1)).movedim(1, 0)
        )

    def _by_sample(self, terms: Tensor) -> Tensor:
        """The sum over the sides, the systems and the pieces of each sample."""
        return self.grid.gathered(terms.sum((0, 3)))

    def _clipped(self, hessians: Tensor) -> Tensor:
        """Without negative eigenvalues, which are found in natural units of the inputs."""
        scale = torch.nn.functional.pad(
            self.unit, (hessians.shape[-1] - self.unit.shape[1], 0), value=1.0
        )
        scale = (scale[:, :, None] * scale[:, None])[:, None, None]
        scaled = (hessians * scale).nan_to_num(0.0, 0.0, 0.0)
        rounding = torch.finfo(scaled.dtype).eps ** 2 * scaled.abs().amax((-1, -2), keepdim=True)
        values, vectors = eigh(scaled * (scaled.abs() > rounding))  # LAPACK fails on underflow
        return (vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT / scale

    def _split(self, gradients: Tensor, hessians: Tensor) -> Expansion:
        """From derivatives in points, on the axes (sides, members, values, systems)."""
        x, u = slice(self.function.size), slice(self.function.size, None)
        return Expansion(
            control_gradient=self._by_sample(gradients[..., u]),
            state_gradient=self.grid.to_nodes(*gradients[..., x].flatten(3)),
            control=self._by_sample(hessians[..., u, u]),
            state=self.grid.to_nodes(*hessians[..., x, x]),
            cross=hessians[..., u, x].permute(1, 2, 0, 4, 3, 5).flatten(4),
        )
