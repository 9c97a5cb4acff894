"""A calibration that a laboratory drives by asking for pulses and telling their errors."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.api.given import check_sampled
from torch_qpronto.calibration.board import CalibrationBoard
from torch_qpronto.calibration.search import ABSURD
from torch_qpronto.calibration.state import State
from torch_qpronto.model.convert import as_count, as_scalar
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn

STATUSES = {
    "running": "It goes on.",
    "converged": "Only noise is left.",
    "exhausted": "The budget is spent, or too small for another round. Raise experiments.",
    "stalled": "Several rounds found no better pulse, for the noise, the limits or the model.",
    "blocked": "The limits leave no room to move the pulse. Loosen them.",
    "silent": "The latest readings are all NaN or absurd. Check the measurement.",
    "unresponsive": (
        "The readings do not rise as the pulse is spoilt. Check that the pulses are played, and "
        "that the measurement returns an error, not a fidelity."
    ),
}


@dataclass(frozen=True, eq=False)
class Experiments:
    """A calibration's history, with one entry for each pulse that was played.

    Attributes:
        pulses: What was played, as one batched `Pulse`.
        errors: What was measured.
        ignored: Which readings count as missing or as outliers.
        best: After each experiment, the index of the pulse that was then the calibration's.
    """

    pulses: Pulse
    errors: Tensor
    ignored: Tensor
    best: Tensor

    def __len__(self) -> int:
        return len(self.errors)


class Calibration:
    """Tune a pulse on the real device: `ask` for pulses, play them, and `tell` their errors.

    It probes only the few directions in which the model's error rises, and takes Newton's steps.
    Every pulse lies in the problem's basis and keeps its limits. `calibrate` is this loop.

    Args:
        problem: The model: one sampled problem.
        solution: Its `Solution`, whose best start counts, or a `Pulse` near a minimum.
        experiments: A budget that the batches are planned for. By default there is none.
        batch_size: The most pulses that one `ask` returns. By default it returns all of a round.
        checkpoint: A file that is written after every `ask` and `tell`, and resumed if it exists.
        tensorboard: A folder or a `SummaryWriter` for the curves, whose names `tag` prefixes.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution | Pulse,
        *,
        experiments: int | None = None,
        batch_size: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        tensorboard: Any = None,
        tag: str = "",
    ) -> None:
        start = _first_pulse(problem, solution)
        self._configure(experiments, batch_size, checkpoint)
        if self._checkpoint is not None and self._checkpoint.exists():
            state, settings = State.load(self._checkpoint)
            _check_same_pulse(self._checkpoint, state.start, start)
            self._begin(state.with_problem(problem), settings, tensorboard, tag)
        else:
            self._begin(State.begun(problem, start), {}, tensorboard, tag)

    def _configure(self, experiments: Any, batch_size: Any, checkpoint: Any) -> None:
        self._budget = None if experiments is None else as_count(experiments, "experiments")
        self._batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        if not isinstance(checkpoint, str | PathLike | None):
            raise TypeError(f"checkpoint must be a file's path, but got {checkpoint!r}.")
        self._checkpoint = None if checkpoint is None else Path(checkpoint).expanduser().absolute()

    def _begin(self, state: State, settings: dict[str, Any], tensorboard: Any, tag: str) -> None:
        self._state, self._asked = state, settings.get("asked", 0)
        self._run = settings.get("run") or secrets.token_hex(8)  # names its curves
        self._board = CalibrationBoard(tensorboard, tag, self._run, resumed=bool(settings))
        if self._checkpoint is not None:  # a bad path must show before any experiment
            self.save(self._checkpoint)

    def ask(self) -> Pulse:
        """The pulses to play next, in this order, as one batch. They stay the same until `tell`.

        Without a budget it goes on after `done`, which follows a device that drifts.
        """
        if not (count := self._next_count()):
            raise RuntimeError(f"There is nothing more to play. {STATUSES[self.status]}")
        self._asked = count
        self._autosave()
        return self._state.pulses(slice(self.experiments, self.experiments + count))

    def tell(self, errors: Any) -> None:
        """Record the measured error of each pulse of the last `ask`.

        Args:
            errors: One number for each, in the units of the infidelity and with any constant
                floor. NaN or `None` marks an experiment that failed.
        """
        if not self._asked:
            raise RuntimeError("No pulses await their errors. Call ask() before each tell().")
        count = self._asked
        readings = np.append(self._state.readings, _checked_errors(errors, count))
        self._state, self._asked = replace(self._state, readings=readings), 0
        self._autosave()  # before the analysis, which an interrupt may cut short
        self._board.show(self._current, count)

    @property
    def pulse(self) -> Pulse:
        """The best pulse so far. It is the first one, or has been measured to be better."""
        state = self._current
        return state.pulses(state.search.best) if len(state.rows) else state.start

    @property
    def experiments(self) -> int:
        """How many pulses have been played."""
        return self._state.played

    @property
    def history(self) -> Experiments:
        """The `pulses` and `errors` of all experiments, which are `ignored`, and the `best`."""
        state = self._current
        search, fresh = state.search, state.readings
        columns = (
            np.append(search.readings, fresh),
            np.append(search.ignored, ~(np.abs(fresh) < ABSURD)),
            np.append(search.bests, np.full(len(fresh), search.best)),
        )
        return Experiments(state.pulses(slice(state.played)), *map(torch.from_numpy, columns))

    @property
    def error(self) -> float:
        """What the device reads for `pulse` on average, floor included. NaN until it is known."""
        return self._current.search.findings.error

    @property
    def noise(self) -> float:
        """The standard deviation of one such reading."""
        return self._current.search.findings.noise

    @property
    def remaining(self) -> float:
        """The part of `error` that tuning could still remove, as far as the readings tell."""
        return self._current.search.findings.remaining

    @property
    def uncertainty(self) -> float:
        """The standard deviation of `remaining`."""
        return self._current.search.findings.uncertainty

    @property
    def directions(self) -> int:
        """How many directions are tuned. Each takes about four experiments."""
        return self._state.strategy.directions.count

    @property
    def status(self) -> str:
        """One of "running", "converged", "exhausted", "stalled", "blocked", "silent" and
        "unresponsive". `print(calibration)` explains it."""
        if not self._current.strategy.playable.knows_rules:
            return "running"
        count, plan = self._next_count(), self._state.plan
        verdict = plan.verdict if plan and not len(self._state.readings) else None
        return verdict or ("running" if count else "exhausted")

    @property
    def done(self) -> bool:
        """Whether more experiments are not worth playing, or not allowed."""
        return self.status != "running"

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that holds no code. It may be written between `ask` and `tell`."""
        settings = {"experiments": self._budget, "batch_size": self._batch_size}
        self._state.save(path, settings | {"asked": self._asked, "run": self._run})

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        problem: Problem | None = None,
        *,
        experiments: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        tensorboard: Any = None,
        tag: str = "",
    ) -> Calibration:
        """Open a file that `save` or a checkpoint wrote, and go on from there.

        Args:
            problem: Only needed to ask for more pulses if the basis or a limit is code: a `Shape`,
                `PhaseOnly`, a `PopulationLimit`, or a limit with products of different inputs.
            experiments: A new budget, which counts the earlier experiments too.
            checkpoint: A file to write from now on, such as `path`.
            tensorboard: As for a new calibration, with `tag`.
        """
        self, (state, settings) = cls.__new__(cls), State.load(path)
        budget = settings["experiments"] if experiments is None else experiments
        self._configure(budget, settings["batch_size"], checkpoint)
        if problem is not None:
            _first_pulse(problem, state.start)
            state = state.with_problem(problem)
        self._begin(state, settings, tensorboard, tag)
        return self

    def __repr__(self) -> str:
        figures = f"error={self.error:.3g}, remaining={self.remaining:.2g}±{self.uncertainty:.2g}"
        return f"Calibration(experiments={self.experiments}, {figures}, status={self.status!r})"

    def __str__(self) -> str:
        lines = [f"{self.experiments} experiments in {self.directions} directions."]
        lines[0] += f" {STATUSES[self.status]}"
        if not math.isnan(self.remaining):
            lines += [
                f"The device reads {self.error:.3g} ± {self.noise:.2g} for the pulse, and read "
                f"{self._state.search.first_level:.3g} for the first.",
                f"Tuning could remove {self.remaining:.2g} ± {self.uncertainty:.2g} more.",
            ]
        if ignored := int(self.history.ignored.sum()):
            lines.append(f"{ignored} reading(s) count as missing or as outliers.")
        return "\n".join(lines)

    @property
    def _current(self) -> State:
        self._state = self._state.digested()
        return self._state

    def _next_count(self) -> int:
        left = math.inf if self._budget is None else max(self._budget - self.experiments, 0)
        self._state = state = self._current.planned(left)
        return int(min(len(state.rows) - state.played, left, self._batch_size or math.inf))

    def _autosave(self) -> None:
        try:
            if self._checkpoint is not None:
                self.save(self._checkpoint)
        except OSError as error:  # raising would cost the readings that it was to protect
            warn(f"The checkpoint could not be written ({error}). It goes on.", RuntimeWarning)


def _first_pulse(problem: Any, solution: Any) -> Pulse:
    if check_sampled(problem, "problem").batch_shape:
        raise ValueError(
            f"problem is a batch of shape {tuple(problem.batch_shape)}, but a calibration tunes "
            "one pulse on one device. Build that problem alone."
        )
    if not isinstance(solution, Solution | Pulse):
        raise TypeError(
            f"solution must be a qp.Solution or a qp.Pulse, but is {type(solution).__name__}. Wrap "
            "samples in qp.Pulse(controls, duration)."
        )
    pulse = solution.best().pulse if isinstance(solution, Solution) else solution
    if pulse.smooth or pulse.controls.shape != (problem.samples, problem.inputs):
        raise ValueError(
            f"solution must be one pulse of {problem.samples} samples and {problem.inputs} inputs, "
            f"but is {pulse}. Solve this problem, and choose one member."
        )
    if not pulse.controls.isfinite().all():
        raise ValueError("solution's pulse is not finite. Check its status, and solve again.")
    is_free = "duration" in problem.free
    if not is_free and not math.isclose(
        pulse.duration.item(), problem.duration.item(), rel_tol=1e-6
    ):
        raise ValueError(
            f"solution lasts {pulse.duration.item():g}, but problem {problem.duration.item():g}. "
            "Pass problem.replace(duration=solution.duration)."
        )
    named = {"controls": pulse.controls, "duration": pulse.duration, **(pulse.variables or {})}
    own = {name: x.detach().to("cpu", torch.float64, copy=True) for name, x in named.items()}
    controls, duration = own.pop("controls"), own.pop("duration")
    return Pulse(controls, duration.view(()), False, own, pulse.roles)


def _check_same_pulse(path: Path, stored: Pulse, start: Pulse) -> None:
    own, given = stored.controls, start.controls
    if own.shape != given.shape or (own - given).abs().max() > 1e-6 * given.abs().max():
        raise ValueError(
            f"checkpoint '{path}' holds the calibration of another pulse. Name a new "
            "file, or go on with that one by Calibration.load."
        )


def _checked_errors(errors: Any, count: int) -> np.ndarray:
    try:
        listed = errors.reshape(-1).tolist() if isinstance(errors, Tensor | np.ndarray) else errors
        items = listed if isinstance(listed, Iterable) else [listed]
        values = np.array([math.nan if x is None else float(as_scalar(x)) for x in items])
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"errors must be {count} real numbers, one for each pulse, but got {errors!r:.80}."
        ) from error
    if errors is None or len(values) != count:
        raise ValueError(
            f"errors must be {count} numbers, one for each pulse of the batch, but got "
            f"{errors!r:.80}. Give NaN for an experiment that failed."
        )
    return values
