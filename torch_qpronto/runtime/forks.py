"""Keep a forked child from waiting for threads that only its parent has."""

from __future__ import annotations

import os
from functools import cache, partial

import torch


def guard_forks() -> None:
    """Call it before work that may start torch's threads.

    Their OpenMP pool does not survive a fork, and a child would hang in its first parallel call. So
    children run on one thread, as the workers of torch's own `DataLoader` do.
    """
    if torch.get_num_threads() > 1 and hasattr(os, "register_at_fork"):
        _register()


@cache
def _register() -> None:
    os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))
