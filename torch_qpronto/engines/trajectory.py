"""A batch of pulses with the motion that they cause."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.frame import Frame
from torch_qpronto.linalg.real import real_matrix
from torch_qpronto.linalg.scan import prefix_products, suffix_products
from torch_qpronto.model.bound_problem import BoundProblem


@dataclass(frozen=True)
class Trajectory:
    """What the solver reads. An engine keeps whatever else it needs in a subclass."""

    controls: Tensor  # (members, values, m)
    states: Tensor  # (members, nodes, systems, rows, d)
    cost: Tensor  # (members,)
    infidelity: Tensor | None


@dataclass(frozen=True)
class DenseTrajectory(Trajectory):
    """With its propagators: as a moving frame or, since decay makes that singular, as steps."""

    frame: Frame
    steps: Tensor | None  # (members, nodes − 1, systems, d, d)

    @classmethod
    def through(cls, instance: BoundProblem, controls: Tensor, steps: Tensor) -> DenseTrajectory:
        """From the propagator of each interval."""
        if instance.space.unitary:
            onward = suffix_products(steps)
            states = _traced_back(instance.initial @ onward[:, 0], onward)
            frame, kept = Frame(onward), None
        else:
            states = instance.initial[:, None] @ prefix_products(steps)
            frame, kept = Frame(None), steps
        return cls(controls, states, *instance.score(controls, states), frame, kept)

    def transitions(self) -> Tensor | None:
        return None if self.steps is None else real_matrix(self.steps)


def _traced_back(final: Tensor, onward: Tensor) -> Tensor:
    """x_N F_j† at every node, as one tall product for each system."""
    tall = onward.transpose(1, 2).flatten(2, 3) @ final.mH
    by_node = tall.unflatten(2, (onward.shape[1], -1)).permute(0, 2, 1, 4, 3)
    return by_node.conj().clone(memory_format=torch.contiguous_format)
