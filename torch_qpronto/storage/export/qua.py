"""A Python module for Quantum Machines: a QUA configuration, and a macro that plays the pulse."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from pprint import pformat
from typing import Any

import numpy as np

from torch_qpronto.storage.export.schedule import Carrier
from torch_qpronto.storage.export.waveforms import ROUNDING, Waveforms

FULL_OUTPUT = 0.5 - 2**-16  # volts
OUTPUTS = {1: 10, 2: 8}  # by GS/s: of an OPX+, and of an OPX1000's LF-FEM
LO_STEP = 50e6  # a local oscillator lies one or two of these below its port's lowest frequency


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    length = waveforms.ticks(1e-9, 4, 16, "Quantum Machines")
    rate = waveforms.samples / length
    if not any(math.isclose(rate, each, rel_tol=ROUNDING) for each in OUTPUTS):
        raise ValueError(
            f"Quantum Machines play 1 or 2 GS/s, but this pulse has {rate:.9g}. Solve with "
            f"samples={length} or {2 * length}."
        )
    values, frames, gate = waveforms.levels(by_magnitude=True), waveforms.frames, waveforms.gate
    config = _wiring(frames, round(rate))
    # By default the compiler may change samples, to compress them.
    exact = {"max_allowed_error": 0.0} if round(rate) == 1 else {"sampling_rate": 2e9}
    plays = []
    for channel, frame in zip(waveforms.channels, frames, strict=False):
        roles = ("I", "Q") if len(channel.inputs) == 2 else ("single",)
        waves = {role: f"{gate}.{frame.name}.{role}" for role in roles}
        for name, column in zip(waves.values(), channel.inputs, strict=True):
            samples = (FULL_OUTPUT * values[:, column]).tolist()
            config["waveforms"][name] = {"type": "arbitrary", **exact, "samples": samples}
        pulse = f"{gate}.{frame.name}"
        config["pulses"][pulse] = {"operation": "control", "length": length, "waveforms": waves}
        config["elements"][frame.name]["operations"] = {gate: pulse}
        plays.append(f"play({gate!r}, {frame.name!r})")
    turns = [
        f"frame_rotation_2pi({frame.correction / math.tau!r}, {frame.name!r})"
        for frame in frames
        if frame.correction is not None
    ]
    align = f"align({', '.join(repr(frame.name) for frame in frames)})"
    comments = [
        *waveforms.comments(),
        f"Full output is {FULL_OUTPUT} V. Set the ports, oscillators and mixers to the lab's",
    ]
    lines = [f"# {comment}." for comment in comments]
    lines += ["from qm.qua import align, frame_rotation_2pi, play", ""]
    lines += [f"config = {pformat(config, width=100, compact=True, sort_dicts=False)}", "", ""]
    lines += ["def play_gate():", *(f"    {line}" for line in (align, *plays, align, *turns)), ""]
    return "\n".join(lines), values


def _wiring(frames: tuple[Carrier, ...], rate: int) -> dict[str, Any]:
    """An element for each frame, and outputs for each port in turn."""
    config: dict[str, Any] = {
        key: {} for key in ("controllers", "elements", "mixers", "pulses", "waveforms")
    }
    outputs = _outputs(config["controllers"], rate)
    for port in dict.fromkeys(frame.port for frame in frames):
        own = [frame for frame in frames if frame.port == port]
        if not own[0].is_mixed:
            config["elements"][own[0].name] = {"singleInput": {"port": next(outputs)}}
            continue
        lo = max(0, min(frame.frequency for frame in own) // LO_STEP - 1) * LO_STEP
        inputs = {"I": next(outputs), "Q": next(outputs), "lo_frequency": lo, "mixer": port}
        offsets = {frame.name: frame.frequency - lo for frame in own}
        for name, offset in offsets.items():
            config["elements"][name] = {"mixInputs": inputs, "intermediate_frequency": offset}
        config["mixers"][port] = [
            {"intermediate_frequency": offset, "lo_frequency": lo, "correction": [1, 0, 0, 1]}
            for offset in dict.fromkeys(offsets.values())
        ]
    return config


def _outputs(controllers: dict[str, Any], rate: int) -> Iterator[tuple[Any, ...]]:
    """The address of each next analog output, which is added to `controllers`."""
    for index in count():
        unit, port = (part + 1 for part in divmod(index, OUTPUTS[rate]))
        if rate == 1:
            controller = controllers.setdefault(f"con{unit}", {"analog_outputs": {}})
            controller["analog_outputs"][port] = {"offset": 0.0}
            yield f"con{unit}", port
        else:
            modules = controllers.setdefault("con1", {"type": "opx1000", "fems": {}})["fems"]
            module = modules.setdefault(unit, {"type": "LF", "analog_outputs": {}})
            module["analog_outputs"][port] = {"offset": 0.0, "sampling_rate": 2e9}
            yield "con1", unit, port
