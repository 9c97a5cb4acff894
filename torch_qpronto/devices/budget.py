"""Where a pulse's error comes from."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.api.evaluate import evaluate, refined, scores
from torch_qpronto.api.refinement.grids import IN_TIME, Model, sampling_of
from torch_qpronto.devices.constants import middle
from torch_qpronto.devices.design import DeviceProblem, is_lifetime
from torch_qpronto.devices.export import full_scales
from torch_qpronto.model.convert import as_count
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.operator import SparseOperator
from torch_qpronto.model.systems.ranges import FEWEST_POINTS, Range
from torch_qpronto.model.systems.system import System
from torch_qpronto.results.lazy import while_pending
from torch_qpronto.results.solution import Solution
from torch_qpronto.solver.options import Options

if TYPE_CHECKING:
    from torch_qpronto.plots.figure import StandaloneFigure

UNFELT = 1e-12  # a range that changes the undamped states by less acts only through decay
ROUGH = 0.01  # a model serves for decay if its coherent error is off by this share of the decay's
LOSS = "loss"  # of a drift that is not Hermitian


class ErrorBudget(Mapping[str, Tensor]):
    """The infidelity that each cause adds, as `qp.budget` finds it. It prints as a table.

    Attributes:
        parts: The rows that are a part of another one, as "leakage" is of "coherent".
    """

    def __init__(self, rows: Mapping[str, Tensor], parts: Collection[str], figure: str) -> None:
        self._rows = dict(zip(rows, torch.broadcast_tensors(*rows.values()), strict=True))
        self.parts, self._figure = frozenset(parts), figure

    def __getitem__(self, cause: str) -> Tensor:
        return self._rows[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        batched = self["total"].numel() > 1
        table = [["cause", *([f"mean {self._figure}", "worst"] if batched else [self._figure])]]
        for cause, values in self.items():
            numbers = (values.mean(), values.max()) if batched else (values,)
            table.append(
                ["  " * (cause in self.parts) + cause, *(f"{x.item():.2e}" for x in numbers)]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        )

    def plot(self) -> StandaloneFigure:
        """A bar for each row, on a logarithmic scale. For a batch it is the mean."""
        from torch_qpronto.plots.budget import plot_budget

        rows = {cause: values.mean().item() for cause, values in self.items()}
        return plot_budget(rows, self.parts, self._figure)


def budget(
    problem: Problem, solution: Any, bits: int | None = None, *, full_scale: Any = None
) -> ErrorBudget:
    """Replay a pulse with each cause of error in turn, and then with all of them.

    A device's T1 and T2 count even if its problem was made without decay. A solution's Z angles are
    held throughout, as they are in a lab. Small errors add up to about the total.

    | Key | Infidelity |
    |---|---|
    | "coherent" | Without decay or rounding, at the middle of each `Range` |
    | "leakage" | The part of that which ends outside a gate's subspace |
    | "decay" | What all jumps add |
    | "a T1", "a Tφ", or "jump 0", … | What each jump adds. "loss" is that of a lossy drift |
    | "a.frequency", … | What each `Range` adds, by the name of its constant |
    | "bits" | What rounding adds |
    | "total" | Of one replay with all of them |

    Args:
        problem: Any problem. If its target has no infidelity, the rows are its terminal cost.
        solution: A `Solution`, whose best start counts, or any pulse that `evaluate` takes.
        bits: The resolution of the converters. By default nothing is rounded.
        full_scale: The value of u at their full output: one for all, or one for each input or
            drive. By default it is each input's limit, or without one its peak.

    Returns:
        A mapping that prints as a table and has `plot()`. Its values are tensors with the problem's
        batch axes, and differentiable. One is negative if its cause happens to help.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qp.Problem, but got {type(problem).__name__}.")
    if not isinstance(solution, Solution):
        solution = evaluate(problem, solution)
    solution = solution.best()
    rounded = _rounded(solution, bits, full_scale)
    whole, names = _with_all_causes(problem)
    closed = _closed(whole)
    evaluate(closed, solution.detach())  # kets find the model and the grids cheaply
    steps, is_device = closed.memory.scoring_steps, isinstance(problem, DeviceProblem)
    fine = _Replay(refined(whole, steps, Options.checked(whole, replays=True)), names, is_device)
    undamped = fine((), (), solution)
    coherent = _error(undamped)
    leakage = 0 * coherent if undamped.leakage is None else undamped.leakage
    rough, decay = fine, 0 * coherent
    # Density matrices are dear, and what decay adds hardly depends on the last level or grid.
    coarser = _coarser(whole, steps) if is_device else ()
    for model in itertools.chain(coarser, [fine.model]) if names else ():
        rough = replace(fine, model=model)
        decay = rough.decay(names, (), solution)
        if ((_error(rough((), (), solution)) - coherent).abs() <= ROUGH * decay.abs()).all():
            break

    rows = {"coherent": coherent, "leakage": leakage, "decay": decay}
    for name in names:
        rows[name] = rough.decay([name], (), solution) if len(names) > 1 else decay
    ranges = _range_names(whole)
    for name in ranges:
        varied = fine((), [name], solution)
        added, spread = _error(varied) - coherent, varied.final_states.diff(dim=len(varied.shape))
        if names and (is_lifetime(name) if is_device else (spread.abs() < UNFELT).all()):
            added = rough.decay(names, [name], solution) - decay
        rows[f"range {name}" if name in (*rows, "bits", "total") else name] = added
    rows["bits"] = 0 * coherent if bits is None else _error(fine((), (), rounded)) - coherent
    rows["total"] = coherent + decay
    if ranges or bits:
        rows["total"] = _error(fine((), ranges, rounded)) + rough.decay(names, ranges, rounded)
    figure = "infidelity" if problem.target.has_infidelity else "terminal cost"
    return ErrorBudget(rows, ["leakage", *names], figure)


