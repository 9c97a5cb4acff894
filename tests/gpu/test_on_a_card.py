"""What `scripts/check-gpu` leaves out: every example and kind of solve, TF32 and several cards."""

from importlib import import_module
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from benchmarks import cases
from benchmarks.solvers import as_problem
from processes import exit_code, start
from solve_kinds import KINDS, X, Z, problem

import torch_qpronto as qp
from torch_qpronto.linalg.eigen import eigh
from torch_qpronto.solver import ledger

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])
CUDA, MANY, CHECKED = "cuda", 4096, 3


def assert_first_agree(make, starts, backend):
    """A start depends on its index alone, so the CPU need only solve a few."""
    arguments, anew = (
        make() | {"max_iterations": 3} for _ in range(2)
    )  # a problem recalls its grid
    with patch.object(ledger, "STEP_ERROR", 0):  # or the first steps are not those of torch
        found = qp.solve(**arguments | {"starts": starts, "device": CUDA, "backend": backend})
    assert found.controls.device.type == CUDA and found.cost.isfinite().all()
    expected = qp.solve(**anew | {"starts": CHECKED, "backend": "torch"})
    loose = found.smooth or found.cost.dtype == torch.float32
    close = {"rtol": 0, "atol": 1e-3 if loose else 1e-7}
    torch.testing.assert_close(found.cost[:CHECKED].cpu(), expected.cost, **close)


@each_backend
@pytest.mark.parametrize("kind", KINDS)
def test_thousands_of_starts_of_each_kind(kind, backend):
    assert_first_agree(KINDS[kind], MANY, backend)


@each_backend
@pytest.mark.parametrize("name", qp.examples.names())
def test_many_starts_of_each_example(name, backend, monkeypatch):
    """A batch shares its grids and points, so refining them would set the two solves apart."""
    monkeypatch.setattr(import_module("torch_qpronto.api.solve"), "grids_of", lambda problem: [])
    assert_first_agree(lambda: qp.examples.get(name).arguments(), max(CHECKED, MANY // 64), backend)


OTHERS = {
    "worst case": lambda: problem(qp.Ensemble(qp.System([Z, 2 * Z], [X]), combine="worst")),
    "sensitivity": lambda: problem(costs=[qp.Effort(0.01), qp.Sensitivity(Z)]),
    "own cost": lambda: problem(costs=[qp.RunningCost(lambda psi, u, t: 0.01 * u @ u)]),
}


@each_backend
@pytest.mark.parametrize("name", OTHERS)
def test_thousands_of_starts_with_other_objectives(name, backend):
    assert_first_agree(lambda: {"problem": OTHERS[name]()}, MANY, backend)


@each_backend
def test_a_million_starts_stay_within_their_memory(backend):
    torch.cuda.reset_peak_memory_stats()
    options = {"memory": 2e9, "max_iterations": 2, "device": CUDA, "backend": backend}
    kept = qp.solve(problem(), starts=256 * MANY, keep=5, **options)
    assert torch.cuda.max_memory_allocated() < 2e9
    best = int(kept.starts[0])
    again = qp.solve(problem(), starts=range(best, best + 1), max_iterations=2)
    assert abs(float(again.cost) - float(kept.cost[0])) < 1e-8


@each_backend
def test_gradients_of_a_thousand_problems(backend):
    def gradient(splits, backend):
        drift = splits[:, None, None] * torch.tensor(Z, device=splits.device)
        layer = qp.nn.OptimalPulse(lambda: problem(qp.System(drift, [X])), backend=backend)
        return torch.autograd.grad(layer(guess=np.sin).square().sum(), splits)[0].cpu()

    splits = torch.linspace(0.5, 0.6, MANY // 4, dtype=torch.float64)
    expected = gradient(splits[:CHECKED].clone().requires_grad_(), "torch")
    found = gradient(splits.to(CUDA).requires_grad_(), backend)
    torch.testing.assert_close(found[:CHECKED], expected, rtol=1e-5, atol=1e-7)


def test_the_callers_tf32_changes_nothing():
    options = {"starts": 64, "dtype": torch.float32, "max_iterations": 3, "device": CUDA}
    gate = as_problem(cases.ising_qft())
    expected = qp.solve(gate, **options)
    torch.set_float32_matmul_precision("high")
    try:
        torch.testing.assert_close(qp.solve(gate, **options).controls, expected.controls)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_eigenvectors_of_a_huge_batch(dtype):
    matrices = torch.randn(MANY, 50, 9, 9, dtype=dtype, device=CUDA)
    matrices = matrices + matrices.mH
    values, vectors = eigh(matrices)
    rebuilt = (vectors * values.unsqueeze(-2)) @ vectors.mH
    torch.testing.assert_close(rebuilt, matrices, rtol=1e-4, atol=1e-4)


def as_nccl_rank(rank, folder):
    dist.init_process_group("nccl", f"file://{folder}/store", rank=rank, world_size=2)
    found = qp.solve_distributed(problem(), starts=MANY, max_iterations=3, device=f"cuda:{rank}")
    found.save(folder / f"{rank}.qps")
    dist.destroy_process_group()


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="NCCL needs a GPU for each rank")
def test_two_ranks_with_nccl(tmp_path):
    assert [exit_code(each) for each in [start(as_nccl_rank, r, tmp_path) for r in (0, 1)]] == [
        0,
        0,
    ]
    expected = qp.solve(problem(), starts=CHECKED, max_iterations=3, backend="torch")
    for rank in 0, 1:
        torch.testing.assert_close(qp.load(tmp_path / f"{rank}.qps").cost[:CHECKED], expected.cost)
