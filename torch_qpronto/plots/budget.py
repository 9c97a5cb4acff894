"""An error budget as bars."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from torch_qpronto.plots.figure import StandaloneFigure
from torch_qpronto.plots.labels import plain

DECADES = 6  # below the largest row, at most


def plot_budget(rows: Mapping[str, float], parts: Collection[str], name: str) -> StandaloneFigure:
    """`parts` are drawn lighter. A row that is too small or negative shows only its number."""
    figure = StandaloneFigure(figsize=(7, 0.9 + 0.32 * len(rows)), layout="constrained")
    axes = figure.subplots()
    sizes = [value for value in rows.values() if value > 0] or [1.0]
    least = max(min(sizes) / 3, max(sizes) * 10.0**-DECADES)
    for place, (cause, value) in enumerate(rows.items()):
        colour, end = "0.3" if cause == "total" else "C0", value if value > least else least
        axes.barh(place, end - least, left=least, color=colour, alpha=1 - 0.55 * (cause in parts))
        axes.text(end, place, f" {value:.2e}", va="center", fontsize="small")
    axes.set_yticks(range(len(rows)), [plain(cause) for cause in rows])
    axes.set(xscale="log", xlabel=name, xlim=(least, max(sizes) * (max(sizes) / least) ** 0.18))
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.25)
    return figure
