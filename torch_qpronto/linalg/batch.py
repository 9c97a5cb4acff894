"""Select and merge the members of a batch.

A tree is a tensor, or a dataclass, tuple or dict of trees. The first axis of each tensor counts
members; where it has length one, all members share the tensor. `take` and `put` treat NumPy arrays,
which hold the members' numbers on the host, in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")
Item = TypeVar("Item")
Members = Tensor | np.ndarray | None  # their indices; `None` stands for all of them
_PLAIN = {type(None), bool, int, float, str}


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
    kind: Any = type(tree)
    if kind is Tensor or (rows and kind is np.ndarray):
        return function(tree, *others)
    for other in others:
        if other is None:
            return None
    if names := getattr(kind, "__dataclass_fields__", None):
        if rows and issubclass(kind, OftenShared) and tree.is_shared:
            return tree
        mapped = object.__new__(kind)  # skips validation, and drops cached properties
        fields = mapped.__dict__
        for name in names:
            if type(own := getattr(tree, name)) not in _PLAIN:
                own = _map(function, own, others and [getattr(o, name) for o in others], rows)
            fields[name] = own
        return mapped
    if kind is tuple:
        return tuple([_map(function, t, [o[i] for o in others], rows) for i, t in enumerate(tree)])
    if isinstance(tree, dict):
        return {key: _map(function, t, [o[key] for o in others], rows) for key, t in tree.items()}
    return function(tree, *others) if isinstance(tree, Tensor) else tree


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
    index = _Index(members)
    taken: dict[int, Tensor] = {}

    def rows(leaf: Any) -> Any:
        if type(leaf) is np.ndarray:
            return leaf if len(leaf) == 1 else leaf.take(index.on_host, 0)
        if (found := taken.get(id(leaf))) is None:  # several parts may hold the same large tensor
            found = leaf if leaf.shape[0] == 1 else leaf.index_select(0, index.beside(leaf))
            taken[id(leaf)] = found
        return found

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


def each_member(tree: Tree, count: int) -> Iterator[Tree]:
    """Views with one row each, for members that keep the processor busy by themselves."""
    if count == 1:
        return iter([tree])
    return (member(tree, index) for index in range(count))


def member(tree: Tree, index: int) -> Tree:
    return map_tensors(lambda t: t if len(t) == 1 else t[index : index + 1], tree)


@dataclass(frozen=True)
class PerMember(Generic[Item]):
    """Objects that are no trees. Choosing members changes the indices, and leaves the list."""

    indices: Tensor
    items: list[Item]

    def chosen(self) -> list[Item]:
        return [self.items[index] for index in self.indices.tolist()]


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


def irregular(like: Tensor) -> Tensor:
    """Numbers in [−1, 1] without a pattern, in the shape of one member."""
    counts = torch.arange(1, like[0].numel() + 1, dtype=like.dtype, device=like.device)
    return (0.618 * counts.square()).sin().view(like.shape[1:])


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each member's inner product of two real tensors."""
    return (first * second).sum(tuple(range(1, first.ndim)))
