"""Pictures of one member of a solution: its pulse, populations, limits and convergence."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_qpronto.plots.delivery import delivered_edges, draw_delivered, draw_spectrum
from torch_qpronto.plots.labels import Labels, Port, name_axis, plain
from torch_qpronto.plots.sidebands import spectrum_panels
from torch_qpronto.plots.spins import draw_profile, draw_sphere

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_qpronto.plots.figure import StandaloneFigure
    from torch_qpronto.results.solution import Solution

    # What draws a panel, and its height in inches.
    Panel = tuple[Callable[[Axes, Solution], None], float]

_WIDTH = 8.0  # inches
_MOST_CURVES = 10  # in a legend: as many as there are colours
_MOST_KETS = 4
_FAINTEST = 2e-3  # the least population for which a device's level is named
_MOST_CHANNELS = 6  # that get a panel each
_SPINS_HEIGHT = 3.0
_SMOOTH_POINTS = 2000
_COST_ROUNDING = 1e-6  # how far below zero float32 may put a cost that cannot be negative
_LIMIT_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.0}
_LEGEND_STYLE: dict[str, Any] = {
    "fontsize": "small",
    "frameon": False,
    "handlelength": 1.5,
    "columnspacing": 1,
    "labelspacing": 0.3,
}


def plot_solution(solution: Solution, spectrum: bool = False) -> StandaloneFigure:
    """The pulse, the populations and, if there were iterations, the convergence."""
    labels = Labels.of(solution)
    panels = _pulse_panels(solution)
    panels += [] if labels.device == "Spins" else _population_panels(solution)
    below: list[Panel] = []
    if spectrum:
        below = spectrum_panels(labels) if labels.device else [(draw_spectrum, 2.0)]
    if solution.history.cost.isfinite().any():
        below.append((_draw_convergence, 1.9))
    return _draw(solution, panels, below)


def _draw(solution: Solution, panels: list[Panel], below: list[Panel]) -> StandaloneFigure:
    """Stack `panels` on one time axis, and those `below` on their own axes."""
    # Imported here, because matplotlib is slow to import and most solves draw nothing.
    from torch_qpronto.plots.figure import StandaloneFigure

    labels, heights = Labels.of(solution), [height for _, height in panels + below]
    parts = [sum(heights) + 0.9, *[_SPINS_HEIGHT] * (labels.device == "Spins")]
    figure = StandaloneFigure(figsize=(_WIDTH, sum(parts)), layout="constrained")
    figure.suptitle(_title(solution))
    top: Any = figure
    if labels.device == "Spins":
        top, bottom = figure.subfigures(2, squeeze=False, height_ratios=parts)[:, 0]
        left, right = bottom.add_gridspec(1, 2, width_ratios=[2, 3])
        sphere, profile = bottom.add_subplot(left, projection="3d"), bottom.add_subplot(right)
        draw_sphere(sphere, solution)
        sphere.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, **_LEGEND_STYLE)
        draw_profile(profile, solution)
        _finish(profile)
    stack = top.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    start, end = delivered_edges(solution)[[0, -1]]
    for axes, (draw, _) in zip(stack, panels, strict=False):
        draw(axes, solution)
        axes.sharex(stack[0])
        axes.set_xlim(start, end)
        axes.tick_params(labelbottom=axes is stack[len(panels) - 1])
    name_axis(stack[len(panels) - 1].xaxis, "time", labels.time)
    for axes, (draw, _) in zip(stack[len(panels) :], below, strict=True):
        draw(axes, solution)
    for axes in stack:
        _finish(axes)
    return figure


def _title(solution: Solution) -> str:
    title = f"cost {solution.cost.item():.4g}"
    if solution.infidelity is not None:
        title += f", infidelity {solution.infidelity.item():.3g}"
    labels = Labels.of(solution)
    task = f"{labels.task} on {', '.join(labels.qubits)}" if labels.qubits else labels.task
    return plain(f"{task}: {title}") if task else title


def _finish(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    if entries := len(axes.get_legend_handles_labels()[1]):
        columns = 1 + (entries > 6)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, **_LEGEND_STYLE)


def _pulse_panels(solution: Solution) -> list[Panel]:
    """One for all inputs, or one for each of a device's channels."""
    channels = Labels.of(solution).channels
    if not 0 < len(channels) <= _MOST_CHANNELS:
        units = dict.fromkeys(channel.unit for channel in channels)
        groups = {unit: [i for c in channels if c.unit == unit for i in c.inputs] for unit in units}
        groups = groups or {"": list(range(solution.controls.shape[-1]))}
        channels = [Port("pulse", inputs, unit, ()) for unit, inputs in groups.items()]
    height = 2.4 if len(channels) == 1 else 1.5
    panels: list[Panel] = [(partial(_draw_pulse, channel=each), height) for each in channels]
    if solution.line and not solution.labels:
        panels.append((draw_delivered, 1.6))
    if "slew" in solution.limits:
        panels.append((_draw_slew, 1.1))
    return panels


