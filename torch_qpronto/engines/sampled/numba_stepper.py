"""The stepper on the CPU's kernels. Whatever the tensors' precision, its arrays hold doubles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.sampled.frame import FrameLayout, MovingFrame
from torch_qpronto.engines.sampled.stepper import Errors, TorchStepper, Weights
from torch_qpronto.kernels.dense import derivatives, frames, propagate
from torch_qpronto.kernels.dense.terms import Pattern, Terms, patterns, real_terms
from torch_qpronto.linalg.batch import put, take
from torch_qpronto.linalg.host import Array, as_array, as_tensor
from torch_qpronto.linalg.lq.compiled import NumbaAlgebra

SINGLE = 1e-7  # from this error on, a member's series run in single precision
LEAST_SINGLE = 2.5e3  # products in one term of a pulse's series: on fewer it would gain little
LEAST_ROUGH = 2e4  # the same for rollouts, which then take one more in double precision
ROUGH_ROUNDING = 3e-8  # for each piece, in the difference between nearby pulses
# So few samples leave lanes idle, and are long. With so many entries, squarings are then quicker.
FEW_SAMPLES, MANY_ENTRIES = 48, 1200

_SINGLE_ZERO: Any = np.float32(0)
_NO_PAIRS, _NOTHING = np.empty((0, 2), np.uint32), np.empty((0, 0, 0, 0))


@dataclass(frozen=True)
class NumbaFrame(MovingFrame):
    def _inward(self, vectors: Tensor, first: int) -> Tensor:
        _, nodes, count, _ = vectors.shape
        lab, z = self._shapes(nodes, count)
        given = as_array(vectors.expand(lab[0], -1, -1, -1)).reshape(lab)
        return self._converted(first, True, given, np.empty(z), vectors).flatten(3)

    def _outward(self, coordinates: Tensor) -> Tensor:
        lab, z = self._shapes(coordinates.shape[1], 1)
        given = as_array(coordinates).reshape(z)
        return self._converted(
            self._first(coordinates), False, np.empty(lab), given, coordinates
        ).flatten(2)

    def _blocks(self, blocks: Tensor, nodes: int) -> Tensor:
        (members, _, _, systems, kets, width), z = self._shapes(nodes, 1)
        groups, rest = divmod(systems * kets * width, blocks.shape[-1])
        sizes = zip(blocks.shape, (members, nodes, groups), strict=False)
        if rest or blocks.shape[-1] % width or any(own not in (1, full) for own, full in sizes):
            raise ValueError(f"Hessians of shape {tuple(blocks.shape)} do not fit the states.")
        out, layout = np.empty((members, nodes, systems, z[-1], z[-1])), self.layout
        frames.convert_blocks(self.array, layout.size, layout.coordinates, as_array(blocks), out)
        return as_tensor(out, blocks)

    @cached_property
    def array(self) -> Array:
        return as_array(self.rows)

    def _shapes(self, nodes: int, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        layout, axes = self.layout, (len(self.array), nodes, count, self.array.shape[2])
        return (*axes, layout.kets, layout.width), (*axes, layout.coordinates.size)

    def _converted(self, first: int, inward: bool, lab: Array, z: Array, like: Tensor) -> Tensor:
        if not 0 <= first <= self.array.shape[1] - lab.shape[1]:
            raise ValueError(f"The frame has no {lab.shape[1]} nodes from node {first} on.")
        layout, spare = self.layout, np.empty((2, self.layout.width))
        frames.convert(self.array, layout.size, layout.coordinates, (first, inward), spare, lab, z)
        return as_tensor(z if inward else lab, like)


@dataclass(frozen=True)
class NumbaStepper(TorchStepper):
    """A member whose pieces are too long for the kernels' series gets the reference's squarings."""

    algebra = NumbaAlgebra
    frame = NumbaFrame
    is_compiled = True

    def roughness(self, samples: int) -> Array:
        pieces = samples * self.pieces
        return ROUGH_ROUNDING * max(pieces, 100) * (pieces * self._work > LEAST_ROUGH)

    def propagate(self, weights: Tensor, start: Tensor, errors: Errors = None) -> Tensor:
        table, first = self._table(Weights(weights)), as_array(start)
        members, samples, systems, width = self._sizes(table)
        _check(first, (1, members), (1, systems), None, (width,))
        rows = np.empty((members, samples + 1, systems, *first.shape[2:]))
        pattern, late = self._patterns(None)[0], np.arange(members)
        if samples > FEW_SAMPLES or pattern.starts[0, -1] < MANY_ENTRIES:
            late = self._run(propagate.propagate, errors, pattern, table, first, rows)
        return self._completed(late, as_tensor(rows, start), "propagate", weights, start)

    def steps(self, weights: Tensor, errors: Errors = None) -> Tensor:
        members, samples, systems, width = self._sizes(table := self._table(Weights(weights)))
        steps = np.empty((members, samples, systems, width, width))
        late = self._run(propagate.exponentials, errors, self._patterns(None)[0], table, steps)
        return self._completed(late, as_tensor(steps, weights), "steps", weights)

    def linearise(self, weights: Weights, frame: MovingFrame, errors: Errors = None) -> Tensor:
        table, inputs = self._table(weights), _inputs(weights)
        about, effects = self._about(table, frame, inputs)
        pattern = self._patterns(None if weights.slopes is None else inputs)[0]
        late = self._run(derivatives.linearise, errors, pattern, table, *about, effects)
        result = as_tensor(effects.reshape(*effects.shape[:3], -1), weights.values)
        return self._completed(late, result, "linearise", weights, frame)

    def curvature(
        self, weights: Weights, frame: MovingFrame, costates: Tensor, errors: Errors = None
    ) -> tuple[Tensor, Tensor]:
        table, inputs, like = self._table(weights), _inputs(weights), weights.values
        about, cross = self._about(table, frame, inputs)
        members, samples, _, systems, _ = cross.shape
        control, bent = np.zeros((members, samples, inputs, inputs)), weights.bends is not None
        in_weights = np.zeros((*table.shape[:2], systems, like.shape[3])) if bent else _NOTHING
        chi = as_array(costates).reshape(members, samples + 1, systems, -1, frame.layout.width)
        _check(chi, None, None, None, (frame.layout.kets,), None)
        both = self._patterns(None if weights.slopes is None else inputs)
        more = chi, self._pairs if bent else _NO_PAIRS, (cross, control, in_weights, _NOTHING)
        late = self._run(derivatives.pull_back, errors, both, table, *about, *more)
        hessian = as_tensor(control, like)
        if weights.bends is not None:
            chain = (weights.bends * as_tensor(in_weights, like)[:, :, :, None, None]).sum((2, 5))
            hessian += chain.unflatten(1, (samples, -1)).sum(2)
        results = as_tensor(cross.reshape(members, samples, inputs, -1), like), hessian
        return self._completed(late, results, "curvature", weights, frame, costates)

    def adjoint(
        self, weights: Tensor, states: Tensor, costates: Tensor, in_terms: bool
    ) -> tuple[Tensor, Tensor | None]:
        table, chi = self._table(Weights(weights)), as_array(costates)
        (_, _, systems, width), count = self._sizes(table), weights.shape[3]
        about, cross = self._about(
            table, NumbaFrame(states, FrameLayout(states.shape[3], width, 0)), 0
        )
        _check(chi, *[(length,) for length in about[0].shape])
        in_weights = np.zeros((*table.shape[:2], systems, count))
        terms = np.zeros((len(table), systems, 1 + count, width * width)) if in_terms else _NOTHING
        pairs = (
            np.indices((width, width), np.uint32).reshape(2, -1).T.copy()
            if in_terms
            else self._pairs
        )
        more = chi, pairs, (cross, _NOTHING, in_weights, terms)
        late = self._run(derivatives.pull_back, None, self._patterns(None), table, *about, *more)
        results = as_tensor(in_weights, weights), _native(terms, states) if in_terms else None
        return self._completed(late, results, "adjoint", weights, states, costates, in_terms)

    @cached_property
    def _terms(self) -> Terms:
        return real_terms(self.term_matrices(), self.pieces)

    @cached_property
    def _known_patterns(self) -> dict[int | None, tuple[Pattern, Pattern]]:
        return {}

    def _patterns(self, inputs: int | None) -> tuple[Pattern, Pattern]:
        if inputs not in self._known_patterns:
            self._known_patterns[inputs] = patterns(self._terms, inputs)
        return self._known_patterns[inputs]

    @cached_property
    def _pairs(self) -> Array:
        """The entries that any weight reaches."""
        *_, count, _, width = self._terms.sizes.shape
        driven = self._terms.values.reshape(-1, count, width, width)[:, 1:].any((0, 1))
        return np.ascontiguousarray(np.argwhere(driven), np.uint32)

    @cached_property
    def _work(self) -> Array:
        """The products in one term of one piece's series, for each problem as if it were alone."""
        (_, systems, size, _), values = self.generator.drift.shape, self._terms.values
        present = values.reshape(len(values), -1, self._terms.sizes.shape[4] ** 2).any(1)
        return systems * size * present.sum(1)

    def _table(self, weights: Weights) -> Array:
        table, (problems, systems, count, *_) = as_array(weights.values), self._terms.sizes.shape
        _check(table, None if problems == 1 else (problems,), None, (1, systems), (count - 1,))
        if weights.slopes is None:
            return table
        slopes = as_array(weights.slopes).reshape(*table.shape[:3], _inputs(weights) * (count - 1))
        return np.concatenate([table, slopes], 3)

    def _sizes(self, table: Array) -> tuple[int, int, int, int]:
        sizes = self._terms.sizes
        return len(table), table.shape[1] // self.pieces, sizes.shape[1], sizes.shape[4]

    def _about(
        self, table: Array, frame: MovingFrame, inputs: int
    ) -> tuple[tuple[Any, ...], Array]:
        """The kernels' arguments for a trajectory, and room for a tangent of each input."""
        (members, samples, systems, width), layout = self._sizes(table), frame.layout
        rows = as_array(frame.rows)
        _check(rows, (members,), (samples + 1,), (systems,), None, (width,))
        tangents = np.empty((members, samples, inputs, systems, layout.coordinates.size))
        return (rows, layout.size > 0, layout.coordinates), tangents

    def _run(self, kernel: Any, errors: Errors, pattern: Any, table: Array, *more: Any) -> Array:
        """Each member in its own precision. It returns those that the kernel has skipped."""
        skipped, groups = np.zeros(len(table), bool), [(0.0, np.arange(len(table)))]
        if errors is None:
            errors = np.zeros(len(table))
        elif (large := self._work > LEAST_SINGLE / table.shape[1]).any():
            single = large & (errors >= SINGLE)
            groups = [(_SINGLE_ZERO, single.nonzero()[0]), (0.0, (~single).nonzero()[0])]
        _check(errors, (len(table),))
        given = errors, skipped, self._terms, pattern, table, *more
        if not kernel.overloads:  # both at once, so that no later problem's size has to wait
            for like in _SINGLE_ZERO, 0.0:
                kernel(like, np.arange(0), *given)
        for like, members in groups:
            if len(members):
                kernel(like, members, *given)
        return skipped.nonzero()[0]

    def _completed(self, late: Array, results: Any, method: str, *given: Any) -> Any:
        if not len(late):
            return results
        for member in late[:, None]:  # alone, since the reference shares choices within a batch
            with torch.no_grad():
                found = getattr(TorchStepper, method)(*take((self, *given), member))
            results = put(results, member, found, overwrite=True)
        return results


def _inputs(weights: Weights) -> int:
    return (weights.values if weights.slopes is None else weights.slopes).shape[3]


def _native(gradient: Array, like: Tensor) -> Tensor:
    """The gradient in matrices of the type of `like`, from that in their flattened real forms."""
    size = like.shape[-1]
    rows = as_tensor(gradient.reshape(*gradient.shape[:3], -1, as_array(like[:0]).shape[-1]), like)
    return rows if rows.shape[-2] == size else rows[..., ::2, :] - 1j * rows[..., 1::2, :]


def _check(array: Array, *allowed: tuple[int, ...] | None) -> None:
    """The kernels check no index."""
    for length, lengths in zip(array.shape, allowed, strict=True):
        if lengths is not None and length not in lengths:
            raise ValueError(f"An array of shape {array.shape} does not fit the kernel.")
