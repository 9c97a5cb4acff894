"""Who does the work: one process, or the ranks of `torch.distributed`."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors

Item = TypeVar("Item")


class Team:
    """A team of one, which never communicates."""

    rank, size = 0, 1

    def mine(self, members: Tensor) -> Tensor:
        return members

    def gather(self, item: Item, device: torch.device) -> list[Item]:
        """Every rank's `item`, with its tensors on `device`."""
        return [item]


class Ranks(Team):
    """Every rank knows all members' small states, and iterates on its own share of them."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def mine(self, members: Tensor) -> Tensor:
        return members[members % self.size == self.rank]

    def gather(self, item: Item, device: torch.device) -> list[Item]:
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, map_tensors(Tensor.cpu, item), self.group)
        return [map_tensors(lambda tensor: tensor.to(device), each) for each in items]
