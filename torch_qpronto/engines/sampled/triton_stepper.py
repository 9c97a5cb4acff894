"""The stepper on a card's kernels."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.sampled.frame import FrameLayout, MovingFrame, first_rows
from torch_qpronto.engines.sampled.numba_stepper import LEAST_SINGLE, SINGLE
from torch_qpronto.engines.sampled.stepper import Errors, TorchStepper, Weights
from torch_qpronto.kernels.triton import WIDEST_ROW, derivatives, propagate
from torch_qpronto.kernels.triton.terms import Terms, terms_of
from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.host import to_device
from torch_qpronto.linalg.lq.triton_algebra import TritonAlgebra
from torch_qpronto.linalg.real import as_native, as_real, identity
from torch_qpronto.linalg.trust import made_up, trusted

ROUGH_ROUNDING = 5e-8  # for each piece


@dataclass(frozen=True)
class TritonStepper(TorchStepper):
    """It leaves to the reference what is too large for the kernels, or fails their check."""

    terms: Terms | None = field(init=False)

    algebra = TritonAlgebra
    least_single = LEAST_SINGLE

    def __post_init__(self) -> None:
        drift, terms = self.generator.drift, None
        if self.generator.operators is not None and as_real(drift[:0]).shape[-1] <= WIDEST_ROW:
            terms = terms_of(self.term_matrices(), self.pieces, self.length)
        object.__setattr__(self, "terms", terms)

    @property
    def is_compiled(self) -> bool:  # type: ignore[override]
        return self._trusts("propagate")

    def roughness(self, samples: int) -> float:
        pieces = samples * self.pieces
        return ROUGH_ROUNDING * max(pieces, 100) if self._is_large(pieces) else 0.0

    def propagate(self, weights: Tensor, start: Tensor, errors: Errors = None) -> Tensor:
        fine = self._trusts("propagate", self._mixes(weights, errors))
        return (self._propagate if fine else super().propagate)(weights, start, errors)

    def steps(self, weights: Tensor, errors: Errors = None) -> Tensor:
        fine = self._trusts("steps", self._mixes(weights, errors))
        return (self._steps if fine else super().steps)(weights, errors)

    def linearise(self, weights: Weights, frame: MovingFrame, errors: Errors = None) -> Tensor:
        fine = self._trusts("linearise", self._mixes(weights.values, errors), frame.layout)
        return (self._linearise if fine else super().linearise)(weights, frame, errors)

    def curvature(
        self, weights: Weights, frame: MovingFrame, costates: Tensor, errors: Errors = None
    ) -> tuple[Tensor, Tensor]:
        mixes, bent = self._mixes(weights.values, errors), weights.bends is not None
        fine = self._trusts("curvature", mixes, frame.layout, bent)
        return (self._curvature if fine else super().curvature)(weights, frame, costates, errors)

    def adjoint(
        self, weights: Tensor, states: Tensor, costates: Tensor, in_terms: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The kernels see no gradient in a term's zeros, nor in a single piece of a sample."""
        fine = not in_terms and self.pieces == 1 and self._trusts("adjoint")
        return (self._adjoint if fine else super().adjoint)(weights, states, costates, in_terms)

    def _propagate(self, weights: Tensor, start: Tensor, errors: Errors = None) -> Tensor:
        terms, weights, _, bearable = self._expansion(Weights(weights), errors)
        return as_native(propagate.propagate(terms, weights, as_real(start), bearable), start)

    def _steps(self, weights: Tensor, errors: Errors = None) -> Tensor:
        terms, weights, _, bearable = self._expansion(Weights(weights), errors)
        return propagate.exponentials(terms, weights, bearable)

    def _linearise(self, weights: Weights, frame: MovingFrame, errors: Errors = None) -> Tensor:
        about, projection = self._expansion(weights, errors), _projection(frame, is_tangent=True)
        return derivatives.tangents(about, projection.rows, projection, backward=False)

    def _curvature(
        self, weights: Weights, frame: MovingFrame, costates: Tensor, errors: Errors = None
    ) -> tuple[Tensor, Tensor]:
        about, projection = self._expansion(weights, errors), _projection(frame, is_tangent=False)
        rows, chi = projection.rows, as_real(states_as_native(costates, frame.states))
        control = _hessian(about, rows, chi)
        if weights.bends is not None:
            bent = about._replace(directions=weights.bends.flatten(3, 4))
            control += derivatives.pairings(bent, rows, chi, 1).sum(2).view_as(control)
        return derivatives.tangents(about, chi, projection, backward=True), control

    def _adjoint(
        self, weights: Tensor, states: Tensor, costates: Tensor, in_terms: bool
    ) -> tuple[Tensor, None]:
        about = self._expansion(Weights(weights), None)
        return derivatives.pairings(about, as_real(states), as_real(costates), 1), None

    def _expansion(self, weights: Weights, errors: Errors) -> derivatives.Linearised:
        assert self.terms is not None
        values = weights.values.detach()
        unit, exact = _constants(self.terms.count, values.dtype, values.device)
        precisions = {values.dtype: exact.expand(len(values))}
        if errors is not None and errors.any():
            errors = np.fmax(errors, torch.finfo(values.dtype).eps / 2)
            single = (errors >= SINGLE) & self._mixes(values, errors)
            both = to_device(np.where([~single, single], errors, -1), values)
            launches = zip((values.dtype, torch.float32), both, (~single, single), strict=True)
            precisions = {dtype: own for dtype, own, members in launches if members.any()}
        slopes = unit if weights.slopes is None else weights.slopes
        return derivatives.Linearised(self.terms, values, slopes, precisions)

    def _is_large(self, pieces: int) -> bool:
        if self.terms is None or self.terms.values.dtype != torch.float64:
            return False
        _, systems, size, _ = self.generator.drift.shape
        return pieces * systems * size * self.terms.forward[0].nonzeros > self.least_single

    def _mixes(self, weights: Tensor, errors: Errors) -> bool:
        """Whether some members are to run in single precision, on tensors of doubles."""
        rough = errors is not None and bool((errors >= SINGLE).any())
        return rough and self._is_large(weights.shape[1])

    def _trusts(
        self,
        method: str,
        mixes: bool = False,
        layout: FrameLayout | None = None,
        bent: bool = False,
    ) -> bool:
        if self.terms is None or (mixes and not self._trusts(method, False, layout, bent)):
            return False
        like = self.terms.values
        key = method, *self.terms.forward, mixes, layout, bent, like.dtype, like.device
        return trusted(key, partial(self.rehearsed, method, layout, bent, mixes))

    def rehearsed(
        self, method: str, layout: FrameLayout | None, bent: bool, mixes: bool = False
    ) -> tuple[Any, Any]:
        """The kernel's result and the reference's, for two members with three made-up samples."""
        own = map_tensors(lambda tensor: tensor[:1].detach(), self)
        assert own.terms is not None
        like, drift, count = own.terms.values, own.generator.drift, own.terms.count
        shape, strengths = (2, 3 * own.pieces, 1), own.terms.norms.sum(2).amax().clamp(min=1e-30)
        values = 6 * made_up(like, *shape, count) / strengths
        kets = 1 if layout is None else layout.kets
        start = as_native(made_up(like, 1, 1, kets, own.terms.width), drift)
        if layout is not None and layout.size:
            start = identity(layout.size, drift)[None, None, :kets] if layout.tangent else start
            start = first_rows(start, True, layout.tangent)[0]
        rows = TorchStepper.propagate(own, values, start).contiguous()
        frame = MovingFrame(rows, layout or FrameLayout(kets, own.terms.width, 0))
        costates = made_up(like, 2, 4, like.shape[1] * kets * own.terms.width)
        slopes, bends = made_up(like, *shape, 2, count), made_up(like, *shape, 2, 2, count)
        weights = Weights(values, slopes / strengths, bends / strengths if bent else None)
        given = {
            "propagate": (values, start),
            "steps": (values,),
            "linearise": (weights, frame),
            "curvature": (weights, frame, costates),
            "adjoint": (values, rows, states_as_native(costates, frame.states), False),
        }[method]
        expected = getattr(TorchStepper, method)(own, *given)
        if not mixes:
            return getattr(own, f"_{method}")(*given), expected
        own.__dict__["least_single"] = 0
        found = getattr(own, f"_{method}")(*given, np.array([0, SINGLE]))
        return map_tensors(lambda tensor: as_real(tensor).float(), (found, expected))


