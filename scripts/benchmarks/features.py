"""One gate on a transmon, with each feature of the solver in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_qpronto as qp

GOAL = 1e-6
WITHOUT_GOAL = {"effort", "population", "decay", "free-duration", "expectation", "sensitivity"}
WITHOUT_GOAL |= {"terminal-cost", "running-cost", "lab"}  # these are solved to convergence


@dataclass(frozen=True)
class Transmon:
    levels: int
    samples: int
    systems: int  # of an ensemble
    anharmonicity: float  # GHz
    angle: float  # of the rotation about y

    def features(self) -> dict[str, Callable[..., qp.Problem]]:
        """Each takes a scale of the drift, which may require grad."""
        a = np.diag(np.sqrt(np.arange(1.0, self.levels)), 1) + 0j
        number, upper, first = a.T @ a, list(range(2, self.levels)), np.eye(self.levels)
        cos, sin = np.cos(self.angle / 2), np.sin(self.angle / 2)
        gate = torch.tensor([[cos, -sin], [sin, cos]], dtype=torch.complex128)
        bounds, disc = qp.Bounds(-0.3, 0.3), qp.AmplitudeLimit(0.3)
        line, splines = qp.Line(qp.GaussianFilter(0.5)), qp.Splines(12)

        def infidelity(psi: Tensor) -> Tensor:
            return 1 - (gate.conj() * psi[:2]).sum().abs() ** 2 / 4

        def power(psi: Tensor, u: Tensor, t: Tensor) -> Tensor:
            return 5e-4 * u.square().sum() * (1 + psi[2].abs().square().sum())

        parts: dict[str, dict[str, Any]] = {
            "plain": {},
            "bounds": {"constraints": [bounds]},
            "limits": {"constraints": [disc, qp.SlewLimit(0.1), qp.ZeroEnds()]},
            "effort": {"costs": [qp.Effort(1e-3)]},
            "population": {"costs": [qp.Effort(1e-3), qp.Population(upper, 1e-2)]},
            "population-limit": {"constraints": [qp.PopulationLimit(upper, 0.01)]},
            "ensemble": {"combine": "mean"},
            "worst": {"combine": "worst"},
            "decay": {"system": {"jumps": [0.005 * a]}, "constraints": [bounds]},
            "virtual-z": {"target": qp.Gate(gate, subspace=[0, 1], phase="virtual-z")},
            "splines": {"basis": splines, "constraints": [bounds]},
            "line": {"line": line},
            "free-duration": {
                "duration": qp.Free(20.0, 5, 40),
                "costs": [qp.Duration(1e-4)],
                "constraints": [disc],
            },
            "expectation": {"target": qp.Expectation(first[0], -np.diag(first[1]))},
            "sensitivity": {"costs": [qp.Sensitivity(number, 1e-4)]},
            "coefficients": {"system": {"coefficients": lambda u, t: u + 0.1 * u**3, "inputs": 2}},
            "terminal-cost": {"target": qp.TerminalCost(first[:, :2], infidelity)},
            "running-cost": {"costs": [qp.RunningCost(power)]},
            "lab": {"combine": "mean", "basis": splines, "line": line, "constraints": [disc]},
        }
        common = {"target": qp.Gate(gate, subspace=[0, 1]), "duration": 20.0}
        return {name: partial(self._problem, a, **common | own) for name, own in parts.items()}

    def _problem(
        self,
        a: np.ndarray,
        scale: Tensor | float = 1.0,
        combine: str | None = None,
        system: dict[str, Any] | None = None,
        **parts: Any,
    ) -> qp.Problem:
        drift = scale * torch.tensor(-np.pi * self.anharmonicity * a.T @ a.T @ a @ a)
        if combine:
            detunings = np.linspace(-0.01, 0.01, self.systems)
            drift = drift + torch.tensor(np.multiply.outer(detunings, a.T @ a))
        plant = qp.System(drift, [(a + a.T) / 2, 0.5j * (a.T - a)], **system or {})
        whole = qp.Ensemble(plant, combine=combine) if combine else plant
        return qp.Problem(whole, samples=self.samples, **parts)


SIZES = {"small": Transmon(3, 48, 5, 0.3, np.pi), "large": Transmon(5, 300, 15, 0.22, np.pi / 2)}


def goal_of(name: str) -> float | None:
    return None if name in WITHOUT_GOAL else GOAL
