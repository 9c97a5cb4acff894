"""The numbers of a data sheet, checked against what devices can have."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.convert import as_number, as_real_tensor
from torch_qpronto.model.systems.ranges import Range

TAU = 2 * math.pi
MOST_SAMPLES = 1_000_000

Constant = Tensor | Range
Values = Mapping[str, Tensor]  # constants by name, with a number in place of each `Range`


@dataclass(frozen=True)
class Quantity:
    """A kind of constant: its unit, and the values that devices have."""

    least: float
    most: float
    unit: str
    example: str

    def read(self, value: Any, name: str) -> Constant:
        """A tensor or a `Range`, on the CPU, where devices are modelled."""
        constant: Constant
        if isinstance(value, Range):
            constant = Range(value.low.cpu(), value.high.cpu())
        else:
            constant = as_real_tensor(value, name, infinite=self.most == math.inf).cpu()
        for end in ends(constant):
            if (outside := (end < self.least) | (end > self.most)).any():
                span = f"from {self.least:g} to {self.most:g}"
                span = f"at least {self.least:g}" if self.most == math.inf else span
                raise ValueError(
                    f"{name} is {float(end[outside][0]):g}, but a device has {span}{self._unit}. "
                    f"Check its sign and unit: {self.example}."
                )
        return constant

    def read_exact(self, value: Any, name: str) -> Tensor:
        """A setting of the instrument, which is not uncertain."""
        if isinstance(constant := self.read(value, name), Range):
            raise TypeError(
                f"{name} is a setting, so it cannot be a Range. Pass a number, and give the Range "
                "to the constant that is uncertain."
            )
        return constant

    def read_number(self, value: Any, name: str) -> float:
        return float(self.read_exact(as_number(value, name), name))

    @property
    def _unit(self) -> str:
        return f" {self.unit}" if self.unit else ""


GAIN = Quantity(0, 10, "", "a drive that is 5% too weak has 0.95")
ANGLE = Quantity(-2 * TAU, 2 * TAU, "radians", "90° is math.pi / 2")


def ends(constant: Constant) -> tuple[Tensor, Tensor]:
    """Its least and its greatest values, without gradients."""
    low, high = (constant.low, constant.high) if isinstance(constant, Range) else (constant,) * 2
    return low.detach(), high.detach()


def middle(constant: Constant) -> Tensor:
    return (constant.low + constant.high) / 2 if isinstance(constant, Range) else constant


def read_coherence(t1: Any, t2: Any, time: Quantity, owner: str) -> dict[str, Constant]:
    """Those of "t1" and "t2" that are given."""
    given = {"t1": t1, "t2": t2}
    times = {key: time.read(t, f"{owner}'s {key}") for key, t in given.items() if t is not None}
    if len(times) == 2:
        shortest, longest = torch.broadcast_tensors(ends(times["t1"])[0], ends(times["t2"])[1])
        if (excess := longest > 2 * shortest * (1 + 1e-12)).any():
            raise ValueError(
                f"{owner}'s t2 is {float(longest[excess][0]):g}, but its t1 is "
                f"{float(shortest[excess][0]):g}, and T2 cannot exceed 2·T1. Check both."
            )
    return times


def relaxation(
    t1: Tensor | None, t2: Tensor | None, lowering: Tensor, number: Tensor
) -> dict[str, Tensor]:
    """The jumps a / √T1 and n √(2 / Tφ), where 1 / T2 = 1 / 2T1 + 1 / Tφ."""
    jumps = {}
    if t1 is not None:
        jumps["T1"] = scaled(t1.rsqrt(), lowering)
    if t2 is not None:
        rate = 2 / t2 - (0 if t1 is None else 1 / t1)
        jumps["Tφ"] = scaled(rate.clamp(min=1e-300).sqrt(), number)  # √0 has no slope
    return jumps


def scaled(values: Tensor, matrices: Tensor) -> Tensor:
    """A batch of numbers times a batch of matrices."""
    return values[..., None, None] * matrices


def count_samples(duration: float, sample_rate: float) -> int:
    """Of a pulse that must be whole samples, with room between its zero ends."""
    exact = duration * sample_rate
    if not 4 <= round(exact) <= MOST_SAMPLES:
        raise ValueError(
            f"duration × sample_rate is {exact:g} samples, but a pulse needs from 4 to "
            f"{MOST_SAMPLES:,}. Check the units of both."
        )
    if abs(exact - round(exact)) > 1e-6:
        raise ValueError(
            f"duration × sample_rate is {exact:.9g}, but an instrument plays whole samples. Use "
            f"duration={math.ceil(exact) / sample_rate:.12g}."
        )
    return round(exact)


def stacked(values: Iterable[Tensor]) -> Tensor:
    """Batches of numbers, side by side on a new last axis."""
    return torch.stack(torch.broadcast_tensors(*values), -1)


def flat_top(times: Tensor, ramp: Tensor | float, hold: Tensor | float) -> Tensor:
    """Of height 1 around t = 0, with sin² ramps."""
    return (math.pi / 2 * (1 + (hold / 2 - times.abs()) / ramp).clamp(0, 1)).sin().square()
