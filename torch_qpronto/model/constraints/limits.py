"""All constraints of a problem as one vector c ≤ 0, with the pinned inputs eliminated."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import OftenShared
from torch_qpronto.linalg.lq.dynamics import Hessian
from torch_qpronto.model.constraints.base import Constraint, Limit, bounds_meet
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.foreign import checked
from torch_qpronto.model.layout import Layout

Box = tuple[Tensor, Tensor]  # lower and upper bounds (members, N, m)


class Inequalities(OftenShared):
    """What the barrier asks about the kinds of some limits."""

    live: Tensor
    parts: Any

    @cached_property
    def count(self) -> Tensor:
        """Of each member's live entries, and at least one: (members, 1)."""
        return self.live.sum(1, keepdim=True).clamp(min=1)

    @cached_property
    def has_states(self) -> bool:
        return any(part.on_states for part in self.parts)

    @cached_property
    def has_inputs(self) -> bool:
        return not all(part.on_states for part in self.parts)

    @cached_property
    def is_affine(self) -> bool:
        return all(part.affine for part in self.parts)


@dataclass(frozen=True)
class Limits(Inequalities):
    parts: tuple[Limit, ...]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # of one member's values, for each part
    live: Tensor  # (members, count): false for entries that no pulse can change
    on_states: Tensor  # (1, count)
    pinned: Tensor | None  # (members, N, m)
    pins: Tensor | None
    all_live: bool
    widened: bool = False  # whether a part was given room, so that final pulses must be `settled`

    @classmethod
    def bind(cls, constraints: Sequence[Constraint], layout: Layout, may_widen: bool) -> Limits:
        given = tuple(constraint.bind(layout) for constraint in constraints)
        may_widen = may_widen and layout.unit.dtype == torch.float64
        parts = tuple(part.with_room(layout.unit, may_widen) for part in given)
        names = tuple(type(constraint).__name__ for constraint in constraints)
        _check_consistent(parts, names)
        pinned, pins = _find_pins(parts, layout.unit)
        # NaN in every free variable leaves a number in just the entries that depend on none.
        samples, systems = layout.grid.intervals, layout.mixture.shape[1]
        controls = layout.unit.new_full((1, samples, layout.inputs), math.nan)
        if pinned is not None and pins is not None:
            controls = torch.where(pinned, pins.detach(), controls)
        unknown = layout.initial[:1, None].detach() * math.nan
        nodes = samples * layout.grid.nodes + 1 + sum(layout.padding)
        states = unknown.expand(1, nodes, systems, -1, -1)
        values = [part.values(controls, states).detach() for part in parts]
        members = max(map(len, values))
        flat = [value.flatten(1).expand(members, -1) for value in values]
        kinds = [torch.full_like(f[:1], p.on_states) for f, p in zip(flat, parts, strict=True)]
        shapes = tuple(tuple(value.shape[1:]) for value in values)
        live, on_states = torch.cat(flat, 1).isnan(), torch.cat(kinds, 1).bool()
        widened = any(part is not own for part, own in zip(parts, given, strict=True))
        return cls(parts, names, shapes, live, on_states, pinned, pins, bool(live.all()), widened)

    def values(self, controls: Tensor, states: Tensor | None) -> Tensor:
        """c: (members, count). Without `states`, the limits on them count as met."""
        values = []
        for part, shape in zip(self.parts, self.shapes, strict=True):
            if states is None and part.on_states:
                values.append(controls.new_full((len(controls), math.prod(shape)), -1.0))
            else:
                values.append(part.values(controls, controls if states is None else states))
        flat = (
            torch.cat([value.flatten(1) for value in values], 1)
            if values[1:]
            else values[0].flatten(1)
        )
        return flat if self.all_live else flat.where(self.live, -1)

    def expand(self, controls: Tensor, states: Tensor | None, *factors: Tensor) -> Expansion:
        """The sum of `Limit.expand`, for pulls, multipliers and weights (members, count)."""
        pieces = zip(self.parts, *map(self._own, factors), strict=True)
        given = controls, controls if states is None else states
        terms = [
            checked(part.expand(*given, *own), part, *given)
            for part, *own in pieces
            if states is not None or not part.on_states
        ]
        total = sum(terms[1:], terms[0]) if terms else Expansion()
        if total.outer is None or self.pinned is None:
            return total
        return replace(total, outer=total.outer * ~self.pinned.unsqueeze(1))

    @property
    def projects(self) -> bool:
        return all(part.projects for part in self.parts)

    @property
    def spanning(self) -> list[slice]:
        """The places in c of the limits that span all samples."""
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return [slice(*own) for own, part in zip(ends, self.parts, strict=True) if part.spans]

    def state_gradient(self, controls: Tensor, states: Tensor, pulls: Tensor) -> Tensor:
        """Σ pull ∇c in the states alone."""
        pairs = zip(self.parts, self._own(pulls), strict=True)
        terms = [
            part.state_gradient(controls, states, own) for part, own in pairs if part.on_states
        ]
        return sum(terms[1:], terms[0])

    def split(self, flat: Tensor) -> list[Tensor]:
        pieces = (
            flat.split_with_sizes([*map(math.prod, self.shapes)], 1) if self.shapes[1:] else [flat]
        )
        return [p.reshape(len(flat), *shape) for p, shape in zip(pieces, self.shapes, strict=True)]

    def _own(self, factors: Tensor) -> list[Tensor]:
        return self.split(factors if self.all_live else factors.where(self.live, 0))

    def pin(self, controls: Tensor) -> Tensor:
        if self.pinned is None or self.pins is None:
            return controls
        return torch.where(self.pinned, self.pins, controls)

    def keeps_pins(self, controls: Tensor) -> Tensor:
        """Whether each member's pinned inputs have their values, to single precision."""
        if self.pinned is None:
            return controls.new_ones(len(controls), dtype=torch.bool)
        pinned = self.pin(controls)
        scale = pinned.abs().amax(1, keepdim=True)
        return ((controls - pinned).abs() <= torch.finfo(torch.float32).eps * scale).all((1, 2))

    def retract(self, controls: Tensor, margin: Tensor, unit: Tensor) -> Tensor:
        """Into each limit in turn, by `margin` (members,). A later one may undo an earlier one."""
        margin, endless = margin[:, None, None], torch.full_like(controls, math.inf)
        lower, upper = -endless, endless
        if box := common_box(self.parts):
            inset = margin * ((box[1] - box[0]) / 2).nan_to_num(posinf=0.0).minimum(unit[:, None])
            lower, upper = self.pin(box[0] + inset), self.pin(box[1] - inset)
        for part in self.parts:
            controls = part.retract(controls, lower, upper, margin)
        return self.pin(controls)

    def settled(self, controls: Tensor) -> Tensor:
        """Within the limits as they were given."""
        endless = torch.full_like(controls, math.inf)
        lower, upper = common_box(self.parts) or (-endless, endless)
        lower, upper = self.pin(lower.expand_as(controls)), self.pin(upper.expand_as(controls))
        for part in self.parts:
            controls = part.settled(controls, lower, upper)
        return self.pin(controls).detach()

    def unpinned(self, tensor: Tensor) -> Tensor:
        """`tensor` (members, N, m, ...) with zeros for the pinned inputs."""
        if self.pinned is None:
            return tensor
        return torch.where(
            self.pinned.view(*self.pinned.shape, *[1] * (tensor.ndim - 3)), 0, tensor
        )

    def decouple(self, hessian: Hessian, diagonal: Tensor) -> Hessian:
        """Leave the pinned inputs only `diagonal` (members, m). With no gradient, they stay put."""
        if self.pinned is None:
            return hessian
        free, cross, link = ~self.pinned, hessian.cross, hessian.link
        control = hessian.control * (free.unsqueeze(-1) & free.unsqueeze(-2))
        return replace(
            hessian,
            control=control + torch.diag_embed(self.pinned * diagonal[:, None]),
            cross=None if cross is None else self.unpinned(cross),
            link=None if link is None else link * (free[:, 1:] & free[:, :-1]),
        )

    @property
    def pinning(self) -> list[str]:
        """The names of the constraints that pin an input."""
        boxes = zip(self.names, (part.box() for part in self.parts), strict=True)
        return [name for name, box in boxes if box and (box[0] == box[1]).any()]

    def drawn(self, states: Tensor) -> dict[str, Tensor]:
        """For plots: the tightest limit of each kind."""
        curves: dict[str, Tensor] = {}
        for index, part in enumerate(self.parts):
            for key, curve in part.drawn(states, index).items():
                tighter = torch.maximum if key == "lower" else torch.minimum
                curves[key] = tighter(curves.get(key, curve), curve).detach()
        return curves


