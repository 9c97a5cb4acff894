"""Timed work on a GPU."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import torch

import torch_qpronto as qp
from benchmarks.case import Array, Case
from benchmarks.cases import CORE, bounded_cnot, qubit, transmon_cnot
from benchmarks.replay import solves
from benchmarks.solvers import as_problem
from benchmarks.timing import timed

REPLAYED = 32  # of the pulses that are said to reach the goal
EFFORT = 0.01
CORRECTIONS = 5, 20, 100  # that L-BFGS may remember

Result = TypeVar("Result")


def cold_and_warm(work: Callable[[], Result], device: str) -> tuple[float, float, Result]:
    """The seconds of a first call, which compiles, and of a second."""

    def to_the_end() -> Result:
        result = work()
        if device != "cpu":
            torch.cuda.synchronize(device)
        return result

    return timed(to_the_end)[0], *timed(to_the_end)


def many_starts(name: str, starts: int, device: str, backend: str) -> tuple[float, float, float]:
    """Seconds, cold and warm, and the share that is solved."""
    case = CORE[name]()
    guesses = torch.tensor(case.guesses(starts), device=device)
    options = {"infidelity": case.goal, "device": device, "backend": backend}
    cold, warm, found = cold_and_warm(
        partial(qp.solve, as_problem(case), guesses, **options), device
    )
    return cold, warm, _confirmed(case, found.controls[found.reached].cpu().numpy()) / starts


def by_jax(name: str, starts: int, device: str) -> float:
    """Seconds for each solved start, by the best settings here. It needs a process of its own."""
    import benchmarks.peers  # noqa: F401  # whose settings are for one CPU thread

    os.environ.update(JAX_PLATFORMS=device, XLA_FLAGS="")
    import jax

    from benchmarks.peers.jax_grape import TUNED, optax_lbfgs

    case = CORE[name]()
    guesses = jax.device_put(case.guesses(starts))

    @cache
    def seconds(series: str, corrections: int) -> float:
        minimise = jax.jit(jax.vmap(optax_lbfgs(case, series, corrections)))
        try:
            _, warm, pulses = cold_and_warm(lambda: minimise(guesses).block_until_ready(), "cpu")
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return math.inf
        solved = _confirmed(case, np.asarray(pulses))
        return warm / solved if solved else math.inf

    on_cpu = TUNED[name].corrections
    series = min(("kets", "propagators"), key=lambda each: seconds(each, on_cpu))
    best = min(seconds(series, corrections) for corrections in {on_cpu, *CORRECTIONS})
    if best == math.inf:  # which must not pass for a lead of ours
        raise RuntimeError("no setting solved any start within the card's memory")
    return best


def with_feature(feature: str, starts: int, device: str, options: dict[str, Any]) -> float:
    """Seconds for ten iterations of CNOT starts."""
    case = bounded_cnot() if feature == "limits" else transmon_cnot()
    problem = as_problem(case, [qp.Effort(EFFORT)] if feature == "running cost" else [])
    if feature == "ensemble":
        gains = np.array([0.99, 1, 1.01])[:, None, None]
        systems = qp.System(case.drift, [gains * each for each in case.controls])
        problem = problem.replace(system=qp.Ensemble(systems))
    guesses = torch.tensor(case.guesses(starts), device=device)
    work = partial(qp.solve, problem, guesses, max_iterations=10, device=device, **options)
    return cold_and_warm(work, device)[1]


def continuous_lambda(starts: int, device: str) -> float:
    work = partial(qp.examples.get("lambda").solve, starts=starts, device=device)
    return cold_and_warm(work, device)[1]


def training_step(problems: int, device: str, backend: str) -> float:
    """Seconds to solve qubits of different splittings, and to differentiate their pulses."""
    case = qubit()
    drift, plain = torch.tensor(case.drift, device=device), as_problem(case, [qp.Effort(EFFORT)])
    scales = torch.linspace(1, 1.05, problems, dtype=torch.float64, device=device).requires_grad_()

    def build() -> qp.Problem:
        return plain.replace(system=qp.System(scales[:, None, None] * drift, list(case.controls)))

    layer = qp.nn.OptimalPulse(build, guess=case.guess(0), backend=backend)
    return cold_and_warm(lambda: layer().square().sum().backward(), device)[1]


def keeping_ten(starts: int, device: str, backend: str) -> tuple[float, int]:
    """Seconds for so many random starts of the qubit, and the card's peak of allocated bytes."""
    case, on_card = qubit(), device != "cpu"
    if on_card:
        torch.cuda.reset_peak_memory_stats(device)
    options = {"infidelity": case.goal, "device": device, "backend": backend, "memory": 4e9}
    seconds, _ = timed(
        lambda: qp.solve(as_problem(case), starts=starts, keep=10, **options).to("cpu")
    )
    return seconds, torch.cuda.max_memory_allocated(device) if on_card else 0


def _confirmed(case: Case, claimed: Array) -> float:
    """How many of them reach the goal, by SciPy's replay of a random sample."""
    sample = np.random.default_rng(0).permutation(len(claimed))[:REPLAYED]
    return len(claimed) * sum(solves(case, claimed[each]) for each in sample) / max(1, len(sample))
