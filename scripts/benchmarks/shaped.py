"""The shaped examples in plain NumPy, for L-BFGS-B with exact gradients and for a SciPy replay."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import ndtr

import torch_qpronto as qp
from benchmarks.baseline import infidelity_and_gradient
from benchmarks.case import Array, Case
from benchmarks.cases import transmon_cnot

TAU = 2 * np.pi


@dataclass(frozen=True, eq=False)
class Shaped:
    """The pulse that `case` sees is affine in the unknowns x, and `pull` is its transpose."""

    name: str
    case: Case
    pulse: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    start: Array
    goal: float  # for the infidelity, or for the cost if there is an `effort`
    unknowns: Callable[[qp.Solution], Array]
    example: qp.examples.Example
    effort: Array | None = None  # the cost is then (infidelity + Σ effort x²) / 2

    def __str__(self) -> str:
        return self.name

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = infidelity_and_gradient(self.case, self.pulse(x))
        if self.effort is None:
            return value, self.pull(gradient)
        return (value + self.effort @ x**2) / 2, self.pull(gradient) / 2 + self.effort * x

    def replay(self, x: Array) -> float:
        case, kets = self.case, self.case.initial
        for hamiltonian in case.hamiltonians(self.pulse(x)):
            kets = expm(-1j * case.duration / case.samples * hamiltonian) @ kets
        value = float(1 - abs(np.vdot(case.final, kets) / kets.shape[1]) ** 2)
        return value if self.effort is None else float(value + self.effort @ x**2) / 2

    def lbfgsb(self) -> Array:
        """The first unknowns that reach the goal, or else the last."""
        latest = self.start

        def objective(x: Array) -> tuple[float, Array]:
            nonlocal latest
            latest, (value, gradient) = x.copy(), self.value_and_gradient(x)
            if value < self.goal:
                raise _GoalReached
            return value, gradient

        options = {"ftol": 0, "gtol": 0, "maxiter": 3000, "maxcor": 20}
        with contextlib.suppress(_GoalReached):
            minimize(objective, self.start, jac=True, method="L-BFGS-B", options=options)
        return latest


class _GoalReached(Exception):
    pass


def drag() -> Shaped:
    times, names = (np.arange(64) + 0.5) / 4, ("amplitude", "beta", "detuning")
    gauss = np.exp(-((times - 8) ** 2) / 32)
    table = np.stack([gauss - np.exp(-2), (8 - times) / 16 * gauss, np.ones(64)], 1)
    return Shaped(
        "DRAG",
        _transmon(3),
        lambda x: table * x,
        lambda gradient: (table * gradient).sum(0),
        np.array([0.4, 0, 0]),
        6.5418e-8,
        lambda solution: np.array([solution.variables[name] for name in names]),
        replace(qp.examples.get("drag"), options={"infidelity": 6.5418e-8}),
    )


def fourier() -> Shaped:
    matrix = np.sin(np.pi * np.outer((np.arange(64) + 0.5) / 64, range(1, 6)))
    start = np.zeros((5, 2))
    start[0, 0] = 0.3
    return _linear("Fourier", _transmon(2), matrix, start, 1e-9, "fourier-x-gate")


def spline_cnot(seed: int) -> Shaped:
    case, knots = transmon_cnot(), np.r_[[0] * 3, np.linspace(0, 1, 38), [1] * 3]
    matrix = BSpline.design_matrix((np.arange(200) + 0.5) / 200, knots, 3).toarray()
    start = np.linalg.lstsq(matrix, case.guess(seed))[0]
    return _linear("Spline CNOT", case, matrix, start, 1e-6, "spline-cnot")


def filtered_cz() -> Shaped:
    """From the unfiltered optimum. L-BFGS-B goes without the limits, which Q-PRONTO keeps.

    It gets the pieces that the goal needs. The virtual Z rotations are one more, without the drift.
    """
    example, first = qp.examples.get("filtered-cz"), qp.examples.get("transmon-cz").solve()
    ours, problem = replace(example, guess=first), example.problem
    oversample = ours.solve().resolution["oversample"]
    length, pieces = 0.5 / oversample, 72 * oversample + 1
    kets = problem.target.subspace.kets.numpy()  # type: ignore[attr-defined]
    rotations = [kets * signs @ kets.conj().T / length for signs in ([0, 0, 1, 1], [0, 1, 0, 1])]
    operators = np.stack([problem.plant.drift, *problem.plant.operators, *rotations])
    case = Case(0 * operators[0], operators, kets, kets * [1, 1, 1, -1], pieces * length, pieces, 0)
    lags = (np.arange(pieces - 1)[:, None] + 0.5) * length - 3 - 0.5 * np.arange(61)
    line = -np.diff(ndtr(lags), axis=1)

    def pulse(x: Array) -> Array:
        values = np.zeros((pieces, 4))
        values[:-1, 0], values[:-1, 1], values[-1, 2:] = 1, line @ x[:60], x[60:]
        return values

    def unknowns(solution: qp.Solution) -> Array:
        assert solution.z_angles is not None
        return np.r_[solution.controls[:, 0].numpy(), solution.z_angles.numpy()]

    def pull(gradient: Array) -> Array:
        return np.r_[gradient[:-1, 1] @ line, gradient[-1, 2:]]

    start = unknowns(qp.evaluate(problem, first, refit=True))
    return Shaped("Filtered CZ", case, pulse, pull, start, 1e-8, unknowns, ours)


def free_detuning() -> Shaped:
    z, x, kets = np.diag([1, -1 + 0j]), np.array([[0, 1], [1, 0j]]), np.eye(2, dtype=complex)
    return Shaped(
        "Free detuning",
        Case(z, np.stack([x, -z]), kets[:, :1], kets[:, 1:], 5, 100, 0),
        lambda x: np.stack([x[:-1], np.full(100, x[-1])], 1),
        lambda gradient: np.r_[gradient[:, 0], gradient[:, 1].sum()],
        np.r_[np.full(100, 0.2), 0.7],
        2.462477e-3,
        lambda solution: np.r_[solution.controls[:, 0].numpy(), solution.variables["c"].numpy()],
        qp.examples.get("free-detuning"),
        effort=np.r_[np.full(100, 0.01 * 0.05), 0],
    )


def _linear(
    name: str, case: Case, matrix: Array, start: Array, goal: float, example: str
) -> Shaped:
    return Shaped(
        name,
        case,
        lambda x: matrix @ x.reshape(start.shape),
        lambda gradient: (matrix.T @ gradient).ravel(),
        start.ravel(),
        goal,
        lambda solution: solution.variables["weights"].numpy().ravel(),
        replace(qp.examples.get(example), guess=matrix @ start),
    )


def _transmon(inputs: int) -> Case:
    a, kets = np.diag(np.sqrt([1, 2, 3 + 0j]), 1), np.eye(4, dtype=complex)
    drives = np.stack([(a + a.T) / 2, 1j * (a.T - a) / 2, a.T @ a])[:inputs]
    return Case(TAU * -0.1 * a.T @ a.T @ a @ a, drives, kets[:, :2], kets[:, [1, 0]], 16, 64, 0)
