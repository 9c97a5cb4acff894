"""The settings that decide a member's path."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from torch_qpronto.engines.backend import BACKENDS, uses_kernels
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.ensemble.choice import is_lean
from torch_qpronto.engines.matrix_free.choice import is_matrix_free
from torch_qpronto.model.constraints import PopulationLimit
from torch_qpronto.model.convert import CPU, as_choice, as_count, as_number, precise_device
from torch_qpronto.model.foreign import is_foreign
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.regulator import KINDS, TRACKING, Regulator

DEFAULT_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-5}
PATIENCE = 20
ITERATIONS = 200
_INTEGRATORS = {dtype: Integrator().for_precision(dtype) for dtype in DEFAULT_TOLERANCE}
_REGULATORS = {kind: Regulator(kind) for kind in KINDS}


@dataclass(frozen=True)
class Options:
    method: str
    regulator: Regulator
    regulator_given: bool
    tol: float
    goal: float | None
    max_iterations: int
    seed: int
    integrator: Integrator
    dtype: torch.dtype
    device: torch.device
    backend: str = "auto"
    follows_curve: bool = False  # whether the guess is a `Curve`
    warm: bool = False  # whether it is the optimum of a problem close to this one
    keep: int | None = None  # how many starts of each problem are returned, if not all
    polishes: bool = False  # whether converged pulses go on to ∇L = 0, with the barrier they have
    patience: float = math.inf  # the iterations after which a member counts as creeping
    more_iterations: int = 0  # than `max_iterations`, for each move to a finer grid
    replays: bool = False  # whether given pulses are only scored
    has_foreign: bool = False  # whether a part's class is the user's own, and so may use autograd

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        method: Any = "damped",
        regulator: Any = None,
        tol: Any = None,
        infidelity: Any = None,
        max_iterations: Any = None,
        seed: Any = 0,
        integrator: Any = None,
        dtype: Any = None,
        device: Any = None,
        backend: Any = "auto",
        keep: Any = None,
        replays: bool = False,
    ) -> Options:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a qp.Problem, but got {type(problem).__name__}. Pass "
                "qp.Problem(system, target, duration), or an example's .problem."
            )
        method, dtype = as_choice(method, "method", ("damped", "paper")), _dtype(dtype)
        parts = problem.target, *problem.costs, *problem.constraints
        return cls(
            method,
            default_regulator(method, problem) if regulator is None else _regulator(regulator),
            regulator is not None,
            DEFAULT_TOLERANCE[dtype] if tol is None else as_number(tol, "tol", zero=True),
            None if infidelity is None else _goal(infidelity, problem),
            ITERATIONS if max_iterations is None else as_count(max_iterations, "max_iterations", 0),
            as_count(seed, "seed", 0),
            _INTEGRATORS[dtype] if integrator is None else _integrator(integrator, problem, dtype),
            dtype,
            _device(problem.device if device is None else device, dtype),
            as_choice(backend, "backend", BACKENDS),
            keep=None if keep is None else as_count(keep, "keep"),
            patience=PATIENCE if method == "damped" and problem.samples else math.inf,
            more_iterations=ITERATIONS if max_iterations is None else 0,
            replays=replays,
            has_foreign=any(map(is_foreign, parts)),
        )

    def uses_kernels(self, problem: Problem) -> bool:
        return uses_kernels(self.backend, problem, self.device)

    def is_matrix_free(self, problem: Problem) -> bool:
        return not self._tracks and is_matrix_free(problem, self.backend, self.device, self.replays)

    def is_lean(self, problem: Problem) -> bool:
        """Whether it runs on the engine of large ensembles, which keeps only final states."""
        if not is_lean(problem) or self._tracks or self.method == "paper":
            return False
        on_kernels = self.device.type == "cpu" and self.backend != "torch"
        return on_kernels and not self.is_matrix_free(problem)

    @property
    def _tracks(self) -> bool:
        return self.follows_curve or self.regulator.kind in TRACKING


def default_regulator(method: str, problem: Problem) -> Regulator:
    if method == "paper" and problem.is_parametrised:  # its feedback would leave the basis
        return Regulator("none")
    if method == "paper":
        return _REGULATORS["global" if problem.target.phase == "fixed" else "phase-free"]
    # Feedback pays where running costs, limits on the states or the ties of a worst case curve
    # the valley of good pulses.
    curved = problem.costs or any(isinstance(c, PopulationLimit) for c in problem.constraints)
    return _REGULATORS["optimal" if curved or problem.tail_fraction < 1 else "none"]


def _regulator(regulator: Any) -> Regulator:
    return regulator if isinstance(regulator, Regulator) else Regulator(regulator)


def _goal(infidelity: Any, problem: Problem) -> float:
    if not problem.target.has_infidelity:
        raise ValueError(
            f"infidelity is no goal for {type(problem.target).__name__}, which has none. Drop it, "
            "and set tol instead."
        )
    return as_number(infidelity, "infidelity", zero=True)


def _integrator(integrator: Any, problem: Problem, dtype: torch.dtype) -> Integrator:
    if problem.samples is not None:
        raise ValueError(
            "integrator is for continuous problems, and a sampled one has no ODE. Drop it, or "
            "pass samples=None to Problem."
        )
    given = integrator if isinstance(integrator, Integrator) else Integrator(integrator)
    return given.for_precision(dtype)


def _dtype(dtype: Any) -> torch.dtype:
    if dtype is None:
        return torch.float64
    for known in DEFAULT_TOLERANCE:
        if dtype is known or (isinstance(dtype, str) and f"torch.{dtype}" == str(known)):
            return known
    raise ValueError(
        f"dtype must be torch.float64 or torch.float32, but got {dtype!r}. Pass one of them: it is "
        "the precision of the pulse, and states are complex to match."
    )


def _device(device: Any, dtype: torch.dtype) -> torch.device:
    if isinstance(device, torch.device) and device == CPU:
        return device
    if cause := _failure(device, torch.float32):
        raise ValueError(
            f"device {device!r} is not available ({cause}). Use device='cpu', or install a build "
            "of torch for that device."
        )
    found = torch.empty(0, dtype=torch.float32, device=device).device  # with its index
    scored_elsewhere = precise_device(found) != found
    if (dtype == torch.float64 or not scored_elsewhere) and _failure(found, torch.float64):
        single = ", or dtype=torch.float32 to iterate there and score on the CPU"
        raise ValueError(
            f"device '{found}' has no float64, in which pulses are scored. Pass "
            f"device='cpu'{single * scored_elsewhere}."
        )
    return found


def _failure(device: Any, dtype: torch.dtype) -> str | None:
    try:
        torch.zeros(1, dtype=dtype, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).partition("\n")[0][:120] or type(error).__name__
    return None
