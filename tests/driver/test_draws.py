"""A random start depends on its seed and its index alone."""

import numpy as np
import pytest
import torch
from scipy import stats
from solve_kinds import problem

import torch_qpronto as qp
from torch_qpronto.model.convert import CPU
from torch_qpronto.model.pulses.random import normal_draws, random_pulses
from torch_qpronto.solver.barrier import interior


@pytest.mark.parametrize("count", [1, 24, 27])
@pytest.mark.parametrize("first", [0, 2**32 - 3, 2**70])
def test_a_start_has_the_same_bits_however_it_is_asked_for(count, first):
    starts = range(first, first + 300)
    whole = normal_draws(3**50, starts, count, CPU)
    for part in slice(7, 8), slice(5, None, 7), slice(1, None, 100), slice(9, None, -3):
        assert np.array_equal(normal_draws(3**50, starts[part], count, CPU), whole.numpy()[part])


def test_the_draws_are_independent_standard_normals():
    kinds = (0, 0), (1, 0), (0, 1), (2**32, 0)
    draws = [normal_draws(seed, range(4000), 5, CPU, stream).numpy() for seed, stream in kinds]
    assert stats.kstest(np.ravel(draws), "norm").pvalue > 1e-3
    columns = np.hstack([each[1:] for each in draws] + [draws[0][:-1]])  # and the start before
    assert np.abs(np.corrcoef(columns.T) - np.eye(25)).max() < 4.5 / 4000**0.5


@pytest.mark.parametrize("starts", [range(30), range(58, -1, -2), range(1, 31)])
@pytest.mark.parametrize("shaped", [False, True])
def test_a_start_is_the_same_alone_and_in_a_batch(starts, shaped):
    shape = {"basis": qp.Fourier(3), "duration": qp.Free(3.0, 2.0, 4.0)} if shaped else {}
    whole = qp.solve(problem(**shape), np.sin, starts=starts, max_iterations=0)
    for place in 0, 7, -1:
        own = range(starts[place], starts[place] + 1) if starts[place] else None
        alone = qp.solve(problem(**shape), np.sin, starts=own, max_iterations=0).best()
        torch.testing.assert_close(whole.controls[place], alone.controls, rtol=0, atol=1e-12)
        torch.testing.assert_close(whole.durations[place], alone.durations, rtol=0, atol=1e-12)


def test_moving_inside_ends_with_the_first_search_that_succeeds(monkeypatch):
    searches, search = [], interior.search_inside
    monkeypatch.setattr(
        interior, "search_inside", lambda *a, **k: searches.append(1) or search(*a, **k)
    )
    starts = qp.solve(problem(constraints=[qp.Bounds(-0.1, 0.1)]), starts=5, max_iterations=0)
    assert len(searches) == 1 and starts.controls.abs().max() < 0.1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("seed", [0, 3**80])
def test_a_card_draws_what_the_cpu_does(seed):
    card, starts, fractions = torch.device("cuda"), range(7, 300_000, 3), np.linspace(0, 1, 20)
    draws = normal_draws(seed, starts, 48, card)
    assert draws.is_cuda
    torch.testing.assert_close(draws.cpu(), normal_draws(seed, starts, 48, CPU), rtol=0, atol=1e-13)
    ours, cpus = (random_pulses(seed, starts, fractions, 2, device) for device in (card, CPU))
    torch.testing.assert_close(ours.cpu(), cpus, rtol=0, atol=1e-13)
