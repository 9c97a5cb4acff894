"""A Pulser sequence in its abstract representation: a global Rydberg pulse of Ω and δ."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from torch_qpronto.storage.export.schedule import Register
from torch_qpronto.storage.export.waveforms import ROUNDING, Waveforms

CLOCK, SHORTEST = 4, 16  # ns
FIRST_LEVEL = 50
# A sequence names a level n of rubidium, and Pulser takes C6 of nS from this table, in rad µm⁶/µs.
C6 = """
    96120.72 122241.6 154693.02 194740.36 243973.91 304495.01 378305.98 468027.05 576714.85
    707911.38 865723.02 1054903.11 1281042.11 1550531.15 1870621.31 2249728.57 2697498.69 3224987.51
    3844734.37 4571053.32 5420158.53 6410399.4 7562637.31 8900342.14 10449989.62 12241414.53
    14308028.03 16687329.94 19421333.62 22557029.94 26146720.74 30248886.65 34928448.69 40257623.67
    46316557.88 53194043.52 60988354.64 69808179.15 79773468.88 91016513.07 103677784.57
    117933293.96 133943541.9 151907135.94 172036137.34 194562889.89 219741590.56 247850178.91
    279192193.77 314098829.39 352931119.11
"""
LEVELS = dict(enumerate(map(float, C6.split()), FIRST_LEVEL))
ONE_ATOM = Register([[0.0, 0.0, 0.0]], LEVELS[60], [])


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    if waveforms.values.shape[1] > 2 or any(len(each.inputs) > 1 for each in waveforms.channels):
        raise ValueError(
            "Pulser plays an amplitude and a detuning, so the inputs must be Ω, or Ω and δ, and no "
            "I/Q pair. Solve with qp.devices.Atoms, or with the operators X / 2 and −n."
        )
    length = waveforms.ticks(1e-9, CLOCK, SHORTEST, "Pulser")
    repeats = waveforms.repeats(length, "Pulser plays one sample each ns")
    values = waveforms.levels(by_magnitude=False)
    if values[:, 0].min() < -ROUNDING:
        raise ValueError(
            f"Pulser's amplitude cannot be negative, but input 0 is at sample "
            f"{values[:, 0].argmin()}. Solve with a lower bound of zero on it."
        )
    values[:, 0] = values[:, 0].clip(min=0)
    assert waveforms.time_unit is not None
    signals = np.zeros((2, length))
    signals[: values.shape[1]] = (values * waveforms.full_scale).repeat(repeats, 0).T
    amplitude, detuning = (
        {"kind": "custom", "samples": (each * 1e-6 / waveforms.time_unit).tolist()}
        for each in signals
    )
    pulse = {"op": "pulse", "channel": "rydberg", "protocol": "min-delay", "phase": 0.0}
    operations = [pulse | {"amplitude": amplitude, "detuning": detuning, "post_phase_shift": 0.0}]
    register = waveforms.schedule.register or ONE_ATOM
    # A Raman pulse is e^{−iφ}|h⟩⟨g| + h.c., so a phase θ on g is followed by φ += θ.
    operations += [
        {"op": "phase_shift", "phi": angle, "targets": [atom], "basis": "digital"}
        for atom, angle in enumerate(register.z_angles)
    ]
    bases = {"rydberg": "ground-rydberg"} | ({"raman": "digital"} if register.z_angles else {})
    axes = "xyz" if any(place[2] for place in register.positions) else "xy"
    sequence = {
        "version": "1",
        "name": waveforms.gate,
        "register": [
            {"name": f"q{atom}", **dict(zip(axes, place, strict=False))}
            for atom, place in enumerate(register.positions)
        ],
        "channels": {name: f"{name}_global" for name in bases},
        "variables": {},
        "operations": operations,
        "measurement": None,
        "device": _device(_level(register.c6), len(axes), bases),
    }
    return json.dumps(sequence, indent=1) + "\n", values


def _level(c6: float) -> int:
    if c6 == math.inf:
        raise ValueError(
            "Pulser's atoms have a finite blockade, and this pulse was made for a perfect one. "
            "Solve with a finite c6 and without blockade, from this pulse as the guess."
        )
    level = min(LEVELS, key=lambda each: abs(LEVELS[each] - c6))
    if not math.isclose(LEVELS[level], c6, rel_tol=1e-5):
        raise ValueError(
            f"c6 is {c6:.9g}, but Pulser knows only the levels of rubidium, and would play another "
            f"interaction. Solve with c6={LEVELS[level]!r}, which is that of n = {level}."
        )
    return level


def _device(level: int, dimensions: int, bases: dict[str, str]) -> dict[str, Any]:
    """A virtual one, which limits nothing but the timing."""
    unlimited = "max_abs_detuning max_amp min_retarget_interval fixed_retarget_t max_targets "
    channel = dict.fromkeys((unlimited + "max_duration mod_bandwidth eom_config").split())
    channel |= {"addressing": "Global", "clock_period": CLOCK, "min_duration": SHORTEST}
    return {
        "version": "1",
        "name": "VirtualDevice",
        "is_virtual": True,
        "dimensions": dimensions,
        "rydberg_level": level,
        "min_atom_distance": 0.0,
        "max_atom_num": None,
        "max_radial_distance": None,
        "interaction_coeff_xy": None,
        "supports_slm_mask": False,
        "max_layout_filling": 0.5,
        "reusable_channels": False,
        "channels": [{"id": f"{k}_global", "basis": v, **channel} for k, v in bases.items()],
    }
