"""Each feature on the card, against plain torch on the CPU."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import torch_qpronto as qp
from gpu_check.outcome import Check, Outcome, Setting
from gpu_check.problems import DRIFT, DRIVES, FEATURES, NUMBER, arguments_of, gate
from torch_qpronto.solver import ledger

STARTS, COMPARED, FIRST_STEPS = 128, 2, 4
ON_CPU = {"device": "cpu", "backend": "torch"}


def solved(arguments: Callable[[], dict[str, Any]], setting: Setting) -> Outcome:
    """The first steps are the CPU's, and the CPU confirms the figures of many whole solves."""
    given = {"progress": False, "device": setting.device} | arguments()
    problem, single = given["problem"], given.get("dtype") == torch.float32
    few = {"starts": COMPARED, "max_iterations": 1 if single else FIRST_STEPS}
    brief, anew = given | few, arguments() | few | ON_CPU  # a problem recalls its last grid
    with patch.object(ledger, "STEP_ERROR", 0):  # the kernels would cut their series short
        stepped = _distance(qp.solve(**brief).cost, qp.solve(**anew).cost)
    start = time.perf_counter()
    found = qp.solve(**brief if setting.small else {"starts": STARTS} | given)
    seconds, some = time.perf_counter() - start, found[:COMPARED]
    scored = _distance(some.cost, qp.evaluate(problem, some.to("cpu"), **ON_CPU).cost)
    well = float((found.reached | found.converged).double().mean())
    loose = 1e4 if single or found.smooth else 1
    passed = stepped < 1e-6 * loose and scored < 1e-8 * loose and bool(found.cost.isfinite().all())
    text = (
        f"steps differ by {stepped:.0e} and scores by {scored:.0e}; {well:.0%} of "
        f"{len(found.cost)} starts end well in {seconds:.1f} s and up to "
        f"{int(found.iterations.max())} iterations, on {found.backend}"
    )
    return Outcome(passed and (setting.small or well > 0), text)


def pulse_gradients(setting: Setting) -> Outcome:
    """Of `evaluate`, in the pulse and the drift, and of the second order."""

    def gradients(device: Any, backend: str = "auto") -> torch.Tensor:
        pulse = torch.linspace(-0.2, 0.3, 160, dtype=torch.float64, device=device).view(80, 2)
        shift = pulse.new_tensor(0.01, requires_grad=True)
        drift = torch.tensor(DRIFT, device=device) + shift * torch.tensor(NUMBER, device=device)
        score = partial(qp.evaluate, device=device, backend=backend)
        (in_drift,) = torch.autograd.grad(score(gate(qp.System(drift, DRIVES)), pulse).cost, shift)
        cost = score(gate(), pulse.requires_grad_()).cost
        (first,) = torch.autograd.grad(cost, pulse, create_graph=True)
        (second,) = torch.autograd.grad(first.square().sum(), pulse)
        return torch.cat([in_drift[None], first.flatten(), second.flatten()])

    return _agreement(gradients(setting.device), gradients(**ON_CPU), 1e-8)


def optimum_gradients(setting: Setting) -> Outcome:
    """Through the solutions of a batch of problems."""

    def gradient(count: int, device: Any, backend: str = "auto") -> torch.Tensor:
        shifts = (1e-5 * torch.arange(count, dtype=torch.float64, device=device)).requires_grad_()
        drift, number = (torch.tensor(each, device=device) for each in (DRIFT, NUMBER))
        system = qp.System(drift + shifts[:, None, None] * number, DRIVES)
        problem = gate(system, costs=[qp.Effort(1e-2)], samples=20)
        found = qp.solve(problem, lambda t: 0.1, device=device, backend=backend, progress=False)
        return torch.autograd.grad(found.controls.square().sum(), shifts)[0][:COMPARED]

    found = gradient(COMPARED if setting.small else 1000, setting.device)
    return _agreement(found, gradient(COMPARED, **ON_CPU), 1e-5)


def checkpoint(setting: Setting) -> Outcome:
    """One that the CPU wrote is continued on the card."""
    run = partial(qp.solve, FEATURES["limits"](), starts=COMPARED, progress=False)
    with tempfile.TemporaryDirectory() as folder, patch.object(ledger, "STEP_ERROR", 0):
        run(max_iterations=2, checkpoint=Path(folder, "run.qpc"), **ON_CPU)
        found = run(max_iterations=4, checkpoint=Path(folder, "run.qpc"), device=setting.device)
        return _agreement(found.cost, run(max_iterations=4, **ON_CPU).cost, 1e-6)


def halving(setting: Setting) -> Outcome:
    """A batch that the card cannot hold ends as its members do alone."""
    run = partial(qp.solve, FEATURES["ensemble"](), max_iterations=2, device=setting.device)
    if setting.device.type != "cuda":
        return _agreement(run(starts=4, batch_size=2).cost[:2], run(starts=2).cost, 1e-8)
    whole = torch.cuda.mem_get_info(setting.device)[1]
    torch.cuda.set_per_process_memory_fraction(2e9 / whole, setting.device.index)
    try:
        found = run(starts=4096, batch_size=4096, progress=False)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0, setting.device.index)
    halved = torch.cuda.memory_stats(setting.device)["num_ooms"] > 0
    outcome = _agreement(found.cost[-2:], run(starts=range(4094, 4096)).cost, 1e-8)
    return Outcome(outcome.passed and halved, f"{outcome.text}; the memory ran out: {halved}")


def _distance(found: torch.Tensor, expected: torch.Tensor) -> float:
    return float((found.cpu() - expected.cpu()).abs().max() / expected.abs().max().clamp(min=1e-3))


def _agreement(found: torch.Tensor, expected: torch.Tensor, tolerance: float) -> Outcome:
    distance = _distance(found.detach(), expected.detach())
    return Outcome(distance < tolerance, f"differs by {distance:.0e}")


def _continuous() -> dict[str, Any]:
    return qp.examples.qubit(samples=None).arguments() | {"starts": 8}


CHECKS: dict[str, Check] = {
    "continuous": partial(solved, _continuous),
    **{name: partial(solved, partial(arguments_of, name)) for name in FEATURES},
    "many-levels": partial(solved, partial(arguments_of, "many-levels", starts=4, infidelity=0.1)),
    "paper": partial(solved, partial(arguments_of, "effort", method="paper", starts=16)),
    "float32": partial(solved, partial(arguments_of, "effort", dtype=torch.float32)),
    "plain-torch": partial(solved, partial(arguments_of, "effort", backend="torch")),
    "pulse-gradients": pulse_gradients,
    "optimum-gradients": optimum_gradients,
    "checkpoint": checkpoint,
    "halving": halving,
}
