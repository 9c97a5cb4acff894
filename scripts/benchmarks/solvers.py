"""The contestants. Each states a case in its own terms, untimed, and returns the call to time."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

import torch_qpronto as qp
from benchmarks.baseline import grape, lbfgsb
from benchmarks.case import Array, Case

Observer = Callable[[float], None]  # is told each infidelity as it is found

# The options of `solve` that choose the reference backend.
ON_TORCH = {"backend": "torch"}


class Solver(Protocol):
    name: ClassVar[str]

    def prepare(
        self, case: Case, guess: Array, observe: Observer | None = None
    ) -> Callable[[], Array]: ...

    def warm_up(self, case: Case, guess: Array) -> None:
        self.prepare(case, guess)()


def as_problem(case: Case, costs: Sequence[Any] = ()) -> qp.Problem:
    extras: dict[str, Any] = {"coefficients": _shake, "inputs": 1} if case.shaken else {}
    return qp.Problem(
        qp.System(case.drift, case.controls, jumps=list(case.jumps) or None, **extras),
        qp.StateTransfer(case.initial, case.final),
        case.duration,
        samples=case.samples,
        costs=costs,
        constraints=[] if case.bound is None else [qp.Bounds(-case.bound, case.bound)],
    )


def _shake(u: Tensor, t: Tensor) -> Tensor:
    return torch.cat([u.sin(), 1 - u.cos()])


class Qpronto(Solver):
    """Defaults only, apart from the goal."""

    name = "torch_qpronto"

    def prepare(
        self, case: Case, guess: Array, observe: Observer | None = None
    ) -> Callable[[], Array]:
        problem, options = as_problem(case), dict[str, Any](infidelity=case.goal)
        if observe is not None:
            options["callbacks"] = [lambda record: observe(record.best(record.infidelity))]
        return lambda: qp.solve(problem, guess, **options).controls.numpy()


class Baseline(Solver):
    name = "baseline"

    def prepare(
        self, case: Case, guess: Array, observe: Observer | None = None
    ) -> Callable[[], Array]:
        return lambda: grape(case, guess, observe)


class KernelLbfgs(Solver):
    """The baseline's optimiser on our kernels, which tells the method's share from theirs."""

    name = "L-BFGS-B on our kernels"

    def prepare(
        self, case: Case, guess: Array, observe: Observer | None = None
    ) -> Callable[[], Array]:
        import torch

        from torch_qpronto.engines.sampled.engine import SampledEngine
        from torch_qpronto.model.expansion import NOTHING

        problem, scale = as_problem(case), 2 / case.initial.shape[1]
        engine = SampledEngine.of(problem.bind(case.samples, False), compiled=True)

        @torch.inference_mode()
        def infidelity_and_gradient(pulse: Array) -> tuple[float, Array]:
            trajectory = engine.rollout(torch.from_numpy(pulse)[None])
            gradient = engine.linearise(trajectory, NOTHING).gradient[0]
            return scale * float(trajectory.cost), scale * gradient.numpy()

        return lambda: lbfgsb(infidelity_and_gradient, case, guess, observe)


@dataclass(frozen=True)
class Qtrl(Solver):
    """GRAPE with exact gradients and the baseline's L-BFGS-B settings, stopped only by `cap`."""

    name = "qutip-qtrl"
    cap: float  # seconds

    @staticmethod
    def is_installed() -> bool:
        return importlib.util.find_spec("qutip_qtrl") is not None

    @staticmethod
    def expresses(case: Case) -> bool:
        return not case.shaken  # its controls are linear

    def warm_up(self, case: Case, guess: Array) -> None:
        replace(self, cap=min(self.cap, 0.2)).prepare(case, guess)()

    def prepare(
        self, case: Case, guess: Array, observe: Observer | None = None
    ) -> Callable[[], Array]:
        from qutip_qtrl.pulseoptim import create_pulse_optimizer

        # It minimises 1 − F with jumps, and otherwise 1 − √F.
        power = 1 if case.jumps else 2
        optimiser = create_pulse_optimizer(
            **(_open_model(case) if case.jumps else _closed_model(case)),
            num_tslots=case.samples,
            evo_time=case.duration,
            amp_lbound=None if case.bound is None else -case.bound,
            amp_ubound=case.bound,
            fid_type="UNIT",
            fid_err_targ=-math.expm1(math.log1p(-case.goal) / power),
            min_grad=0,
            max_iter=3000,
            max_wall_time=self.cap,
            method_params={"max_metric_corr": 20, "accuracy_factor": 0},
        )
        if observe is not None:
            fidelity = optimiser.dynamics.fid_computer
            error_of = fidelity.get_fid_err

            def observed_error() -> float:
                error = error_of()
                observe(1 - (1 - error) ** power)
                return error

            fidelity.get_fid_err = observed_error

        def run() -> Array:
            optimiser.dynamics.initialize_controls(guess.copy())
            return optimiser.run_optimization().final_amps

        return run


def _closed_model(case: Case) -> dict[str, Any]:
    """Only the case's own kets are propagated, as for the other solvers."""
    from qutip import Qobj

    return {
        "drift": Qobj(case.drift),
        "ctrls": [Qobj(control) for control in case.controls],
        "initial": Qobj(case.initial),
        "target": Qobj(case.final),
        "dyn_type": "UNIT",
        "fid_params": {"phase_option": "PSU"},
    }


def _open_model(case: Case) -> dict[str, Any]:
    """The overlap of superoperators is the process fidelity itself, unlike its default distance."""
    from qutip import Qobj, liouvillian, to_super

    return {
        "drift": liouvillian(Qobj(case.drift), [Qobj(jump) for jump in case.jumps]),
        "ctrls": [liouvillian(Qobj(control)) for control in case.controls],
        "initial": to_super(Qobj(case.initial)),
        "target": to_super(Qobj(case.final)),
        "dyn_type": "GEN_MAT",
        "fid_params": {"phase_option": "PSU"},
    }