@dataclass(frozen=True)
class _Replay:
    """Scores pulses on one `model`, with some of its jumps and ranges."""

    model: Problem
    names: list[str]  # of its jumps
    is_device: bool  # whose constant jumps need no finer grid in time than its kets do

    def __call__(
        self, jumps: Collection[str], varied: Collection[str], pulse: Solution
    ) -> Solution:
        model = _varied(self.model, varied)
        system = _with_jumps(model.system, [name in jumps for name in self.names])
        variant = model.replace(system=system)
        if self.is_device:
            return scores(variant, pulse, Options.checked(variant, replays=True))
        return evaluate(variant, pulse)

    def decay(self, jumps: Collection[str], varied: Collection[str], pulse: Solution) -> Any:
        """What the `jumps` add."""
        return _error(self(jumps, varied, pulse)) - _error(self((), varied, pulse)) if jumps else 0


def _error(scored: Solution) -> Tensor:
    return scored.cost if scored.infidelity is None else scored.infidelity


def _rounded(solution: Solution, bits: int | None, full_scale: Any) -> Solution:
    if bits is None:
        if full_scale is not None:
            raise ValueError("full_scale is the range of the bits. Pass bits too, or drop it.")
        return solution
    if as_count(bits, "bits", 2) > 32:
        raise ValueError(f"bits must be at most 32, but got {bits}. Lower it.")
    if solution.smooth:
        raise ValueError("bits rounds samples, and this pulse is smooth. Solve with samples=N.")
    scales, controls = full_scales(solution, full_scale)[..., None, :], solution.controls
    if full_scale is not None and (controls.abs() > (1 + 1e-6) * scales).any():
        raise ValueError("The pulse goes beyond full_scale. Pass the value of u at full output.")
    step = scales / (2 ** (bits - 1) - 1)
    change = ((controls / step).round() * step - controls).detach()
    return while_pending(partial(replace, controls=controls + change), solution)


def _with_all_causes(problem: Problem) -> tuple[Problem, list[str]]:
    """With any decay that its device has, and the names of its jumps."""
    if isinstance(problem, DeviceProblem) and problem.design.can_decay:
        problem = replace(problem.design, decay=True).problem()
        names = problem.design.jump_names()
    else:
        names = [f"jump {index}" for index in range(len(problem.plant.terms.jumps))]
    lossy = not problem.plant.hermitian and problem.plant.terms.drift is not None
    return problem.replace(costs=(), constraints=(), basis=None), names + [LOSS] * lossy


def _coarser(problem: Problem, steps: dict[str, int]) -> Iterator[Problem]:
    """Its models from the first on, with the points of `steps` but on the first grid in time."""
    points = {name: count for name, count in steps.items() if name not in IN_TIME}
    for model in range(steps.get(Model.name, 0) + any(map(steps.get, IN_TIME))):
        yield refined(problem, points | {Model.name: model}, Options.checked(problem, replays=True))


def _closed(problem: Problem) -> Problem:
    """Without decay, and so are its finer models."""
    finer = problem.finer

    def build() -> Problem | None:
        following = finer.build() if finer else None
        return _closed(following) if following else None

    return problem.replace(
        system=_with_jumps(problem.system, []), finer=finer and replace(finer, build=build)
    )


def _range_names(problem: Problem) -> list[str]:
    if sampling := sampling_of(problem):
        return list(sampling.ranges)
    return problem.design.range_names() if isinstance(problem, DeviceProblem) else []


def _varied(problem: Problem, names: Collection[str]) -> Problem:
    """With all other ranges at their middles."""
    if (sampling := sampling_of(problem)) is None:  # a device may lay out their points itself
        if isinstance(problem, DeviceProblem) and set(_range_names(problem)) - set(names):
            return problem.design.held(names).problem()
        return problem
    assert isinstance(problem.system, Ensemble)
    held = {k: Range(middle(v), middle(v)) for k, v in sampling.ranges.items() if k not in names}
    ends = sampling.ends and bool(names)
    counts = sampling.counts | dict.fromkeys(held, FEWEST_POINTS if ends else 1)
    varied = replace(sampling, ranges=sampling.ranges | held, counts=counts, ends=ends)
    points = Ensemble.sampled(varied, problem.system.combine)
    fixed = Ensemble(points.system, points.weights, 1, points.combine)  # which no one refines
    return problem.replace(system=fixed)


def _with_jumps(system: System | Ensemble, kept: list[bool]) -> Any:
    """With the jumps that are `kept`. One more entry stands for the loss in the drift."""
    if isinstance(system, Ensemble):
        changed: Any = copy.copy(system)
        vars(changed)["system"] = _with_jumps(system.system, kept)
        if (sampling := system.sampling) is not None:
            build = sampling.build
            vars(changed)["sampling"] = replace(
                sampling, build=lambda **values: _with_jumps(build(**values), kept)
            )
        return changed
    drift, jumps = system.terms.drift, system.terms.jumps
    changed = system.with_jumps(kept)
    if not (system.hermitian or drift is None or any(kept[len(jumps) :])):
        pairs = (
            SparseOperator.stack([h.sparse(), h.sparse().adjoint()])
            for h in (drift, *system.terms.operators)
        )
        closed, *operators = (both.with_values(both.values.mean(0)) for both in pairs)
        terms = changed.terms._replace(drift=closed, operators=tuple(operators))
        vars(changed).update(terms=terms, hermitian=True)
    return changed
