"""Save a running solve, and continue it."""

from __future__ import annotations

import os
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.real import as_real
from torch_qpronto.report.archive import flatten_tensors, read_archive, write_archive
from torch_qpronto.solver.barrier import Barrier
from torch_qpronto.solver.grids import Grids
from torch_qpronto.solver.loop import Run
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.record import History
from torch_qpronto.solver.state import State

FORMAT_VERSION = 1
LEAST_INTERVAL = 0.25  # seconds
WRITING_SHARE = 0.05  # of the run's time, at most
# Signatures agree to rounding, so that a run can move between devices. A guess may be float32.
TOLERANCES = {"problem": 1e-10, "guess": 1e-4}


class Checkpoint:
    """A file that belongs to one problem, guess and set of options."""

    def __init__(self, path: Any, grids: Grids, options: Options, guess: Tensor) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, such as 'run.qpc', but got {path!r}.")
        self.path, self.device = Path(path), options.device
        self.settings = _settings(grids, options)
        self.signatures = {"problem": _problem_signature(grids), "guess": _projections([guess])}
        self._due, self._warned = 0.0, False

    def read(self) -> Run | None:
        """The saved run, if there is one. A file of anything else is refused."""
        if not self.path.exists():
            return None
        archive = read_archive(self.path, "checkpoint", FORMAT_VERSION)
        groups: dict[str, dict[str, Any]] = {"state.barrier": {}}
        for name, tensor in archive.tensors.items():
            group, _, key = name.rpartition(".")
            groups.setdefault(group, {})[key] = tensor
        self._refuse_another(archive.facts["settings"], groups["signature"])
        barrier = Barrier(**groups["state.barrier"]) if groups["state.barrier"] else None
        state, history = State(**groups["state"], barrier=barrier), History(**groups["history"])
        run = Run(state, history, archive.facts["rounds"])
        return map_tensors(lambda tensor: tensor.to(self.device), run)

    def write_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.write(run)

    def write(self, run: Run) -> None:
        """A failure is a warning: the solve is worth more than its checkpoint."""
        began = time.monotonic()
        tensors = flatten_tensors(run) | flatten_tensors({"signature": self.signatures})
        facts = {"settings": self.settings, "rounds": run.rounds}
        try:
            write_archive(self.path, "checkpoint", FORMAT_VERSION, tensors, facts)
        except OSError as error:
            if not self._warned:
                message = (
                    f"checkpoint {self.path} could not be written, and the solve goes on: {error}"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._warned = True
        ended = time.monotonic()
        self._due = ended + max(LEAST_INTERVAL, (ended - began) / WRITING_SHARE)

    def _refuse_another(self, settings: dict[str, Any], signatures: dict[str, Tensor]) -> None:
        differing = [
            f"{name} ({settings.get(name)} there, {value} here)"
            for name, value in self.settings.items()
            if settings.get(name) != value
        ]
        for name, ours in self.signatures.items():
            if not _agree(ours, signatures[name], TOLERANCES[name]):
                differing.append("the problem" if name == "problem" else "the guess or starts")
        if differing:
            raise ValueError(
                f"checkpoint {self.path} belongs to another solve: it differs in "
                f"{', '.join(differing)}. Choose another path, or delete that file."
            )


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
    results = []
    for problems in torch.arange(grids.problems, device=grids.batch.device).split(16):
        engine = grids.engine(grid, problems)
        instance = engine.instance
        shape = (grid[0], instance.unit.shape[1])
        pulse = (instance.unit[:, None] * _pattern(shape, instance.unit)).expand(
            len(problems), -1, -1
        )
        trajectory = engine.rollout(pulse)
        parts = [
            trajectory.states,
            trajectory.cost,
            instance.grid.duration.expand(len(problems)).log(),
        ]
        if instance.limits is not None:
            values = instance.limits.values(pulse, trajectory.states)
            parts += [values.asinh(), instance.limits.pin(pulse) / instance.unit[:, None]]
        results.append(_projections(parts))
    return torch.cat(results)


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
