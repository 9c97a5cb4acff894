"""Panels of spins: their paths on the Bloch sphere, and what they end as against their offsets."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_qpronto.plots.labels import name_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_qpronto.results.solution import Solution

MOST_JOINED = 500  # offsets. More are the voxels of an image, which no line should join
PATHS = 3  # on the sphere: the spins at both edges of the band, and in its middle


def draw_profile(axes: Axes, solution: Solution) -> None:
    """The final magnetisation from the first state, as its mean and range at each offset."""
    offsets, final = _offsets(solution), _magnetisation(solution, final=True)[:, 0]
    order = offsets.argsort()
    places, firsts, counts = np.unique(offsets[order], return_index=True, return_counts=True)
    steps = np.diff(places)
    usual = np.median(steps) if len(steps) else 0
    gaps = 1 + np.flatnonzero(steps > 4 * usual)  # between bands
    style = ".-" if len(places) <= MOST_JOINED else "."
    for index, (name, values) in enumerate(zip("xyz", final[order].T, strict=True)):
        total, *ends = (each.reduceat(values, firsts) for each in (np.add, np.minimum, np.maximum))
        x, mean, low, high = (np.insert(c, gaps, np.nan) for c in (places, total / counts, *ends))
        axes.plot(x, mean, style, color=f"C{index}", label=f"M{name}", ms=3, lw=1.2)
        axes.fill_between(x, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
    name_axis(axes.xaxis, "offset", "Hz")
    axes.locator_params(axis="x", nbins=5)
    axes.set(ylim=(-1.08, 1.08), ylabel="final magnetisation")


def draw_sphere(axes: Any, solution: Solution) -> None:
    """On 3D `axes`. A path is known at the ends of the samples, and a dot marks where it ends."""
    from matplotlib.ticker import EngFormatter

    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    sphere = np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)
    axes.plot_wireframe(*sphere, rstride=6, cstride=6, color="0.85", linewidth=0.6)
    for name, direction in zip("xyz", np.eye(3), strict=True):
        axes.plot(*np.outer(direction, [-1, 1]), color="0.5", linewidth=0.8)
        axes.text(*1.15 * direction, name, ha="center", va="center")
    offsets, paths = _offsets(solution), _magnetisation(solution, final=False)
    chosen = np.linspace(offsets.min(), offsets.max(), PATHS)
    for colour, place in enumerate(dict.fromkeys(abs(offsets - chosen[:, None]).argmin(1))):
        same = np.flatnonzero(offsets == offsets[place])
        path = paths[same[len(same) // 2]]
        label = EngFormatter("Hz", places=1)(round(offsets[place], 6))
        axes.plot(*path.T, color=f"C{colour + 3}", linewidth=0.9, label=label)
        axes.plot(*path[-1:].T, "o", color=f"C{colour + 3}", ms=5)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axes.set_box_aspect((1, 1, 1), zoom=1.45)
    axes.view_init(20, 35)
    axes.set_axis_off()


def _offsets(solution: Solution) -> np.ndarray:
    """Of each spin."""
    values = solution.range_values.get("offsets", solution.sheet["offsets"]).numpy(force=True)
    spins = 1 if solution.infidelities is None else solution.infidelities.numel()
    return np.broadcast_to(values, spins).astype(float)


def _magnetisation(solution: Solution, final: bool) -> np.ndarray:
    """(spins, nodes or 1, 3), from the first state."""
    states = (solution.final_states if final else solution.states).numpy(force=True)
    if solution.mixed:
        density = states[..., 0, :, :]
    else:
        density = states[..., :, None, 0] * states[..., None, :, 0].conj()
    coherence, z = 2 * density[..., 1, 0], (density[..., 0, 0] - density[..., 1, 1]).real
    vectors = np.stack([coherence.real, coherence.imag, z], -1)
    return vectors.reshape(len(_offsets(solution)), -1, 3)
