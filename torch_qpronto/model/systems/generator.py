"""G(u, t) of a flat batch of systems, and its derivatives in u.

G is the drift plus a linear map of real amplitudes: the inputs themselves, the user's
coefficients, or the entries of the user's Hamiltonian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.real import as_native, as_real, identity, squared_norm
from torch_qpronto.model.function import BoundFunction, Transform
from torch_qpronto.model.space import Space


def real_amplitudes(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def amplitudes(controls: Tensor, time: Tensor) -> Tensor:
        values = function(controls, time).reshape(-1)
        return values if controls.is_complex() else values.real.to(controls.dtype)  # a complex step

    return amplitudes


def matrix_amplitudes(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def entries(controls: Tensor, time: Tensor) -> Tensor:
        matrix = function(controls, time).to(controls.dtype.to_complex())
        return torch.stack([matrix.real, matrix.imag], -1).flatten()

    return entries


@dataclass(frozen=True)
class Generator:
    """Controls are (members, times, m) and times (members, times); C counts the amplitudes."""

    space: Space
    drift: Tensor  # (members, systems, d, d), with the dissipators
    operators: Tensor | None  # (members, C, systems, d, d), unless H is a function
    function: BoundFunction | None
    hermitian: bool
    inputs: int

    def at(self, controls: Tensor, times: Tensor) -> Tensor:
        """G: (members, times, systems, d, d)."""
        return self.drift[:, None] + self.drive(self.amplitudes(controls, times))

    def rates(self, rows: Tensor, controls: Tensor, times: Tensor) -> Tensor:
        """xG, for rows (members, times, systems, rows, d)."""
        return rows @ self.at(controls, times)

    def amplitudes(self, controls: Tensor, times: Tensor) -> Tensor:
        """(members, times, systems or 1, C)."""
        if self.function is None:
            return controls.unsqueeze(2)
        return self._map(0, controls, times)

    def jacobian(self, controls: Tensor, times: Tensor) -> Tensor | None:
        """∂c/∂u: (members, times, systems or 1, m, C), or `None` for linear controls."""
        if self.function is None:
            return None
        return self._map(1, controls, times)

    def hessian(self, controls: Tensor, times: Tensor) -> Tensor | None:
        """∂²c/∂u∂u: (members, times, systems or 1, m, m, C), or `None` for linear controls."""
        if self.function is None:
            return None
        return self._map(2, controls, times)

    def jump_slopes(self, controls: Tensor, times: Tensor) -> Tensor:
        """What ∂/∂u of ∫ c dt gains where c jumps at these `times`, shaped as the `jacobian`.

        Only a free duration T moves a jump on the grid, by dt = −t dT / T.
        """
        assert self.function is not None and self.function.stretch is not None
        place, initial = self.function.stretch
        near = max(1e-8, 8 * torch.finfo(times.dtype).eps)
        before, after = (self.amplitudes(controls, times * (1 + side)) for side in (-near, near))
        rate = times / (initial * self.function.stretched(controls))
        chosen = identity(self.inputs, times)[place, :, None]
        return ((after - before) * rate[..., None, None]).nan_to_num(0.0)[..., None, :] * chosen

    def directions(self, jacobian: Tensor | None) -> Tensor:
        """∂G/∂u: (members, times or 1, systems, m, d, d)."""
        if jacobian is not None:
            return self.drive(jacobian)
        assert self.operators is not None
        return self.operators.transpose(1, 2)[:, None]

    def drive(self, amplitudes: Tensor) -> Tensor:
        """The linear map, from (members, times, systems or 1, ..., C) to (..., d, d)."""
        if self.operators is None:
            levels = self.space.levels
            matrix = torch.view_as_complex(
                amplitudes.contiguous().unflatten(-1, (levels, levels, 2))
            )
            return self.space.generator((matrix + matrix.mH) / 2 if self.hermitian else matrix)
        if amplitudes.shape[2:-1] == (1,):  # the usual case, in few calls
            flat = amplitudes.squeeze(2).to(self.drift.dtype) @ self.operators.flatten(2)
            return flat.view(*flat.shape[:2], *self.operators.shape[2:])
        operators = as_real(self.operators)
        if amplitudes.shape[2] > 1:
            return as_native(
                torch.einsum("bte...c,bceij->bte...ij", amplitudes, operators), self.drift
            )
        flat = amplitudes.reshape(len(amplitudes), -1, amplitudes.shape[-1])
        flat = flat @ (operators[0].flatten(1) if len(operators) == 1 else operators.flatten(2))
        shape = (-1, amplitudes.shape[1], *amplitudes.shape[3:-1], *operators.shape[2:])
        return as_native(flat.view(shape), self.drift).movedim(-3, 2)

    def strengths(self) -> Tensor:
        """The root-mean-square frequency of a unit of each amplitude: (members, C or 1)."""
        if self.operators is None:
            return torch.full_like(as_real(self.drift)[:1, 0, 0, :1], self.space.levels**-0.5)
        return (squared_norm(self.operators.detach(), 2).mean(2) / self.drift.shape[-1]).sqrt()

    @property
    def transform(self) -> Transform:
        return matrix_amplitudes if self.operators is None else real_amplitudes

    def _map(self, order: int, controls: Tensor, times: Tensor) -> Tensor:
        assert self.function is not None
        return self.function.map(
            self.transform, controls[:, :, None], times[:, :, None], order=order
        )
