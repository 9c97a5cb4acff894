"""A device's plots name its modes, drives and units, also once the solution is stored."""

import math

import numpy as np
import pytest

import torch_qpronto as qp
from torch_qpronto.devices import Atoms, Chip, Drive, FluxDrive, Spins, Transmon


def panels(figure):
    return {axes.get_ylabel(): axes for axes in figure.axes}


def curves(axes):
    return {line.get_label(): line for line in axes.lines}


@pytest.mark.filterwarnings("error:::matplotlib")
def test_a_chip_names_its_drives_and_states_and_tells_the_sidebands_apart(tmp_path):
    modes = {"a": Transmon(5.1, -0.3, levels=3), "$b^": Transmon(4.7, -0.3, levels=2)}
    chip = Chip(modes, {("a", "$b^"): 0.003}, [Drive("a", 0.05), FluxDrive("$b^")])
    turns = 2 * np.pi * 0.2 * (np.arange(40) + 0.5)
    pulse = 0.04 * np.c_[np.cos(turns), -np.sin(turns), np.ones(40)]
    line = qp.Line(qp.GaussianFilter(0.3), padding=(1, 1))
    qp.evaluate(chip.gate("CZ", 40, 1, line=line), pulse).save(tmp_path / "cz.qps")
    figure = qp.load(tmp_path / "cz.qps").plot(spectrum=True)
    shown = panels(figure)
    assert {"I", "Q", "limit", "delivered"} <= curves(shown["a (GHz)"]).keys()
    assert "|20⟩" in curves(shown["population\nfrom |00⟩"]) and r"\$b^_flux (GHz)" in shown
    assert shown["population\nfrom |11⟩"].get_xlabel() == "time (ns)" and figure.png()
    frequencies, sizes = curves(figure.axes[-2])["a"].get_data()
    assert frequencies[sizes.argmax()] == pytest.approx(4.9, abs=2e-3)
    assert np.interp(5.3, frequencies, sizes) < sizes.max() / 100


@pytest.mark.parametrize("offsets", [qp.Range(-2e3, 2e3), [-1e3, 0, 3e3], 500.0])
@pytest.mark.parametrize("decay", [False, True])
def test_spins_have_a_bloch_sphere_and_a_profile(offsets, decay):
    spins, pulse = Spins(offsets, 1e4, t2=1e-4 if decay else None), qp.Pulse([[5e3, 0]] * 8, 5e-5)
    figure = qp.evaluate(spins.transfer("z", "-y", 5e-5, 8, decay=decay), pulse).plot()
    places, along_y = curves(panels(figure)["final magnetisation"])["My"].get_data()
    expected = spins.profile(pulse, places)
    np.testing.assert_allclose(along_y, expected[:, 1], atol=1e-9)
    (sphere,) = (axes for axes in figure.axes if axes.name == "3d")
    path = np.array(next(iter(sphere.get_legend_handles_labels()[0])).get_data_3d())
    np.testing.assert_allclose(path[:, [0, -1]].T, [[0, 0, 1], expected[0]], atol=1e-9)


def test_atoms_name_their_levels():
    problem = Atoms([(0, 0), (4, 0)], math.inf).gate("CZ", 0.4, 10)
    shown = panels(qp.evaluate(problem, np.full((4, 2), 5.0)).plot())
    assert {"Ω (rad/µs)", "δ (rad/µs)"} <= shown.keys()
    assert "|1r⟩" in curves(shown["population\nfrom |00⟩"])
