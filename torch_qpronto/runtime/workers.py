"""Threads that each iterate on a chunk of members.

torch shares out each call among its threads, which gains little on small matrices: several of its
factorisations are not shared at all. Whole chunks share out almost perfectly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache
from itertools import chain
from threading import Event
from typing import TypeVar

import torch
from threadpoolctl import LibController, MKLController, OpenMPController

from torch_qpronto._torch_private import library_path
from torch_qpronto.runtime.address_space import affordable_threads

MOST_WORKERS = 4  # more would queue for the interpreter

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_workers(device: torch.device) -> int:
    usable = device.type == "cpu" and _thread_pools()
    wanted = min(torch.get_num_threads(), MOST_WORKERS) if usable else 1
    return wanted if wanted == 1 else affordable_threads(wanted)


def share_out(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int, stop: Event
) -> list[Result]:
    """`work` for each item, with torch's threads divided among the `workers`.

    Ctrl-C sets `stop`, which the work is to heed. No item begins after that, and none is lost.
    """

    def unless_stopped(item: Item) -> list[Result]:
        return [] if stop.is_set() else [work(item)]

    results: list[list[Result]] = []
    if workers == 1:
        try:
            results.extend(map(unless_stopped, items))
        except KeyboardInterrupt:
            stop.set()
        return [*chain(*results)]
    limit = torch.get_num_threads() // workers
    with ThreadPoolExecutor(workers, "qpronto", _limit, (limit,)) as pool:
        futures = [pool.submit(unless_stopped, item) for item in items]
        try:
            if any(future.exception() for future in wait(futures, None, FIRST_EXCEPTION).done):
                stop.set()
        except KeyboardInterrupt:
            stop.set()
    return [*chain(*(future.result() for future in futures))]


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
