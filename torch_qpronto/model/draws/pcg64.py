"""The first outputs of many PCG64 generators, without a loop over either.

A step takes the state s to Ms + c modulo 2¹²⁸. From the seeds (a, b), the increment is c = 2b + 1,
and output k is read off the state Mⁿa + (1 + M + … + Mⁿ)c, with n = k + 2. That is linear in the
seeds' digits, so one product of matrices gives all states.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
PERIOD = 2**128
PLACES = (64, 96, 0, 32)  # in a seed, of the bits of its four hashed words


def raw_outputs(hashes: Tensor, count: int) -> Tensor:
    """The bits of `random_raw(count)` as int64 (generators, count), from hashes (8, generators)."""
    digits = pad(torch.cat([hashes & 0xFFFF, hashes >> 16]), (0, 0, 0, 1), value=1)
    jumps = torch.from_numpy(_jumps(count)).to(hashes.device, non_blocking=True)
    # 17 products of 16 by 32 bits sum to less than 2⁵³, so doubles hold every partial sum exactly.
    first, second, third, fourth = ((digits.T.double() @ part).long() for part in jumps)
    low = first + (second << 32)
    high = third + (fourth << 32) + ((second + (first >> 32)) >> 32)
    return _rotated_right(high ^ low, (high >> 58) & 63)


def _rotated_right(words: Tensor, bits: Tensor) -> Tensor:
    """`>>` fills a negative word with ones, which a carry into them clears."""
    return (words >> bits) + (2 * (words + (words < 0)) << (63 - bits))


@lru_cache(8)
def _jumps(count: int) -> np.ndarray:
    """(4, 17, count): each 32 bits of what a digit of the seeds, or a 1, adds to each state."""
    power, series, terms = MULTIPLIER, 1 + MULTIPLIER, []
    for _ in range(count):
        power = power * MULTIPLIER % PERIOD
        series += power
        by_word = [factor << place for factor in (power, 2 * series) for place in PLACES]
        terms += [*by_word, *(term << 16 for term in by_word), series]
    packed = b"".join((term % PERIOD).to_bytes(16, "little") for term in terms)
    return np.frombuffer(packed, "<u4").reshape(count, -1, 4).T.astype(float, order="C")
