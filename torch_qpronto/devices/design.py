"""What all devices share: the way from a sheet of constants and a task to a `Problem`."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.devices.constants import Constant, Values, middle
from torch_qpronto.model.constraints import Constraint, ZeroEnds
from torch_qpronto.model.convert import as_items, suggest
from torch_qpronto.model.finer import Finer, SizeError
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.line import Line
from torch_qpronto.model.pulses.per_sample import PerProblem
from torch_qpronto.model.pulses.sources import Shape
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.ranges import Range
from torch_qpronto.model.systems.system import System
from torch_qpronto.results.pulse import Pulse

PARTS = ("basis", "line", "costs", "constraints")


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(ABC):
    """A task for a device. Each kind gives its system, its target and its defaults."""

    constants: Mapping[str, Constant]
    duration: float
    samples: int
    decay: bool
    combine: Any
    parts: Mapping[str, Any]  # what the user adds to the device's own
    changes: Mapping[str, Any] = field(default_factory=dict)  # by `Problem.replace`
    refinement: int = 0  # how often the model was made finer

    def __post_init__(self) -> None:
        for name in self.parts.keys() - set(PARTS):
            hint = suggest(name, PARTS) or f" The parts are {', '.join(PARTS)}."
            raise TypeError(f"A device's problem has no argument {name!r}.{hint}")
        if not isinstance(self.decay, bool):
            raise TypeError(f"decay must be True or False, but got {self.decay!r}.")
        if self.decay and not self.can_decay:
            raise ValueError("decay=True needs a time of decay, and this device has none. Add one.")
        Ensemble(System([[0.0]], [[[1.0]]]), combine=self.combine)  # checks it

    @abstractmethod
    def system(self, values: Values) -> System:
        """With jumps if `decay`. Unless `values` are `nominal`, each has a last axis of systems."""

    @abstractmethod
    def target(self) -> Any: ...

    @abstractmethod
    def limits(self) -> list[Constraint]: ...

    @abstractmethod
    def jump_names(self) -> list[str]: ...

    @abstractmethod
    def level_names(self) -> list[str]: ...

    @abstractmethod
    def labels(self) -> dict[str, Any]:
        """The fields of `plots.labels.Labels`."""

    @abstractmethod
    def sheet(self) -> dict[str, Tensor]:
        """What files and plots need of each problem in the batch, as (..., count)."""

    def basis(self) -> Any:
        return None

    def guess(self) -> Tensor | None:
        return None

    def substeps(self) -> int:
        return 1

    def finer(self) -> Finer | None:
        return None

    @property
    def can_decay(self) -> bool:
        return any(map(is_lifetime, self.constants))

    @cached_property
    def nominal(self) -> Values:
        return {name: middle(constant) for name, constant in self.constants.items()}

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """Those that the system feels."""
        return {
            name: constant
            for name, constant in self.constants.items()
            if isinstance(constant, Range) and (self.decay or not is_lifetime(name))
        }

    def range_names(self) -> list[str]:
        return list(self.ranges)

    def held(self, varied: Collection[str]) -> Design:
        """With all other ranges at their middles."""
        middles = {name: self.nominal[name] for name in self.ranges if name not in varied}
        return replace(self, constants={**self.constants, **middles})

    @cached_property
    def line(self) -> Any:
        """The user's, with its padding rounded up to whole samples, which instruments can wait."""
        line, step = self.parts.get("line"), self.duration / self.samples
        if not isinstance(line, Line):
            return line
        padding = [math.ceil(time / step - 1e-9) * step for time in line.padding]
        return Line(*line.stages, oversample=line.oversample, padding=padding)

    @property
    def padding(self) -> tuple[float, float]:
        return self.line.padding if isinstance(self.line, Line) else (0.0, 0.0)

    @property
    def middles(self) -> Tensor:
        """The times of the samples."""
        counts = torch.arange(self.samples, dtype=torch.float64)
        return (counts + 0.5) * self.duration / self.samples

    def zero_ends(self, inputs: list[int] | None = None) -> list[Constraint]:
        """A formula's ends are its own, since its few unknowns could not pin them."""
        return [] if isinstance(self.parts.get("basis"), Shape) else [ZeroEnds(inputs)]

    def systems(self) -> System | Ensemble:
        if not self.ranges:
            return self.system(self.nominal)
        return Ensemble.over(self.system_at, self.combine, **self.ranges)

    def system_at(self, **points: Tensor) -> System:
        return self.system({name: each[..., None] for name, each in self.nominal.items()} | points)

    def refined(self) -> Problem:
        try:
            return replace(self, refinement=self.refinement + 1).problem()
        except SizeError:
            raise
        except ValueError as error:
            raise ValueError(
                f"The device's finer model cannot take a part of this problem ({error}) Give each "
                "mode its levels, or use problem.replace(finer=None) to keep this model."
            ) from error

    def problem(self) -> DeviceProblem:
        own = as_items(self.parts.get("constraints"), "constraints", Constraint, "qp.SlewLimit(1)")
        arguments = {
            "system": self.systems(),
            "target": self.target(),
            "duration": self.duration,
            "samples": self.samples,
            "substeps": self.substeps(),
            "costs": self.parts.get("costs", ()),
            "constraints": [*self.limits(), *own],
            "basis": self.parts["basis"] if "basis" in self.parts else self.basis(),
            "line": self.line,
            "finer": self.finer(),
        }
        return DeviceProblem.of(self, Problem(**arguments | dict(self.changes)))

    def changed(self, changes: Mapping[str, Any]) -> Design:
        """For `Problem.replace`. Plain numbers and a line become the design's own."""
        kept, timing = {**self.changes, **changes}, dict[str, Any]()
        duration = changes.get("duration")
        duration = duration.per_problem if isinstance(duration, PerProblem) else duration
        if _is_number(duration):
            timing["duration"] = float(duration)  # type: ignore[arg-type]
            del kept["duration"]
        if isinstance(changes.get("samples"), int) and changes["samples"] > 0:
            timing["samples"] = kept.pop("samples")
        if "line" in changes:
            timing["parts"] = {**self.parts, "line": kept.pop("line")}
        return replace(self, changes=kept, **timing)


