"""The linear map from a change of the variables to that of the plant's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_qpronto.linalg.batch import OftenShared
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.pulses.parametrisation import ChainPoint, Jacobian
from torch_qpronto.model.pulses.plant import Wiring
from torch_qpronto.model.pulses.sources import Pointwise

LARGEST_DENSE = 256  # raw samples and constants. A basis is dense whatever its size
MOST_BY_MATRIX = 64  # variables, for which one product is quicker than the chain's stages


@dataclass(frozen=True)
class Chain(OftenShared):
    jacobian: Jacobian
    wiring: Wiring
    reused: bool = False  # whether it serves every iteration, so that a matrix is worth making

    @property
    def is_dense(self) -> bool:
        """Whether a Hessian in the variables is held as one matrix."""
        parametrisation = self.jacobian.parametrisation
        return (
            not isinstance(parametrisation.source, Pointwise)
            or parametrisation.size <= LARGEST_DENSE
        )

    @cached_property
    def changes(self) -> ChainPoint:
        """Of the signals, with one direction for each variable."""
        like = self.jacobian.point.offsets
        return self.jacobian.jvp(
            identity(self.jacobian.parametrisation.size, like)[None].expand(
                1 if self.is_shared else len(like), -1, -1
            )
        )

    @cached_property
    def steps(self) -> Tensor:
        """The matrix of `lift`: (members or 1, values, width, P)."""
        return self.wiring.lift(self.changes).movedim(1, 3).contiguous()

    def lift(self, step: Tensor) -> Tensor:
        """From (members, P, 1) to (members, values, width)."""
        if not self._by_matrix:
            return self.wiring.lift(self.jacobian.jvp(step.mT))[:, 0]
        steps = self.steps
        return (step.mT @ steps.flatten(0, 2).mT).view(-1, *steps.shape[1:3])

    def lower(self, gradients: Tensor) -> Tensor:
        """The adjoint, from (members, count, values, width) to (members, count, P)."""
        if not self._by_matrix:
            return self.jacobian.vjp(self.wiring.lower(self.jacobian, gradients))
        return gradients.flatten(2) @ self.steps.flatten(0, 2)

    @cached_property
    def _by_matrix(self) -> bool:
        few = self.jacobian.parametrisation.size <= MOST_BY_MATRIX
        return few and self.reused and self.is_shared
