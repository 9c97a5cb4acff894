"""Each start's own stream of normal numbers, which is the same on every device."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import PCG64, Generator, default_rng
from numpy.random.bit_generator import ISeedSequence
from torch import Tensor

from torch_qpronto.model.convert import precise_device
from torch_qpronto.model.draws import ziggurat
from torch_qpronto.model.draws.pcg64 import raw_outputs
from torch_qpronto.model.draws.seeds import WORD, hashed_seeds

MANY = 24  # starts, from which it pays to hash all their seeds at once
MANY_FOR_DEVICE = 512  # fewer are drawn by NumPy in the time of a device's calls
BLOCK = 2**22  # raw words at once, which take about 0.5 GB


def normal_draws(
    seed: int, starts: Sequence[int], count: int, device: torch.device, suffix: tuple[int, ...] = ()
) -> Tensor:
    """`default_rng([seed, start, *suffix]).standard_normal(count)` for each start, bit for bit.

    They are doubles, on `device` if it has those.
    """
    device = precise_device(device)
    if not isinstance(starts, range) or len(starts) < MANY or max(starts[0], starts[-1]) >= WORD:
        generators = (default_rng([seed, start, *suffix]) for start in starts)
        return _one_by_one(generators, len(starts), count).to(device)
    span = starts.start, starts[-1] + starts.step, starts.step
    if not _is_batched(device, len(starts)):
        on_host = hashed_seeds(seed, np.arange(*span, dtype=np.int64), suffix)
        return _by_numpy(on_host, count).to(device)
    hashes = hashed_seeds(seed, torch.arange(*span, device=device), suffix)
    blocks = hashes.split(max(1, BLOCK // ziggurat.words_for(count)), 1)
    return torch.cat([_batched(block, count) for block in blocks])


def _is_batched(device: torch.device, starts: int) -> bool:
    """On the CPU, NumPy's own loop is the faster."""
    return device.type != "cpu" and starts >= MANY_FOR_DEVICE


def _batched(hashes: Tensor, count: int) -> Tensor:
    draws, unsure = ziggurat.normals(raw_outputs(hashes, ziggurat.words_for(count)), count)
    (rows,) = unsure.nonzero(as_tuple=True)
    redrawn = _by_numpy(hashes[:, rows].numpy(force=True), count)
    draws[rows] = redrawn.to(draws.device, non_blocking=True)
    return draws


def _by_numpy(hashes: np.ndarray, count: int) -> Tensor:
    words = hashes.view(np.uint64)
    seeds = _Seeds(iter((words[::2] | words[1::2] << 32).T.copy()))
    generators = (Generator(PCG64(seeds)) for _ in range(hashes.shape[1]))  # type: ignore[arg-type]
    return _one_by_one(generators, hashes.shape[1], count)


def _one_by_one(generators: Iterable[Generator], starts: int, count: int) -> Tensor:
    draws = np.empty((starts, count))
    for row, generator in zip(draws, generators, strict=True):
        generator.standard_normal(out=row)
    return torch.from_numpy(draws)


class _Seeds(ISeedSequence):
    """Gives each generator that it seeds the next of `rows`."""

    def __init__(self, rows: Iterator[np.ndarray]) -> None:
        self.rows = rows

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return next(self.rows)
