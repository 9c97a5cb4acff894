"""Training steps through `evaluate`, against plain autograd, and through the layer."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_qpronto as qp
from benchmarks.case import Case
from benchmarks.cases import transmon_cnot
from benchmarks.progress import announced
from benchmarks.report import Report, Target, number, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import as_problem
from benchmarks.timing import medians_in_turns, timed
from benchmarks.training import UPDATE, LayerJob

JOBS = [LayerJob("qubit", 32), LayerJob("fluxonium_x", 8), LayerJob("transmon_cnot", 4)]
AT_ONCE = 32  # pulses in one graph of `matrix_exp`: more would only add page faults


def steps(settings: Settings) -> Report:
    """A forward and a backward pass through `evaluate`, and through a warm-started layer."""
    count = settings.size(256, quick=2)
    row = _through_evaluate(count, settings)
    targets = [
        Target.at_least(f"Speed-up of `evaluate`, {count} CNOTs", row["Speed-up"], ratio(20))
    ]
    jobs = announced(settings.size(JOBS, quick=[LayerJob("qubit", 2)]))
    note = f"The layer's drift has changed by a factor 1 + {UPDATE} since its last step."
    return Report([row, *(_through_layer(job, settings) for job in jobs)], targets, note=note)


def _through_evaluate(count: int, settings: Settings) -> dict[str, Any]:
    case = transmon_cnot()
    problem, pulses = as_problem(case), torch.tensor(case.guesses(count), device="cpu")

    def ours() -> Tensor:
        tracked = pulses.clone().requires_grad_()
        return torch.autograd.grad(qp.evaluate(problem, tracked).infidelity.sum(), tracked)[0]

    def theirs() -> Tensor:
        return torch.cat([_by_matrix_exp(case, part) for part in pulses.split(AT_ONCE)])

    ours(), _by_matrix_exp(case, pulses[:1])
    results = medians_in_turns([partial(timed, ours), partial(timed, theirs)], settings.budget(20))
    return _row(f"`evaluate`, {count} CNOTs", "`torch.matrix_exp`", results)


def _by_matrix_exp(case: Case, pulses: Tensor) -> Tensor:
    """The gradient of the infidelity, as one would write it without this package."""
    given = case.drift, case.controls, case.initial, case.final
    drift, operators, kets, target = (torch.tensor(each, device="cpu") for each in given)
    pulses = pulses.clone().requires_grad_()
    hamiltonians = drift + torch.tensordot(pulses.to(drift.dtype), operators, 1)
    for step in torch.matrix_exp(-1j * case.duration / case.samples * hamiltonians).unbind(1):
        kets = step @ kets
    overlaps = (target.conj() * kets).sum((1, 2)) / target.shape[1]
    return torch.autograd.grad((1 - overlaps.abs().square()).sum(), pulses)[0]


def _through_layer(job: LayerJob, settings: Settings) -> dict[str, Any]:
    step = partial(job.step, job.last_pulses())
    step()
    ((taken, _),) = medians_in_turns([step], settings.budget(3))
    return {"Step": f"`OptimalPulse`, {job}", "torch_qpronto": seconds(taken)}


def _row(step: str, peer: str, results: list[tuple[float, Tensor]]) -> dict[str, Any]:
    (ours, gradient), (theirs, expected) = results
    return {
        "Step": step,
        "Against": peer,
        "torch_qpronto": seconds(ours),
        "Its time": seconds(theirs),
        "Speed-up": ratio(theirs / ours),
        "Gradients differ by": number(float((gradient - expected).norm() / expected.norm()), ".0e"),
    }
