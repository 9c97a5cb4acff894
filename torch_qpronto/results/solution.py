"""The result of a solve."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.model.convert import as_choice, as_number
from torch_qpronto.model.transforms import transparent
from torch_qpronto.results.lazy import OnDemand, while_pending
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.record import History, best_starts, trusted
from torch_qpronto.results.status import Status
from torch_qpronto.storage.archive import flatten_tensors, read_archive, write_archive
from torch_qpronto.storage.roles import UNKNOWN, Roles

if TYPE_CHECKING:
    from torch_qpronto.model.problem import Problem
    from torch_qpronto.plots.figure import StandaloneFigure

MOST_NAMED = 8  # of the problems that missed the goal
FORMAT_VERSION = 3  # the fields that earlier versions lack take their defaults


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Pulses with their scores, which come from propagating them in double precision.

    Tensors start with `shape`, written `...` here. What does not apply to the problem is `None`.
    Indexing, `len` and iteration work as for a tensor of that shape.

    Attributes:
        shape: `(starts, *batch_shape)`, without the first axis unless there are starts.
        controls: `(..., N, m)`. For a continuous pulse, its values at `times`.
        times: The N + 1 nodes, with batch axes if `duration` has them.
        states: Kets `(..., *ensemble, N + 1, n, k)`, or density matrices
            `(..., *ensemble, N + 1, k, n, n)`. If they would take over 200 MB or a twentieth of the
            memory, and carry no gradient, they are propagated when first read, as by `save`,
            `populations`, `distinct` or pickling. That fails if a function of the problem has
            changed.
        cost: The terminal cost plus the running costs.
        infidelity: As the target defines it. For an ensemble, as its `combine` says.
        infidelities: `(..., *ensemble)`, of each system of an ensemble.
        terminal_costs: The same for a target that has no infidelity.
        average_gate_fidelity: For a `Gate`, (Tr MM† + |Tr M|²) / (k² + k) with M_ij = ⟨τ_i|ψ_j⟩, so
            leakage counts.
        leakage: For a `Gate`, the mean population that ends outside its subspace.
        z_angles: `(..., qudits)`, the angles θ of a virtual-Z gate, in [−π, π).
        variables: Each `Free` by its name, `"duration"` included, and a linear basis's `"weights"`.
        status: The values of `Status`.
        reached: Whether the `goal` is met.
        feasible: Whether all limits hold.
        goal: The infidelity that was asked for.
        iterations: Of each member.
        history: The `History` of those iterations.
        resolution: The grids that the solver chose, by name.
        starts: With `keep`, the index of each member's start.
        counts: After `distinct`, how many starts found each minimum.
        backend: `"compiled"` or `"torch"`: which ran. A continuous problem reports `"torch"`.
    """

    controls: Tensor  # (..., N, m), or (..., N + 1, m) at `times` if the pulse is smooth
    states: Tensor
    durations: Tensor  # of every member
    cost: Tensor
    iterations: Tensor
    status: Tensor  # of `Status` values
    reached: Tensor  # the infidelity goal was met
    feasible: Tensor  # all limits hold
    history: History
    limits: dict[str, Tensor]  # the constraints, for plots
    smooth: bool
    mixed: bool  # whether `states` are density matrices
    has_starts: bool  # whether the first axis counts starts
    shared_duration: bool
    infidelity: Tensor | None = None
    infidelities: Tensor | None = None  # (..., *ensemble)
    average_gate_fidelity: Tensor | None = None
    z_angles: Tensor | None = None  # (..., qudits)
    counts: Tensor | None = None  # from `distinct`: how many starts found each minimum
    starts: Tensor | None = None  # with `keep`: the index of each member's start
    variables: dict[str, Tensor] = field(default_factory=dict)  # each `Free`, and "weights"
    line: dict[str, Tensor] = field(default_factory=dict)  # what `delivered` is made of
    backend: str = "torch"  # or "compiled": which ran
    single_qubit_gates: Tensor | None = None  # `local_gates`, stacked: (..., 2, 2, 2, 2)
    filter_values: Tensor | None = None  # only on the way out of `filter_function`
    optimal: Tensor | None = None  # `has_gradient`, if a gradient was asked for
    labels: str = ""  # a device's names and units, as JSON
    sheet: dict[str, Tensor] = field(default_factory=dict)  # its constants, for files and plots
    leakage: Tensor | None = None  # the mean population that ends outside a gate's subspace
    end_states: Tensor | None = None  # `final_states`, where `states` cannot give them
    terminal_costs: Tensor | None = None  # (..., *ensemble), of a target that has no infidelity
    goal: float | None = None  # the infidelity that was asked for
    roles: Roles = UNKNOWN  # what the inputs do in H, for exports
    # What the solver chose, of "substeps", "oversample", "nodes", "points" and "levels".
    resolution: dict[str, Any] = field(default_factory=dict)
    range_values: dict[str, Tensor] = field(default_factory=dict)  # `points`, of every member

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking: dict[str, Any] = {"variables": {}, "line": {}, "sheet": {}}  # in older pickles
        self.__dict__.update(lacking | {"resolution": {}, "range_values": {}} | state)

    @property
    def shape(self) -> torch.Size:
        return self.cost.shape

    @property
    def converged(self) -> Tensor:
        """Whether each member is at a feasible local minimum."""
        return self.status == Status.CONVERGED

    @property
    def has_gradient(self) -> Tensor:
        """Whether each member carries the gradient of its optimum."""
        return torch.zeros_like(self.feasible) if self.optimal is None else self.optimal

    @property
    def duration(self) -> Tensor:
        """The duration T. It has batch axes if the problem's has them, or is `Free`."""
        shared = self.shared_duration and self.durations.numel() > 0
        return self.durations.flatten()[0] if shared else self.durations

    @property
    def times(self) -> Tensor:
        return self.pulse.times

    @cached_property
    def pulse(self) -> Pulse:
        """The controls in time, with the optimised constants that go with them."""
        constants = {k: v for k, v in self.variables.items() if k not in ("duration", "weights")}
        return Pulse(self.controls, self.duration, self.smooth, constants, self.roles)

    @property
    def final_states(self) -> Tensor:
        """The states that are scored, after a line's padding: (..., *ensemble, n, k).

        Density matrices are (..., *ensemble, k, n, n).
        """
        if self.end_states is not None:
            return self.end_states
        if self.line and (self.line["span"].sum(-1) > (1 + 1e-6) * self.durations).any():
            raise ValueError(
                "This solution was stored without the states after its line's padding. Read them "
                "from qp.evaluate(problem, solution)."
            )
        return self.states.select(-4 if self.mixed else -3, -1)

    @cached_property
    def delivered(self) -> Pulse:
        """What the system sees, from the start of the padding. Lines that differ within an
        ensemble give it the ensemble's axes."""
        if not self.line:
            return self.pulse
        controls, duration = self.line["delivered"], self.line["span"][..., 1]
        if self.shared_duration and duration.numel():
            return Pulse(controls, duration.flatten()[0])
        return Pulse(
            controls, duration.view((*self.shape, *[1] * (controls.ndim - self.controls.ndim)))
        )

    @property
    def populations(self) -> Tensor:
        """The population of each level in each state: `(..., *ensemble, N + 1, n, k)`."""
        if self.mixed:
            return self.states.diagonal(dim1=-2, dim2=-1).real.mT
        return self.states.real.square() + self.states.imag.square()

    @property
    def points(self) -> dict[str, Tensor]:
        """For `Ensemble.over`, the value of each range in each system.

        They have the solution's axes in front only where they differ between its problems.
        """
        points = {}
        for name, values in self.range_values.items():
            rows = values.reshape(-1, values.shape[-1])
            points[name] = rows[0] if len(rows) and (rows == rows[0]).all() else values
        return points

    @property
    def local_gates(self) -> tuple[Tensor, Tensor] | None:
        """For phase="local", each qubit's gate before and after the pulse: (..., 2, 2, 2) each."""
        gates = self.single_qubit_gates
        return None if gates is None else (gates.select(-4, 0), gates.select(-4, 1))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This solution is a single member, and has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Solution:
        """Index the leading axes, as those of a tensor."""
        members = self._members()
        chosen = members[index]
        keeps_starts = self.has_starts and chosen.ndim > 0 and chosen.numel() > 0
        if keeps_starts:  # the first axis still counts starts if each problem keeps its place
            problems = chosen % members[0].numel()
            first = index[0] if isinstance(index, tuple) and index else index
            displaced = first is None or isinstance(first, int) or getattr(first, "ndim", 1) == 0
            keeps_starts = not displaced and bool((problems == problems[:1]).all())
        return self._select(chosen, keeps_starts)

    def best(self, by: str = "cost") -> Solution:
        """The best start of each problem, `by` "cost" or "infidelity".

        Starts that reached the goal rank first, then those that are feasible, then finite ones. One
        that is `UNRESOLVED` counts as merely finite.
        """
        scores = getattr(self, as_choice(by, "by", ("cost", "infidelity")))
        if scores is None:
            raise ValueError("by='infidelity' needs a target that has one. Use by='cost'.")
        if not self.shape.numel():
            raise ValueError("This solution is empty, so it has no best start. Check len() first.")
        if not self.has_starts:
            return self
        chosen = best_starts(scores.detach(), *trusted(self.status, self.feasible, self.reached))
        return self._select(self._members().gather(0, chosen[None])[0], has_starts=False)

    def distinct(self, tolerance: float = 0.02) -> Solution:
        """The best start of each local minimum of one problem, by rising cost, with `counts`.

        Only starts that converged or reached the goal count. Without a running cost, or under a
        symmetry such as the free phase of an I/Q drive, minima are rarely isolated, and each start
        is its own.

        Args:
            tolerance: Two share a minimum if their pulses differ by less than this of their size.
        """
        tolerance = as_number(tolerance, "tolerance")
        if len(self.shape) > self.has_starts and self.shape != (0,):
            raise ValueError(
                f"distinct compares the starts of one problem, but the solution has shape "
                f"{tuple(self.shape)}. Choose a problem first, as in solution[:, 0].distinct()."
            )
        left = self.cost.detach().flatten().argsort()
        left = left[(self.converged | self.reached).flatten()[left]]
        pulses, states = (
            values.detach().flatten(1) if self.shape else values.detach().flatten()[None]
            for values in (self.controls, self.states)
        )
        step = float(self.durations.detach().sum()) / max(self.controls.shape[:-1].numel(), 1)
        leaders, counts = [], []
        while len(left):
            same = _share_minimum(pulses, states, left, tolerance, step)
            leaders.append(int(left[0]))
            counts.append(int(same.sum()))
            left = left[~same]
        return replace(self._select(left.new_tensor(leaders), True), counts=left.new_tensor(counts))

    def plot(self, spectrum: bool = False) -> StandaloneFigure:
        """A matplotlib figure of the best start's pulse, populations and convergence.

        Call its `show()` or `savefig(path)`.

        Args:
            spectrum: Whether to add the pulse's spectrum.
        """
        from torch_qpronto.plots.panels import plot_solution

        best = self.best()
        if best.shape.numel() != 1:
            raise ValueError(
                f"plot shows one problem, but this is a batch of shape {tuple(best.shape)}. "
                "Choose one first, as in solution.best()[0].plot()."
            )
        return plot_solution(best.first(), spectrum)

    def plot_robustness(self, x: Any, y: Any = None) -> StandaloneFigure:
        """A figure of the best start's `infidelities` or `terminal_costs` over its ensemble.

        To look between the systems, `evaluate` the pulse on a finer `Ensemble` and plot that.

        Args:
            x: The values along the ensemble's first axis, bare or as `{label: values}`.
            y: Those along its second. Without them, each entry of that axis gets a curve.
        """
        from torch_qpronto.plots.robustness import plot_robustness

        best = self.best()
        if best.terminal_costs is not None:
            return plot_robustness(best.terminal_costs, best.shape, x, y, "terminal cost")
        return plot_robustness(best.infidelities, best.shape, x, y, "infidelity")

    def to_qutip(self, problem: Problem) -> Any:
        """The `QobjEvo` of H under this pulse, for one member and one system. It holds no jumps.

        Constant pieces stay steps, so give QuTiP tight tolerances and a `max_step` below a sample's
        length. `Free` constants have their optimal values. Behind a `Line` the pulse is
        `delivered`, so integrate from 0 to its duration.

        Args:
            problem: The one that was solved. For one system of an ensemble, pass
                `problem.replace(system=...)`.
        """
        from torch_qpronto.results.qutip_replay import as_qobjevo

        return as_qobjevo(self, problem)

    def first(self) -> Solution:
        """The first member alone."""
        return self[(0,) * len(self.shape)]

    def to(self, device: torch.device | str) -> Solution:
        """This solution on another device."""
        return self._map(lambda tensor: tensor.to(device))

    def detach(self) -> Solution:
        """This solution without its gradients."""
        return self._map(Tensor.detach)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `qp.load` opens on any device. It holds results, not the problem.

        It is an archive of the kind `solution`, in version 3. Its tensors are those of this class's
        fields that apply, each starting with `shape`. The entries of `history` and of dicts have
        dotted names, such as `variables.NAME`. These differ from the attributes:

        - `durations` has one for each member.
        - `end_states` are the `final_states`, where `states` cannot give them.
        - `single_qubit_gates` are the `local_gates`, stacked, and `optimal` is `has_gradient`.
        - `range_values.NAME` are the `points`.
        - `line.delivered` are the fine pieces, and `line.span` their start and duration.
        - `limits.lower`, `limits.upper`, `limits.amplitude A B` and `limits.slew` are the limits on
          the inputs. If constraint I is a `PopulationLimit`, `limits.population I` is that limit,
          and `limits.occupied I` the populations on its nodes, which may be all the fine ones.

        The other fields are facts: `smooth`, `mixed`, `has_starts`, `shared_duration`, `backend`,
        `goal`, `resolution`, `roles` and `labels`. Those that an earlier version lacks take their
        defaults.
        """
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        facts: dict[str, Any] = {k: v for k, v in values.items() if isinstance(v, bool | str)}
        facts |= {"roles": asdict(self.roles), "goal": self.goal, "resolution": self.resolution}
        write_archive(path, "solution", FORMAT_VERSION, flatten_tensors(self), facts)

    def __repr__(self) -> str:
        facts = [f"shape={tuple(self.shape)}"] if self.shape else []
        for name in ("cost", "infidelity"):
            if (values := getattr(self, name)) is not None and values.numel():
                least = float(values.detach().nan_to_num(torch.inf, torch.inf).min())
                facts.append(f"{'least_' * bool(self.shape)}{name}={least:.6g}")
        if not self.shape:
            facts += [
                f"iterations={int(self.iterations)}",
                f"status={Status(int(self.status)).name}",
            ]
            facts += [f"missed_goal={self.goal:g}"] if self.goal and not self.reached else []
            return f"Solution({', '.join(facts)})"
        found = zip(
            *(part.tolist() for part in self.status.unique(return_counts=True)), strict=True
        )
        facts += [f"{Status(status).name.lower()}={count}" for status, count in found]
        return f"Solution({', '.join([*facts, *self.shortfall()])})"

    def shortfall(self) -> list[str]:
        """In words: the problems that no start brings to the goal, and the worst of a batch."""
        if self.infidelity is None or not self.shape.numel():
            return []
        shape, rows = self.shape[self.has_starts :], len(self) if self.has_starts else 1
        scores = self.cost, *trusted(self.status, self.feasible, self.reached), self.infidelity
        cost, feasible, reached, infidelity = (x.detach().reshape(rows, -1) for x in scores)
        errors = infidelity.gather(0, best_starts(cost, feasible, reached)[None])[0]
        missed = (~reached.any(0)).nonzero()[:, 0].tolist() if self.goal else []

        def place(index: int) -> str:
            return f"[{', '.join(map(str, np.unravel_index(index, shape)))}]"

        if not shape:
            return [f"no start meets the goal of {self.goal:g}"] if missed else []
        worst = int(errors.nan_to_num(torch.inf).argmax())
        words = [f"worst infidelity {float(errors[worst]):.3g} at {place(worst)}"]
        if missed:
            places = " ".join(
                [*map(place, missed[:MOST_NAMED]), *["..."] * (len(missed) > MOST_NAMED)]
            )
            count = f"{len(missed)} of {shape.numel()} problems"
            words.insert(0, f"{count} missed the goal of {self.goal:g}: {places}")
        return words

    def _members(self) -> Tensor:
        return torch.arange(self.shape.numel(), device=self.cost.device).view(self.shape)

    @transparent
    def _select(self, members: Tensor, has_starts: bool) -> Solution:
        axes = len(self.shape)
        flat = members.flatten()

        def pick(tensor: Tensor) -> Tensor:
            tail = tensor.shape[axes:]
            return tensor.reshape(self.shape.numel(), *tail)[flat].view((*members.shape, *tail))

        chosen = self._map(pick)
        longest = int(chosen.iterations.max()) if len(flat) else 0
        history = map_tensors(lambda tensor: tensor[..., :longest], chosen.history)
        return while_pending(partial(replace, history=history, has_starts=has_starts), chosen)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Solution:
        return while_pending(partial(map_tensors, function), self)


Solution.states = OnDemand("states")  # type: ignore[assignment,misc]


def labelled(solution: Solution, problem: Problem) -> Solution:
    """With what the device that made `problem` says of it."""
    if not problem.labels:
        return solution
    sheet = {
        name: values.detach().to(solution.cost.device).expand(*solution.shape, -1).clone()
        for name, values in problem.sheet.items()
    }
    return while_pending(partial(replace, labels=problem.labels, sheet=sheet), solution)


def _share_minimum(
    pulses: Tensor, states: Tensor, starts: Tensor, tolerance: float, step: float
) -> Tensor:
    """Which of `starts` ended where the first of them did. A sample lasts `step`."""
    first = starts[0]
    radius = tolerance * pulses[first].norm()

    def near(others: Tensor, entries: int) -> Tensor:
        u, psi = (each[:, :: 1 + each.shape[1] // entries] for each in (pulses, states))
        distance = (u[others] - u[first]).norm(dim=1)
        # A pulse that is all but zero has no size to compare with, so the states are asked too,
        # unless whole turns between two nodes could hide from them.
        same_states = (psi[others] - psi[first]).abs().amax(1) < tolerance / 100
        return (same_states & (distance * step < 1)) | (distance <= radius)

    # A few entries rule out most starts, which matters when each of thousands is its own minimum.
    likely = near(starts, entries=31)
    return likely.masked_scatter(likely, near(starts[likely], entries=sys.maxsize))


def load(path: str | PathLike[str], device: torch.device | str = "cpu") -> Solution:
    """Open a file that `Solution.save` wrote. Nothing in it is run as code."""
    archive = read_archive(path, "solution", FORMAT_VERSION)
    values: dict[str, Any] = {"history": {}, "limits": {}} | dict(archive.facts)
    for name, tensor in archive.tensors.items():
        group, _, key = name.partition(".")
        (values.setdefault(group, {}) if key else values)[key or group] = tensor
    if "roles" in values:
        values["roles"] = Roles.from_json(values["roles"])
    solution = Solution(history=History(**values.pop("history")), **values)
    try:
        return solution.to(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device {device!r} cannot hold this solution ({str(error).splitlines()[0][:120]}). "
            "Use device='cpu'."
        ) from None
