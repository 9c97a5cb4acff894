import pytest
import torch

pytest_plugins = ["emulator"]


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
