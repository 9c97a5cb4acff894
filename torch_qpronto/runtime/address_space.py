"""How much more this process may map, which also limits its threads."""

from __future__ import annotations

import math

import psutil

THREAD_SPACE = 1.5e8  # bytes: a stack, and the heap that glibc reserves for a new thread


def affordable_threads(wanted: int) -> int:
    """glibc ends the process if a new thread finds no room for its thread-local data."""
    return max(1, int(min(wanted, room_under_ulimit() / THREAD_SPACE)))


def room_under_ulimit() -> float:
    """`ulimit -v` and `ulimit -d` limit what each process maps, whether it is in use or not."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limits = {"vms": psutil.RLIMIT_AS, "data": psutil.RLIMIT_DATA}
    rooms = (
        max(0, limit - getattr(process.memory_info(), mapped))
        for mapped, kind in limits.items()
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY
    )
    return min(rooms, default=math.inf)
