"""Interpolation and quadrature on even nodes, and the moves between grids that rest on them."""

import numpy as np
import pytest
import torch

from torch_qpronto.engines.continuous.resolution import smoothed
from torch_qpronto.engines.continuous.table import NodeTable
from torch_qpronto.linalg.interpolation import interpolate, quadrature_weights


@pytest.mark.parametrize("intervals", [1, 2, 4, 5, 6, 17])
def test_polynomials_are_exact(intervals):
    rng = np.random.default_rng(intervals)
    curve = np.polynomial.Polynomial(rng.normal(size=min(intervals + 1, 6)))
    values = torch.tensor(curve(np.linspace(0, 1, intervals + 1)))[:, None]
    points = torch.tensor(np.r_[0, 1, rng.uniform(size=10)])
    for positions in points, points.view(3, 4):
        found = interpolate(values, positions * intervals)[..., 0]
        assert np.allclose(found, curve(positions.numpy()), atol=1e-12)
    area = curve.integ()(1)
    assert quadrature_weights(intervals) @ values[:, 0].numpy() == pytest.approx(area, abs=1e-12)


def test_a_table_reads_what_a_pulse_would_and_clamps_beyond_its_ends():
    values = torch.tensor(np.random.default_rng(0).normal(size=(12, 3)))
    table = NodeTable(None, values)
    for time in -0.4, 0.0, 0.3, 4.0, 6.77, 10.9, 12.5:
        nothing, found = table(time)
        position = torch.tensor([time], dtype=torch.float64).clamp(0, 11)
        assert nothing is None and torch.allclose(found, interpolate(values, position)[0])


def test_smoothing_keeps_what_constant_pieces_drive():
    angle = 0.4  # per sample
    samples = torch.sin(angle * (torch.arange(64, dtype=torch.float64) + 0.5))[:, None]
    held = np.sinc(angle / 2 / np.pi) * np.sin(angle * np.arange(65))
    assert abs(smoothed(samples)[3:-3, 0].numpy() - held[3:-3]).max() < 1e-4
