"""Problems on which Newton's steps gain little at first, beside L-BFGS-B on our own gradient."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import minimize

import torch_qpronto as qp
from benchmarks.broadband import X, Y
from benchmarks.progress import announced
from benchmarks.report import Report, Target, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.timing import timed

TURN = 2 * np.pi


@dataclass(frozen=True)
class Job:
    problem: qp.Problem
    guess: np.ndarray
    goal: float  # of the infidelity, or else of the cost
    bounds: np.ndarray | None = None  # (samples, inputs, 2), for the peer

    def is_met(self, scored: qp.Solution) -> bool:
        return bool((scored.cost if scored.infidelity is None else scored.infidelity) <= self.goal)


def reset(levels: int = 16) -> Job:
    """Empty a readout resonator for both states of its qubit. In GHz and ns."""
    a = np.diag(np.arange(1, levels) ** 0.5, 1)
    drifts = np.array([1e-3, -1e-3])[:, None, None] * (a.T @ a) - 5e-6 * a.T @ a.T @ a @ a
    drives = [TURN * (a + a.T), TURN * 1j * (a - a.T)]
    system = qp.System(TURN * drifts, drives, jumps=[(TURN * 0.002) ** 0.5 * a])
    ratios = 2 * np.exp([[-0.25j * np.pi], [0.25j * np.pi]]) / np.arange(1, levels) ** 0.5
    kets = np.c_[[1, 1], ratios].cumprod(1)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    target = qp.PerSystem(qp.Expectation(kets[..., None], a.T @ a))
    problem = qp.Problem(qp.Ensemble(system), target, 150.0, samples=30, costs=[qp.Effort(0.01)])
    return Job(problem, np.zeros((30, 2)), 1e-3)


def long_cnot(samples: int = 4000) -> Job:
    """Two qubits under one bounded drive with ramps. In MHz and µs."""

    def ramped(u: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        return u * (np.pi / 2 * (t.minimum(0.4 - t) / 0.015).clamp(max=1)).sin() ** 2

    drift = np.pad([[-100, 3], [3, 100]], 1)
    drives = [np.pi * (np.kron(each, np.eye(2)) + np.kron(np.eye(2), each)) for each in (X, Y)]
    system = qp.System(TURN * drift, drives, coefficients=ramped, inputs=2)
    gate, limits = qp.Gate(np.eye(4)[[0, 1, 3, 2]]), [qp.Bounds(-50, 50)]
    problem = qp.Problem(system, gate, 0.4, samples=samples, constraints=limits)
    return Job(problem, np.tile([35.0, 0], (samples, 1)), 1e-2, np.tile([-50, 50], (samples, 2, 1)))


def atom_ring(side: int = 3) -> Job:
    """Rydberg atoms round a square, from their ground state to both Néel states. In µm and µs."""
    places = 5 * np.concatenate([1j**k * (np.arange(side) - (1 + 1j) * side / 2) for k in range(4)])
    atoms, levels = len(places), np.arange(2 ** len(places))
    excited = levels[:, None] >> np.arange(atoms) & 1
    couplings = np.triu(865_723 / (abs(places[:, None] - places) + np.eye(atoms)) ** 6, 1)
    halves = np.full(len(levels), 0.5)
    flips = sum(sparse.csr_array((halves, (levels, levels ^ 1 << i))) for i in range(atoms))
    drift, detuning = ((excited @ couplings) * excited).sum(1), -1.0 * excited.sum(1)
    system = qp.System(sparse.diags_array(drift), [flips, sparse.diags_array(detuning)])
    neel = np.isin(levels, [levels[-1] // 3, 2 * levels[-1] // 3]) / 2**0.5
    bounds = np.pi * np.tile([[0, 4], [-8, 8]], (50, 1, 1))
    limits = [qp.Bounds(*bounds[0].T), qp.ZeroEnds(inputs=[0])]
    target, times = qp.StateTransfer(1.0 * (levels == 0), neel), (np.arange(50) + 0.5) / 50
    bounds[[0, -1], 0] = 0
    guess = np.pi * np.c_[3.6 * np.sin(np.pi * times), 7.6 * (2 * times - 1)]
    return Job(qp.Problem(system, target, 1.0, samples=50, constraints=limits), guess, 0.1, bounds)


def against_lbfgsb(settings: Settings) -> Report:
    """Time to the goal where Newton's first steps gain little, beside L-BFGS-B on `evaluate`."""
    jobs: dict[str, Callable[[], Job]] = settings.size(
        {"Reset": reset, "Long CNOT": long_cnot, "Atom ring": atom_ring},
        quick={"Atom ring": partial(atom_ring, 1)},
    )
    report = Report(note="The peer is stopped after 400 gradients.")
    for name in announced(jobs):
        job = jobs[name]()
        _ours(job, 4), _lbfgsb(job, 1)
        (taken, solution), (its_time, met) = (
            timed(partial(_ours, job)),
            timed(partial(_lbfgsb, job)),
        )
        taken = taken if job.is_met(solution) else np.inf
        speed_up = ratio(its_time / taken, lower_bound=not met)
        row = {"Case": name, "Time": seconds(taken), "Iterations": int(solution.iterations)}
        report.rows.append(row | {"L-BFGS-B": seconds(its_time, not met), "Speed-up": speed_up})
        report.targets.append(Target.at_least(name, speed_up, ratio(1)))
    return report


def _ours(job: Job, most: int | None = None) -> qp.Solution:
    if job.problem.target.has_infidelity:
        return qp.solve(job.problem, job.guess, infidelity=job.goal, max_iterations=most)
    stop = [lambda record: bool(record.cost <= job.goal)]
    return qp.solve(job.problem, job.guess, callbacks=stop, max_iterations=most)


def _lbfgsb(job: Job, most: int = 400) -> bool:
    """Whether it meets the goal within so many gradients."""

    def scored(point: np.ndarray) -> tuple[float, np.ndarray]:
        pulse = torch.tensor(point.reshape(job.guess.shape), requires_grad=True)
        if job.is_met(found := qp.evaluate(job.problem, pulse)):
            raise StopIteration
        return found.cost.item(), torch.autograd.grad(found.cost, pulse)[0].numpy().ravel()

    bounds = None if job.bounds is None else job.bounds.reshape(-1, 2)
    options = {"maxcor": 20, "maxfun": most, "ftol": 1e-15, "gtol": 1e-12}
    with contextlib.suppress(StopIteration):
        minimize(
            scored, job.guess.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return False
    return True
