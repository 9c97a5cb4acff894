"""All that the sampled engine asks about propagators, and the answers in plain torch.

A sample is a product of pieces exp(X), with X = drift + Σ w_c operators_c. A stepper knows these
terms, and nothing of where the weights w come from. The kernels' steppers are tested against this.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.sampled.frame import MovingFrame
from torch_qpronto.linalg.batch import OftenShared, per_member
from torch_qpronto.linalg.expm.series import (
    HornerDerivatives,
    SecondOrder,
    Squaring,
    exponential_derivatives,
)
from torch_qpronto.linalg.expm.taylor import exponential
from torch_qpronto.linalg.frame import inputs_as_reals, states_as_native
from torch_qpronto.linalg.host import Array, as_array
from torch_qpronto.linalg.lq.problem import TorchAlgebra
from torch_qpronto.linalg.real import as_real, identity, real_matrix
from torch_qpronto.linalg.scan import prefix_products, total_product
from torch_qpronto.model.systems.generator import Generator

Errors = Array | None  # the relative error that each member can bear, if more than rounding


@dataclass(frozen=True)
class Weights:
    """Of each piece, on the axes (members, N · pieces, systems or 1)."""

    values: Tensor  # w: (..., C)
    slopes: Tensor | None = None  # ∂w/∂u: (..., m, C), unless the weights are the inputs
    bends: Tensor | None = None  # ∂²w/∂u∂u: (..., m, m, C), unless it is zero


@dataclass(frozen=True)
class TorchStepper(OftenShared):
    """It runs on any device, and autograd can follow `propagate` and `steps`."""

    generator: Generator  # only its terms count
    length: Tensor  # of a piece: (members,)
    pieces: int  # in a sample

    algebra = TorchAlgebra
    frame = MovingFrame
    is_compiled = False  # if so, `adjoint` stands in for autograd

    def roughness(self, samples: int) -> float | Array:
        """The error of each member's states in single precision, or zero if that is not used."""
        return 0.0

    def propagate(self, weights: Tensor, start: Tensor, errors: Errors = None) -> Tensor:
        """The rows (members, N + 1, systems, r, d) that begin as `start` (·, ·, r, d)."""
        return start[:, None] @ prefix_products(self._matrices(weights))

    def steps(self, weights: Tensor, errors: Errors = None) -> Tensor:
        """U_j (members, N, systems, w, w), in real form."""
        return real_matrix(self._matrices(weights))

    def linearise(self, weights: Weights, frame: MovingFrame, errors: Errors = None) -> Tensor:
        """B_j = x_j ∂U_j (members, N, m, D), in the coordinates of node j + 1."""
        matrices, derivatives = self._derivatives(weights)
        starts = _before_each(frame.states[:, :-1], matrices)
        return frame.inward(inputs_as_reals(_tangents(derivatives, starts, matrices)[-1]))

    def curvature(
        self, weights: Weights, frame: MovingFrame, costates: Tensor, errors: Errors = None
    ) -> tuple[Tensor, Tensor]:
        """S_j = χ_{j+1} ∂U_jᵀ in the coordinates of node j, and R_j = ⟨χ_{j+1}, x_j ∂²U_j⟩.

        The costates χ (members, N + 1, ·) are the laboratory's.
        """
        matrices, derivatives = self._derivatives(weights)
        starts = _before_each(frame.states[:, :-1], matrices)
        backward = [matrix.mH for matrix in reversed(matrices)]
        ends = _before_each(states_as_native(costates[:, 1:], frame.states), backward)
        ends = ends.unflatten(1, (-1, self.pieces)).flip(2).flatten(1, 2)
        second = derivatives.pull(starts, ends, with_gradient=weights.bends is not None)
        control = second.hessian
        if weights.bends is not None and second.gradient is not None:
            bent = as_real(self._driven(weights.bends))
            control = control + (bent * as_real(second.gradient)[:, :, :, None, None]).sum((-1, -2))
        control = control.unflatten(1, (-1, self.pieces)).sum((2, 3))

        # The product rule, for the pieces of one sample.
        mixed = second.mixed.unflatten(1, (-1, self.pieces)).unbind(2)
        cross = mixed[-1]
        tangents = _tangents(derivatives, starts, matrices)[:-1] if matrices else []
        for piece, tangent in reversed(list(enumerate(tangents))):
            pair = (as_real(mixed[piece + 1]) @ as_real(tangent).mT).sum((2, 3))
            control = control + pair + pair.mT
            cross = _times(cross, matrices[piece].mH) + mixed[piece]
        return frame.inward(inputs_as_reals(cross), first=0), control

    def adjoint(
        self, weights: Tensor, states: Tensor, costates: Tensor, in_terms: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The gradient of Σ_j ⟨χ_{j+1}, x_j U_j⟩ in the weights of each system, and if asked in
        the terms times a piece's length: (members, systems, 1 + C, d, d), with the drift first."""
        matrices, derivatives = self._derivatives(Weights(weights))
        backward = [matrix.mH for matrix in reversed(matrices)]
        ends = _before_each(costates[:, 1:], backward).unflatten(1, (-1, self.pieces)).flip(2)
        gradient = derivatives.pull(
            _before_each(states[:, :-1], matrices), ends.flatten(1, 2), True
        )
        assert gradient.gradient is not None
        by_weight = self._scaled(self.generator.directions(None))
        in_weights = (as_real(by_weight) * as_real(gradient.gradient).unsqueeze(3)).sum((-1, -2))
        if not in_terms:
            return in_weights, None
        factors = torch.nn.functional.pad(weights, (1, 0), value=1.0).to(states.dtype)
        factors = factors.expand(-1, -1, states.shape[2], -1)
        return in_weights, torch.einsum("bpsc,bpsij->bscij", factors, gradient.gradient)

    def term_matrices(self) -> Array:
        """Times a piece's length, on the host: (problems, systems, 1 + C, d, d), drift first."""
        generator = self.generator
        assert generator.operators is not None
        drift, operators = (
            each.numpy(force=True) for each in (generator.drift, generator.operators)
        )
        length = as_array(self.length)[:, None, None, None, None]
        problems, (systems, size, _) = max(map(len, (drift, operators, length))), drift.shape[1:]
        shape = problems, systems, 1 + operators.shape[1], size, size
        matrices = np.empty(shape, np.result_type(drift, float))
        matrices[:, :, 0], matrices[:, :, 1:] = drift, operators.swapaxes(1, 2)
        return matrices * length

    def _matrices(self, weights: Tensor) -> Tensor:
        exponents, phase = self._exponents(weights)
        pieces = exponential(exponents, self.generator.space.unitary) * phase
        if self.pieces == 1:
            return pieces
        by_sample = total_product(pieces.reshape(-1, self.pieces, *pieces.shape[2:]))
        return by_sample.unflatten(0, (len(pieces), -1))

    def _derivatives(self, weights: Weights) -> tuple[list[Tensor], _Phased]:
        """With the propagators of a sample's pieces, if it has several."""
        (exponents, phase), skew = self._exponents(weights.values), self.generator.space.unitary
        directions = self._scaled(self.generator.directions(weights.slopes)).transpose(-2, -3)
        derivatives = _Phased(exponential_derivatives(exponents, directions, skew), phase)
        if self.pieces == 1:
            return [], derivatives
        matrices = (exponential(exponents, skew) * phase).unflatten(1, (-1, self.pieces))
        return [*matrices.unbind(2)], derivatives

    def _exponents(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """X less the middle of the drift's spectrum, which shortens every series, and its phase."""
        drift = self._scaled(self.generator.drift)[:, None]
        if not drift.is_complex():
            return drift + self._driven(weights), drift.new_ones(())
        least, most = drift.detach().imag.diagonal(dim1=-2, dim2=-1).aminmax(dim=-1)
        middle = 0.5j * (least + most)[..., None, None]
        return drift - middle * identity(drift.shape[-1], drift) + self._driven(
            weights
        ), middle.exp()

    def _driven(self, weights: Tensor) -> Tensor:
        return self.generator.drive(self._scaled(weights))

    def _scaled(self, rates: Tensor) -> Tensor:
        return rates * per_member(self.length, rates)


@dataclass(frozen=True)
class _Phased:
    """The derivatives of phase · exp(X)."""

    centred: HornerDerivatives | Squaring
    phase: Tensor

    def push(self, states: Tensor) -> Tensor:
        return self.centred.push(states * self.phase)

    def pull(self, states: Tensor, costates: Tensor, with_gradient: bool) -> SecondOrder:
        return self.centred.pull(states.contiguous(), costates * self.phase.conj(), with_gradient)


def _before_each(rows: Tensor, matrices: list[Tensor]) -> Tensor:
    """The rows before each piece of their sample: (members, N · pieces, ...)."""
    each = [rows]
    for matrix in matrices[:-1]:
        each.append(each[-1] @ matrix)
    return torch.stack(each, 2).flatten(1, 2)


def _tangents(derivatives: _Phased, starts: Tensor, matrices: list[Tensor]) -> list[Tensor]:
    """The derivative of the state at the end of each piece."""
    first, *pushes = derivatives.push(starts).unflatten(1, (-1, len(matrices) or 1)).unbind(2)
    tangents = [first]
    for matrix, push in zip(matrices[1:], pushes, strict=True):
        tangents.append(_times(tangents[-1], matrix) + push)
    return tangents


def _times(tangents: Tensor, matrix: Tensor) -> Tensor:
    return (tangents.flatten(-3, -2) @ matrix).view(tangents.shape)
