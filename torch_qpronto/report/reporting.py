"""The arguments of `solve` that say who watches it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch

from torch_qpronto.report.log import check_log
from torch_qpronto.results.record import Record

Callback = Callable[[Record], Any]


@dataclass(frozen=True)
class Reporting:
    """What the user asked to be told."""

    tensorboard: Any = None
    tag: str = ""
    callbacks: tuple[Callback, ...] = ()
    progress: bool = False
    grad_enabled: bool = False  # where `solve` was called

    @classmethod
    def checked(cls, tensorboard: Any, tag: Any, callbacks: Any, progress: Any) -> Reporting:
        listed = as_callbacks(callbacks)
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, but got {progress!r}.")
        check_log(tensorboard, tag)
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = on_terminal if progress is None else progress
        return cls(tensorboard, tag, listed, progress, torch.is_grad_enabled())


def as_callbacks(callbacks: Any) -> tuple[Callback, ...]:
    listed = tuple(callbacks) if isinstance(callbacks, Iterable) else (callbacks,)
    if not all(map(callable, listed)):
        raise TypeError(f"callbacks must be functions of one record, but got {callbacks!r}.")
    return listed
