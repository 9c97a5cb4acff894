"""Everything that a calibration knows, and its file."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import torch

from torch_qpronto.calibration.directions import Directions
from torch_qpronto.calibration.playable import BROKEN, Playable
from torch_qpronto.calibration.rules import Rules
from torch_qpronto.calibration.search import Findings, Plan, Search, Strategy
from torch_qpronto.calibration.tables import Parabolas, matrix_arrays, matrix_from
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.rows import RowLayout, fields_of
from torch_qpronto.storage.archive import read_archive, write_archive
from torch_qpronto.storage.roles import Roles

FORMAT_VERSION = 1


def _fields(pulse: Pulse) -> dict[str, torch.Tensor]:
    """Of one pulse, as a batch."""
    return {name: x[None] for name, x in fields_of(pulse.controls, pulse.variables).items()}


@dataclass(frozen=True)
class State:
    """It is replaced in one assignment, so an interrupt leaves either the old one or the new."""

    start: Pulse
    strategy: Strategy
    search: Search
    rows: np.ndarray  # the pulse of each experiment, played or planned
    plan: Plan | None  # the batch under way
    readings: np.ndarray  # of that batch so far

    @classmethod
    def begun(cls, problem: Problem, start: Pulse) -> State:
        playable = Playable.of(Rules(problem, start))
        strategy = Strategy(playable, Directions.of(playable))
        search = Search.empty(playable.chart.shape[1])
        rows = np.zeros((0, sum(field.numel() for field in _fields(start).values())))
        return cls(start, strategy, search, rows, None, np.zeros(0))

    @property
    def played(self) -> int:
        return len(self.search.readings) + len(self.readings)

    def planned(self, left: float) -> State:
        """With a batch under way, which is empty if `left` experiments allow none."""
        if self.plan is not None and len(self.plan.points):
            return self
        if not self.strategy.playable.is_tabulated:
            self.strategy.playable.needed_rules()
        plan = self.strategy.plan(self.search, left)
        if not len(plan.points):
            return replace(self, plan=plan)
        return replace(self, plan=plan, rows=np.vstack([self.rows, self._rows(plan.points)]))

    def digested(self) -> State:
        """With the conclusions from the batch under way, if it is complete."""
        if self.plan is None or not 0 < len(self.plan.points) == len(self.readings):
            return self
        search = self.strategy.told(self.search, self.plan, self.readings)
        return replace(self, search=search, plan=None, readings=np.zeros(0))

    def pulses(self, experiments: int | slice) -> Pulse:
        return self._layout.pulse(torch.from_numpy(self.rows[experiments].copy()))

    @property
    def _layout(self) -> RowLayout:
        return RowLayout.of(_fields(self.start), self.start)

    def _rows(self, points: np.ndarray) -> np.ndarray:
        playable, fields = self.strategy.playable, _fields(self.start)
        fields = {name: x.expand(len(points), *x.shape[1:]) for name, x in fields.items()}
        fields["controls"] = controls = torch.from_numpy(playable.samples(points))
        if (rules := playable.rules) is not None:
            moved = rules.pulse(controls, rules.constants(playable.unknowns(points)))
            fields = fields_of(controls, moved.variables)
        return self._layout.rows(fields).numpy()

    def with_problem(self, problem: Problem) -> State:
        """With the problem's own basis and limits, which the stored pulses must fit."""
        playable = Playable.of(Rules(problem, self.start), self.strategy.playable.chart)
        state = replace(self, strategy=replace(self.strategy, playable=playable))
        points = np.vstack([self.search.points, *([self.plan.points] if self.plan else [])])
        if len(points) and not (
            np.allclose(state._rows(points), self.rows, 1e-6, 1e-9 * abs(self.rows).max())
            and (playable.excess(points) <= BROKEN).all()
        ):
            raise ValueError(
                "The stored calibration has pulses outside this problem's basis or limits. Pass "
                "the problem that it began with, or begin a new one."
            )
        return state

    def save(self, path: str | PathLike[str], settings: dict[str, Any]) -> None:
        playable, start = self.strategy.playable, self.start
        groups: dict[str, Any] = {"search": self.search, "plan": self.plan}
        groups["directions"] = self.strategy.directions
        values = {
            f"{group}.{name}": value
            for group, part in groups.items()
            for name, value in (asdict(part) if part else {}).items()
        }
        values |= playable.basis.arrays("basis") | playable.limits.arrays("limits")
        values |= matrix_arrays(playable.chart, "chart")
        values |= {"rows": self.rows, "readings": self.readings}
        values |= {"is_linear": playable.is_linear, "is_tabulated": playable.is_tabulated}
        values |= {"roles": asdict(start.roles), "settings": settings}
        tensors = {k: torch.tensor(v) for k, v in values.items() if isinstance(v, np.ndarray)}
        facts = {name: value for name, value in values.items() if name not in tensors}
        tensors |= fields_of(start.controls, start.variables) | {"duration": start.duration}
        write_archive(path, "calibration", FORMAT_VERSION, tensors, facts)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> tuple[State, dict[str, Any]]:
        """With the settings that were saved."""
        archive = read_archive(path, "calibration", FORMAT_VERSION)
        values: dict[str, Any] = {k: v.numpy() for k, v in archive.tensors.items()} | archive.facts

        def group(name: str) -> dict[str, Any]:
            return {k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{name}.")}

        roles = Roles.from_json(values["roles"])
        start = Pulse(values["controls"], values["duration"], False, group("variables"), roles)
        tables = Parabolas.from_arrays(values, "basis"), Parabolas.from_arrays(values, "limits")
        kinds = values["is_linear"], values["is_tabulated"]
        playable = Playable(matrix_from(values, "chart"), *tables, *kinds, None)
        found = group("search")
        found |= {"findings": Findings(**found["findings"]), "jumps": tuple(found["jumps"])}
        known = Strategy(playable, Directions(**group("directions"))), Search(**found)
        batch = Plan(**group("plan")) if group("plan") else None, values["readings"]
        return cls(start, *known, values["rows"], *batch), values["settings"]
