"""The `waveforms` of a Qblox sequence: JSON, with one real waveform for each input."""

from __future__ import annotations

import json
import math

import numpy as np

from torch_qpronto.storage.export.waveforms import ROUNDING, Waveforms

SAMPLE_TIME = 1e-9
MEMORY = 2**14  # samples in a sequencer, over all its waveforms


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    _check(waveforms)
    values = waveforms.levels(by_magnitude=False)
    entries: dict[str, dict[str, object]] = {}
    for channel in waveforms.channels:
        scaling = ["Modulation divides the output by sqrt(2)"] * (len(channel.inputs) == 2)
        notes = [waveforms.describe(channel), *scaling, *waveforms.settings()]
        for column, name in zip(channel.inputs, channel.parts, strict=True):
            data, about = values[:, column].tolist(), ". ".join(notes) + "."
            entries[name] = {"description": about, "data": data, "index": len(entries)}
    return json.dumps(entries, indent=1) + "\n", values


def _check(waveforms: Waveforms) -> None:
    if waveforms.time_unit is None:
        raise ValueError(
            "Qblox plays one sample each ns, so the problem's unit of time is needed. Pass "
            "time_unit in seconds, such as 1e-9."
        )
    length, samples = waveforms.duration * waveforms.time_unit / SAMPLE_TIME, waveforms.samples
    most = MEMORY // waveforms.values.shape[1]
    if length > most * (1 + ROUNDING):
        raise ValueError(
            f"The pulse lasts {length:.9g} ns, but a Qblox sequencer's memory of {MEMORY} samples "
            f"holds {most} ns of its waveforms. Check time_unit, shorten the pulse, or export each "
            "sequencer's inputs to a file of their own."
        )
    whole = max(1, round(length))
    if not math.isclose(length, whole, rel_tol=ROUNDING):
        whole = math.ceil(length)
        remedy = f"Solve with duration={whole * SAMPLE_TIME / waveforms.time_unit:.12g} and "
        remedy += f"samples={whole}."
    elif whole == samples:
        return
    else:
        remedy = f"Solve with samples={whole}"
        remedy += (
            "." if whole % samples else f", or export the same gate as pulse.resample({whole})."
        )
    raise ValueError(
        f"Qblox plays one sample each ns, but this pulse has {samples} samples in {length:.9g} ns. "
        f"{remedy}"
    )
