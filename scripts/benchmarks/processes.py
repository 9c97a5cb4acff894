"""Fresh processes, where peak memory and the number of threads owe nothing to earlier work."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

Result = TypeVar("Result")


def thread_settings(threads: int) -> dict[str, str]:
    names = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
    return dict.fromkeys(names, str(threads))


def in_fresh_process(function: Callable[..., Result], *arguments: Any, threads: int = 1) -> Result:
    context = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, thread_settings(threads)), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """The most memory that this process has held, Python and torch included."""
    # On Linux, getrusage carries the parent's peak over into the child.
    if (status := Path("/proc/self/status")).exists():
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
