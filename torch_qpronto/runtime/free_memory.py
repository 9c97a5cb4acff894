"""How much memory this process may still take."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
import torch

from torch_qpronto.runtime.address_space import room_under_ulimit

# By the controller's name in /proc/self/cgroup, which version 2 leaves empty.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}
_USAGE_FILES = {"": "memory.current", "memory": "memory.usage_in_bytes"}
_UNLIMITED = 2**60


def free_memory(device: torch.device) -> float:
    """In bytes. The ranks that `torchrun` starts on one machine get equal shares."""
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if device.type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        sharing = -(-ranks // torch.cuda.device_count())
        return torch.cuda.mem_get_info(device)[0] / sharing + unused
    quotas = [group.room() for group in limited_groups(Path("/"))]
    return min(min([psutil.virtual_memory().available, *quotas]) / ranks, room_under_ulimit())


@cache
def hold_freed_memory() -> None:
    """Spare each iteration the page faults of its temporary arrays, which can double its time.

    glibc hands large freed blocks back to the system, until it has seen a larger one freed. This
    is about the largest that counts. Other allocators ignore it, and it is never written to.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


@dataclass(frozen=True)
class ControlGroup:
    """Linux's quota for a container or a cluster's job, of which psutil knows nothing."""

    limit: int
    usage: Path

    def room(self) -> float:
        try:
            lines = self.usage.with_name("memory.stat").read_text().splitlines()
            counts = {name.removeprefix("total_"): int(n) for name, n in map(str.split, lines)}
            cached = counts.get("active_file", 0) + counts.get("inactive_file", 0)  # reclaimable
            return max(0, self.limit - int(self.usage.read_text()) + cached)
        except (OSError, ValueError):
            return self.limit


@cache
def limited_groups(root: Path) -> list[ControlGroup]:
    """Those of this process's groups, and of their parents, that limit its memory."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = []
    for _, controller, name in (line.split(":", 2) for line in memberships):
        own = PurePosixPath(name.lstrip("/"))
        for path in (own, *own.parents) if controller in _LIMIT_FILES else ():
            folder = root / "sys/fs/cgroup" / controller / path
            with suppress(OSError, ValueError):  # hidden from a container, or "max"
                if (limit := int((folder / _LIMIT_FILES[controller]).read_text())) < _UNLIMITED:
                    groups.append(ControlGroup(limit, folder / _USAGE_FILES[controller]))
    return groups
