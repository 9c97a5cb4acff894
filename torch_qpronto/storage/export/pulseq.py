"""A Pulseq 1.4 sequence of one block: a complex RF pulse in Hz, and gradients in Hz/m."""

from __future__ import annotations

import math

import numpy as np

from torch_qpronto.storage.export.waveforms import ROUNDING, Waveforms

RF_RASTER, GRADIENT_RASTER = 1, 10  # µs. Blocks have the gradients' raster


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    rf, *gradients = waveforms.channels
    if len(gradients) > 3 or any(len(channel.inputs) > 1 for channel in gradients):
        raise ValueError(
            "A Pulseq block holds one RF channel, and then at most the gradients along x, y and z. "
            "Pass pairs=[(0, 1)], and export each transmit channel to a file of its own."
        )
    length = waveforms.ticks(1e-6, 1, RF_RASTER, "Pulseq")
    repeats = waveforms.repeats(length, "Pulseq plays one sample each µs")
    before, after = (time / 1e-6 for time in waveforms.schedule.delays)
    _check_raster("The pulse with its delays", before + length + after)
    values = waveforms.levels(by_magnitude=True)
    assert waveforms.time_unit is not None
    signals = (values * waveforms.full_scale / waveforms.time_unit).repeat(repeats, 0)

    field = signals[:, rf.inputs] @ np.array([1, 1j])[: len(rf.inputs)]
    peak = _amplitude(field)
    shapes = [np.abs(field) / peak, np.angle(field) / math.tau % 1]
    events, used = list[str](), [0, 0, 0]
    for axis, channel in enumerate(gradients):
        if (gradient := signals[:, channel.inputs[0]]).any():
            _check_raster("With gradients, the delay before the pulse", before)
            _check_raster("With gradients, the pulse", length)
            size = _amplitude(gradient)
            shapes.append(_on_gradient_raster(gradient, "xyz"[axis]) / size)
            used[axis] = len(events) + 1
            events.append(f"{used[axis]} {size!r} {len(shapes)} 0 {round(before)}")

    total = round(before + length + after)
    comments = [waveforms.timing(), "The RF's real and imaginary parts turn spins about +x and +y"]
    lines = [f"# {comment}." for comment in (*comments, *waveforms.notes.constants())]
    lines += ["", "[VERSION]", "major 1", "minor 4", "revision 1", "", "[DEFINITIONS]"]
    lines += ["AdcRasterTime 1e-07", f"BlockDurationRaster {GRADIENT_RASTER}e-06"]
    lines += [f"GradientRasterTime {GRADIENT_RASTER}e-06"]
    lines += [f"RadiofrequencyRasterTime {RF_RASTER}e-06", f"TotalDuration {total}e-06", ""]
    lines += ["# NUM DUR RF GX GY GZ ADC EXT", "[BLOCKS]"]
    lines += [f"1 {total // GRADIENT_RASTER} 1 {' '.join(map(str, used))} 0 0", ""]
    lines += ["# id amplitude mag_id phase_id time_id delay freq phase", "[RF]"]
    lines += [f"1 {peak!r} 1 2 0 {round(before)} 0 0", ""]
    if events:
        lines += ["# id amplitude shape_id time_id delay", "[GRADIENTS]", *events, ""]
    lines += ["[SHAPES]", ""]
    for number, shape in enumerate(shapes, 1):  # as many rows as samples mean no compression
        lines += [f"shape_id {number}", f"num_samples {len(shape)}"]
        lines += [*(f"{value:.9g}" for value in shape), ""]
    return "\n".join([*lines, ""]), values


def _amplitude(signal: np.ndarray) -> float:
    """At least the peak, in the six digits that readers keep."""
    return float(f"{np.abs(signal).max() * (1 + 5e-6):.6g}") or 1.0


def _check_raster(what: str, time: float) -> None:
    if abs(time / GRADIENT_RASTER - round(time / GRADIENT_RASTER)) > ROUNDING * max(time, 1):
        raise ValueError(
            f"{what} lasts {time:.9g} µs, but Pulseq needs a multiple of {GRADIENT_RASTER} µs. "
            f"Solve with {GRADIENT_RASTER * math.ceil(time / GRADIENT_RASTER)} µs."
        )


def _on_gradient_raster(gradient: np.ndarray, axis: str) -> np.ndarray:
    cells = gradient.reshape(-1, GRADIENT_RASTER // RF_RASTER)
    if np.ptp(cells, axis=1).max() > ROUNDING * np.abs(gradient).max():
        raise ValueError(
            f"The gradient along {axis} changes within Pulseq's raster of {GRADIENT_RASTER} µs. "
            "Hold it for that long, or solve with samples of that length."
        )
    if cells[[0, -1]].any():
        raise ValueError(
            f"The gradient along {axis} does not start and end at zero, and a scanner cannot jump. "
            "Make its ramps part of the waveform that you solve with."
        )
    return cells[:, 0]
