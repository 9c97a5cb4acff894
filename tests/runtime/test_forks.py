"""A worker that is forked after a solve on several threads."""

import multiprocessing

import pytest
import torch
from device_replay import FLIP, X, Z

import torch_qpronto as qp


def work():
    torch.ones(10**6).sin()  # large enough for torch's threads
    problem = qp.Problem(qp.System(Z, [X]), FLIP, 4, samples=8)
    assert qp.solve(problem, starts=32, infidelity=1e-6).reached.any()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_worker_solves(two_threads):
    work()
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
