"""A list of targets, one for each system of an ensemble."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.layout import Batch, Layout
from torch_qpronto.model.space import Observable, Space
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.targets.builtin import Target
from torch_qpronto.model.targets.forms import Derivatives, Form
from torch_qpronto.model.targets.free import BestTerminal
from torch_qpronto.model.targets.terminal import Objective, Terminal

SHARED_LOCAL_GATES = (
    "phase='local' needs one target for all systems, which share its single-qubit gates. Pass one "
    "Gate, or use phase='virtual-z'."
)


def listed_target(value: Any, system: Any) -> Target:
    """`value`, which may list a target for each system: flat, or nested like the ensemble."""
    if isinstance(value, TargetList):
        value = value.targets
    if isinstance(value, Target):
        return value
    targets = _flattened(value)
    if strangers := [item for item in targets if not isinstance(item, Target)]:
        found = type(strangers[0] if len(strangers) < len(targets) else value).__name__
        raise TypeError(
            f"target must be one of qp's targets, but got {found}. Pass qp.Gate(unitary) or "
            "qp.StateTransfer(initial, final), or for an ensemble a list of them."
        )
    if not isinstance(system, Ensemble):
        raise TypeError(
            "target is a list, but system is no qp.Ensemble. Pass one target, or wrap as many "
            "systems in qp.Ensemble([...])."
        )
    if system.sampling is not None:
        raise ValueError(
            "target is a list, but Ensemble.over chooses its own systems. Pass one target, or list "
            "the systems with qp.Ensemble(system)."
        )
    if _nesting(value) not in (tuple(system.shape), (math.prod(system.shape),)):
        raise ValueError(
            f"target lists {len(targets)} targets, but the ensemble has shape "
            f"{tuple(system.shape)}. Give one for each system, in a flat list or in that shape."
        )
    return targets[0] if len(set(map(id, targets))) == 1 else TargetList(targets)


def _flattened(value: Any) -> list[Any]:
    items = _items(value)
    return [value] if items is None else [leaf for item in items for leaf in _flattened(item)]


def _nesting(value: Any) -> tuple[int, ...]:
    """The shape of nested lists. It ends in −1 where they are ragged."""
    if (items := _items(value)) is None:
        return ()
    inner = {_nesting(item) for item in items}
    return (len(items), *(inner.pop() if len(inner) == 1 else (-1,)))


def _items(value: Any) -> list[Any] | None:
    objects = getattr(value, "dtype", None) == "O" and value.ndim
    return list(value) if objects or isinstance(value, list | tuple) else None


class TargetList(Target, Sequence[Target]):
    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets = tuple(targets)
        self.distinct = tuple({id(target): target for target in targets}.values())
        self.kets, self.mixed = targets[0].kets, any(target.mixed for target in targets)
        self.has_infidelity = all(target.has_infidelity for target in targets)
        self.has_function = any(target.has_function for target in targets)
        phases = {target.phase for target in targets}
        self.phase = targets[0].phase if len(phases) == 1 else "free"
        if len(counts := sorted({target.kets for target in targets})) > 1:
            raise ValueError(
                f"The targets propagate different numbers of states, {counts}. Give all the same."
            )
        if "local" in phases:
            raise ValueError(SHARED_LOCAL_GATES)
        if "virtual-z" in phases and len(phases) > 1:
            raise ValueError(
                "All systems share the virtual-Z angles, so every target or none must have "
                "phase='virtual-z'."
            )

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: Any) -> Any:
        return self.targets[index]

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        numbers = {id(target): number for number, target in enumerate(self.targets)}
        return {
            f"{name} of target[{numbers[id(target)]}]": entry
            for target in self.distinct
            for name, entry in target.tensors(time).items()
        }

    def corrected(self, found: Tensor) -> Target:
        own = {id(target): target.corrected(found) for target in self.distinct}
        return type(self)([own[id(target)] for target in self.targets])

    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        rows = {id(target): target.initial_rows(batch, space) for target in self.distinct}
        first, *others = rows.values()
        if any(other.shape[2] != first.shape[2] for other in others):
            raise ValueError(
                "With density matrices, a gate or transfer of several kets also propagates their "
                "coherences, which Expectation and TerminalCost do not. Use one kind of target."
            )
        if not any(each.requires_grad or not each.equal(first) for each in rows.values()):
            return first
        return _joined([rows[id(target)] for target in self.targets], 1)

    def bind(self, layout: Layout) -> Objective:
        bound: dict[int, Any] = {id(target): target.bind(layout) for target in self.distinct}
        each = [bound[id(target)] for target in self.targets]
        gate_space = _shared([objective.gate_space for objective in bound.values()])
        if self.phase == "virtual-z":
            form = _merged([objective.family.form for objective in each], 2)
            return BestTerminal(replace(each[0].family, form=form), layout.aggregate, gate_space)
        groups: dict[Any, list[int]] = {}
        for system, objective in enumerate(each):
            form = objective.form
            groups.setdefault(type(form) if hasattr(form, "target") else id(form), []).append(
                system
            )
        forms = tuple(_merged([each[i].form for i in group], 1) for group in groups.values())
        if len(forms) == 1:
            return OwnTargets(forms[0], layout.aggregate, gate_space)
        order = torch.tensor([list(itertools.chain(*groups.values()))], device=layout.batch.device)
        grouped = Grouped(forms, tuple(map(len, groups.values())), order, order.argsort())
        return OwnTargets(grouped, layout.aggregate)


def _joined(tensors: Sequence[Tensor], axis: int) -> Tensor:
    return torch.cat(torch.broadcast_tensors(*tensors), axis)


def _merged(forms: Sequence[Any], axis: int) -> Any:
    """Forms of one kind as one, with their targets on the `axis` of systems."""
    if not hasattr(forms[0], "target"):
        return forms[0]
    return replace(forms[0], target=_joined([form.target for form in forms], axis))


def _shared(spaces: Sequence[Any]) -> Observable | None:
    """The subspace of gates that all have the same."""
    same = all(space and space.operator.equal(spaces[0].operator) for space in spaces)
    return spaces[0] if same else None


class OwnTargets(Terminal):
    """A terminal cost whose form has a target for each system, where others have one for all."""


@dataclass(frozen=True)
class Grouped:
    """Forms of several kinds, each for some of the systems."""

    forms: tuple[Form, ...]
    sizes: tuple[int, ...]
    order: Tensor  # (1, systems): the systems, group after group
    places: Tensor  # (1, systems): of each system in `order`

    def cost(self, x: Tensor) -> Tensor:
        return self._restored([form.cost(own) for form, own in self._split(x)])

    def infidelity(self, cost: Tensor) -> Tensor | None:
        parts = [form.infidelity(own) for form, own in self._split(cost)]
        known = [part for part in parts if part is not None]
        return self._restored(known) if len(known) == len(parts) else None

    def derivatives(self, x: Tensor) -> Derivatives:
        parts = []
        for form, own in self._split(x):
            found, shape = form.derivatives(own), (*own.shape[:2], 1, -1, -1)
            hessians = (h[:, :, None].expand(shape) for h in found.dense())
            parts.append((found.gradient, *hessians))
        gradient, exact, convex = map(self._restored, zip(*parts, strict=True))
        return Derivatives(gradient, exact, convex)

    def _split(self, values: Tensor) -> list[tuple[Form, Tensor]]:
        return list(
            zip(self.forms, values[:, self.order[0]].split(list(self.sizes), 1), strict=True)
        )

    def _restored(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), 1)[:, self.places[0]]
