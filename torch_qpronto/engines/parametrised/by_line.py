"""An ensemble whose systems each have their own line, at a cost that is linear in their number.

The plant has m inputs for each line, but a system feels only those of its own. So the sampled
engine differentiates it in just those, as if all systems shared them: B_j then holds, in the
columns of system s, the derivative in the inputs of line s. Only the terminal cost joins systems.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.interface import Feedback
from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.engines.sampled.engine import SampledEngine
from torch_qpronto.engines.sampled.model import FramedTrajectory, SampledModel
from torch_qpronto.engines.sampled.stepper import Errors
from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.pulses.plant import Wiring
from torch_qpronto.model.systems.generator import Generator


@dataclass(frozen=True)
class ByLineEngine(SampledEngine):
    wiring: Wiring

    @classmethod
    def around(cls, engine: Any, wiring: Wiring) -> ByLineEngine:
        own = {field.name: getattr(engine, field.name) for field in fields(SampledEngine)}
        unit = engine.instance.unit[:, -wiring.narrow.width :]
        return cls(**own | {"instance": replace(engine.instance, unit=unit)}, wiring=wiring)

    def linearise(  # type: ignore[override]
        self, trajectory: FramedTrajectory, extra: Expansion, errors: Errors = None
    ) -> ByLineModel:
        shared = super().linearise(trajectory, extra, errors)
        dynamics = _Dynamics(shared.dynamics, self.wiring, trajectory.states.shape[2])
        gradient = dynamics.gradient(trajectory.frame.reduced(shared.costates))
        return ByLineModel(shared, dynamics, gradient)


@dataclass(frozen=True)
class _Dynamics:
    """As `TorchAlgebra`, for steps in the inputs of all lines."""

    shared: TorchAlgebra
    wiring: Wiring
    systems: int

    @cached_property
    def apart(self) -> TorchAlgebra:
        """With each system as a member."""
        steps = self.shared.transitions
        steps = None if steps is None else self.fold(steps, 2)
        return type(self.shared)(self.fold(self.shared.inputs, 3), steps)

    @cached_property
    def effects(self) -> Tensor:
        """On each system's final state: (members, systems, N, inputs, d)."""
        return self.apart.effects().unflatten(0, (-1, self.systems))

    def fold(self, tensor: Tensor, axis: int) -> Tensor:
        """Move the systems from `axis`, which they lead, to the members'. It may be one for all."""
        shape = [len(self.shared.inputs), *tensor.shape[1:]]
        shape[axis] = max(shape[axis], self.systems)
        by_system = tensor.expand(shape).unflatten(axis, (self.systems, -1)).movedim(axis, 1)
        return by_system.flatten(0, 1).contiguous()

    def own(self, steps: Tensor) -> Tensor:
        """From (members or 1, ..., width) to (members · systems, ..., inputs)."""
        return self.fold(self.wiring.to_systems(steps, self.systems).flatten(-2), steps.ndim - 1)

    def gathered(self, gradients: Tensor) -> Tensor:
        """The adjoint of `own`."""
        return self.wiring.from_systems(gradients.unflatten(0, (-1, self.systems)).movedim(1, -2))

    def response(self, step: Tensor) -> Tensor:
        return self._joined(self.apart.response(self.own(step)))

    def final_response(self, step: Tensor) -> Tensor:
        return self._joined(self.apart.final_response(self.own(step)))

    def costates(self, sources: Tensor) -> Tensor:
        return self.shared.costates(sources)

    def gradient(self, costates: Tensor) -> Tensor:
        return self.gathered(self.apart.gradient(self.fold(costates, 2)))

    def _joined(self, states: Tensor) -> Tensor:
        return states.unflatten(0, (-1, self.systems)).movedim(1, 2).flatten(2)


