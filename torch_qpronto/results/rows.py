"""A pulse and what goes with it as one row of numbers, to interpolate or to store as a whole."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.results.pulse import Pulse
from torch_qpronto.storage.roles import Roles


def fields_of(controls: Tensor, variables: Mapping[str, Tensor] | None) -> dict[str, Tensor]:
    named = {f"variables.{name}": value for name, value in (variables or {}).items()}
    return {"controls": controls} | named


@dataclass(frozen=True)
class RowLayout:
    """A row holds "controls", each of "variables.<name>", and any "z_angles"."""

    shapes: dict[str, tuple[int, ...]]
    duration: float
    roles: Roles

    @classmethod
    def of(cls, fields: Mapping[str, Tensor], pulse: Pulse) -> RowLayout:
        """For `fields` with one batch axis, and the duration and roles of `pulse`."""
        shapes = {name: tuple(field.shape[1:]) for name, field in fields.items()}
        return cls(shapes, float(pulse.duration.flatten()[0]), pulse.roles)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> RowLayout:
        shapes = {name: tuple(shape) for name, shape in stored["shapes"].items()}
        return cls(shapes, stored["duration"], Roles.from_json(stored["roles"]))

    def rows(self, fields: Mapping[str, Tensor]) -> Tensor:
        """(count, entries), in double precision on the CPU."""
        flat = [fields[name].reshape(-1, math.prod(shape)) for name, shape in self.shapes.items()]
        return torch.cat([each.cpu().double() for each in flat], 1)

    def fields(self, rows: Tensor) -> dict[str, Tensor]:
        pieces = rows.split([math.prod(shape) for shape in self.shapes.values()], -1)
        pairs = zip(self.shapes.items(), pieces, strict=True)
        return {name: piece.reshape((*rows.shape[:-1], *shape)) for (name, shape), piece in pairs}

    def variables(self, rows: Tensor) -> dict[str, Tensor]:
        return {name.partition(".")[2]: x for name, x in self.fields(rows).items() if "." in name}

    def pulse(self, rows: Tensor) -> Pulse:
        constants = {name: x for name, x in self.variables(rows).items() if name != "weights"}
        controls, duration = self.fields(rows)["controls"], rows.new_tensor(self.duration)
        return Pulse(controls, duration, variables=constants, roles=self.roles)
