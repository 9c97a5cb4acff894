"""Bound costs, limits and targets as functions of the free constants.

A constant enters a user's function as a parameter. A free duration T = s T₀ enters through the
grid, and so each tensor of a term goes as a power of s: the weights of `Effort` as s, and those of
`Smoothness` as 1/s. Binding at a second duration finds the powers, for a user's own class too.
"""

from __future__ import annotations

from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Generic

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import Tree, map_tensors, per_member, tensors_of
from torch_qpronto.model.function import BoundFunction
from torch_qpronto.model.pulses.free import Setting

SECOND_DURATION = 0.73  # of the first
POWERS = (0, 1, -1, 2, -2)


@dataclass(frozen=True)
class Moving(Generic[Tree]):
    tree: Tree  # at the initial values
    powers: tuple[int, ...]  # of each of its tensors, or none if all are zero
    free: frozenset[str]  # the constants that its functions take

    @classmethod
    def of(cls, tree: Tree, shorter: Tree | None, name: str) -> Moving[Tree]:
        """`shorter` is the same at the second duration, if the duration is free."""
        powers: tuple[int, ...] = ()
        if shorter is not None:
            pairs = zip(tensors_of(tree), tensors_of(shorter), strict=True)
            powers = tuple(_power(first.detach(), second.detach(), name) for first, second in pairs)
        return cls(tree, powers if any(powers) else (), _free_in(tree))

    @property
    def moves(self) -> bool:
        return bool(self.powers or self.free)

    def at(self, setting: Setting) -> Tree:
        tree, powers = self.tree, iter(self.powers)
        if self.powers and (stretch := setting.stretch) is not None:

            def stretched(tensor: Tensor) -> Tensor:
                power = next(powers)
                return tensor * per_member(stretch**power, tensor) if power else tensor

            tree = map_tensors(stretched, tree)
        return _shifted(tree, setting) if self.free else tree


def _power(first: Tensor, second: Tensor, name: str) -> int:
    if first.shape == second.shape:
        if first.equal(second):
            return 0
        for power in POWERS if first.is_floating_point() or first.is_complex() else ():
            tolerance = 100 * torch.finfo(first.dtype).eps
            if second.allclose(first * SECOND_DURATION**power, tolerance, 0, equal_nan=True):
                return power
    raise ValueError(
        f"{name} cannot go with a Free duration, since it does not scale as a power of the "
        "duration. Fix the duration, or find it with qp.shortest."
    )


def _children(tree: Any) -> dict[Any, Any]:
    if isinstance(tree, tuple):
        return dict(enumerate(tree))
    if is_dataclass(tree) and not isinstance(tree, type):
        return {name: getattr(tree, name) for name in tree.__dataclass_fields__}
    return {}


def _free_in(tree: Any) -> frozenset[str]:
    if isinstance(tree, BoundFunction):
        return frozenset(tree.free)
    return frozenset().union(*map(_free_in, _children(tree).values()))


def _shifted(tree: Any, setting: Setting) -> Any:
    if isinstance(tree, BoundFunction):
        return tree.shifted(setting.offsets)
    changed = {
        k: _shifted(child, setting) for k, child in _children(tree).items() if _free_in(child)
    }
    if isinstance(tree, tuple):
        return tuple(changed.get(index, child) for index, child in enumerate(tree))
    return replace(tree, **changed)