def _draw_pulse(axes: Axes, solution: Solution, channel: Port) -> None:
    pulse, inputs = solution.pulse, list(channel.inputs)
    edges, controls = _array(pulse.times), _array(pulse.controls)
    for colour, index in enumerate(inputs):
        label = plain(channel.input_name(index)) if len(inputs) <= _MOST_CURVES else None
        style = {"color": f"C{colour}", "label": label}
        if pulse.smooth:
            times = np.linspace(0, edges[-1], max(_SMOOTH_POINTS, len(edges)))
            axes.plot(times, pulse(times)[:, index], **style)  # type: ignore[arg-type]
        else:
            _draw_pieces(axes, edges, controls[:, index], **style)
        if solution.line and solution.labels:
            delivered = _array(solution.delivered.controls)[..., index]
            for line, values in enumerate(delivered.reshape(-1, delivered.shape[-1])):
                style["label"] = None if line or colour else "delivered"
                _draw_pieces(axes, delivered_edges(solution), values, lw=0.8, alpha=0.5, **style)
    for name, limit in solution.limits.items():
        if name in ("lower", "upper"):
            shown = _array(limit)[:, inputs] if limit.shape[-1] > 1 else _array(limit)
            _draw_input_limits(axes, edges, shown, "bound" if name == "upper" else None)
        elif name.startswith("amplitude") and {*map(int, name.split()[1:3])} <= {*inputs}:
            pair = list(map(int, name.split()[1:3]))
            label = f"‖{', '.join(map(channel.input_name, pair))}‖"
            _draw_pieces(axes, edges, np.hypot(*controls.T[pair]), color="black", lw=1, label=label)
            _draw_pieces(axes, edges, _array(limit), color="black", label="limit", **_LIMIT_STYLE)
    name_axis(axes.yaxis, channel.name, channel.unit)


def _draw_slew(axes: Axes, solution: Solution) -> None:
    edges, controls = _array(solution.pulse.times), _array(solution.pulse.controls)
    # A rate belongs to the span between the middles of two pieces.
    middles = (edges[:-1] + edges[1:]) / 2
    rates = np.abs(np.diff(controls, axis=0)) / np.diff(middles)[:, None]
    for index, rate in enumerate(rates.T):
        _draw_pieces(axes, middles, rate, color=f"C{index}", linewidth=1)
    _draw_input_limits(axes, middles, _array(solution.limits["slew"]), "limit")
    axes.set_ylabel("|du/dt|")


def _draw_input_limits(
    axes: Axes, edges: np.ndarray, limits: np.ndarray, label: str | None
) -> None:
    """Draw `limits` (pieces, m): in grey if all inputs share them, else in each input's colour."""
    if (limits == limits[:, :1]).all():
        _draw_pieces(axes, edges, limits[:, 0], color="grey", label=label, **_LIMIT_STYLE)
        return
    for index, limit in enumerate(limits.T):
        _draw_pieces(axes, edges, limit, color=f"C{index}", **_LIMIT_STYLE)