def _hessian(about: derivatives.Linearised, rows: Tensor, costates: Tensor) -> Tensor:
    """From second derivatives along e_a + e_b, with each input scaled so that none drowns another:

    q_ab = ½ (H_aa + 2 H_ab + H_bb),    H_ab = q_ab − (q_aa + q_bb) / 4.
    """
    slopes, norms = about.directions, about.terms.norms[:, None, :, None]
    sizes = (slopes.abs() * norms).sum(4).amax((1, 2))
    sizes = sizes.masked_fill_(sizes == 0, 1)[:, None, None, :, None]
    first, second, places = _pairs(slopes.shape[3], slopes.device)
    unit = slopes / sizes
    along = about._replace(directions=unit.index_select(3, first) + unit.index_select(3, second))
    halves = derivatives.pairings(along, rows, costates, 2).sum(2)[:, :, places]
    own = halves.diagonal(dim1=2, dim2=3).unsqueeze(3)
    return halves.sub(own + own.mT, alpha=0.25).mul_(sizes[:, 0] * sizes[:, 0].mT)


def _projection(frame: MovingFrame, is_tangent: bool) -> derivatives.Projection:
    rows, layout = as_real(frame.rows), frame.layout
    tables = _coordinates(layout, is_tangent, rows.dtype, rows.device)
    size, overlaps = layout.coordinates.size, layout.tangent and not is_tangent
    return derivatives.Projection(rows, layout.size, layout.kets, *tables, size, overlaps)


@lru_cache(64)
def _coordinates(
    layout: FrameLayout, is_tangent: bool, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Of a change that `is_tangent` already, two entries with one place say the same."""
    place, weight, _ = layout.coordinates
    if is_tangent:
        used = weight.nonzero()[0]
        firsts, single = used[np.unique(place[used], return_index=True)[1]], np.zeros_like(weight)
        single[firsts] = 1 / weight[firsts]
        weight = single
    return torch.tensor(place.astype(np.int32), device=device), torch.tensor(
        weight, dtype=dtype, device=device
    )


@lru_cache(64)
def _constants(count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The slopes of weights that are the inputs themselves, and the error of an exact series."""
    unit = torch.eye(count, dtype=dtype, device=device)[None, None, None]
    return unit, unit.new_full((1,), torch.finfo(dtype).eps / 2)


@lru_cache(64)
def _pairs(count: int, device: torch.device) -> tuple[Tensor, ...]:
    """Each pair a ≤ b, and its place among them for any a and b."""
    first, second = np.triu_indices(count)
    places = np.zeros((count, count), np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return tuple(torch.tensor(each, device=device) for each in (first, second, places))
