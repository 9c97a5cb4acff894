"""Products with the reduced Hessian, at a cost that is linear in the number of samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.borders import plus
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.pulses.parametrisation import (
    ChainPoint,
    Jacobian,
    MapCurvature,
    Signals,
    gathered,
    spread,
)


@dataclass(frozen=True)
class ReducedHessian:
    """The sum of its parts, each of which may be absent."""

    chain: Chain
    running: Expansion  # only its terms in the played samples and the constants count
    metric: Tensor  # (members, 1): the curvature given to variables that change nothing
    reach: Tensor | None = None  # Z (members, D, P): the final state's change for each variable
    terminal: Curvature | None = None  # for the term ZᵀPZ
    path: Any = None  # the plant's whole Hessian, with the products of an `LQProblem`
    curvature: MapCurvature | None = None

    @property
    def jacobian(self) -> Jacobian:
        return self.chain.jacobian

    def apply(self, directions: Tensor) -> Tensor:
        """For (members, directions, P)."""
        change, wiring = self.jacobian.jvp(directions), self.chain.wiring
        product: Any = self._of_signals(change)
        if self.path is not None:
            product = plus(product, self.chain.lower(self.path.product(wiring.lift(change))))
        if self.reach is not None and self.terminal is not None:
            product = plus(product, self.terminal.apply(directions @ self.reach.mT) @ self.reach)
        return product

    def dense(self) -> Tensor:
        matrix: Any = self._of_signals(self.chain.changes)
        if self.path is not None:
            matrix = plus(matrix, self.path.reduced(self.chain.steps))
        if self.reach is not None and self.terminal is not None:
            matrix = plus(matrix, self.terminal.apply(self.reach.mT) @ self.reach)
        return matrix

    def _of_signals(self, change: ChainPoint) -> Tensor | None:
        """The terms that need no dynamics."""
        parametrisation, running = self.jacobian.parametrisation, self.running
        idle = parametrisation.source.idle(change.signals[0])
        if idle is not None:
            idle = pad(idle.flatten(2), (parametrisation.constants.count, 0)) * self.metric[:, None]
        if running.control is None and running.border is None and self.curvature is None:
            return idle
        gradient = self._running(change)
        if self.curvature is not None:
            gradient += self.curvature.apply(change)
        return plus(self.jacobian.vjp(gradient), idle)

    def _running(self, change: ChainPoint) -> Signals:
        running, played, offsets = self.running, change.played, None
        if running.control is None:
            pulled = torch.zeros_like(played)
        else:
            pulled = (played.transpose(1, 2) @ running.control).transpose(1, 2)
        if running.link is not None:
            link = running.link[:, None]
            pulled = pulled + pad(link * played[:, :, 1:], (0, 0, 0, 1))
            pulled = pulled + pad(link * played[:, :, :-1], (0, 0, 1, 0))
        if (border := running.border) is not None:
            offsets = change.offsets @ border.corner
            if (rows := border.rows[0]) is not None:
                pulled, offsets = (
                    pulled + spread(change.offsets, rows),
                    offsets + gathered(played, rows),
                )
        return self.jacobian.gradient(offsets, pulled)


def map_curvature(chain: Chain, running: Expansion, in_plant: Tensor) -> MapCurvature | None:
    """That of the parametrisation itself, for the gradient `in_plant` of the plant's cost."""
    jacobian = chain.jacobian
    if jacobian.parametrisation.is_affine:
        return None
    pulls = chain.wiring.lower(jacobian, in_plant.unsqueeze(1))
    return jacobian.curvature(pulls + running_gradient(jacobian, running))


def running_gradient(jacobian: Jacobian, running: Expansion) -> Signals:
    """That of the terms in the played samples and the constants."""
    played, border = running.control_gradient, running.border
    played = torch.zeros_like(jacobian.point.played) if played is None else played[:, None]
    return jacobian.gradient(None if border is None else border.gradient[:, None], played)
