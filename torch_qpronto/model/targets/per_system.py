"""A batched target, of which each system of an ensemble has its own."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors, tensors_of
from torch_qpronto.model.layout import Batch, Layout
from torch_qpronto.model.space import Observable, Space
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.targets.builtin import Target
from torch_qpronto.model.targets.forms import Derivatives, Form
from torch_qpronto.model.targets.free import BestTerminal
from torch_qpronto.model.targets.listed import (
    SHARED_LOCAL_GATES,
    OwnTargets,
    TargetList,
    listed_target,
)
from torch_qpronto.model.targets.terminal import Objective


def as_target(value: Any, system: Any, ensemble: tuple[int, ...]) -> Target:
    """What a user gave as the target of `system`, whose systems have the shape `ensemble`."""
    if not isinstance(value, PerSystem):
        return listed_target(value, system)
    if not isinstance(system, Ensemble):
        raise TypeError(
            "target is a PerSystem, but system is no qp.Ensemble. Wrap the batched system in "
            "qp.Ensemble(system), or drop PerSystem for a batch of separate problems."
        )
    if system.sampling is not None:
        raise ValueError(
            "target is a PerSystem, but Ensemble.over chooses its own systems. Pass one target, or "
            "batch the systems with qp.Ensemble(system)."
        )
    return value.over(ensemble)


class PerSystem(Target):
    """Give each system of an `Ensemble` its own target.

    The batch axes of a plain target count separate problems. Here the last of them are the
    ensemble's instead, and broadcast against its shape. Any before those still count problems.

    Args:
        target: A target whose tensors have batch axes, such as `StateTransfer(initial, kets)` with
            `kets` of shape (systems, n, 1). All systems share any virtual-Z angles.
    """

    axes = 0  # of the ensemble, once a problem has it

    def __init__(self, target: Target) -> None:
        if not isinstance(target, Target) or isinstance(target, PerSystem | TargetList):
            raise TypeError(
                f"PerSystem's target must be one batched target, but got {type(target).__name__}. "
                "Pass qp.StateTransfer(initial, kets), say. A list of targets needs no PerSystem."
            )
        if target.phase == "local":
            raise ValueError(SHARED_LOCAL_GATES)
        self.target, self.distinct = target, (target,)
        self.kets, self.mixed, self.phase = target.kets, target.mixed, target.phase
        self.has_infidelity, self.has_function = target.has_infidelity, target.has_function

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "targets" in state:  # earlier releases pickled a list of targets under this name
            self.__class__ = TargetList  # type: ignore[assignment]

    def over(self, ensemble: tuple[int, ...]) -> PerSystem:
        """This target for systems of the shape `ensemble`."""
        own = self.target.check_batches()
        pairs = zip(reversed(own), reversed(ensemble), strict=False)
        if any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(
                f"PerSystem's target has the batch shape {tuple(own)}, but the ensemble has "
                f"{tuple(ensemble)}. Give it one entry for each system, on its last batch axes. "
                "A batch of single kets is (..., n, 1)."
            )
        placed = copy.copy(self)
        vars(placed)["axes"] = len(ensemble)
        return placed

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        named = self.target.tensors(time).items()
        return {name: (each, min(each.ndim, tail + self.axes)) for name, (each, tail) in named}

    def corrected(self, found: Tensor) -> Target:
        shared = found.view(*found.shape[:-1], *[1] * self.axes, -1)
        return PerSystem(self.target.corrected(shared))

    def initial_rows(self, batch: Batch, space: Space) -> Tensor:
        return _by_system(self.target.initial_rows(_apart(batch), space), batch)[:, :, 0]

    def bind(self, layout: Layout) -> Objective:
        """Bind each system as a problem of its own, and give the tensors an axis of systems."""
        batch = layout.batch
        initial = self.target.initial_rows(_apart(batch), layout.space)
        alone = torch.ones_like(layout.mixture[:1, :1])
        bound: Any = self.target.bind(
            replace(layout, batch=_apart(batch), mixture=alone, initial=initial)
        )
        gate_space = _shared(bound.gate_space, batch)
        if isinstance(bound, BestTerminal):
            family: Any = bound.family
            targets = _by_system(family.form.target, batch)[:, :, :, 0].transpose(1, 2)
            family = replace(family, form=replace(family.form, target=targets))
            return BestTerminal(family, layout.aggregate, gate_space)
        form = bound.form
        if hasattr(form, "target"):
            form = replace(form, target=_by_system(form.target, batch)[:, :, 0])
        elif any(len(tensor) > 1 for tensor in tensors_of(form)):
            form = Separate(map_tensors(lambda tensor: _by_system(tensor, batch), form))
        return OwnTargets(form, layout.aggregate, gate_space)


def _apart(batch: Batch) -> Batch:
    return replace(batch, shape=(*batch.shape, *batch.ensemble), ensemble=())


def _by_system(tensor: Tensor, batch: Batch) -> Tensor:
    """(problems · systems or 1, ...) as (problems or 1, systems or 1, ...)."""
    return tensor.unflatten(0, (-1, math.prod(batch.ensemble) if len(tensor) > 1 else 1))


def _shared(space: Observable | None, batch: Batch) -> Observable | None:
    """The subspace of the gates, if all systems have the same."""
    if space is None:
        return None
    each = _by_system(space.operator, batch)
    return replace(space, operator=each[:, 0]) if (each == each[:, :1]).all() else None


@dataclass(frozen=True)
class Separate:
    """A form that has no axis of systems, applied to each system as if it were a member."""

    form: Form  # its tensors are (members or 1, systems or 1, ...)

    def cost(self, x: Tensor) -> Tensor:
        return self._flat(x).cost(x.flatten(0, 1)[:, None]).view(x.shape[:2])

    def infidelity(self, cost: Tensor) -> Tensor | None:
        return self.form.infidelity(cost)

    def derivatives(self, x: Tensor) -> Derivatives:
        found = self._flat(x).derivatives(x.flatten(0, 1)[:, None])

        def restored(each: Tensor) -> Tensor:
            return each.expand(x.shape[:2].numel(), *each.shape[1:]).unflatten(0, x.shape[:2])

        exact, convex = map(restored, found.dense())
        return Derivatives(restored(found.gradient[:, 0]), exact, convex)

    def _flat(self, x: Tensor) -> Form:
        def flat(tensor: Tensor) -> Tensor:
            if tensor.shape[:2] != (1, 1):
                tensor = tensor.expand(*x.shape[:2], *tensor.shape[2:])
            return tensor.flatten(0, 1)

        return map_tensors(flat, self.form)
