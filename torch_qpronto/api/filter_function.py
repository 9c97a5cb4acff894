"""How a pulse responds to noise of each frequency."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.model.costs.sensitivity import Sensitivity, as_disturbance
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.transforms import transparent

ENTRIES_AT_ONCE = 2**21  # of one member's propagators
SMOOTH_INTERVALS = 1024  # stands in for the samples of a continuous problem


@transparent
def filter_function(solution: Any, problem: Problem, operator: Any, frequencies: Any) -> Tensor:
    """How a pulse responds to a disturbance ε(t) V of each angular frequency.

    With A = ∫ e^{iωt} U†VU dt and the k initial kets, F(ω) = Σ‖Aψ_i‖² − |Σ⟨ψ_i|A|ψ_i⟩|² / k. The
    second term removes the global phase. For a full gate and a traceless V, this is the F of the
    `filter_functions` package. Noise with the two-sided spectrum S causes the infidelity ∫ S F dω /
    (2πk), to second order.

    Args:
        solution: Anything that `evaluate` scores.
        problem: A closed one, with kets.
        operator: V, a matrix or a torch function of the inputs u.
        frequencies: The values of ω.

    Returns:
        F as `(*solution.shape, *ensemble, *frequencies.shape)`, differentiable like `evaluate`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a qp.Problem, but got {type(problem).__name__}. The order is "
            "filter_function(solution, problem, operator, frequencies)."
        )
    disturbance = as_disturbance(operator, "operator")
    omega = as_real_tensor(frequencies, "frequencies")
    entries = math.prod(problem.ensemble_shape) * (2 * problem.space.levels) ** 2
    at_once = max(1, ENTRIES_AT_ONCE // (entries * (problem.samples or SMOOTH_INTERVALS)))
    parts = []
    for some in omega.flatten().split(at_once):
        scored = evaluate(problem.replace(costs=[_Probe(disturbance, some)]), solution)
        assert scored.filter_values is not None
        parts.append(scored.filter_values)
    return torch.cat(parts, -1).reshape((*scored.shape, *problem.ensemble_shape, *omega.shape))


class _Probe(Sensitivity):
    """Costs nothing, and has F reported at each of its frequencies."""

    reported = True

    def __init__(self, operator: Any, frequencies: Tensor) -> None:
        self.operator, self.frequencies = operator, frequencies
        self.weight, self.shares = frequencies.new_zeros(1), torch.zeros_like(frequencies)
