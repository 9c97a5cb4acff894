"""The built-in targets, costs and limits as tables of numbers, which kernels/common/model/ reads.

Types are matched exactly. Any other part keeps its problem on the iteration in Python.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.amplitude import Disc
from torch_qpronto.model.constraints.bounds import Box
from torch_qpronto.model.constraints.ends import Pins
from torch_qpronto.model.constraints.population import Cap
from torch_qpronto.model.constraints.slew import Slew
from torch_qpronto.model.costs.builtin import EffortTerm, PopulationTerm, SmoothnessTerm
from torch_qpronto.model.space import Observable, coordinates
from torch_qpronto.model.targets import forms
from torch_qpronto.model.targets.aggregate import Mean
from torch_qpronto.model.targets.tail import TailMean
from torch_qpronto.model.targets.terminal import Terminal

_FORMS = (forms.FreePhase, forms.FixedPhase, forms.ChannelFidelity, forms.DensityDistance)


def _observable(observable: Observable) -> Tensor:
    hessian = observable.hessian()
    return coordinates(observable.operator)[:, None] if hessian is None else hessian


_TABLES: dict[type, Callable[[Any], dict[str, Tensor]]] = {
    EffortTerm: lambda term: {"matrices": term.matrices},
    SmoothnessTerm: lambda term: {"stiffness": term.stiffness},
    PopulationTerm: lambda term: {
        "observable": _observable(term.observable),
        "weights": term.weights,
    },
    Box: lambda limit: {"edges": limit.edges, "scale": limit.scale},
    Disc: lambda limit: {"radial": limit.scale},
    Slew: lambda limit: {"rates": limit.scale},
    Cap: lambda limit: {
        "observable": _observable(limit.observable),
        "scale": limit.scale.flatten(1),
        "ceiling": limit.scaled_limit.flatten(1),
    },
    Pins: lambda limit: {},
}


def is_built_in(instance: BoundProblem) -> bool:
    terminal, limits = instance.terminal, instance.limits
    return (
        type(terminal) is Terminal
        and type(terminal.aggregate) in (Mean, TailMean)
        and type(form := terminal.form) in _FORMS
        and form.target.shape[1] == instance.initial.shape[1] == 1  # type: ignore[attr-defined]
        and all(type(part) in _TABLES for part in instance.costs + (limits.parts if limits else ()))
    )


def tables(instance: BoundProblem) -> dict[str, Any]:
    """The arguments of `Problem` in kernels/common/model/problem.h, if `is_built_in`."""
    form, limits = instance.terminal.form, instance.limits  # type: ignore[attr-defined]
    named = {
        "rounding": torch.finfo(instance.unit.dtype).eps,
        "unit": instance.unit,
        "mixture": instance.mixture,
        "caps": getattr(instance.terminal.aggregate, "caps", None),
        "kets": instance.space.kets,
        "form": _FORMS.index(type(form)),
        "target": form.target,
        "leaky": getattr(form, "leaky", False),
        "aligned": getattr(form, "aligned", False),
    }
    for kind, parts in ("cost", instance.costs), ("limit", limits.parts if limits else ()):
        named[kind + "s"] = len(parts)
        for index, part in enumerate(parts):
            own = _TABLES[type(part)](part)
            named |= {f"{kind}{index}.{name}": table for name, table in own.items()}
    return named | ({"live": limits.live, "pinned": limits.pinned} if limits else {})
