"""The hash of NumPy's `SeedSequence`, which NumPy promises not to change, for many starts."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

WORD = 2**32  # the hash works modulo this, and int64 wraps at a multiple of it
POOL = 4

Words = TypeVar("Words", np.ndarray, Tensor)  # of int64. On the CPU, NumPy's calls are quicker


def hashed_seeds(seed: int, starts: Words, suffix: tuple[int, ...] = ()) -> Words:
    """`SeedSequence([seed, start, *suffix]).generate_state(8)`, as (8, starts).

    Four words are scrambled, every word is mixed into the others of those four, and they are
    scrambled twice over. Only the seed may be longer than one word.
    """
    head: list[int] = [(seed >> bit) % WORD for bit in range(0, seed.bit_length() or 1, 32)]
    shared: list[int] = [*head, 0, *suffix]
    shared += [0] * (POOL - len(shared))
    own = [row == len(head) for row in range(len(shared))]
    tables: list[Any] = [np.array([shared, own], np.int64)[..., None], *_keys(len(shared))]
    if isinstance(starts, Tensor):
        tables = [torch.from_numpy(each).to(starts.device, non_blocking=True) for each in tables]
    entropy, keys, final_keys = tables

    words = entropy[0] + entropy[1] * starts
    pool = _scrambled(words[:POOL], *keys[0])
    for row in range(len(words)):
        source = pool[row] if row < POOL else words[row]
        pool = _folded(0xCA01F9DD * pool - 0x4973F715 * _scrambled(source, *keys[1 + row]))
        if row < POOL:
            pool[row] = source
    return _scrambled(pool, *final_keys).reshape(2 * POOL, -1)


@lru_cache(8)
def _keys(words: int) -> tuple[np.ndarray, np.ndarray]:
    """Each scrambling takes the next term of a geometric sequence, and the one after it."""
    taken = np.concatenate([np.ones((1, POOL)), 1 - np.eye(words, POOL)]).astype(int)
    turns = taken.cumsum().reshape(taken.shape) - 1
    keys = np.array([0x43B0D7E5 * 0x931E8875**n % WORD for n in range(turns.max() + 2)], np.int64)
    final = np.array([0x8B51F9DD * 0x58F38DED**n % WORD for n in range(2 * POOL + 1)], np.int64)
    return (
        np.stack([keys[turns], keys[turns + 1]], 1)[..., None],
        np.stack([final[:-1], final[1:]]).reshape(2, 2, POOL, 1),
    )


def _scrambled(words: Any, key: Any, factor: Any) -> Any:
    return _folded((words ^ key) * factor)


def _folded(words: Any) -> Any:
    words &= WORD - 1
    words ^= words >> 16
    return words
