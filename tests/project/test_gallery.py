"""Each command of the gallery runs, and gives what the page says."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import torch_qpronto as qp
from torch_qpronto.cli import main
from torch_qpronto.plots.figure import StandaloneFigure

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "index.md").read_text(encoding="utf-8")
SECTIONS = {
    found[1]: section
    for section in PAGE.split("\n### ")
    if (found := re.search(r"^`qpronto (run .+?)`", section, re.MULTILINE))
}


def test_every_picture_has_its_command():
    pictures = re.findall(r"images/gallery/(.+)\.png", PAGE)
    assert pictures and pictures == [command.split()[1] for command in SECTIONS]


@pytest.mark.parametrize("command", SECTIONS)
def test_a_command_gives_the_stated_infidelity(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(StandaloneFigure, "png", lambda _: b"")  # it would take most of the time
    assert main(command.split()) == 0

    solution = qp.load(Path("runs", command.split()[1], "solution.qps"))
    stated = re.search(r"infidelity\sbelow\s(\de-\d+)", SECTIONS[command])[1]
    assert solution.converged or solution.reached
    assert solution.feasible and solution.infidelity < float(stated)


def test_the_nmr_pulse_inverts_the_stated_band_in_si_units():
    solution = qp.examples.nmr_inversion().solve()
    fields = 1e3 * solution.controls.numpy()  # Hz
    offsets, gains = np.meshgrid(np.linspace(-1e4, 1e4, 21), [0.9, 1.0, 1.1])
    z, gains = offsets.ravel(), gains.ravel()
    kets = np.array([[1], [0]])
    for x, y in fields:
        across = gains * (x + 1j * y)
        hamiltonians = np.pi * np.array([[z, across.conj()], [across, -z]]).transpose(2, 0, 1)
        kets = expm(-1j * hamiltonians * 2e-4 / len(fields)) @ kets

    assert np.linalg.norm(fields, axis=1).max() <= 1e4 * (1 + 1e-12)
    assert (abs(kets[:, 0]) ** 2).max() == pytest.approx(float(solution.infidelity), abs=1e-10)
