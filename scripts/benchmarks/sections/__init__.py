"""The sections, in the order they run. The first line of each docstring is its caption."""

from collections.abc import Callable

from benchmarks.report import Report
from benchmarks.sections import (
    continuous,
    curves,
    examples,
    gradients,
    memory,
    peers,
    profile,
    scaling,
    starts,
)
from benchmarks.settings import Settings

SECTIONS: dict[str, Callable[[Settings], Report]] = {
    "speed": peers.speed,
    "bounded": peers.bounded,
    "starts": starts.many_starts,
    "threads": starts.two_threads,
    "memory": memory.large_runs,
    "scaling": scaling.tenfold,
    "gradients": gradients.backward,
    "tail": examples.tail,
    "continuous": continuous.against_cnot,
    "examples": examples.most_examples,
    "profile": profile.by_phase,
    "qtrl": peers.qtrl,
    "decay": peers.decay,
    "curves": curves.curves,
    "slow-examples": examples.slow_examples,
}
