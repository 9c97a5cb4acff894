"""The problem of a transfer or a rotation of spins."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.devices.constants import Values, ends, middle, relaxation, scaled
from torch_qpronto.devices.design import Design, each_problem
from torch_qpronto.devices.gates import X, Y, Z
from torch_qpronto.model.constraints import AmplitudeLimit, Bounds, Constraint
from torch_qpronto.model.finer import Finer, SizeError, Tolerance
from torch_qpronto.model.pulses.per_sample import PerSample
from torch_qpronto.model.pulses.phase_only import PhaseOnly
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.ranges import Range
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate, StateTransfer
from torch_qpronto.model.targets.per_system import PerSystem

if TYPE_CHECKING:
    from torch_qpronto.devices.spins import Spins

PAULI = torch.stack(
    [torch.tensor(each, dtype=torch.complex128, device="cpu") for each in (X, Y, Z)]
)
MOST_SPINS = 2**17


@dataclass(frozen=True)
class SpinGrid:
    """The spins of an ensemble that is laid out here, as (offsets,) or (offsets, fields)."""

    values: Values
    weights: Tensor
    goals: Tensor  # (3,), or one for each spin


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinPulse(Design):
    """`goal` is the final direction, or without an `initial` one the rotation's axis × angle."""

    spins: Spins
    bands: tuple[Range, ...]
    initial: Tensor | None
    goal: Tensor
    gradients: Tensor | None

    @property
    def is_listed(self) -> bool:
        """Whether it has bands or listed spins, for which `Ensemble.over` has no place."""
        return bool(self.bands) or any(self.nominal[key].ndim for key in ("offsets", "b1"))

    @property
    def is_gridded(self) -> bool:
        """Whether some of those spins stand for an interval."""
        return self.is_listed and bool(self.ranges or self.bands)

    @property
    def channels(self) -> int:
        return 1 if self.spins.mask is None else self.nominal["b1"].shape[-1]

    def range_names(self) -> list[str]:
        return ["offsets"] * bool(self.bands) + super().range_names()

    def held(self, varied: Collection[str]) -> Design:
        middles = tuple(Range(middle(band), middle(band)) for band in self.bands)
        return Design.held(self if "offsets" in varied else replace(self, bands=middles), varied)

    def systems(self) -> System | Ensemble:
        if not self.is_listed:
            return super().systems()
        system = self.system(self.grid.values)
        return Ensemble(system, self.grid.weights, self.grid.weights.ndim, self.combine)

    @cached_property
    def grid(self) -> SpinGrid:
        """An axis for the offsets, one for listed fields, and one for each other `Range`."""
        spans = self.bands or (self.constants["offsets"],)
        bands = [self._points(band, self.duration) for band in spans]
        axes = {"offsets": tuple(map(torch.cat, zip(*bands, strict=True)))}
        if self.spins.mask is None and ("b1" in self.ranges or self.nominal["b1"].ndim):
            turns = self.duration * float(self.spins.rf.detach().max())
            axes["b1"] = self._points(self.constants["b1"], turns)
        for name in sorted(self.ranges.keys() - {"offsets", "b1"}):
            axes[name] = self._points(self.ranges[name], 0)
        if self.is_gridded and math.prod(len(points) for points, _ in axes.values()) > MOST_SPINS:
            raise SizeError(f"The bands would need over {MOST_SPINS:,} spins. Check their units.")

        def along(axis: int, values: Tensor) -> Tensor:
            return values.view(-1, *[1] * (len(axes) - 1 - axis))

        values = {
            name: each.view(*each.shape, *[1] * len(axes)) for name, each in self.nominal.items()
        }
        values |= {name: along(i, points) for i, (name, (points, _)) in enumerate(axes.items())}
        weights = math.prod(along(i, shares) for i, (_, shares) in enumerate(axes.values()))
        assert isinstance(weights, Tensor)
        if self.spins.mask is not None:
            values["b1"] = self.nominal["b1"].view(-1, *[1] * (len(axes) - 1), self.channels)
        goals = self.goal
        if goals.ndim > 1:
            if self.bands:
                goals = goals.repeat_interleave(torch.tensor([len(p) for p, _ in bands]), 0)
            goals = goals.view(-1, *[1] * (len(axes) - 1), 3).expand(*weights.shape, 3)
        return SpinGrid(values, weights, goals)

    def _points(self, constant: Range | Tensor, turns: float) -> tuple[Tensor, Tensor]:
        """Values and weights, where each unit of the constant adds `turns` over the pulse.

        The error is a sum of waves no faster than that, and four points resolve each period. All
        bands weigh the same, so that a narrow one is not given up for a wide one.
        """
        if isinstance(constant, Tensor):
            return constant.reshape(-1), torch.ones(constant.numel(), dtype=torch.float64)
        low, high = ends(constant)
        if low.ndim:
            raise ValueError("Beside bands or listed spins, a Range has no batch axes. Drop them.")
        gaps = math.ceil((2 + 4 * turns * float(high - low)) * 1.5**self.refinement)
        shares = torch.linspace(0, 1, gaps + 1, dtype=torch.float64)
        weights = torch.where((shares == 0) | (shares == 1), 0.5, 1) / gaps
        return torch.lerp(constant.low, constant.high, shares), weights.double()

    def finer(self) -> Finer | None:
        if not self.is_gridded:
            return None
        return Finer(self.refined, {"spins": self.grid.weights.numel()}, Tolerance(relative=0.015))

    def system(self, values: Values) -> System:
        fields = values["b1"][..., None] + 0j if self.spins.mask is None else values["b1"]
        # The field b1 (u_x + i u_y) lies along x by its real part, and along y by the other.
        operators = [
            scaled(field.real, PAULI[0]) + scaled(field.imag, PAULI[1])
            for channel in fields.unbind(-1)
            for field in (channel, 1j * channel)
        ]
        if self.gradients is not None and self.spins.positions is not None:
            places = self.spins.positions.view(*values["offsets"].shape, 3)
            operators += [scaled(place, PAULI[2]) for place in places.unbind(-1)]
        jumps = list(self._jumps(values).values()) if self.decay else None
        drift = math.pi * scaled(values["offsets"], PAULI[2])
        return System(drift, [math.pi * each for each in operators], jumps=jumps)

    def _jumps(self, values: Values) -> dict[str, Tensor]:
        raising, down = (PAULI[0] + 1j * PAULI[1]) / 2, (torch.eye(2) - PAULI[2]) / 2
        return relaxation(values.get("t1"), values.get("t2"), raising, down)

    def jump_names(self) -> list[str]:
        return list(self._jumps(self.nominal))

    def level_names(self) -> list[str]:
        return ["↑", "↓"]

    def target(self) -> Any:
        goals = self.grid.goals if self.is_listed else self.goal
        target: Gate | StateTransfer
        if self.initial is None:
            unitary = torch.linalg.matrix_exp(-0.5j * torch.tensordot(goals + 0j, PAULI, 1))
            target = Gate(unitary, phase="free" if self.decay else "fixed")
        else:
            target = StateTransfer(_ket(self.initial), _ket(goals))
        return PerSystem(target) if goals.ndim > 1 else target

    def limits(self) -> list[Constraint]:
        inputs, rf, basis = 2 * self.channels, self.spins.rf[..., None], self.parts.get("basis")
        pairs = [(i, i + 1) for i in range(0, inputs, 2)]
        if isinstance(basis, PhaseOnly):  # on the limit itself it would leave a barrier no room
            pairs = [pair for pair in pairs if set(pair) != set(basis.pair)]
            tables = (basis.tensors(time).values() for time in self.middles.tolist())
            if (
                peak := max(float(a.detach().max()) for each in tables for a, _ in each)
            ) > rf.max():
                raise ValueError(f"PhaseOnly's amplitude is {peak:g}, which is above rf. Lower it.")
        limits: list[Constraint] = [AmplitudeLimit(each_problem(rf), pair) for pair in pairs]
        if self.gradients is None:
            return limits
        lower, upper = (
            PerSample(torch.nn.functional.pad(self.gradients, (inputs, 0), value=side))
            for side in (-math.inf, math.inf)
        )
        return [*limits, Bounds(lower, upper)]

    def labels(self) -> dict[str, Any]:
        names = ["RF"] if self.channels == 1 else [f"RF {i}" for i in range(self.channels)]
        channels = [
            {"name": name, "inputs": [2 * i, 2 * i + 1], "unit": "Hz", "parts": ["x", "y"]}
            for i, name in enumerate(names)
        ]
        if self.gradients is not None:
            channels += [
                {"name": f"G{axis}", "inputs": [2 * self.channels + i], "unit": "Hz/m"}
                for i, axis in enumerate("xyz")
            ]
        task = "rotation" if self.initial is None else "transfer"
        return {"device": "Spins", "task": task, "time": "s", "channels": channels}

    def sheet(self) -> dict[str, Tensor]:
        """The offset of each spin, unless the solver picks them."""
        if not self.is_listed:
            return {"offsets": self.nominal["offsets"][..., None]}
        return {"offsets": self.grid.values["offsets"].expand(self.grid.weights.shape).flatten()}


def _ket(direction: Tensor) -> Tensor:
    """Of a spin along `direction` (..., 3), as a column (..., 2, 1)."""
    x, y, z = direction.unbind(-1)
    # Either column of the projector (1 + n·σ) / 2 will do, unless it vanishes.
    upper, lower = torch.stack([1 + z + 0j, x + 1j * y]), torch.stack([x - 1j * y, 1 - z + 0j])
    ket = torch.where(z >= 0, upper, lower).movedim(0, -1)[..., None]
    return ket / ket.norm(dim=-2, keepdim=True)
