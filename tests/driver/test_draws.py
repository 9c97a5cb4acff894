"""Starts that are drawn as one batch, as on a GPU, are NumPy's to the last bit."""

import numpy as np
import pytest
import torch
from counting import Counter
from numpy.random import PCG64, Generator, SeedSequence, default_rng
from solve_kinds import problem

import torch_qpronto as qp
from torch_qpronto.model.convert import CPU
from torch_qpronto.model.draws import normal, pcg64, ziggurat
from torch_qpronto.model.draws.normal import normal_draws
from torch_qpronto.model.draws.seeds import hashed_seeds
from torch_qpronto.model.pulses.random import MODES, _series, random_pulses
from torch_qpronto.solver.barrier import interior

SEEDS = [0, 1, 2**31, 2**32 - 1, 2**32, 2**64 - 1, 2**70, 3**80, 7**300]
RANGES = [
    range(3),
    range(40),
    range(90, -1, -3),
    range(5, 2**32, 2**26 + 1),
    range(2**32 - 30, 2**32),
    range(2**32 - 15, 2**32 + 15),
    range(2**80, 2**80 + 30),
]


@pytest.fixture
def batched(monkeypatch):
    monkeypatch.setattr(normal, "_is_batched", lambda device, starts: True)


def numpys(seed, starts, count, suffix=()):
    return np.stack([default_rng([seed, start, *suffix]).normal(size=count) for start in starts])


def signed(words):
    return torch.from_numpy(np.array(words, np.uint64).view(np.int64))


@pytest.mark.parametrize("as_on_a_card", [False, True])
@pytest.mark.parametrize("suffix", [(), (1,)])
def test_every_seed_and_index_gives_numpys_numbers(as_on_a_card, suffix, monkeypatch):
    monkeypatch.setattr(normal, "_is_batched", lambda device, starts: as_on_a_card)
    for seed in SEEDS:
        for starts, count in zip(RANGES, [5, 48, 1, 240, 24, 2, 3], strict=True):
            draws = normal_draws(seed, starts, count, CPU, suffix)
            assert np.array_equal(draws, numpys(seed, starts, count, suffix))


def test_hashes_and_raw_outputs_are_numpys():
    starts = range(0, 2**32, 2**25 - 1)
    sequences = [SeedSequence([3**40, start]) for start in starts]
    hashes = hashed_seeds(3**40, torch.tensor(starts))
    assert np.array_equal(hashes.T, [each.generate_state(8) for each in sequences])
    expected = signed([PCG64(each).random_raw(300) for each in sequences])
    assert pcg64.raw_outputs(hashes, 300).equal(expected)


def test_wedges_are_drawn_in_the_batch_and_tails_by_numpy(batched, monkeypatch):
    monkeypatch.setattr(normal, "BLOCK", 2**18)
    redrawn, by_numpy = [], normal._by_numpy
    monkeypatch.setattr(normal, "_by_numpy", lambda *a: redrawn.append(by_numpy(*a)) or redrawn[-1])
    starts = range(20_000)
    expected = numpys(11, starts, 48)
    assert np.array_equal(normal_draws(11, starts, 48, CPU), expected)
    in_tail = (abs(expected) > 3.6542).any(1).sum()
    assert len(redrawn) > 1 and 200 < in_tail <= sum(map(len, redrawn)) < 0.02 * len(starts)


def test_a_row_that_runs_out_of_words_is_redrawn(batched, monkeypatch):
    monkeypatch.setattr(ziggurat, "words_for", lambda count: count + 1)
    assert np.array_equal(normal_draws(2, range(300), 24, CPU), numpys(2, range(300), 24))


def beginning_with(first, second):
    """A PCG64 with these two outputs, but for the lowest bit of the second."""
    second ^= (first ^ second ^ 1) & 1  # the increment must be odd
    increment = (second - pcg64.MULTIPLIER * first) % pcg64.PERIOD
    state = (first - increment) * pow(pcg64.MULTIPLIER, -1, pcg64.PERIOD) % pcg64.PERIOD
    bits = PCG64(0)
    bits.state = {**bits.state, "state": {"state": state, "inc": increment}}
    return bits


@pytest.mark.parametrize("closeness", [0, -1.5, 1.5])
def test_every_edge_and_wedge_is_decided_as_numpy_does(closeness):
    """Just outside a close call the batch decides rightly, and within one it asks NumPy."""
    miss, pairs = closeness * ziggurat.CLOSE_CALL, []
    for layer, (spacing, edge, floor, thickness) in enumerate(ziggurat._layers().T):
        if layer > 1 or (layer == 0 and miss < 0):
            pairs.append((round((edge + miss) / spacing) << 9 | layer, 2**63 | 100))
        if layer > 0:
            point = round((edge / spacing + ziggurat.POINTS) / 2)
            share = (np.exp(-((point * spacing) ** 2) / 2) + miss - floor) / thickness
            pairs.append((point << 9 | 256 | layer, round(share * 2**53) << 11 | 100))
    words = signed([beginning_with(*pair).random_raw(8) for pair in pairs])
    expected = np.stack([Generator(beginning_with(*pair)).normal(size=2) for pair in pairs])
    draws, unsure = ziggurat.normals(words, 2)
    assert unsure.sum() < 5 if closeness else unsure.all()
    assert np.array_equal(draws[~unsure], expected[~unsure.numpy()])


def test_the_batch_stays_on_its_device_and_never_waits():
    """Meta tensors have no values to wait for, and do not mix with the CPU's."""
    hashes = hashed_seeds(2**200, torch.arange(10**6, device="meta"), (1,))
    draws, unsure = ziggurat.normals(pcg64.raw_outputs(hashes, 57), 2 * MODES)
    pulses = _series(np.ones((9, MODES)), draws.view(-1, MODES, 2))
    assert unsure.is_meta and pulses.is_meta and pulses.shape == (10**6, 9, 2)


def test_calls_and_waits_do_not_grow_with_the_starts(batched):
    with Counter() as few:
        normal_draws(0, range(300), 48, CPU)
    with torch.device("meta"), Counter() as many:
        normal_draws(0, range(5000), 48, CPU)
    assert few.launches == many.launches < 170 and many.waits == 2


def test_the_series_of_a_device_is_the_cpus():
    waves, draws = np.cos(np.arange(7.0 * MODES)).reshape(7, -1), numpys(0, range(5), (MODES, 3))
    np.testing.assert_allclose(_series(waves, torch.from_numpy(draws)), waves @ draws, atol=1e-13)


@pytest.mark.parametrize("starts", [range(30), range(58, -1, -2), range(1, 31)])
@pytest.mark.parametrize("shaped", [False, True])
def test_a_start_is_the_same_alone_and_in_a_batch(starts, shaped, batched):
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
    assert draws.is_cuda and draws.cpu().equal(normal_draws(seed, starts, 48, CPU))
    ours, cpus = (random_pulses(seed, starts, fractions, 2, device) for device in (card, CPU))
    torch.testing.assert_close(ours.cpu(), cpus, rtol=0, atol=1e-13)
