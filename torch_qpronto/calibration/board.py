"""What TensorBoard shows of a calibration. A step is an experiment."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_qpronto.calibration.state import State
from torch_qpronto.report.log import Log, check_log
from torch_qpronto.results.warnings import warn


class CalibrationBoard:
    """One that is `resumed` continues the run of its `owner`."""

    def __init__(self, target: Any, tag: str, owner: str, resumed: bool) -> None:
        check_log(target, tag)
        self._log = None if target is None else Log(target, tag, owner, resumed)

    def show(self, state: State, count: int) -> None:
        """The last `count` readings, and the findings if they end a round."""
        if self._log is None:
            return
        readings = np.append(state.search.readings, state.readings)
        figures = {} if len(state.readings) else vars(state.search.findings)
        try:
            for step in range(state.played - count + 1, state.played + 1):
                values = {"reading": readings[step - 1]} | (figures if step == state.played else {})
                self._log.scalars(_curves(values), step)
            self._log.flush()
        except OSError as error:
            self._log = None
            warn(
                f"TensorBoard's events could not be written ({error}). It goes on.", RuntimeWarning
            )


def _curves(values: dict[str, float]) -> dict[str, float]:
    finite = {name: float(value) for name, value in values.items() if abs(value) < 1e30}
    logarithms = {f"calibration/log10_{k}": math.log10(v) for k, v in finite.items() if v > 0}
    return logarithms | {f"linear/{name}": value for name, value in finite.items()}
