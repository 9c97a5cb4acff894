"""Panels of what a control line delivers, and of the pulses' spectra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_qpronto.results.pulse import Pulse
    from torch_qpronto.results.solution import Solution

_DECADES = 6  # of the spectrum, below its peak
_LEAST_POINTS = 4096


def delivered_edges(solution: Solution) -> np.ndarray:
    """Of the delivered pieces, on the generator's clock."""
    start = float(solution.line["span"][0].detach()) if solution.line else 0.0
    times = solution.delivered.times.numpy(force=True).astype(float)
    return start + times.reshape(-1, times.shape[-1])[0]


def draw_delivered(axes: Axes, solution: Solution) -> None:
    """One curve for each input and each line of an ensemble."""
    edges = np.repeat(delivered_edges(solution), 2)[1:-1]
    for pulse in _values(solution.delivered):
        for index, values in enumerate(pulse.T):
            axes.plot(edges, np.repeat(values, 2), color=f"C{index}", linewidth=1.2)
    axes.set_ylabel("delivered")


def draw_spectrum(axes: Axes, solution: Solution) -> None:
    """Up to the generator's Nyquist frequency. What is played is dashed, if a line changes it."""
    pulse, peak = solution.pulse, 0.0
    highest = 0.5 * (len(pulse.controls) - pulse.smooth) / pulse.duration.item()
    curves = [("played", pulse, "--"), ("delivered", solution.delivered, "-")]
    for label, each, style in curves if solution.line else [("", pulse, "-")]:
        frequencies, amplitudes = spectrum(each)
        shown, peak = frequencies <= highest, max(peak, np.nan_to_num(amplitudes).max())
        for line, index in np.ndindex(len(amplitudes), amplitudes.shape[2]):
            name = f"u{index} {label}".strip() if line == 0 and index < 10 else None
            values = amplitudes[line, shown, index]
            axes.plot(frequencies[shown], values, style, color=f"C{index}", lw=1, label=name)
    if peak > 0:
        axes.set(yscale="log", ylim=(peak * 10.0**-_DECADES, 3 * peak))
    axes.set(xlim=(0, highest), xlabel="frequency (cycles per unit of time)", ylabel="spectrum")


def spectrum(pulse: Pulse, mixing: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies f, and |∫ u(t) e^{−2πift} dt| as (lines, frequencies, m).

    A complex `mixing` (m, signals) forms signals such as I + iQ, whose f have either sign.
    """
    values = _values(pulse)
    step = pulse.duration.flatten()[0].item() / (values.shape[1] - pulse.smooth)
    if pulse.smooth:  # the trapezoid rule
        values[:, [0, -1]] /= 2
    size = max(_LEAST_POINTS, 8 * values.shape[1])
    frequencies, sums = np.fft.rfftfreq(size, step), np.fft.rfft(values, size, axis=1)
    if mixing is not None:
        frequencies = np.concatenate([-frequencies[:0:-1], frequencies])
        sums = np.concatenate([sums[:, :0:-1].conj(), sums], 1) @ mixing
    held = 1.0 if pulse.smooth else np.sinc(frequencies * step)[:, None]
    return frequencies, step * held * np.abs(sums)


def _values(pulse: Pulse) -> np.ndarray:
    return pulse.controls.numpy(force=True).astype(float).reshape(-1, *pulse.controls.shape[-2:])
