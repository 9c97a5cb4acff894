"""Redraw the images of limits.md, devices.md and chips.md in docs/, by running those pages."""

import os
import re
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
DPI = 70


def run(page):
    """The names that the page's Python blocks define."""
    text, names = (DOCS / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def robustness(errors, curves):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(-10, 10, color="0.92", label="range of the ensemble")
    for name, infidelities in curves.items():
        axes.semilogy(100 * errors, infidelities, label=f"{name} pulse")
    axes.set(xlabel="error of the drive's strength (%)", ylabel="infidelity", ylim=(1e-9, 1))
    axes.margins(x=0)
    axes.legend(loc="upper center", ncols=3)
    return figure


with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)  # the pages write files
    limits, devices, chips = map(run, ("limits.md", "devices.md", "chips.md"))
    os.chdir(DOCS / "images")
limits["x_gate"].plot().savefig("limited-x-gate.png", dpi=DPI)
limits["cz"].plot().savefig("transmon-cz.png", dpi=DPI)
chips["cnot"].plot(spectrum=True).savefig("chip-cnot.png", dpi=DPI)
chips["budget"].plot().savefig("chip-budget.png", dpi=DPI)
devices["inversion"].savefig("worst-case.png", dpi=DPI)
robustness(devices["errors"], devices["curves"]).savefig("robustness.png", dpi=DPI)
