"""Communication in one process, or between the ranks of `torch.distributed`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.runtime.interrupts import SignalGuard

Item = TypeVar("Item")


class RankError(RuntimeError):
    """Another rank has failed or died."""


class Communicator:
    """A single rank, which never communicates."""

    rank, size = 0, 1

    def mine(self, members: Tensor) -> Tensor:
        return members

    def gather(self, item: Item, device: torch.device) -> list[Item]:
        """Every rank's `item`, with its tensors on `device`."""
        return [item]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Inside, an error or Ctrl-C on one rank reaches all of them, and none is left waiting."""
        yield


@dataclass(frozen=True)
class _Message:
    """The one type that ranks exchange, so a failure can be sent in place of any item."""

    item: Any = None
    interrupted: bool = False
    failure: str | None = None


class Ranks(Communicator):
    """Every rank knows all members' small states, and iterates on its own share of them."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        self._guard = SignalGuard()  # holds Ctrl-C until the next exchange, where all raise it

    def mine(self, members: Tensor) -> Tensor:
        return members[members % self.size == self.rank]

    def gather(self, item: Item, device: torch.device) -> list[Item]:
        interrupted = self._guard.received is not None
        messages = self._exchange(_Message(map_tensors(Tensor.cpu, item), interrupted))
        if any(message.interrupted for message in messages):
            self._guard.received = None
            raise KeyboardInterrupt
        return [map_tensors(lambda tensor: tensor.to(device), each.item) for each in messages]

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._guard:
            try:
                yield
            except RankError:
                raise
            except Exception as error:
                with suppress(RankError):
                    self._exchange(_Message(failure=f"{type(error).__name__}: {error}"))
                raise
            self._exchange(_Message())

    def _exchange(self, message: _Message) -> list[_Message]:
        messages: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(messages, message, self.group)
        except RuntimeError as error:
            raise RankError(
                "Another rank has died or stopped answering. Start the job again, and it continues "
                "from its checkpoint, if it has one (--resume)."
            ) from error
        for rank, received in enumerate(messages):
            if received.failure is not None:
                raise RankError(f"Rank {rank} failed with {received.failure}")
        return messages