def each_problem(limits: Tensor) -> Any:
    """Limits (..., inputs), whose leading axes are a batch, however long they are."""
    return PerProblem(limits) if limits.ndim > 1 else limits


def is_lifetime(name: str) -> bool:
    return name.rpartition(".")[2] in ("t1", "t2", "lifetime")


class DeviceProblem(Problem):
    """A `Problem` that knows its device. Its solutions name their inputs, levels and units."""

    design: Design

    @classmethod
    def of(cls, design: Design, problem: Any) -> DeviceProblem:
        """`problem` itself, which keeps whatever it has already bound."""
        problem.__class__, problem.design = cls, design
        return problem

    @cached_property
    def level_names(self) -> list[str]:
        """Of each level, such as "20" for a chip's dressed |20⟩. Finer models keep these levels."""
        return self.design.level_names()

    @cached_property
    def guess(self) -> Pulse | None:
        controls = self.design.guess()
        duration = torch.tensor(self.design.duration, dtype=torch.float64)
        return None if controls is None else Pulse(controls, duration)

    @cached_property
    def labels(self) -> str:  # type: ignore[override]
        return json.dumps(self.design.labels())

    @cached_property
    def sheet(self) -> Mapping[str, Tensor]:  # type: ignore[override]
        return self.design.sheet()

    def replace(self, **changes: Any) -> Problem:
        """As for any `Problem`. The frames follow a new `duration` or `line`.

        With a new `system` the result is a plain `Problem`, which knows nothing of the device.
        """
        if "system" in changes:
            return super().replace(**changes)
        derived: dict[str, Any] = {}
        retimed = changes.keys() & {"duration", "samples", "line"}
        # The unknowns and the limits stay what they are, whatever the design would now choose.
        own = {"basis": self.basis, "constraints": self.constraints} if retimed else {}
        design = self.design.changed(own | changes)
        if retimed and "target" not in design.changes:
            derived["target"] = design.target()
        if "line" in changes or design.padding != self.design.padding:
            derived |= {"line": design.line, "system": design.systems()}
        if "finer" not in design.changes:
            derived["finer"] = design.finer()
        return DeviceProblem.of(design, super().replace(**changes | derived))


def _is_number(duration: Any) -> bool:
    """Whether it is one positive number without a gradient."""
    single = isinstance(duration, Tensor) and duration.ndim == 0 and not duration.requires_grad
    return (single or isinstance(duration, int | float)) and 0 < duration < math.inf