@dataclass(frozen=True)
class ByLineModel:
    """A `Reducible` model in the inputs of all lines."""

    shared: SampledModel  # whose sums over the systems mean nothing, unless they are of states
    dynamics: _Dynamics
    gradient: Tensor

    @property
    def metric(self) -> Tensor:
        return self.shared.metric

    @property
    def cost_scale(self) -> Tensor:
        return self.shared.cost_scale

    @property
    def costates(self) -> Tensor:
        return self.shared.costates

    @property
    def algebra(self) -> type[TorchAlgebra]:
        return self.shared.algebra

    def response(self, step: Tensor) -> Tensor:
        return self.dynamics.response(step)

    def in_laboratory(self, response: Tensor) -> Tensor:
        return self.shared.in_laboratory(response)

    def error_model(self) -> Any:
        return replace(self.shared.error_model(), dynamics=self.dynamics)  # type: ignore[arg-type]

    def reach(self, chain: Chain, damping: Tensor | None) -> tuple[Tensor, Curvature]:
        wiring, effects = chain.wiring, self.dynamics.effects
        # (members, a line's states, lines, N, inputs)
        effects = (
            effects.movedim(4, 2)
            .reshape(len(effects), wiring.lines, -1, *effects.shape[2:4])
            .transpose(1, 2)
        )
        offsets = effects.new_zeros(*effects.shape[:3], chain.jacobian.point.offsets.shape[2])
        offsets[..., wiring.seen] = effects[..., wiring.inputs :][..., : len(wiring.seen)].sum(3)
        reach = chain.jacobian.vjp_by_line(effects[..., : wiring.inputs], offsets)
        return reach.transpose(1, 2).flatten(1, 2), self.shared.convex().hessian.terminal

    def convex(self) -> _Path:
        return self._path(self.shared.running.convex, self.shared.terminal.convex)

    def newton(self, feedback: Feedback) -> _Path:
        shared, fold = self.shared, self.dynamics.fold
        weights = map_tensors(lambda tensor: fold(tensor, 2), shared.with_bends())
        costates = fold(shared.in_full(feedback.costates(self)), 2)
        errors = None if shared.errors is None else shared.errors.repeat(self.dynamics.systems)
        stepper, own = shared.engine.stepper, shared.engine.stepper.generator
        operators = None if own.operators is None else fold(own.operators, 2)
        terms = Generator(own.space, fold(own.drift, 1), operators, None, own.hermitian, own.inputs)
        stepper = replace(stepper, generator=terms, length=fold(stepper.length[:, None], 1)[:, 0])
        cross, control = stepper.curvature(weights, self._apart.trajectory.frame, costates, errors)
        return self._path(shared.running, shared.terminal.exact, control, cross)

    @cached_property
    def _apart(self) -> SampledModel:
        """With each system as a member, as far as `hessian_of` reads it."""
        trajectory = self.shared.trajectory
        frame = replace(trajectory.frame, rows=self.dynamics.fold(trajectory.frame.rows, 2))
        return replace(
            self.shared, trajectory=replace(trajectory, frame=frame), dynamics=self.dynamics.apart
        )

    def _path(self, running: Expansion, terminal: Curvature, *curvature: Tensor) -> _Path:
        dynamics, frame = self.dynamics, self.shared.trajectory.frame
        state, cross = running.state, running.cross
        if state is not None:
            state = dynamics.fold(frame.blocks(state, dynamics.apart.nodes), 2)
        own = Expansion(cross=None if cross is None else dynamics.fold(cross, 4))
        width = frame.layout.kets * frame.layout.width
        nothing = Curvature(self.gradient.new_zeros(1, 1, width, width))
        hessian = self._apart.hessian_of(own, nothing, state, *curvature)
        along = LQProblem(dynamics.apart, hessian, dynamics.fold(self.metric[:, None], 1)[:, 0])
        return _Path(dynamics, along, frame.curvature(terminal))


@dataclass(frozen=True)
class _Path:
    """A Hessian: that of each system `along` its way, and ZᵀPZ for their final states."""

    dynamics: _Dynamics
    along: LQProblem
    terminal: Curvature

    @property
    def coarse(self) -> _Path:
        return self

    def product(self, directions: Tensor) -> Tensor:
        own, effects = self.dynamics.own(directions), self.dynamics.effects
        pulled = self.terminal.apply(self._final(own)).unflatten(2, (effects.shape[1], -1))
        final = torch.einsum("bksd,bsnid->bskni", pulled, effects).flatten(0, 1)
        return self.dynamics.gathered(self.along.product(own) + final)

    def reduced(self, steps: Tensor) -> Tensor:
        own = self.dynamics.own(steps.movedim(3, 1))
        final, along = self._final(own), self.along.reduced(own.movedim(1, 3).contiguous())
        return along.unflatten(0, (len(final), -1)).sum(1) + self.terminal.apply(final) @ final.mT

    def _final(self, own: Tensor) -> Tensor:
        """(members, directions, D)."""
        effects = self.dynamics.effects
        by_system = own.unflatten(0, effects.shape[:2])
        return torch.einsum("bskni,bsnid->bksd", by_system, effects).flatten(2)
