"""The spectra of a device's channels: of I + iQ on both sides of its carrier."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from torch_qpronto.plots.delivery import spectrum
from torch_qpronto.plots.labels import Labels, name_axis, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_qpronto.plots.panels import Panel
    from torch_qpronto.results.solution import Solution

DECADES = 5  # below the peak
FREQUENCY_UNITS = {"ns": "GHz", "µs": "MHz", "s": "Hz"}


def spectrum_panels(labels: Labels) -> list[Panel]:
    """One for the I/Q pairs, and one for the single inputs."""
    groups = ([i for i, c in enumerate(labels.channels) if len(c.inputs) == n] for n in (2, 1))
    return [(partial(_draw, channels=group), 2.0) for group in groups if group]


def _draw(axes: Axes, solution: Solution, channels: Sequence[int]) -> None:
    """Of what is delivered, as far as the generator's Nyquist frequency."""
    labels, pulse, peak = Labels.of(solution), solution.pulse, 0.0
    paired = len(labels.channels[channels[0]].inputs) == 2
    highest = 0.5 * (len(pulse.controls) - pulse.smooth) / pulse.duration.item()
    for colour, index in enumerate(channels):
        channel = labels.channels[index]
        mixing = np.zeros((pulse.controls.shape[-1], 1), complex)
        mixing[channel.inputs, 0] = (1, 1j)[: 1 + paired]
        frequencies, amplitudes = spectrum(solution.delivered, mixing)
        shown = (frequencies <= highest) & (frequencies >= -highest * paired)
        carrier = float(solution.sheet["carriers"][index]) if "carriers" in solution.sheet else 0
        peak = max(peak, np.nan_to_num(amplitudes).max())
        for line, values in enumerate(amplitudes[:, shown, 0]):
            name = None if line else plain(channel.name)
            axes.plot(carrier + frequencies[shown], values, color=f"C{colour}", lw=1, label=name)
    axes.margins(x=0)
    left, right = axes.get_xlim()
    for index, name in enumerate(labels.transitions if paired else ()):
        if left < (frequency := float(solution.sheet["transitions"][index])) < right:
            axes.axvline(frequency, color="0.4", linestyle=":", linewidth=1)
            style = {"rotation": 90, "va": "top", "ha": "right", "fontsize": "small"}
            axes.text(frequency, 0.98, plain(name), transform=axes.get_xaxis_transform(), **style)  # type: ignore[arg-type]
    if peak > 0:
        axes.set(yscale="log", ylim=(peak * 10.0**-DECADES, 30 * peak))
    offset = paired and labels.device == "Spins"
    name_axis(axes.xaxis, "offset" if offset else "frequency", FREQUENCY_UNITS[labels.time])
    axes.set_ylabel("spectrum")
