"""Chunks that run on several threads."""

import threading

import numpy as np
import pytest
import torch
from closed_cases import assert_close, random_model
from spying import before_each_iteration

import torch_qpronto as qp
from torch_qpronto.runtime import memory
from torch_qpronto.runtime.workers import count_workers, share_out


@pytest.fixture
def workers(two_threads, monkeypatch):
    """The threads that iterated, when even the least work is shared."""
    if count_workers(torch.device("cpu")) == 1:
        pytest.skip("this build of torch cannot limit one thread")
    names = []
    before_each_iteration(
        lambda _: names.append(threading.current_thread().name), monkeypatch.setattr
    )
    monkeypatch.setattr(memory, "LEAST_SHARED", 0)
    return names


def problem(samples=20, coefficients=lambda u, t: u.sin()):
    drift, operators = random_model(np.random.default_rng(0), 5, 2)
    system = qp.System(drift, operators, coefficients=coefficients, inputs=2)
    transfer = qp.StateTransfer(*np.eye(5)[:2])
    return qp.Problem(system, transfer, 6.0, samples=samples, costs=[qp.Effort(0.01)])


def test_shared_chunks_give_the_results_of_one_thread(workers):
    shared = qp.solve(problem(), starts=5)
    assert any(name.startswith("qpronto") for name in workers)
    workers.clear()
    alone = qp.solve(problem(), starts=5, batch_size=1)
    assert set(workers) == {threading.current_thread().name}
    assert shared.converged.all() and shared.iterations.equal(alone.iterations)
    assert_close(shared.controls, alone.controls, 1e-8)


def test_the_search_of_a_continuous_problem_is_shared(workers):
    assert qp.solve(problem(samples=None), starts=2, infidelity=1e-2).reached.all()
    assert any(name.startswith("qpronto") for name in workers)


def test_only_the_workers_lose_threads(workers):
    assert share_out(lambda _: torch.get_num_threads(), range(4), 2, threading.Event()) == [1] * 4
    if torch.backends.mkl.is_available():
        (report,) = share_out(lambda _: torch.__config__.parallel_info(), [0], 2, threading.Event())
        assert "mkl_get_max_threads() : 1" in report
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert [torch.get_num_threads(), *later] == [2, 2]


def test_an_interrupt_in_a_worker_returns_the_pulses_so_far(workers):
    def coefficients(u, t):
        if len(workers) > 4 and threading.current_thread().name.startswith("qpronto"):
            raise KeyboardInterrupt
        return u.sin()

    solution = qp.solve(problem(coefficients=coefficients), starts=4)
    assert (solution.status == qp.Status.INTERRUPTED).all()
    assert 0 < solution.iterations.sum() <= 2 * 4
    assert_close(
        solution.cost, qp.evaluate(problem(coefficients=lambda u, t: u.sin()), solution).cost
    )
