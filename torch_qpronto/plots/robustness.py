"""The figure of each system of an ensemble, against the values that its axes stand for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.plots.figure import StandaloneFigure

LEAST_INFIDELITY = 1e-16  # below it there is only rounding, which may be negative


def plot_robustness(
    figures: Tensor | None, members: tuple[int, ...], x: Any, y: Any, name: str
) -> StandaloneFigure:
    """A curve against `x`, or a map against `x` and `y`. Either may be {label: values}."""
    if figures is None:
        raise ValueError(
            "plot_robustness shows a figure for each system, which only an Ensemble has. "
            "Evaluate the pulse on qp.Ensemble(systems) first."
        )
    if np.prod(members) != 1:
        raise ValueError(
            f"plot_robustness shows one problem, but this is a batch of shape {tuple(members)}. "
            "Choose one first, as in solution.best()[0].plot_robustness(x)."
        )
    values = np.atleast_1d(figures.detach().cpu().double().numpy().squeeze())
    if name == "infidelity":
        values = values.clip(min=LEAST_INFIDELITY)
    logarithmic = not (values <= 0).any()  # a cost may have either sign
    given = [_axis(each, label) for label, each in {"x": x, "y": y}.items() if each is not None]
    given = [axis for axis in given if len(axis[1]) > 1] or given[:1]  # as `values` is squeezed
    sizes = tuple(len(points) for _, points in given)
    if values.shape[: len(sizes)] != sizes or values.ndim > 2 or not sizes:
        raise ValueError(
            f"x and y hold {sizes} values, but the ensemble has shape {values.shape}. Give x a "
            "value for each entry of its first axis, and y for each of its second and last."
        )
    for axis, (_, points) in enumerate(given):
        values = values.take(points.argsort(), axis)
    labels, grids = [label for label, _ in given], [np.sort(points) for _, points in given]

    figure = StandaloneFigure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.set_title(f"worst {name} {np.max(values):.3g}")
    axes.set_xlabel(labels[0], parse_math=False)
    if len(grids) == 1:
        axes.plot(grids[0], values, marker="." if len(values) <= 64 else None)
        axes.set_yscale("log" if logarithmic else "linear")
        axes.set_ylabel(name)
        axes.grid(alpha=0.25)
        return figure
    norm = LogNorm() if logarithmic and np.isfinite(values).any() else None
    mesh = axes.pcolormesh(*grids, values.T, norm=norm, shading="nearest")
    axes.set_ylabel(labels[1], parse_math=False)
    figure.colorbar(mesh, label=name)
    return figure


def _axis(given: Any, name: str) -> tuple[str, np.ndarray]:
    label = name
    if isinstance(given, Mapping) and len(given) == 1:
        ((label, given),) = given.items()
    points = as_real_tensor(given, name).detach().cpu().numpy()
    if points.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must hold the values along one axis, but has shape {points.shape}. Pass the "
            "list that the systems were made from."
        )
    return str(label), points.flatten()
