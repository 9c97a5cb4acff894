"""What a check is given, and what it finds."""

from __future__ import annotations

import time
import traceback
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch

import torch_qpronto as qp


class Setting(NamedTuple):
    device: torch.device
    small: bool
    profile: bool = False


class Outcome(NamedTuple):
    passed: bool
    text: str


Check = Callable[[Setting], Outcome]


def attempted(named: tuple[str, Check], setting: Setting) -> tuple[str, Outcome, float]:
    """The name, the outcome and the seconds. An error fails it, and so does a lost kernel."""
    (name, check), start = named, time.perf_counter()
    torch.set_num_threads(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", qp.SlowBackendWarning)
        try:
            outcome = check(setting)
        except Exception:
            outcome = Outcome(False, traceback.format_exc(-3))
    if caught:
        outcome = Outcome(False, "\n".join([outcome.text, *(str(each.message) for each in caught)]))
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    return name, outcome, time.perf_counter() - start
