"""Tell whether two solves are the same one, even on different machines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.real import as_real
from torch_qpronto.solver.engine import Engine
from torch_qpronto.solver.grids import Grids
from torch_qpronto.solver.memory import Footprint
from torch_qpronto.solver.options import Options

# Signatures agree to rounding, so that a run can move between devices. A guess may be float32.
_TOLERANCES = {"problem": 1e-10, "guess": 1e-4}
_WORKING_SET = 100e6  # bytes
_DESCRIPTIONS = {"problem": "the problem", "guess": "the guess or starts"}


@dataclass(frozen=True)
class Identity:
    settings: dict[str, Any]
    signatures: dict[str, Tensor]

    @classmethod
    def of(
        cls, grids: Grids, options: Options, guess: Tensor | None = None, **settings: Any
    ) -> Identity:
        signatures = {"problem": _problem_signature(grids)}
        if guess is not None:
            signatures["guess"] = _projections([guess])
        return cls(_settings(grids, options) | settings, signatures)

    def differences(self, other: Identity) -> str:
        """In words, and empty if there are none."""
        differing = [
            f"{name} ({other.settings.get(name)}, not {value})"
            for name, value in self.settings.items()
            if other.settings.get(name) != value
        ]
        differing += [
            _DESCRIPTIONS[name]
            for name, ours in self.signatures.items()
            if not _agree(ours, other.signatures[name], _TOLERANCES[name])
        ]
        return ", ".join(differing)


def _settings(grids: Grids, options: Options) -> dict[str, Any]:
    problem, regulator, integrator = grids.problem, options.regulator, options.integrator
    return {
        "batch_shape": list(problem.batch_shape),
        "samples": problem.samples,
        "substeps": problem.substeps,
        "method": options.method,
        "regulator": [
            regulator.kind,
            float(regulator.control_weight),
            float(regulator.terminal_weight),
        ],
        "tol": options.tol,
        "infidelity": options.goal,
        "seed": options.seed,
        "integrator": [integrator.method, integrator.rtol, integrator.atol],
        "dtype": str(options.dtype),
    }


def _problem_signature(grids: Grids) -> Tensor:
    """What the problem does with a fixed pulse. That sees into users' functions too."""
    grids = grids.in_double_precision()
    grid = (grids.first_intervals, False)
    at_once = max(1, int(_WORKING_SET / Footprint.of(grids.problem, *grid, torch.float64).working))
    results = []
    for problems in torch.arange(grids.problems, device=grids.batch.device).split(at_once):
        engine = grids.engine(grid, problems)
        parts = _responses(engine, len(problems)) + _responses(_spread_out(engine), len(problems))
        results.append(_projections(parts))
    return torch.cat(results)


def _spread_out(engine: Engine) -> Engine:
    """From a state in all levels, since a fixed pulse may never reach those that differ."""
    initial = engine.instance.initial
    spread = initial + _pattern(initial.shape[1:], initial.real) / initial.shape[-1] ** 0.5
    if initial.is_complex():
        spread = spread + 1j * spread.roll(1, -1).square()
    return map_tensors(lambda tensor: spread if tensor is initial else tensor, engine)


def _responses(engine: Engine, problems: int) -> list[Tensor]:
    instance, unit = engine.instance, engine.instance.unit[:, None]
    pulse = unit * _pattern((instance.grid.intervals, unit.shape[2]), unit)
    pulse = pulse.expand(problems, -1, -1)
    trajectory = engine.rollout(pulse)
    parts = [pulse, trajectory.states, trajectory.cost, instance.grid.duration.expand(problems)]
    if (limits := instance.limits) is not None:
        parts += [limits.values(pulse, trajectory.states).asinh(), limits.pin(pulse)]
    return parts


def _projections(tensors: list[Tensor]) -> Tensor:
    """For each member of each tensor, a fixed mixture of its entries and that mixture's scale."""
    columns = []
    for tensor in tensors:
        flat = as_real(tensor.reshape(len(tensor), -1)).cpu().double().nan_to_num(0.0, 0.0, 0.0)
        columns.append(torch.stack([flat @ _pattern(flat.shape[1:], flat), flat.norm(dim=1)], 1))
    return torch.stack(columns, 1)


def _pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    steps = torch.arange(torch.Size(shape).numel(), dtype=like.dtype, device=like.device)
    return (1 + 0.7 * steps + 2e-3 * (steps % 1009).square()).sin().view(shape)


def _agree(ours: Tensor, theirs: Tensor, tolerance: float) -> bool:
    return ours.shape == theirs.shape and bool(
        ((ours - theirs).abs() <= tolerance * ours[..., 1:]).all()
    )