def _draw_pieces(axes: Axes, edges: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw constant pieces, with gaps where they are not finite, as for an absent limit."""
    if (finite := np.isfinite(values)).any():
        shown = np.where(finite, values, np.nan)
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(shown, 2), **style)


def _population_panels(solution: Solution) -> list[Panel]:
    populations = _array(solution.populations)
    populations = populations.reshape(-1, *populations.shape[-3:])  # (systems, nodes, n, k)
    kets, labels = populations.shape[-1], Labels.of(solution)
    # One choice for all panels, so that a level keeps its colour and one legend serves.
    peaks = np.nan_to_num(populations[..., :_MOST_KETS]).max(axis=(0, 1, 3))
    levels = np.sort(np.argsort(-peaks, kind="stable")[:_MOST_CURVES])
    levels = levels[peaks[levels] > _FAINTEST] if labels.device else levels

    def panel(ket: int) -> Panel:
        def draw(axes: Axes, solution: Solution) -> None:
            names = {level: labels.level(level) if ket == 0 else None for level in levels}
            _draw_levels(axes, _array(solution.times), populations[..., ket], names)
            which = (
                f"from |{labels.kets[ket]}⟩" if ket < len(labels.kets) else f"ket {ket} of {kets}"
            )
            axes.set_ylabel("population" if kets == 1 else f"population\n{which}")
            if ket == 0 and labels.modes:
                title = f"dressed states |{', '.join(labels.modes)}⟩"
                axes.set_title(plain(title), loc="right", fontsize="small")

        return draw, 2.0 if kets == 1 else 1.4

    panels = [panel(ket) for ket in range(min(kets, _MOST_KETS))]
    if any(name.startswith("population") for name in solution.limits):
        panels.append((_draw_population_limits, 1.3))
    return panels


def _draw_levels(
    axes: Axes, times: np.ndarray, populations: np.ndarray, names: dict[int, str | None]
) -> None:
    """Draw the named levels of `populations` (systems, nodes, n), and the sum of the rest."""
    levels, labelled = list(names), any(names.values())
    for colour, (level, label) in enumerate(names.items()):
        _draw_band(axes, times, populations[..., level], f"C{colour}", label)
    if len(levels) < populations.shape[-1]:
        rest = np.delete(populations, levels, axis=-1).sum(axis=-1)
        _draw_band(axes, times, rest, "black", "others" if labelled else None)
    # From 0 to 1, unless a traceless density or a growing norm goes beyond.
    finite = populations[np.isfinite(populations)]
    axes.set_ylim(finite.min(initial=0) - 0.04, finite.max(initial=1) + 0.04)


def _draw_population_limits(axes: Axes, solution: Solution) -> None:
    """A panel of their own, since a limit of 1% is invisible on a scale from 0 to 1."""
    indices = [name.split()[1] for name in solution.limits if name.startswith("population")]
    for colour, index in enumerate(indices):
        occupied = _array(solution.limits[f"occupied {index}"])
        times = np.linspace(0, _array(solution.duration), occupied.shape[-2])  # the limit's nodes
        if solution.line and len(times) == len(edges := delivered_edges(solution)):
            times = edges  # with those of the padding
        for ket in np.moveaxis(occupied, -1, 0):
            _draw_band(axes, times, ket.reshape(-1, len(times)), f"C{colour}", label=None)
        limit = _array(solution.limits[f"population {index}"])
        label = "limit" if len(indices) == 1 else f"limit {index}"
        axes.plot(times, limit, color=f"C{colour}", label=label, **_LIMIT_STYLE)
    axes.set_ylabel("limited\npopulation")


def _draw_band(
    axes: Axes, times: np.ndarray, values: np.ndarray, colour: str, label: str | None
) -> None:
    """Draw the mean of `values` (systems, nodes), and their range if there are several."""
    axes.plot(times, values.mean(axis=0), color=colour, linewidth=1.2, label=label)
    if len(values) > 1:
        low, high = values.min(axis=0), values.max(axis=0)
        axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)


def _draw_convergence(axes: Axes, solution: Solution) -> None:
    history = solution.history
    count = np.flatnonzero(np.isfinite(_array(history.cost)))[-1] + 1
    cost, dg, step_size, newton = (
        _array(values)[:count]
        for values in (history.cost, history.dg, history.step_size, history.newton)
    )
    iterations = np.arange(1, count + 1)
    # An observable's expectation can be negative, which a logarithmic axis cannot show.
    shifted = np.nanmin(cost) < -_COST_ROUNDING
    curves = {
        "cost − least" if shifted else "cost": cost - np.nanmin(cost) if shifted else cost,
        "−Dg": dg,
        "step size": step_size,
    }
    for label, values in curves.items():
        axes.plot(iterations, np.where(values > 0, values, np.nan), ".-", lw=1, ms=3, label=label)
    if (exact := (newton == 1) & (dg > 0)).any():
        axes.plot(iterations[exact], dg[exact], "o", color="C1", ms=4, label="Newton step")
    if any((values > 0).any() for values in curves.values()):
        axes.set_yscale("log")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="iteration", ylabel="convergence")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(float)
