import os

import pytest
import torch

from torch_qpronto.kernels import jit

if not torch.cuda.is_available():  # before anything imports Triton
    os.environ.setdefault("TRITON_INTERPRET", "1")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def fixed_grids(monkeypatch):
    """Keeps the substeps, oversampling and nodes as given, for tests of what one grid does."""
    monkeypatch.setattr("torch_qpronto.api.refinement.grids.time_grids", lambda problem: [])


@pytest.fixture
def exact_derivatives(monkeypatch):
    """The kernels then take the steps of the reference, which never cuts a series short."""
    monkeypatch.setattr("torch_qpronto.solver.ledger.STEP_ERROR", 0.0)


@pytest.fixture(autouse=True, scope="session")
def announced():
    """A process says once that it compiles, and that must not fall into a test of silence."""
    jit._announce()
