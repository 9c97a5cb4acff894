"""A batch of pulses with the motion that they cause."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_qpronto.linalg.frame import Frame, with_identity_first
from torch_qpronto.linalg.real import real_matrix
from torch_qpronto.linalg.scan import prefix_products
from torch_qpronto.model.instance import Instance


@dataclass(frozen=True)
class Trajectory:
    """With decay the trajectory's own frame is ill-conditioned, so the steps are kept instead."""

    controls: Tensor  # (members, values, m)
    states: Tensor  # (members, nodes, systems, rows, d)
    frame: Frame
    steps: Tensor | None  # (members, nodes − 1, systems, d, d)
    cost: Tensor  # (members,)
    infidelity: Tensor | None

    @classmethod
    def through(cls, instance: Instance, controls: Tensor, steps: Tensor) -> Trajectory:
        """From the propagator of each interval."""
        products = with_identity_first(prefix_products(steps))
        states = _apply(instance.initial, products)
        frame, kept = (Frame(products), None) if instance.space.unitary else (Frame(None), steps)
        return cls(controls, states, frame, kept, *instance.score(controls, states))

    def transitions(self) -> Tensor | None:
        return None if self.steps is None else real_matrix(self.steps)


def _apply(initial: Tensor, products: Tensor) -> Tensor:
    if len(initial) > 1:
        return initial[:, None] @ products
    return (products.mT @ initial[0, 0].T).mT.contiguous()  # one large product
