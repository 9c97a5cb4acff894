"""A training step through the layer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

import torch_qpronto as qp
from benchmarks.case import Array, Case
from benchmarks.cases import CORE
from benchmarks.timing import timed

EFFORT = 0.01  # the paper's weight; without one, the optimum is not isolated
SPREAD = 0.01  # of the drifts' scales in a batch
OFFSET = 0.002  # by which the device's scale differs
UPDATE = 1e-4  # of the scale, since the last step


@dataclass(frozen=True)
class LayerJob:
    """Learn a scale of the drift, from the infidelity of its optimal pulses on a device."""

    name: str
    problems: int

    def __str__(self) -> str:
        return f"{self.name}, batch of {self.problems}"

    def build(self, scale: Tensor) -> qp.Problem:
        case = _case(self.name)
        scales = scale + torch.linspace(0, SPREAD, self.problems, dtype=torch.float64, device="cpu")
        drift = scales[:, None, None] * torch.tensor(case.drift, device="cpu")
        target, costs = qp.StateTransfer(case.initial, case.final), [qp.Effort(EFFORT)]
        system = qp.System(drift, case.controls)
        return qp.Problem(system, target, case.duration, samples=case.samples, costs=costs)

    def last_pulses(self) -> Array:
        problem, guess = self.build(_scale(1)), _case(self.name).guess(0)
        return qp.solve(problem, guess, tol=1e-12, max_iterations=2000).controls.numpy()

    def step(self, pulses: Array) -> tuple[float, float]:
        """Its seconds, and the gradient."""
        device, scale = self.build(_scale(1 + OFFSET)), _scale(1 + UPDATE).requires_grad_()
        layer = qp.nn.OptimalPulse(self.build, warm_start=True)
        layer(_scale(1), guess=pulses)

        def run() -> float:
            qp.evaluate(device, layer(scale)).infidelity.mean().backward()
            return float(scale.grad)

        return timed(run)


@cache
def _case(name: str) -> Case:
    return CORE[name]()


def _scale(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")
