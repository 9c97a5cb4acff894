"""What a solve does for the sake of GPUs, as far as mocks can show it on the CPU."""

import re
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from solve_kinds import assert_same_result, problem, solve_kind
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.api import distributed
from torch_qpronto.driver.scoring import Scorer
from torch_qpronto.linalg import eigen
from torch_qpronto.solver import line_search, options


@pytest.fixture
def decomposed(monkeypatch):
    """Treats the CPU as a GPU with room for five matrices, and lists what reaches `eigh`."""
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(eigen, "WORKSPACE", 6 * eigen.LEAST_WORKSPACE)
    monkeypatch.setattr(eigen, "is_costly", lambda matrices: True)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: calls.append(part) or eigh(part))
    return calls


@pytest.mark.parametrize("batch", [(), (0,), (3, 4)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64])
def test_eigenvectors_are_found_a_few_at_a_time_in_double_precision(batch, dtype, decomposed):
    matrices = torch.randn(*batch, 3, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    matrices = matrices + matrices.mH
    values, vectors = eigen.eigh(matrices)
    torch.testing.assert_close((vectors * values.unsqueeze(-2)) @ vectors.mH, matrices)
    torch.testing.assert_close(eigen.eigvalsh(matrices), torch.linalg.eigvalsh(matrices))
    assert all(len(part) <= 5 and part.real.dtype == torch.float64 for part in decomposed)


def test_no_other_module_calls_torchs_eigh():
    sources = Path(qp.__file__).parent.rglob("*.py")
    calling = [p.name for p in sources if re.search(rb"torch\.linalg\.eig", p.read_bytes())]
    assert calling == ["eigen.py"], "Use eigh and eigvalsh of torch_qpronto.linalg.eigen."


def fails_above(most, sizes):
    def check(members):
        sizes.append(len(members))
        if len(members) > most:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    return check


@pytest.mark.parametrize("kind", ["plain", "limited", "continuous"])
def test_running_out_of_memory_halves_the_chunks(kind, monkeypatch):
    expected, sizes = solve_kind(kind, starts=8, max_iterations=3), []
    check = fails_above(3, sizes)
    before_each_iteration(check, monkeypatch.setattr)
    assert_same_result(solve_kind(kind, starts=8, max_iterations=3), expected)
    assert sizes[:3] == [8, 4, 2] and max(sizes[2:]) == 2


def test_scoring_survives_it_too(monkeypatch):
    pulses = solve_kind("plain", starts=8, max_iterations=1)
    sizes, score = [], Scorer._score
    check = fails_above(5, sizes)
    monkeypatch.setattr(Scorer, "_score", lambda self, u, own: check(u) or score(self, u, own))
    torch.testing.assert_close(qp.evaluate(problem(), pulses, backend="torch").cost, pulses.cost)
    assert sizes == [8, 4, 4]
    assert_same_result(solve_kind("plain", starts=8, max_iterations=1, batch_size=8), pulses)


def test_a_member_that_does_not_fit_alone_is_an_error(monkeypatch):
    check = fails_above(0, sizes := [])
    before_each_iteration(check, monkeypatch.setattr)
    with pytest.raises(torch.OutOfMemoryError, match="smaller chunks do not help"):
        solve_kind("plain", starts=4)
    assert sizes == [4, 2, 1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_device_without_float64_is_named(dtype, monkeypatch):
    monkeypatch.setattr(options, "_failure", lambda _, kind: kind == torch.float64 and "no double")
    with pytest.raises(ValueError, match=r"'meta' has no float64.*device='cpu'\.$"):
        qp.solve(problem(), device="meta", dtype=dtype)
    monkeypatch.setattr(options, "precise_device", lambda device: torch.device("cpu"))  # as MPS
    with pytest.raises(ValueError, match=r"no float64.*dtype=torch.float32"):
        qp.solve(problem(), device="meta")


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_coarse_products_are_off_during_a_single_precision_solve(setting):
    expected, seen = solve_kind("float32", backend="torch"), set()
    torch.set_float32_matmul_precision(setting)
    try:
        watch = [lambda _: seen.add(torch.backends.cuda.matmul.allow_tf32)]
        solution = solve_kind("float32", backend="torch", callbacks=watch)
        assert torch.get_float32_matmul_precision() == setting
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {False} and solution.controls.equal(expected.controls)


def test_a_rank_makes_its_own_gpu_the_current_one(monkeypatch):
    entered = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "device", lambda own: entered.append(own) or nullcontext())
    for device in "cuda:1", "cuda", "cuda:2", "cpu", None, "nonsense":
        distributed._on_own_gpu(problem(), device)
    assert entered == [torch.device("cuda:1")]


@pytest.mark.parametrize("kind", ["plain", "paper"])
def test_step_sizes_that_are_tried_at_once_end_as_one_after_the_other(kind, monkeypatch):
    options = {"starts": 4, "max_iterations": 12, "backend": "torch"}
    monkeypatch.setattr(line_search, "PROPORTIONAL", 0.0)  # so that steps are doubled too
    monkeypatch.setattr("torch_qpronto.solver.options.PATIENCE", 3)
    expected, batches, at = solve_kind(kind, **options), [], line_search.trial_at
    monkeypatch.setitem(line_search.AT_ONCE, True, 1e9)
    monkeypatch.setattr(line_search, "trial_at", lambda *own: batches.append(own[1]) or at(*own))
    assert_same_result(solve_kind(kind, **options), expected)
    assert max(map(len, batches)) > 4
