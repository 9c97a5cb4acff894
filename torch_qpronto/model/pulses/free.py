"""Constants that are optimised together with the pulse."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_qpronto.model.convert import as_real_tensor, broadcast_batches, common_device
from torch_qpronto.model.layout import Batch, Part

MOST_ENTRIES = 1000  # of a vector, each of which is a direction of differentiation


class Free(Part):
    """A real constant to optimise together with the pulse.

    It stands as a value in any `parameters` dict, or as a problem's `duration`, with which the
    samples then stretch. One `Free` in several places is one unknown, and all systems of an
    ensemble share it. Each problem of a batch has its own. `solution.variables` has its optimum.

    Start 0 takes the initial value, or that of a `Solution` as the guess. Later starts draw it
    evenly between its bounds if it has both. If not, they move it by what turns the state by about
    a radian, and a duration by about 25%.

    Args:
        initial: A number, or a batch of them.
        lower: Its least value, if it has one.
        upper: Its greatest value.
        vector: If true, the last axis counts unknowns instead of problems, and the function gets
            them as one tensor.
    """

    entries: tuple[Free, ...] = ()  # of a vector. They are what the solver sees, as name[index]
    index: int | None = None  # of such an entry
    is_batch = False  # whether it was given as a `PerProblem`

    def __init__(
        self, initial: Any, lower: Any = None, upper: Any = None, vector: bool = False
    ) -> None:
        given = {"Free's initial": as_real_tensor(initial, "Free's initial").detach()}
        for name, value, absent in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
            value = absent if value is None else value
            given[f"Free's {name}"] = as_real_tensor(value, f"Free's {name}", infinite=True)
        shape = broadcast_batches({name: tensor.shape for name, tensor in given.items()})
        device = common_device(given.values())
        self.initial, self.lower, self.upper = (t.to(device).expand(shape) for t in given.values())
        if not (self.lower < self.upper).all():
            raise ValueError(
                "Free's lower must be below its upper. Swap them, or pass a plain number to fix "
                "the constant."
            )
        if ((self.initial < self.lower) | (self.initial > self.upper)).any():
            raise ValueError("Free's initial lies outside its lower and upper. Move it inside.")
        self.is_batch = hasattr(initial, "per_problem")
        if vector:
            if not shape or shape[-1] > MOST_ENTRIES:
                raise ValueError(
                    f"A Free with vector=True needs a last axis of 1 to {MOST_ENTRIES:,} unknowns, "
                    f"but has shape {shape}. For more, use a basis such as qp.Basis(matrix)."
                )
            self.entries = tuple(map(self._entry, range(shape[-1])))

    def _entry(self, index: int) -> Free:
        entry = object.__new__(Free)
        own = {name: getattr(self, name)[..., index] for name in ("initial", "lower", "upper")}
        vars(entry).update(own, index=index, is_batch=True)
        return entry

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a Free stands only as a value in a parameters dict, or as the duration")

    def __repr__(self) -> str:
        if self.entries:
            return f"Free(vector=True, shape={tuple(self.initial.shape)})"
        if self.initial.ndim:
            return f"Free(batch_shape={tuple(self.initial.shape)})"
        values = (tensor.item() for tensor in (self.initial, self.lower, self.upper))
        return "Free({:g}, lower={:g}, upper={:g})".format(*values)


def as_entries(variables: Mapping[str, Tensor], free: Mapping[str, Free]) -> dict[str, Tensor]:
    """`variables` with each vector among them taken apart, under the names that `free` has."""
    entries = dict(variables)
    for vector, names in _vectors(free).items():
        if (values := variables.get(vector)) is None:
            continue
        if values.shape[-1:] != (len(names),):
            raise ValueError(
                f"The Free {vector!r} has {len(names)} unknowns, but the pulse's values for it "
                f"have shape {tuple(values.shape)}. Pass its controls alone."
            )
        entries |= zip(names, values.unbind(-1), strict=True)
    return entries


def as_vectors(variables: Mapping[str, Tensor], free: Mapping[str, Free]) -> dict[str, Tensor]:
    """The inverse of `as_entries`."""
    joined = dict(variables)
    for vector, names in _vectors(free).items():
        joined[vector] = torch.stack([joined.pop(name) for name in names], -1)
    return joined


def _vectors(free: Mapping[str, Free]) -> dict[str, list[str]]:
    vectors: dict[str, list[str]] = {}
    for name, each in free.items():
        if each.index is not None:
            vectors.setdefault(name.removesuffix(f"[{each.index}]"), []).append(name)
    return vectors


def named_once(groups: Iterable[Mapping[str, Free]]) -> dict[str, Free]:
    """All of a problem's constants by name. One may have several names, but no name has two."""
    named: dict[str, Free] = {}
    for name, free in (item for group in groups for item in group.items()):
        if named.setdefault(name, free) is not free:
            raise ValueError(
                f"Two different Free constants are named {name!r}. Rename one, or use the same "
                "Free object in both places to make them one unknown."
            )
    return named


@dataclass(frozen=True)
class Setting:
    """Where the constants stand, as changes from their initial values."""

    row: Tensor  # all of them: (members, q)
    constants: Constants

    @cached_property
    def offsets(self) -> dict[str, Tensor]:
        """By name."""
        return {name: self.row[:, column] for name, column in self.constants.columns.items()}

    @cached_property
    def stretch(self) -> Tensor | None:
        """T / T₀ (members,) if the duration is free, and NaN where that is not positive."""
        if (column := self.constants.columns.get("duration")) is None:
            return None
        stretch = 1 + self.row[:, column] / self.constants.initial[:, column]
        return stretch.masked_fill(stretch <= 0, math.nan)


@dataclass(frozen=True)
class Constants:
    """The q constants of a flat batch. The unknowns are their offsets from `initial`."""

    columns: dict[str, int]  # of each name
    initial: Tensor  # (members, q)
    lower: Tensor
    upper: Tensor

    @classmethod
    def bind(cls, named: Mapping[str, Free], in_systems: Iterable[str], batch: Batch) -> Constants:
        """Those `in_systems` have the ensemble's axes, as all parameters of a system do."""
        distinct = list(dict.fromkeys(named.values()))
        shared = {named[name]: name for name in in_systems} if batch.ensemble else {}

        def rows(free: Free) -> Tensor:
            values = torch.stack([free.initial, free.lower, free.upper], -1)
            if free not in shared:
                return batch.rows(values, 1)
            if math.prod(free.initial.shape[-len(batch.ensemble) :]) > 1:
                raise ValueError(
                    f"The Free {shared[free]!r} has a value for each system of the ensemble, but "
                    "they all share one unknown. Give the ensemble's axes size 1."
                )
            return batch.system_rows(values, 1)[:, 0]

        table = torch.zeros(1, 0, 3, dtype=batch.dtype, device=batch.device)
        if distinct:
            table = torch.stack(torch.broadcast_tensors(*map(rows, distinct)), 1)
        columns = {name: distinct.index(free) for name, free in named.items()}
        return cls(columns, table[..., 0].detach(), table[..., 1], table[..., 2])

    @property
    def count(self) -> int:
        return self.initial.shape[1]

    def setting(self, offsets: Tensor) -> Setting:
        """For `offsets` (members, q)."""
        return Setting(offsets, self)
