"""A problem's way to a finer model of the same device."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_qpronto.model.problem import Problem


class Memory:
    """How often each of a problem's grids was refined until it last sufficed.

    It has no `__dict__`, so the copies of a problem that `torch.func` works on share it.
    """

    __slots__ = ("scoring_steps", "steps")

    def __init__(self) -> None:
        self.steps: dict[str, int] = {}  # for a solve
        self.scoring_steps: dict[str, int] = {}  # for `evaluate`, whose pulses may be far wilder


class SizeError(ValueError):
    """A model is past a size limit. If `finer` raises it, the members end as `UNRESOLVED`."""


@dataclass(frozen=True)
class Tolerance:
    """How far a figure may move between two grids: the larger of these counts.

    The defaults keep the true figure within 1% or 1e-10, with room for several grids and for the
    error that the finer one still has.
    """

    relative: float = 2.5e-3
    absolute: float = 2.5e-11


@dataclass(frozen=True)
class Finer:
    """`Problem`'s `finer`, with what a plain function cannot say.

    Attributes:
        build: Returns the problem on the next finer model, or `None` if this model is exact.
        resolution: Describes this model in `solution.resolution`, in numbers, strings, lists and
            dicts. By default that holds the system's `"levels"`.
        tolerance: On the change of the infidelity and the cost from this model to the next.
    """

    build: Callable[[], Problem | None]
    resolution: Mapping[str, Any] = field(default_factory=dict)
    tolerance: Tolerance = Tolerance()

    def with_changes(self, changes: Mapping[str, Any]) -> Finer:
        """For `problem.replace(**changes)`."""
        return replace(self, build=_Changed(self.build, dict(changes)))


@dataclass(frozen=True)
class _Changed:
    build: Callable[[], Problem | None]
    changes: dict[str, Any]

    def __call__(self) -> Problem | None:
        if (finer := self.build()) is None:
            return None
        try:
            return finer.replace(**self.changes)
        except ValueError as error:
            raise ValueError(
                f"The problem's finer model cannot take the replaced {', '.join(self.changes)} "
                f"({error}) Give replace a finer of your own, or finer=None to keep this model."
            ) from error


def as_finer(value: Any) -> Finer | None:
    if value is None or isinstance(value, Finer):
        return value
    if not callable(value):
        raise TypeError(
            f"finer must be a function that returns a Problem, but got {type(value).__name__}. "
            "Pass it uncalled, as in finer=lambda: build(levels + 1)."
        )
    return Finer(value)
