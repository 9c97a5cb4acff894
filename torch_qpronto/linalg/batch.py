"""Select and merge the members of a batch.

A tree is a tensor, or a dataclass, tuple or dict of trees. The first axis of each tensor counts
members; where it has length one, all members share the tensor. `take` and `put` treat NumPy arrays,
which hold the members' numbers on the host, in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")
Members = Tensor | np.ndarray | None  # their indices; `None` stands for all of them


class OftenShared:
    """A large tree that often has one row for all members. `take` then skips it."""

    @cached_property
    def is_shared(self) -> bool:
        return all(len(tensor) == 1 for tensor in tensors_of(self))


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching tensors of equally built trees.

    A part that one of them lacks, such as a cache, is dropped.
    """
    return _map(function, tree, others)


def _map(function: Callable[..., Any], tree: Any, others: Sequence[Any], rows: bool = False) -> Any:
    """With `rows`, the function selects members: it gets arrays too, but nothing that is shared."""
    if isinstance(tree, Tensor) or (rows and isinstance(tree, np.ndarray)):
        return function(tree, *others)
    if tree is None or (others and any(other is None for other in others)):
        return None
    if rows and isinstance(tree, OftenShared) and tree.is_shared:
        return tree
    if type(tree) is tuple:
        return tuple(_map(function, t, [o[i] for o in others], rows) for i, t in enumerate(tree))
    if isinstance(tree, dict):
        return {key: _map(function, t, [o[key] for o in others], rows) for key, t in tree.items()}
    if hasattr(tree, "__dataclass_fields__"):
        mapped = object.__new__(type(tree))  # skips validation, and drops cached properties
        for name in tree.__dataclass_fields__:
            fields = [getattr(other, name) for other in others] if others else ()
            mapped.__dict__[name] = _map(function, getattr(tree, name), fields, rows)
        return mapped
    return tree


def tensors_of(tree: Any) -> list[Tensor]:
    """In the order in which `map_tensors` visits them."""
    found, pending = [], [tree]
    while pending:
        if isinstance(item := pending.pop(), Tensor):
            found.append(item)
        elif isinstance(item, tuple | dict):
            pending += reversed(item.values() if isinstance(item, dict) else item)
        elif names := getattr(item, "__dataclass_fields__", None):
            pending += [getattr(item, name) for name in reversed(names)]
    return found


class _Index:
    """Indices in the form that each leaf needs."""

    def __init__(self, members: Tensor | np.ndarray) -> None:
        self.members, self._tensor = members, members if isinstance(members, Tensor) else None

    @cached_property
    def on_host(self) -> np.ndarray:
        return self.members.numpy(force=True) if isinstance(self.members, Tensor) else self.members

    def beside(self, tensor: Tensor) -> Tensor:
        if self._tensor is None:
            self._tensor = torch.from_numpy(self.on_host).to(tensor.device, non_blocking=True)
        return self._tensor


def take(tree: Tree, members: Members) -> Tree:
    """The given members of `tree`."""
    if members is None:
        return tree
    index, taken = _Index(members), {}

    def rows(leaf: Any) -> Any:
        if leaf.shape[0] == 1:
            return leaf
        if isinstance(leaf, np.ndarray):
            return leaf.take(index.on_host, 0)
        if id(leaf) not in taken:  # several parts may hold the same large tensor
            taken[id(leaf)] = leaf.index_select(0, index.beside(leaf))
        return taken[id(leaf)]

    return _map(rows, tree, (), rows=True)


def put(tree: Tree, members: Members, part: Tree, overwrite: bool = False) -> Tree:
    """`tree` with `part` in place of the given members: a copy, unless it may `overwrite`."""
    if members is None:
        return part
    index = _Index(members)

    def merged(whole: Any, rows: Any) -> Any:
        if isinstance(whole, np.ndarray):
            whole = whole.copy()
            whole[index.on_host] = rows
            return whole
        copy = whole.index_copy_ if overwrite and whole.is_contiguous() else whole.index_copy
        return copy(0, index.beside(whole), rows)

    return _map(merged, tree, (part,), rows=True)


def join(trees: Sequence[Tree]) -> Tree:
    """One batch from several."""
    if len(trees) == 1:
        return trees[0]
    return map_tensors(lambda *parts: torch.cat(parts), *trees)


def members_where(mask: Tensor | np.ndarray) -> Any:
    """The members in `mask`, as `take` and `put` want them."""
    (members,) = mask.nonzero(as_tuple=True) if isinstance(mask, Tensor) else mask.nonzero()
    return None if members.shape == mask.shape else members


def is_empty(members: Members) -> bool:
    return members is not None and members.shape[0] == 0


def not_finite(values: Tensor) -> Tensor:
    """`~values.isfinite()`, which takes five kernels rather than two."""
    return (values - values).isnan()


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value per member so that it broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each member's inner product of two real tensors."""
    return (first * second).sum(tuple(range(1, first.ndim)))
