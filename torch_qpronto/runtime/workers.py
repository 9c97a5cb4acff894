"""Threads that each iterate on a chunk of members.

torch shares out each call among its threads, which gains little on small matrices: several of its
factorisations are not shared at all. Whole chunks share out almost perfectly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import LibController, MKLController, OpenMPController

from torch_qpronto._torch_private import library_path

MOST_WORKERS = 4  # more would queue for the interpreter

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_workers(device: torch.device) -> int:
    usable = device.type == "cpu" and _thread_pools()
    return min(torch.get_num_threads(), MOST_WORKERS) if usable else 1


def share_out(work: Callable[[Item], Result], items: Iterable[Item], workers: int) -> list[Result]:
    """`work` for each item, with torch's threads divided among the `workers`."""
    if workers == 1:
        return list(map(work, items))
    pool = ThreadPoolExecutor(workers, "qpronto", _limit, (torch.get_num_threads() // workers,))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _limit(threads: int) -> None:
    torch.get_num_threads()  # torch sets a new thread up on first use, and would undo the limit
    for pool in _thread_pools():
        pool.set_num_threads(threads)


@cache
def _thread_pools() -> list[LibController]:
    """torch's OpenMP and MKL. These limit one thread, and `torch.set_num_threads` the process."""
    # MKL is linked into torch's own library, where a search by file name would miss it.
    kinds = [OpenMPController, *[MKLController] * torch.backends.mkl.is_available()]
    pools = [kind(filepath=library_path()) for kind in kinds]
    return pools if all(pool.num_threads for pool in pools) else []
