"""Constants that are known to lie in an interval, and the points that stand for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor, broadcast_batches, common_device
from torch_qpronto.model.layout import Part

FEWEST_POINTS = 3
GROWTH = 1.45  # of a range's points with each refinement
MOST_RULES = 5  # whose product is taken. More ranges share Sobol's points, and this name:
ALL = "all ranges"
FEWEST_SHARED = 128


class Range(Part):
    """An interval in which a constant may lie, with all of its values equally likely.

    It stands in `Ensemble.over`, or for a constant of a device.

    Args:
        low: The least value: a number, or a tensor, which gives gradients and batches.
        high: The greatest value.
    """

    def __init__(self, low: Any, high: Any) -> None:
        given = {"Range's low": low, "Range's high": high}
        ends = {name: as_real_tensor(value, name).double() for name, value in given.items()}
        shape = broadcast_batches({name: end.shape for name, end in ends.items()})
        device = common_device(ends.values())
        self.low, self.high = (end.to(device).expand(shape) for end in ends.values())
        if (self.low > self.high).any():
            raise ValueError("Range's low is above its high. Swap them.")

    def at(self, places: np.ndarray) -> Tensor:
        """Its values (..., count) at `places` from −1 to 1."""
        shares = torch.from_numpy((places + 1) / 2).to(self.low.device)
        return torch.lerp(self.low[..., None], self.high[..., None], shares)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a Range stands only in qp.Ensemble.over, or for a constant of a device")

    def __repr__(self) -> str:
        if self.low.ndim:
            return f"Range(batch_shape={tuple(self.low.shape)})"
        return f"Range({self.low.item():g}, {self.high.item():g})"


@dataclass(frozen=True)
class Sampling:
    """The product of a quadrature rule on each range, or Sobol's points if there are many.

    Gauss's rule is the best for a mean. Lobatto's has the `ends`, where the worst often lies.
    """

    build: Callable[..., Any]
    ranges: dict[str, Range]
    counts: dict[str, int]
    ends: bool

    @classmethod
    def first(cls, build: Any, ranges: Mapping[str, Any], ends: bool) -> Sampling:
        if not callable(build):
            raise TypeError(
                f"build must be a function that returns a qp.System, but got {build!r}. It gets "
                "the values of each range by its name."
            )
        if not ranges:
            raise ValueError("Ensemble.over needs a range, as in detuning=qp.Range(-0.1, 0.1).")
        for name, value in ranges.items():
            if not isinstance(value, Range):
                raise TypeError(
                    f"{name} must be a qp.Range, but got {value!r}. Pass qp.Range(low, high), or "
                    "set a fixed constant inside build."
                )
        broadcast_batches({name: each.low.shape for name, each in ranges.items()})
        names = ranges if len(ranges) <= MOST_RULES else [ALL]
        return cls(build, dict(ranges), {name: point_count(name, 0) for name in names}, ends)

    @property
    def size(self) -> int:
        return math.prod(self.counts.values())

    def points(self) -> tuple[dict[str, Tensor], np.ndarray]:
        """The values (..., size) of each range, of which the last varies fastest, and weights."""
        if ALL in self.counts:
            places, weights = _sobol(len(self.ranges), self.size, self.ends)
        else:
            rules = zip(*(_rule(count, self.ends) for count in self.counts.values()), strict=True)
            places, shares = (
                np.reshape(np.meshgrid(*each, indexing="ij"), (-1, self.size)) for each in rules
            )
            weights = shares.prod(0)
        named = zip(self.ranges.items(), places, strict=True)
        return {name: each.at(own) for (name, each), own in named}, weights


def point_count(name: str, refinements: int) -> int:
    """3, 4, 6, 9, 13, 19, … Two rules in a row share almost no point, so neither is fooled."""
    if name == ALL:
        return FEWEST_SHARED << refinements
    return round(FEWEST_POINTS * GROWTH**refinements)


def _sobol(ranges: int, count: int, ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """With `ends`, up to half of the points move to distinct corners, and weigh next to nothing."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(ranges, scramble=True, seed=0)
        places, weights = 2 * engine.draw(count, dtype=torch.float64).numpy() - 1, np.ones(count)
    if ends:
        corners = np.unique(np.sign(places), axis=0)
        corners = corners[
            np.linspace(0, len(corners) - 1, min(len(corners), count // 2)).astype(int)
        ]
        places[-len(corners) :], weights[-len(corners) :] = corners, 1e-6
    return places.T, weights


def _rule(count: int, ends: bool) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import eval_legendre, roots_jacobi, roots_legendre  # slow to import

    if not ends:
        return roots_legendre(count)
    # Lobatto's inner points are the roots of P'ₙ₋₁, and the weights go as 1 / Pₙ₋₁².
    places = np.concatenate([[-1], roots_jacobi(count - 2, 1, 1)[0], [1]])
    return places, eval_legendre(count - 1, places) ** -2
