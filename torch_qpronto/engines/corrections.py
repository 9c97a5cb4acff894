"""The "optimal" regulator of sampled pulses, which looks at the whole trajectory at once.

The paper's regulators are causal: they answer an error with later inputs only, one block after the
other. Offline, every input can answer it. Propagate the planned pulse, take the error e against
the linear prediction, and add the correction a that minimises the quasi-Newton model
½ ‖e + z(a)‖²_Q + ½ ‖a‖²_R. That costs one more propagation, and no new factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.lq.dynamics import Factorisation


class ErrorModel(Protocol):
    """How the quasi-Newton model sees changes of the states, on the nodes where it weighs them."""

    def predicted(self, step: Tensor) -> Tensor:
        """The first-order change that `step` causes."""

    def observed(self, before: Tensor, after: Tensor) -> Tensor:
        """The change between the states of two trajectories."""

    def answer(self, errors: Tensor, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        """The costates and the gradient of ½‖errors‖², with any further `pull` on the states."""


@dataclass(frozen=True)
class Corrections(Feedback):
    quasi_newton: Factorisation
    errors: ErrorModel
    corrects = True

    def costates(self, model: Any) -> Tensor:
        """Those after the quasi-Newton step."""
        response = self.errors.predicted(self.quasi_newton.solve(model.gradient))
        return model.costates + self.errors.answer(response, None)[0]

    def correction(self, origin: Trajectory, trial: Trajectory, pull: Tensor | None) -> Tensor:
        predicted = self.errors.predicted(trial.controls - origin.controls)
        errors = self.errors.observed(origin.states, trial.states) - predicted
        return self.quasi_newton.solve(self.errors.answer(errors, pull)[1])
