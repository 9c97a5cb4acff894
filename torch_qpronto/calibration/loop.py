"""Calibrate with a function that measures."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from os import PathLike
from typing import Any

from torch_qpronto.calibration.calibration import STATUSES, Calibration
from torch_qpronto.model.convert import as_count
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.warnings import warn

BROKEN = ("silent", "unresponsive")


def calibrate(
    problem: Problem,
    solution: Solution | Pulse,
    measure: Callable[[Pulse], Any],
    experiments: int = 200,
    *,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    tensorboard: Any = None,
    tag: str = "",
) -> Calibration:
    """Tune a solved pulse on the real device, until only noise is left or the budget is spent.

    Every pulse that is played lies in the problem's basis and keeps its limits. Ctrl-C returns the
    calibration so far. If `measure` raises, the exception gets it as its `calibration`, and a
    warning names the file that holds it.

    Args:
        problem: The model: one sampled problem.
        solution: Its `Solution`, whose best start counts, or a `Pulse` near a minimum.
        measure: Gets a batched `Pulse`, and returns the device's noisy error for each member, in
            the units of the infidelity and with any constant floor. NaN marks a failure.
        experiments: The most pulses to play, those of a resumed `checkpoint` included.
        batch_size: The most pulses that one call of `measure` gets. By default, all of a round.
        checkpoint: A file that is written after every call, and resumed if it exists.
        tensorboard: A folder or a `SummaryWriter` for the curves, whose names `tag` prefixes.

    Returns:
        The `Calibration`, with the tuned `pulse`, what is `remaining`, and the `history`.
    """
    if not callable(measure):
        raise TypeError(
            f"measure must be a function from pulses to errors, but is {type(measure).__name__}."
        )
    calibration = Calibration(
        problem,
        solution,
        experiments=as_count(experiments, "experiments"),
        batch_size=batch_size,
        checkpoint=checkpoint,
        tensorboard=tensorboard,
        tag=tag,
    )
    try:
        # A measurement that was broken when the checkpoint was written may have been mended.
        going = calibration.status in ("running", *BROKEN) and calibration.experiments < experiments
        while going:
            calibration.tell(measure(calibration.ask()))
            going = not calibration.done
    except KeyboardInterrupt:
        return calibration
    except BaseException as error:
        vars(error)["calibration"] = calibration
        if calibration.experiments:
            _rescue(calibration, checkpoint)
        raise
    if calibration.status not in ("converged", "exhausted"):
        warn(f"The calibration stopped early. {STATUSES[calibration.status]}", UserWarning)
    elif len(calibration.history.pulses.controls.unique(dim=0)) == 1:
        wanted = 4 * calibration.directions + 12
        warn(f"experiments={experiments} is too few to tune. Allow about {wanted}.", UserWarning)
    return calibration


def _rescue(calibration: Calibration, path: str | PathLike[str] | None) -> None:
    if path is None:
        path = os.path.join(tempfile.mkdtemp(prefix="qpronto-"), "calibration.qpk")
        calibration.save(path)
    warn(
        f"The {calibration.experiments} readings so far are in '{path}'. Pass that file as "
        "checkpoint= to go on from them.",
        RuntimeWarning,
    )
