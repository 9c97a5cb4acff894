"""An optimal control problem, or a batch of them."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_qpronto.model.bound_problem import BoundProblem, Snapshot, binds_alike
from torch_qpronto.model.constraints import Constraint, PopulationLimit
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.convert import (
    as_count,
    as_items,
    as_real_tensor,
    broadcast_batches,
    common_device,
)
from torch_qpronto.model.costs.builtin import Cost, Population
from torch_qpronto.model.costs.channels import with_sensitivities
from torch_qpronto.model.costs.sensitivity import Sensitivity
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.finer import Finer, Memory, as_finer
from torch_qpronto.model.foreign import checked_term
from torch_qpronto.model.layout import Batch, Layout, Part
from torch_qpronto.model.pulses import survey
from torch_qpronto.model.pulses.binding import bind_parametrised, is_kept, keep_if_constant
from torch_qpronto.model.pulses.convolution import Hold
from torch_qpronto.model.pulses.free import Free
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.pulses.line import Crosstalk, Line
from torch_qpronto.model.pulses.per_sample import PerProblem, PerSample
from torch_qpronto.model.pulses.sources import PulseBasis
from torch_qpronto.model.pulses.time_axes import refuse_lengths, refuse_time_axes
from torch_qpronto.model.scans.system import system_timing
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.clock import uses_argument
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.gain import refuse_gain
from torch_qpronto.model.systems.roles import behind, input_roles
from torch_qpronto.model.systems.scales import input_units
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Target
from torch_qpronto.model.targets.per_system import as_target
from torch_qpronto.model.targets.tail import aggregate_of
from torch_qpronto.model.time_function import positive
from torch_qpronto.storage.roles import Roles

CHECKED_INTERVALS = 64  # a continuous problem's functions of t are checked on this grid
# Entries of propagators. Binding a larger problem waits until `solve` has found that it fits.
LARGEST_CHECKED = 3e8
WIDEST_CHECKED = 64  # a longer ket or row of a density matrix is checked without G's matrix
LONGEST_REACH = 8.0  # times the initial value of a free duration

# Kept out of pickles.
_CONSTANT: WeakKeyDictionary[Problem, tuple[BoundProblem, Snapshot]] = WeakKeyDictionary()


class Problem(Part):
    """Steer `system` to `target` in `duration`, at the least cost and within `constraints`.

    The cost is the target's terminal cost plus all of `costs`. A problem has its arguments as
    attributes, with the values that its tensors had when it was made. The solver checks every
    result on a finer grid, and goes on there until the figures stand still. `solution.resolution`
    says where it ended, and the problem's next solve starts there.

    Args:
        system: A `System` or an `Ensemble`.
        target: The initial states and the terminal cost, or for an ensemble a list of targets.
        duration: A number, a batch of them, or a `Free`, of which the attribute holds the initial
            value.
        samples: The pulse is so many constant pieces, at whose middles bases, guesses and the
            inputs' limits and weights are read. Where a function of t jumps within a sample, or is
            three times as steep as the middles around show, that sample takes a limit's strictest
            value, or a weight's mean. So does one whose middle misses the mean by 1% in a weight's
            narrow valley, and so do all if the middles miss its integral by 1%. Costs and limits on
            the states have finer nodes where they need them. With `None` the pulse is a smooth
            function of time.
        substeps: If H depends on t, the parts of each sample that the solver starts with. Otherwise
            a sample's propagator is exact, however long it is.
        costs: Running costs.
        constraints: Hard limits.
        basis: Restricts the pulse. By default every sample is an unknown.
        line: A `Line` between the generator and the system.
        finer: A function without arguments that returns this problem, with the same unknowns, on a
            finer model, as in `finer=lambda: transmon(levels + 1)`. If it is or returns `None`, the
            model is taken as exact.

    Attributes:
        batch_shape: To which the leading axes of all parts broadcast.
        inputs: The number m of inputs.
        device: That of its tensors.
    """

    finer: Finer | None = None
    units: dict[Any, Tensor] | None = None  # those that one call's grids share, by dtype and device
    nodes = 1  # in each sample, on which the solver weighs and limits the states
    breaks: tuple[float, ...] = ()  # the times at which the solver has found H to jump or bend
    is_legacy = False  # whether it is scored as in a checkpoint of version 1 or 2
    basis: PulseBasis | None = None
    line: Line | None = None
    free: Mapping[str, Free] = MappingProxyType({})  # the constants that are optimised, by name
    sweeps_duration = False  # whether its duration was given as a `PerProblem`
    is_parametrised = False  # whether the unknowns are other than the samples that the system sees
    # A device's problems have these three. The last two pass on to their solutions.
    guess: Any = None  # where `solve` starts if it is given no guess
    labels = ""  # JSON: the names and units of its inputs, levels and kets
    sheet: Mapping[str, Tensor] = MappingProxyType({})  # constants (..., count) for files and plots

    def __init__(
        self,
        system: System | Ensemble,
        target: Target | Sequence[Any],
        duration: Any,
        *,
        samples: int | None = None,
        substeps: int = 1,
        costs: Sequence[Cost] = (),
        constraints: Sequence[Constraint] = (),
        basis: PulseBasis | None = None,
        line: Line | None = None,
        finer: Callable[[], Problem | None] | Finer | None = None,
    ) -> None:
        if not isinstance(system, System | Ensemble):
            raise TypeError(
                f"system must be a qp.System or qp.Ensemble, but got {type(system).__name__}. Pass "
                "qp.System(drift, operators)."
            )
        survey.check_kinds(basis, line)
        self.ensemble_shape = survey.ensemble_shape(system, line)
        self.system, self.target = system, as_target(target, system, self.ensemble_shape)
        if isinstance(duration, PerSample):
            refuse_lengths(duration.values)
        if getattr(duration, "entries", ()):
            refuse_lengths(duration.initial)
        self.sweeps_duration = isinstance(duration, PerProblem) or getattr(
            duration, "is_batch", False
        )
        initial = duration.initial if isinstance(duration, Free) else duration
        self.duration = positive(as_real_tensor(initial, "duration"), "duration")
        self.samples = None if samples is None else as_count(samples, "samples")
        self.substeps = as_count(substeps, "substeps")
        survey.check_size(basis, self.samples or CHECKED_INTERVALS)
        self.costs: tuple[Cost, ...] = as_items(costs, "costs", Cost, "qp.Effort(0.01)")
        self.constraints: tuple[Constraint, ...] = as_items(
            constraints, "constraints", Constraint, "qp.Bounds(-1, 1)"
        )
        self.basis, self.line, self.finer = basis, line, as_finer(finer)
        self.memory = Memory()
        self.free = survey.free_constants((system, self.target, self.costs, line), duration, basis)
        self.is_parametrised = bool(self.free) or basis is not None or line is not None
        if self.samples is None:
            self._check_continuous()

        self.plant = system.system if isinstance(system, Ensemble) else system
        self.inputs = self.plant.inputs
        if not self.plant.hermitian and self.target.has_infidelity:
            refuse_gain(self.plant)
        decays = self.plant.decays
        unitary = self.plant.hermitian and not decays
        self.space = Space(
            self.plant.levels, self.target.kets, decays or self.target.mixed, unitary
        )
        self.batch_shape, self.device = self._survey()
        entries = math.prod(self.ensemble_shape) * self.space.levels ** (2 + 2 * self.space.mixed)
        entries += self.inputs**2  # of the costs' and limits' Hessians
        if entries * (self.hold.pieces(self.samples or 0) + CHECKED_INTERVALS) < LARGEST_CHECKED:
            self._check_parts_together()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, memory=Memory())

    def _check_parts_together(self) -> None:
        wide = self.space.levels ** (1 + self.space.mixed) > WIDEST_CHECKED
        batch = self.batch(matrix_free=wide and self.needs_matrices is None)
        grid = self.samples or CHECKED_INTERVALS, self.samples is None
        with torch.enable_grad():  # so that the instance shows what takes a gradient
            instance = self.bind(*grid, batch)
        times = instance.grid.times[:, :: 1 + instance.grid.intervals // 16]
        paired = instance.space is not self.space  # then its generator is not the system's
        generator = self.plant.bind(self.batch(), self.space) if paired else instance.generator
        self.plant.check_over_time(generator, instance.unit, times)
        parts = (*getattr(self.target, "distinct", [self.target]), *self.costs, *self.constraints)
        if self.is_parametrised:
            with torch.enable_grad():
                keep_if_constant(self, bind_parametrised(self, *grid, batch), batch, parts)
        elif self.samples and not batch.matrix_free and binds_alike(instance, parts):
            _CONSTANT[self] = instance, Snapshot(self)

    @property
    def is_constant(self) -> bool:
        """Whether nothing in it has changed or takes a gradient, so its first binding serves."""
        kept = _CONSTANT.get(self)
        return kept is not None and kept[1].holds()

    @cached_property
    def hold(self) -> Hold:
        """From its samples to the pieces on which the system evolves."""
        if self.line is None:
            return Hold(self.nodes, weighed=self.nodes)
        return dataclasses.replace(
            self.line.hold(self.duration, self.samples or 1), weighed=self.nodes
        )

    @property
    def limits_states(self) -> bool:
        return any(isinstance(each, PopulationLimit) for each in self.constraints)

    @cached_property
    def weighs_states(self) -> bool:
        """Whether a running cost or a limit changes within a sample, with the states or with t."""
        if self.limits_states or any(isinstance(cost, Population) for cost in self.costs):
            return True
        own = [cost.function for cost in self.costs if isinstance(cost, RunningCost)]
        if not own:
            return False
        batch, time = self.batch().precise, self.duration.detach().min() / (2 * (self.samples or 1))
        states = self.space.export(self.target.initial_rows(batch, self.space).detach())[0, 0]
        point = states, batch.cast(time).expand(self.inputs), batch.cast(time)
        return any(
            uses_argument(each.bind(batch), point, place) for each in own for place in (0, 2)
        )

    @cached_property
    def roles(self) -> Roles:
        """What the inputs do in H, which the pulse keeps for its exports."""
        roles = input_roles(self.plant, float(self.duration.detach().min()), self.device)
        stages = () if self.line is None else self.line.stages
        return behind(roles, (each.matrix for each in stages if isinstance(each, Crosstalk)))

    def keeps(self, bound: object) -> bool:
        """Whether `bound` is its first binding, which serves every solve."""
        return (self in _CONSTANT and _CONSTANT[self][0] is bound) or is_kept(self, bound)

    @property
    def needs_matrices(self) -> str | None:
        """What in it cannot do without dense propagators."""
        if self.samples is None:
            return "a continuous pulse (pass samples=N to Problem)"
        if not self.plant.terms.operators:
            return "System.from_function (give System the operators and their coefficients)"
        return "Sensitivity" if any(isinstance(c, Sensitivity) for c in self.costs) else None

    def _check_continuous(self) -> None:
        sampled: list[Part] = [
            *self.constraints,
            *(cost for cost in self.costs if cost.needs_samples),
        ]
        sampled += survey.sampled_only(self.basis, self.line)
        names = [type(part).__name__ for part in sampled] + ["substeps"] * (self.substeps != 1)
        if names:
            raise ValueError(
                f"{', '.join(names)}: only for sampled problems, and this one is continuous. "
                "Pass samples=N to Problem."
            )

    def _survey(self) -> tuple[torch.Size, torch.device]:
        """The batch shape of all parts together, and the device that their tensors are on."""
        # The middle of the first sample: elsewhere, a function of t need not be defined.
        time = float(self.duration.detach().min()) / (2 * (self.samples or CHECKED_INTERVALS))
        shapes = {"system": self.system.batch_shape, "duration": tuple(self.duration.shape)}
        tensors = [self.duration, *(tensor for tensor, _ in self.plant.tensors(time).values())]
        if self.line is not None:
            shapes["line"] = self.line.batch_shape[: -len(self.ensemble_shape) or None]
            tensors += [tensor for tensor, _ in self.line.tensors(time).values()]
        basis = () if self.basis is None else (self.basis,)
        for part in (self.target, *self.costs, *self.constraints, *basis):
            for name, (tensor, trailing) in part.tensors(time).items():
                while name in shapes:  # two parts of one kind
                    name += "'"
                shapes[name] = tensor.shape[: tensor.ndim - trailing]
                tensors.append(tensor)
        if self.samples is not None and any(shapes.values()):
            doubtful = None if self.sweeps_duration else self.duration
            scheduled = (*self.costs, *self.constraints, *basis)
            refuse_time_axes(shapes, scheduled, doubtful, self.samples)
        return torch.Size(broadcast_batches(shapes)), common_device(tensors)

    def replace(self, **changes: Any) -> Problem:
        """This problem with some arguments changed, as in `problem.replace(samples=400)`.

        Its finer models get the same changes. A new `system` has none, unless `finer` is given too.
        """
        names = ("system", "target", "duration", "samples", "substeps", "costs", "constraints")
        given = {name: getattr(self, name) for name in (*names, "basis", "line")}
        own = PerProblem(self.duration) if self.sweeps_duration else self.duration
        given["duration"] = self.free.get("duration", own)
        if self.finer is not None and "system" not in changes:
            given["finer"] = self.finer.with_changes(changes)
        changed = Problem(**given | changes)
        is_refined = self.breaks or self.nodes > 1
        return changed.with_grid(breaks=self.breaks, nodes=self.nodes) if is_refined else changed

    def with_grid(self, **attributes: Any) -> Problem:
        """A copy on a finer grid, which needs no checks and keeps whatever else the problem has."""
        problem = copy.copy(self)
        vars(problem).pop("hold", None)
        vars(problem).update(attributes)
        return problem

    def batch(
        self,
        dtype: torch.dtype = torch.float64,
        device: torch.device | None = None,
        matrix_free: bool = False,
    ) -> Batch:
        shapes = tuple(self.batch_shape), self.ensemble_shape
        return Batch(*shapes, dtype, device or self.device, matrix_free)

    def bind(
        self, intervals: int, smooth: bool, batch: Batch | None = None, stretch: float = 1.0
    ) -> BoundProblem:
        """The solver's view of this problem, differentiable in its tensors.

        It is that of the played samples, with `Free` constants at their initial values. `stretch`
        multiplies the duration, but leaves the inputs' units as they are.
        """
        batch = batch or self.batch()
        own = (intervals, smooth, batch.dtype, batch.device, batch.matrix_free, stretch)
        if own == (self.samples, False, torch.float64, self.device, False, 1) and self.is_constant:
            return _CONSTANT[self][0]
        grid = Grid.over(batch.rows(self.duration, 0), intervals, smooth, self.nodes)
        breaks = self.breaks if self.samples else system_timing(self).breaks
        generator = self.plant.bind(batch, self.space, breaks)
        mixture = self._mixture(batch)
        units, key = {} if self.units is None else self.units, (batch.dtype, batch.device)
        if (unit := units.get(key)) is None:
            unit = units[key] = input_units(generator, grid.duration)
        if stretch != 1:
            grid = Grid.over(stretch * grid.duration, intervals, smooth, self.nodes)
        initial = self.target.initial_rows(batch, self.space)
        parts = mixture, unit, initial, bool(self.costs), aggregate_of(mixture, self.tail_fraction)
        layout = Layout(batch, self.space, grid, self.duration, *parts, self.reach, self.is_legacy)
        noises = [cost for cost in self.costs if isinstance(cost, Sensitivity)]
        costs = tuple(checked_term(cost.bind(layout)) for cost in self.costs if cost not in noises)
        limits = self._bound_limits(layout) if self.constraints else None
        terminal = self.target.bind(layout)
        own_code = [self.target.has_function, *(isinstance(c, RunningCost) for c in self.costs)]
        has_functions = generator.function is not None or any(own_code)
        bound = BoundProblem(
            grid, generator, initial, mixture, unit, terminal, costs, limits, has_functions
        )
        return with_sensitivities(bound, noises, layout, self.longest_time) if noises else bound

    def _bound_limits(self, layout: Layout) -> Limits:
        if (hold := self.hold).limits_padding:
            grid = dataclasses.replace(layout.grid, nodes=hold.oversample)
            layout = dataclasses.replace(layout, grid=grid, padding=(hold.before, hold.after))
        return Limits.bind(self.constraints, layout, may_widen=not self.is_parametrised)

    @property
    def longest_time(self) -> float:
        """A bound on the time for which the system evolves, with any padding rounded up."""
        free = self.free.get("duration")
        longest = float((self.duration if free is None else free.upper).detach().max())
        if self.line is None:
            return longest
        return longest * (1 + 2 / (self.samples or 1)) + sum(self.line.padding)

    @property
    def reach(self) -> float:
        """The factor of the duration up to which torch functions of t are scanned."""
        free = self.free.get("duration")
        return (
            1.0
            if free is None
            else min(float((free.upper / free.initial).detach().max()), LONGEST_REACH)
        )

    @property
    def tail_fraction(self) -> float:
        """Of an ensemble's weight, whose terminal costs count: 1 for the mean, 0 for the worst."""
        several = math.prod(self.ensemble_shape) > 1
        return self.system.fraction if several and isinstance(self.system, Ensemble) else 1.0

    def _mixture(self, batch: Batch) -> Tensor:
        if isinstance(self.system, Ensemble):
            weights = batch.system_rows(self.system.weights, 0)
            copies = weights.shape[1] // math.prod(self.system.shape)  # for each uncertain line
            return weights if copies == 1 else weights / copies
        return torch.ones(1, 1, dtype=batch.dtype, device=batch.device)

    def __repr__(self) -> str:
        pulse = "continuous" if self.samples is None else f"samples={self.samples}"
        given = self.target, *self.costs, *self.constraints, self.basis, self.line
        parts = [type(part).__name__ for part in given if part is not None]
        sizes = f"levels={self.space.levels}, inputs={self.inputs}, {pulse}"
        return f"Problem({', '.join(parts)}, {sizes}, batch_shape={tuple(self.batch_shape)})"
