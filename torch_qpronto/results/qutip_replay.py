"""A system under its pulse, as the time-dependent Hamiltonian of QuTiP's solvers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import qutip
import scipy.sparse
import torch

from torch_qpronto.model.function import UserFunction
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.operator import Operator, SparseOperator
from torch_qpronto.model.systems.system import EARLY
from torch_qpronto.results.pulse import Pulse

if TYPE_CHECKING:
    from torch_qpronto.results.solution import Solution


def as_qobjevo(solution: Solution, problem: Problem) -> Any:
    _check(solution, problem)
    system, member = problem.plant, solution.first().detach().to("cpu")
    pulse, start = member.delivered, float(member.line["span"][0]) if member.line else 0.0
    fitting = [dims for dims in problem.qutip_dims if math.prod(dims) == system.levels]
    dims = [list(max(fitting, key=len, default=[system.levels]))] * 2
    values = _Values(pulse, system.of_hamiltonian, start, member.variables)
    if system.terms.drift is None:
        return qutip.QobjEvo(partial(values.matrix, dims))
    operators = [_as_qobj(operator, dims) for operator in system.terms.operators]
    if system.of_hamiltonian is None and not pulse.smooth:
        # QuTiP's default is a cubic spline, which would round off the steps.
        steps = torch.cat([pulse.controls, pulse.controls[-1:]]).double().numpy().T
        times = pulse.times.double().numpy()
        weights = [qutip.coefficient(each, tlist=times, order=0) for each in steps]
    else:
        weights = [_Weight(values, index).at for index in range(len(operators))]
    driven = map(list, zip(operators, weights, strict=True))
    return qutip.QobjEvo([_as_qobj(system.terms.drift, dims), *driven])


def _check(solution: Solution, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qp.Problem, but got {type(problem).__name__}.")
    if solution.shape.numel() != 1:
        raise ValueError(
            f"QuTiP replays one pulse, but this solution has shape {tuple(solution.shape)}. "
            "Choose a member first, as in solution.best() or solution[0]."
        )
    if (systems := max(map(math.prod, (problem.plant.batch_shape, problem.ensemble_shape)))) != 1:
        raise ValueError(
            f"QuTiP replays one system, but this problem has {systems}. Pass "
            "problem.replace(system=...) with the one that you want."
        )
    if (inputs := solution.controls.shape[-1]) != problem.inputs:
        raise ValueError(
            f"The pulse has {inputs} input(s), but the problem has {problem.inputs}. Pass the "
            "problem that was solved."
        )
    if problem.line is not None and not solution.line:
        raise ValueError(
            "The problem has a Line, and this solution does not know what that delivers. Replay "
            "qp.evaluate(problem, solution) instead."
        )


def _as_qobj(operator: Operator, dims: list[list[int]]) -> Any:
    values, shape = operator.values.numpy(force=True).ravel(), (operator.levels,) * 2
    if not isinstance(operator, SparseOperator):
        return qutip.Qobj(values.reshape(shape), dims)
    places = operator.pattern.rows.numpy(force=True), operator.pattern.columns.numpy(force=True)
    return qutip.Qobj(scipy.sparse.csr_matrix((values, places), shape), dims)


class _Values:
    """The system's function of u(t) and t, or else u(t). All terms ask for the same t in turn."""

    def __init__(
        self, pulse: Pulse, function: UserFunction | None, start: float, constants: dict[str, Any]
    ) -> None:
        self.start, self.constants = start, constants  # the pulse's t = 0 on the system's clock
        self.pulse, self.function, self.end = pulse, function, pulse.duration.item()
        self._latest: tuple[float, np.ndarray] = (math.nan, np.empty(0))

    def matrix(self, dims: list[list[int]], t: float) -> Any:
        return qutip.Qobj(self.at(t), dims)

    def at(self, t: float) -> np.ndarray:
        if t != self._latest[0]:
            # Integrators step past the end, where a jump to zero would slow them.
            inside = min(max(t, EARLY), self.end)
            values = self.pulse(inside).astype(float)
            if self.function is not None:
                with torch.no_grad():
                    u = torch.from_numpy(values)
                    time = u.new_tensor(self.start + inside)
                    values = self.function.call(u, time, constants=self.constants).numpy()
            self._latest = t, values
        return self._latest[1]


@dataclass(frozen=True)
class _Weight:
    """Of one operator. `mesolve` reads a coefficient's type hints, and fails on a `partial`."""

    values: _Values
    index: int

    def at(self, t: float) -> float:
        return float(self.values.at(t).real.ravel()[self.index])
