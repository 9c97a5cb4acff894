"""From final pulses to a `Solution`. Every figure is that of a double-precision rollout."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torch_qpronto.driver.grids import GridKey, Grids
from torch_qpronto.driver.parametrised.scoring import describe_parametrised
from torch_qpronto.engines.parametrised.engine import InVariables
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.batch import join, map_tensors, put
from torch_qpronto.linalg.graphs import refuse_tangents
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.free import as_vectors
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.gain import gains_norm, never_negative
from torch_qpronto.results.lazy import LARGEST_KEPT, Pending, while_pending
from torch_qpronto.results.record import History
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import decide_status
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.barrier.primal_dual import is_feasible

Metrics = dict[str, Tensor]  # by the names of `Solution`'s attributes, one row per member


@dataclass(frozen=True)
class Scorer:
    grids: Grids  # in double precision
    budget: Budget
    dtype: torch.dtype  # that the user asked for

    @property
    def with_states(self) -> Scorer:
        if not self.grids.lean:
            return self
        return Scorer(self.grids.with_states, replace(self.budget, lean=False), self.dtype)

    def grid(self, controls: Tensor) -> GridKey:
        return self.grids.grid_of(controls)

    def instance(self, controls: Tensor) -> BoundProblem:
        return self.grids.engine(self.grid(controls)).instance

    def needs_gradients(self, controls: Tensor) -> bool:
        return needs_gradients(self.instance(controls), controls)

    def chunks(self, controls: Tensor, share: int = 1) -> list[Tensor]:
        chunks = self.budget.chunks(len(controls), self.grid(controls), share)
        return [chunk.to(controls.device) for chunk in chunks]

    def figures(self, controls: Tensor, known: Trajectory | None = None) -> Metrics:
        """Without gradients, a chunk at a time. `known` serves if it has these very pulses."""
        if self._has_many_states(controls) and not self.needs_gradients(controls):
            return self._figures_without_states(controls, known)
        return self.with_states._figures(controls, None if self.grids.lean else known)

    @torch.no_grad()
    def _figures(self, controls: Tensor, known: Trajectory | None) -> Metrics:
        if known and known.controls.dtype == controls.dtype and known.controls.equal(controls):
            instance = self.grids.engine(self.grid(controls), self._members(controls)).instance
            return map_tensors(Tensor.clone, self.describe(instance, known))
        chunks = self.chunks(controls)
        if len(chunks) == 1:
            return self._score(controls, chunks[0])
        return join([self._score(controls[members], members) for members in chunks])

    def tracked_figures(self, controls: Tensor) -> Metrics:
        """As functions of `controls` and the problem."""
        if self.grids.lean:
            return self.with_states.tracked_figures(controls)
        figures = self._score(controls, self._members(controls))
        if (finite := figures["cost"].isfinite()).all():
            return figures
        # The NaN of one member would reach the tensors that all share, so leave it out.
        members = finite.nonzero()[:, 0]
        figures = map_tensors(Tensor.detach, figures)
        if len(members) == 0:
            return figures
        return put(figures, members, self._score(controls[members], members))

    def _has_many_states(self, controls: Tensor) -> bool:
        if not self.grids.batch.matrix_free:
            return self.grids.lean
        problem, space = self.grids.problem, self.grids.problem.space
        states = (
            len(controls) * (problem.samples or 0) * math.prod(problem.ensemble_shape) * space.kets
        )
        size = 16 * states * space.levels ** (1 + space.mixed)
        return size > min(LARGEST_KEPT, self.budget.total / 20)

    @torch.no_grad()
    def _figures_without_states(self, controls: Tensor, known: Trajectory | None) -> Metrics:
        members = self._members(controls)

        def ends_of(figures: Metrics, own: Tensor) -> Metrics:
            return {"end_states": figures["states"][:, :, -1].clone()} | figures | {"states": own}

        if self.grids.lean:
            figures = ends_of(self._figures(controls, known), members)
        else:
            figures = join([ends_of(self._score(controls[i], i), i) for i in members[:, None]])
        propagate = partial(self.with_states._states, controls.clone(), figures["cost"].clone())
        return figures | {"states": cast(Tensor, Pending(members, propagate))}

    @torch.no_grad()
    def _states(self, controls: Tensor, costs: Tensor, members: Tensor) -> Tensor:
        states = None
        for place, own in enumerate(members.to(controls.device)[:, None]):
            figures = self._score(controls[own], own)
            if not figures["cost"].allclose(costs[own], rtol=1e-9, atol=1e-12, equal_nan=True):
                raise RuntimeError(
                    "These states were too many to keep, and a function of the problem has changed "
                    "since. Read solution.states, or save it, before the function changes."
                )
            found = figures["states"][0]
            if states is None:
                shape = len(members), *self.grids.problem.ensemble_shape, *found.shape[1:]
                states = found.new_empty(shape, dtype=self.dtype.to_complex())
            states[place] = found.reshape(states.shape[1:])
        return controls.new_empty(0) if states is None else states

    def _members(self, controls: Tensor) -> Tensor:
        return torch.arange(len(controls), device=controls.device)

    def _score(self, controls: Tensor, members: Tensor) -> Metrics:
        engine = self.grids.engine(self.grid(controls), members)
        return self.describe(engine.instance, engine.rollout(controls))

    def describe(self, instance: BoundProblem, trajectory: Trajectory) -> Metrics:
        if isinstance(instance, InVariables):
            return describe_parametrised(instance, trajectory, self.describe, self._describe_limits)
        controls, limits = trajectory.controls, instance.limits
        final = trajectory.states[:, -1]
        figures = {
            "controls": controls,
            "states": instance.space.export(trajectory.states[:, :: instance.grid.nodes]).transpose(
                1, 2
            ),
            "durations": instance.grid.duration.expand(len(controls)).clone(),
            "cost": trajectory.cost,
            "feasible": trajectory.cost.isfinite(),
            **instance.terminal.reports(final),
        }
        if trajectory.infidelity is not None:
            figures["infidelity"] = trajectory.infidelity
        ensemble = isinstance(self.grids.problem.system, Ensemble)
        if ensemble and (infidelities := instance.terminal.value(final)[1]) is not None:
            figures["infidelities"] = infidelities
        if not instance.space.unitary:
            for name in {"infidelity", "infidelities"} & figures.keys():
                figures[name] = never_negative(figures[name])
        return figures if limits is None else figures | self._describe_limits(limits, trajectory)

    def _describe_limits(self, limits: Limits, trajectory: Trajectory) -> Metrics:
        figures = {"feasible": is_feasible(limits, trajectory, self.dtype)}
        for name, curve in limits.drawn(trajectory.states).items():
            figures[f"limits.{name}"] = curve.clone().expand(len(trajectory.cost), *curve.shape[1:])
        return figures


def needs_gradients(instance: BoundProblem, *pulses: Tensor) -> bool:
    refuse_tangents((pulses, instance))
    tracked = any(pulse.requires_grad for pulse in pulses)
    return torch.is_grad_enabled() and bool(tracked or instance.tracked_tensors())


def assemble(
    figures: Metrics,
    grids: Grids,
    has_starts: bool,
    status: Tensor,
    iterations: Tensor,
    history: History,
    goal: float | None,
) -> Solution:
    """Give flat `figures` their axes, and the precision and device of `grids`."""
    problem, batch, figures = grids.problem, grids.batch, dict(figures)
    gained = None
    if not problem.plant.hermitian and "infidelity" in figures:
        gained = _drop_fidelities_of_gain(figures, problem).to(status.device)
    reached = torch.zeros_like(figures["feasible"])
    if goal is not None:
        reached = figures["feasible"] & (figures["infidelity"] <= goal)
    meaningless = ~figures["cost"].isfinite()
    status = decide_status(status, bad_cost=meaningless.to(status.device), gained=gained)
    for name, value in figures.items():
        by_system = name in ("states", "end_states", "infidelities", "terminal_costs")
        by_system = by_system or name.startswith("limits.occupied")
        if by_system and not isinstance(value, Pending):
            figures[name] = value.reshape(len(value), *problem.ensemble_shape, *value.shape[2:])
    groups: dict[str, Metrics] = {"limits": {}, "variables": {}, "line": {}}
    for name in [name for name in figures if "." in name]:
        group, _, key = name.partition(".")
        groups[group][key] = figures.pop(name)
    if problem.free:
        groups["variables"] = as_vectors(groups["variables"], problem.free)
    if (pulses := groups["line"].get("delivered")) is not None:
        systems = problem.ensemble_shape if pulses.shape[1] > 1 else ()
        groups["line"]["delivered"] = pulses.reshape(len(pulses), *systems, *pulses.shape[2:])
    flat = Solution(
        **figures,  # type: ignore[arg-type]
        iterations=iterations,
        status=status,
        reached=reached,
        history=history,
        **groups,  # type: ignore[arg-type]
        smooth=problem.samples is None,
        mixed=problem.space.mixed,
        has_starts=has_starts,
        shared_duration=problem.duration.ndim == 0 and "duration" not in problem.free,
        backend=grids.backend,
        roles=problem.roles,
        goal=goal,
    )
    shape = (len(status) // grids.problems,) * has_starts + batch.shape

    def shaped(tensor: Tensor) -> Tensor:
        numeric = tensor.is_floating_point() or tensor.is_complex()
        tensor = batch.cast(tensor) if numeric else tensor.to(batch.device)
        return tensor.reshape((*shape, *tensor.shape[1:]))

    return while_pending(partial(map_tensors, shaped), flat)


def _drop_fidelities_of_gain(figures: Metrics, problem: Problem) -> Tensor:
    """In place. Returns the members that gain norm. They are not feasible, and so rank last."""
    states, mixed = figures["states"], problem.space.mixed
    if isinstance(states, Pending):  # only the ends are at hand
        ends = figures["end_states"][:, :, None]
        first = problem.target.initial_rows(problem.batch(device=ends.device), problem.space)
        states = problem.space.export(first[:1, :, None]).expand_as(ends)
    if "end_states" in figures:
        states = torch.cat([states, figures["end_states"][:, :, None]], 2)
    systems = gains_norm(
        states, mixed, bool(problem.samples) and not problem.plant.time_use.depends
    )
    members = systems.any(1)
    for name in figures.keys() & {"infidelity", "infidelities", "average_gate_fidelity", "leakage"}:
        gained = systems if name == "infidelities" else members
        figures[name] = figures[name].masked_fill(gained, math.nan)
    figures["feasible"] = figures["feasible"] & ~members
    return members
