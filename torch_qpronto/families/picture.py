"""The picture of a family."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_qpronto.plots.figure import StandaloneFigure

if TYPE_CHECKING:
    from torch_qpronto.families.family import Family

ROWS = 200
LEAST_SHOWN = 1e-6  # of the goal


def plot_family(family: Family) -> StandaloneFigure:
    """A map of each input over time and the first parameter, then the checks along each one."""
    ranges = family.ranges
    pulse = family(np.linspace(*ranges[0], ROWS), *map(np.mean, ranges[1:]))
    inputs = pulse.controls.numpy(force=True).transpose(2, 0, 1)
    panels = len(inputs) + len(ranges)
    figure = StandaloneFigure(figsize=(8, 2.1 * panels + 0.5), layout="constrained")
    figure.suptitle(f"Worst infidelity {family.worst:.2g}")
    stack = figure.subplots(panels, squeeze=False)[:, 0]
    extent = 0, float(pulse.duration), *ranges[0]
    for index, (axes, values) in enumerate(zip(stack, inputs, strict=False)):
        peak = np.abs(values).max() or 1.0
        style = {"cmap": "RdBu_r", "aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        image = axes.imshow(values, vmin=-peak, vmax=peak, extent=extent, **style)
        axes.set(xlabel="Time", ylabel="Parameter 0")
        figure.colorbar(image, label=f"u{index}")
    errors = family.infidelities.numpy(force=True).clip(min=LEAST_SHOWN * family.goal)
    broken = np.isinf(errors)
    for index, values in enumerate(family.points.numpy(force=True).T):
        axes = stack[len(inputs) + index]
        axes.semilogy(values[~broken], errors[~broken], ".", markersize=3)
        axes.axhline(family.goal, color="black", linestyle="--", linewidth=1, label="Goal")
        if broken.any():
            axes.plot(values[broken], [family.goal] * broken.sum(), "rx", label="Limit broken")
        axes.set(xlabel=f"Parameter {index}", ylabel="Infidelity")
        axes.legend(loc="lower right")
    return figure