def contradiction(names: Sequence[str]) -> ValueError:
    listed = " and ".join(dict.fromkeys(names))
    return ValueError(
        f"The constraints contradict each other: {listed} leave no room for a pulse. "
        "Loosen or drop one of them."
    )


def common_box(parts: Sequence[Limit]) -> Box | None:
    """The bounds (members, N, m) that these limits imply together, if any does."""
    boxes = [box for part in parts if (box := part.box())]
    if not boxes:
        return None
    lowers, uppers = zip(*boxes, strict=True)
    return reduce(torch.maximum, lowers), reduce(torch.minimum, uppers)


def _consistent(parts: Sequence[Limit]) -> bool:
    if (box := common_box(parts)) is None:
        return True
    lower, upper = (side.detach() for side in box)
    return not (lower > upper).any() and all(part.admits(lower, upper) for part in parts)


def _check_consistent(parts: Sequence[Limit], names: Sequence[str]) -> None:
    """Name the fewest constraints that contradict each other."""
    if _consistent(parts):
        return
    for count in range(2, len(parts) + 1):
        for chosen in itertools.combinations(range(len(parts)), count):
            if not _consistent([parts[index] for index in chosen]):
                raise contradiction([names[index] for index in chosen])


def _find_pins(parts: Sequence[Limit], unit: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Where the limits together leave an input one value: they touch, and hold as equalities."""
    if (box := common_box(parts)) is None:
        return None, None
    lower, upper = box
    for part in (*parts, *parts):  # a pin by a later part may feed an earlier one
        lower, upper = part.implied(lower, upper)
    pinned = bounds_meet(lower, upper, unit) & bounds_meet(upper, lower, unit)
    given = bounds_meet(*box, unit)
    if not (pinned := pinned | given).any():
        return None, None
    lower, upper = torch.where(given, box[0], lower), torch.where(given, box[1], upper)
    middle = (torch.where(pinned, lower, 0) + torch.where(pinned, upper, 0)) / 2
    return pinned, torch.where(pinned & ~given, middle.clamp(*box), middle)
