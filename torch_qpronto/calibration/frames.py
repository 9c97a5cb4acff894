"""A chip as the laboratory drove it.

A `Chip` tunes its drives and frames to its own qubits. But while `fit` tries other constants, the
instruments' frequencies stay those with which the circuits were played.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_qpronto.devices.chips.drives import Drive
from torch_qpronto.devices.chips.gate import ChipGate
from torch_qpronto.model.problem import Problem


def with_carriers(problem: Problem, sheet: Mapping[str, Tensor]) -> Problem:
    """With the drives at the frequencies of a solution's `sheet`."""
    design = getattr(problem, "design", None)
    if not isinstance(design, ChipGate) or design.drive_frequencies.equal(sheet["carriers"]):
        return problem
    chip = copy.copy(design.chip)
    chip.drives = tuple(map(copy.copy, chip.drives))
    for drive, carrier in zip(chip.drives, sheet["carriers"], strict=True):
        if isinstance(drive, Drive):
            drive.frequency = carrier
    return replace(design, chip=chip).problem()


def frame_phases(problem: Problem, sheet: Mapping[str, Tensor], duration: Tensor) -> np.ndarray:
    """(..., k): what takes the gate's states from H's frame to the qubits', after one pulse."""
    design = getattr(problem, "design", None)
    if not isinstance(design, ChipGate):
        return np.zeros(1)
    detunings = design.bits @ (sheet["qubits"] - design.frame)
    return 2 * np.pi * ((duration[..., None] + sum(design.padding)) * detunings).numpy(force=True)
