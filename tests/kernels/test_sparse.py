"""The sparse kernels agree with torch's series and with SciPy, in every packing of their lanes."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.testing import assert_close

import torch_qpronto as qp
from torch_qpronto.engines.matrix_free.engine import MatrixFreeEngine
from torch_qpronto.engines.matrix_free.interface import Sweep
from torch_qpronto.kernels.sparse import propagator
from torch_qpronto.kernels.sparse.exponential import Exponents
from torch_qpronto.kernels.sparse.storage import Packing, SparseTerms

PACKINGS = {
    "diagonals": lambda lanes: Packing(lanes, 1),
    "gathered": lambda lanes: Packing(lanes, 1, gathered=True),
    "narrow": lambda lanes: Packing(1, lanes),
    "wide": lambda lanes: Packing(1, 2 * lanes),
}


@pytest.fixture(params=PACKINGS)
def packing(request, monkeypatch):
    chosen = PACKINGS[request.param]
    monkeypatch.setattr(propagator, "cheapest_packing", lambda *given: chosen(given[-1]))


def cavity(levels, decay=False):
    problem = qp.examples.cavity_cat(3, levels, decay).problem.replace(duration=0.02)
    bound = problem.bind(3, False, problem.batch(matrix_free=True))
    pulse = torch.arange(3.0 * problem.inputs).double().sin().view(1, 3, -1)
    width = bound.initial.shape[-1] * (2 - problem.space.mixed)
    return MatrixFreeEngine.of(bound, 1, compiled=True)._flow(pulse), width


def normal(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.float64, generator=generator)


@pytest.mark.parametrize(("cases", "rows"), [(1, 1), (3, 3), (17, 2)])
@pytest.mark.parametrize(("levels", "decay", "adjoint"), [(19, False, True), (2, True, False)])
def test_a_sweep(packing, cases, rows, levels, decay, adjoint):
    flow, width = cavity(levels, decay)
    state = 1, rows, width
    given = normal(cases, *state), normal(cases, 4, *state), normal(cases, 3, 2)
    sweep = Sweep(adjoint, *given, normal(3, 2, *state), normal(3, 5, *state), keeps_nodes=True)
    expected = flow.differentiable.sweep(sweep)
    assert_close(flow.propagators.sweep(sweep), expected, rtol=0, atol=1e-12)
    rough = flow.propagators.sweep(replace(sweep, tolerance=1e-7))
    assert_close(rough, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.parametrize(("tolerance", "error"), [(1e-16, 1e-13), (1e-7, 1e-5)])
def test_second_order_jets(tolerance, error, summed, monkeypatch):
    monkeypatch.setattr(propagator, "is_worth_summing", lambda *_: summed)
    flow, width = cavity(5)
    couplings = flow.couplings(normal(1, 3, 1, 1, 2, 4), normal(1, 3, 1, 1, 2, 2, 4))
    given = normal(3, 1, 7, width), couplings, True, normal(3, 1, 7, width).flip(0)
    found = flow.propagators.jets(*given, tolerance)
    assert_close(found, flow.differentiable.jets(*given), rtol=0, atol=error)


@pytest.mark.parametrize("seed", range(12))
def test_random_matrices_against_scipy(packing, seed, monkeypatch):
    """With empty rows and terms, repeated places and values, several systems and two threads."""
    monkeypatch.setattr(propagator, "LEAST_SHARED_WORK", 0)
    rng, adjoint = np.random.default_rng(seed), bool(seed % 2)
    width, terms, systems, cases = rng.integers(1, (40, 5, 4, 20))
    entries = rng.integers((width, width, terms), size=(seed**2, 3))
    values = rng.choice([-1.0, 0.0, 0.5, 2.0], (systems, len(entries)))
    matrices = np.zeros((systems, width, width, terms))
    np.add.at(matrices, (slice(None), *entries.T), values)
    weights = 0.3 * rng.normal(size=(2, 2, systems, terms))
    exponents = np.einsum("sika,jpsa->jpsik", matrices, weights)
    bounds = [
        np.linalg.norm(g, 2, (3, 4))
        for g in (exponents, (exponents + exponents.swapaxes(3, 4)) / 2)
    ]
    pieces = Exponents(weights, np.stack(bounds, -1), np.zeros((2, systems)))

    sparse = SparseTerms(
        *entries.T.astype(np.int32, order="C"), values, int(width), int(terms), paired=False
    )
    given = propagator.SparsePropagator(sparse, pieces, int(systems), adjoint, 1e-16, threads=2)
    start = rng.normal(size=(cases, systems, 1, width))
    a, b, c, d = expm(exponents).reshape(4, systems, width, width)
    whole = d @ c @ b @ a
    expected = start @ (whole if adjoint else whole.swapaxes(1, 2))
    np.testing.assert_allclose(given.sweep(int(cases), 1, False, start)[0], expected, atol=1e-11)


@pytest.mark.parametrize("amplitude", [torch.nan, torch.inf, 1e12])
def test_an_absurd_amplitude_gives_nan_at_once(amplitude):
    flow, width = cavity(3)
    flow = replace(flow, amplitudes=torch.full_like(flow.amplitudes, amplitude))
    assert flow.propagators.sweep(Sweep(start=normal(1, 1, 1, width))).final.isnan().all()
    couplings = flow.couplings(normal(1, 1, 1, 1, 2, 4))
    assert flow.propagators.jets(normal(3, 1, 1, width), couplings)[0].isnan().all()


def test_the_caller_keeps_its_subnormal_numbers():
    flow, width = cavity(3)
    flow.propagators.sweep(Sweep(start=normal(1, 1, 1, width)))
    assert sys.float_info.min / 4 > 0


def test_what_does_not_fit_together_is_an_error():
    flow, width = cavity(3)
    with pytest.raises(ValueError, match="start has the shape"):
        flow.propagators.sweep(Sweep(start=normal(1, 1, 1, width - 2)))
    with pytest.raises(ValueError, match="probes has the shape"):
        flow.propagators.sweep(
            Sweep(start=normal(1, 1, 1, width), probes=normal(2, 1, 1, 1, width))
        )
    couplings = replace(flow.couplings(normal(1, 1, 1, 1, 2, 4)), size=2, inputs=1)
    with pytest.raises(ValueError, match="coupling of the jet is out of range"):
        flow.propagators.jets(normal(3, 1, 1, width), couplings)
    with pytest.raises(ValueError, match="entry of the sparse terms is out of range"):
        SparseTerms(*np.array([[0], [2], [0]]), np.ones((1, 1)), 2, 1, paired=False)


@pytest.mark.skipif("NUMBA_BOUNDSCHECK" in os.environ, reason="this is the checked run")
def test_no_index_is_out_of_bounds():
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", __file__]
    command.append(
        __file__.replace("test_sparse.py", "test_subspace.py::test_the_states_are_scipys")
    )
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    run = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
