"""Normal numbers from raw ones, by the ziggurat of NumPy's `Generator`.

256 layers of equal area cover exp(−x²/2). A raw word picks a layer, a sign and a point x in it. If
x lies under the layer above, it stands. Otherwise it is in the layer's wedge, and the next word is
spent on a height, which must lie under the curve. The base layer has the tail in place of a wedge.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from numpy.random import PCG64, Generator
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.model.draws.pcg64 import MULTIPLIER, PERIOD

LAYERS = 256
POINTS = 2**52  # in a layer
CLOSE_CALL = 1e-10  # nearer to an edge or the curve, rounding might decide otherwise than NumPy's


def words_for(count: int) -> int:
    """Nearly always enough for `count` numbers, which take 1.02 words each."""
    return count + count // 16 + 6


def normals(words: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first `count` numbers of each row of `words`, and the rows that are left to NumPy.

    Those are mostly the rows with a draw from the tail, whose last bit depends on the host's log.
    """
    layer = words & (LAYERS - 1)
    tables = torch.from_numpy(_layers()).to(words.device, non_blocking=True)
    spacing, edge, floor, thickness = (table[layer] for table in tables)
    x = ((words >> 9) & (POINTS - 1)) * spacing
    beyond = x - edge
    share = ((words.roll(-1, 1) >> 11) & (2**53 - 1)).double() / 2**53
    above = floor + share * thickness - (-0.5 * x * x).exp()

    outer = beyond >= 0
    in_wedge = outer & ~_follows(outer)  # wrong only for the third in a row
    spent = _follows(in_wedge)
    stands = torch.where(outer, in_wedge & (above < 0), ~spent)
    found = stands[:, :-1].cumsum(1)  # the last word has no height
    places = torch.searchsorted(
        found, torch.arange(1, count + 1, device=x.device).repeat(len(x), 1)
    )

    unsure = outer & ~spent & (~in_wedge | (layer == 0) | (above.abs() < CLOSE_CALL))
    unsure |= beyond.abs() < CLOSE_CALL
    signed = torch.where((words & LAYERS) == 0, x, -x)
    return signed.gather(1, places), unsure.any(1) | (found[:, -1] < count)


def _follows(mask: Tensor) -> Tensor:
    return pad(mask[:, :-1], (1, 0))


@cache
def _layers() -> np.ndarray:
    """Each layer's spacing of points, the edge of the layer above, its floor and its thickness.

    Layer 0 is the base, and the others count down from the top. The spacings must be NumPy's to
    the last bit, so its generator is made to draw the first point of each layer.
    """
    bits, spacing, inverse = PCG64(0), np.empty(LAYERS), pow(MULTIPLIER, -1, PERIOD)
    for layer in range(LAYERS):
        word = 1 << 9 | layer  # a state below 2⁶⁴ is its own output
        bits.state = {**bits.state, "state": {"state": (word - 1) * inverse % PERIOD, "inc": 1}}
        spacing[layer] = Generator(bits).standard_normal()
    width = POINTS * spacing
    edge = np.array([width[-1], 0, *width[1:-1]])
    floor, ceiling = np.exp(-(width**2) / 2), np.exp(-(edge**2) / 2)
    return np.stack([spacing, edge, floor, ceiling - floor])
