"""Redraw the images of docs/, by running the pages and the gallery's commands."""

import os
import re
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import torch_qpronto as qp
from torch_qpronto.cli import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
DPI, COLOURS = 70, 64


def run(page):
    """The names that the page's Python blocks define."""
    text, names = (DOCS / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def robustness(gains, curves):
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(-10, 10, color="0.92", label="range of the ensemble")
    for name, infidelities in curves.items():
        axes.semilogy(100 * (gains - 1), infidelities, label=f"{name} pulse")
    axes.set(xlabel="error of the drive's strength (%)", ylabel="infidelity", ylim=(1e-9, 1))
    axes.margins(x=0)
    axes.legend(loc="upper center", ncols=3)
    return figure


def save(figure, name):
    image = DOCS / "images" / f"{name}.png"
    figure.savefig(image, dpi=DPI)
    # A palette makes the file several times smaller.
    Image.open(image).quantize(COLOURS, Image.Quantize.FASTOCTREE).save(image, optimize=True)


def draw_pages():
    guide, robust, chips = map(run, ("guide.md", "robustness.md", "chips.md"))
    save(guide["gentle"].plot(), "guide")
    save(guide["predistorted"].plot(spectrum=True), "line")
    save(robustness(robust["gains"], robust["curves"]), "robustness")
    robust["inversion"].savefig(DOCS / "images" / "worst-case.png", dpi=DPI)
    save(chips["cnot"].plot(spectrum=True), "chip-cnot")
    save(chips["budget"].plot(), "chip-budget")


def draw_gallery():
    gallery = (DOCS / "index.md").read_text(encoding="utf-8").partition("## Gallery")[2]
    for name, flags in re.findall(r"^`qpronto run ([\w-]+)(.*?)`", gallery, re.MULTILINE):
        if code := main(["run", name, *flags.split()]):
            raise SystemExit(code)
        save(qp.load(Path("runs", name, "solution.qps")).plot(), f"gallery/{name}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # the examples write files
        draw_pages()
        draw_gallery()
        os.chdir(DOCS)
