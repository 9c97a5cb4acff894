"""The paper's causal feedback on samples, which reads the state at the start of each block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.engines.interface import Feedback, Own
from torch_qpronto.engines.sampled.frame import MovingFrame
from torch_qpronto.engines.tracking import Tracking
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.host import Array
from torch_qpronto.linalg.lq.condense import block_length, condense
from torch_qpronto.linalg.lq.dynamics import Dynamics, Hessian
from torch_qpronto.linalg.lq.riccati import Riccati, sweep
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.expansion import Expansion


def tracking_blocks(samples: int) -> int:
    """How often the paper's regulators feed back: often enough to follow its continuous paths."""
    return min(max(samples // 10, 32), 200)


def tracking_length(dynamics: Dynamics) -> int:
    _, samples, count, size = dynamics.inputs.shape
    return block_length(samples, count, size, tracking_blocks(samples))


def regulator_weights(
    tracking: Tracking, instance: BoundProblem, states: Tensor, running: Expansion, metric: Tensor
) -> Hessian:
    hessian, running = tracking.hessian(instance, states), running.convex
    if instance.limits is None or running.control is None:
        return hessian
    # Feedback must feel the barrier, or it pushes inputs across their limits.
    hessian = replace(hessian, control=hessian.control + running.control, link=running.link)
    return instance.limits.decouple(hessian, metric)


@dataclass(frozen=True)
class BlockFeedback(Feedback):
    riccati: Riccati
    gains: (
        Tensor | None
    )  # K (members, blocks, L·m, ·), on the laboratory's state and the last input
    tracks = True

    @classmethod
    def of(
        cls, dynamics: Dynamics, frame: MovingFrame, weights: Hessian, length: int
    ) -> BlockFeedback:
        """For the regulator's `weights` in the laboratory."""
        assert weights.state is not None
        state, terminal = (
            frame.blocks(weights.state, dynamics.nodes),
            frame.curvature(weights.terminal),
        )
        riccati = sweep(
            condense(dynamics, replace(weights, state=state, terminal=terminal), length)
        )
        if not riccati.gains:  # a lone block meets no error
            return cls(None, riccati, None)
        gains, size = riccati.feedback(), dynamics.inputs.shape[-1]
        starts = replace(frame, rows=frame.rows[:, :-1:length].contiguous())
        on_states = torch.stack([starts.outward(each) for each in gains[..., :size].unbind(2)], 2)
        return cls(None, riccati, torch.cat([on_states, gains[..., size:]], 3))

    def project(
        self,
        engine: Any,
        origin: Own,
        step: Tensor,
        response: Tensor | None,
        errors: Array | None = None,
    ) -> Trajectory:
        assert response is not None
        curve = origin.states + states_as_native(origin.frame.outward(response), origin.states)
        return engine.rollout(self.closed_loop(engine, origin.controls + step, curve))

    def closed_loop(self, engine: Any, planned: Tensor, curve: Tensor) -> Tensor:
        """The inputs u = μ − K (x − α) that follow the `curve` α from the `planned` μ."""
        if self.gains is None:
            return planned
        instance, length, count = engine.instance, self.riccati.length, planned.shape[2]
        state, controls = instance.initial.expand(curve[:, 0].shape), []
        correction = torch.zeros_like(planned[:, :1])
        blocks = zip(
            self.gains.unbind(1),
            planned.split(length, 1),
            curve[:, ::length].unbind(1),
            strict=False,
        )
        for block, (gain, own, wanted) in enumerate(blocks):
            error = as_real(state - wanted).flatten(1)
            if gain.shape[-1] > error.shape[-1]:  # the last input is a state too
                error = torch.cat([error, -correction[:, -1]], 1)
            correction = torch.bmm(gain, error.unsqueeze(2)).view(len(own), -1, count)[
                :, : own.shape[1]
            ]
            controls.append(own - correction)
            samples = slice(block * length, (block + 1) * length)
            weights = engine.pieces.read(instance.generator.amplitudes, controls[-1], samples)
            state = engine.stepper.propagate(weights, state)[:, -1]
        return torch.cat(controls, 1)

    def costates(self, model: Any) -> Tensor:
        return self.costates_on(model, model.gradient)

    def costates_on(self, model: Any, gradient: Tensor) -> Tensor:
        """On the nodes of `model`, which may have several for each sample of `gradient`."""
        if self.gains is None:
            return model.costates
        jumps = self.riccati.costate_jumps(gradient)[..., : model.dynamics.inputs.shape[-1]]
        sources = jumps.new_zeros(len(jumps), model.gradient.shape[1] + 1, jumps.shape[2])
        nodes = model.gradient.shape[1] // gradient.shape[1]
        sources[:, : -1 : self.riccati.length * nodes] = jumps
        return model.costates + model.trajectory.frame.embedded(model.dynamics.costates(sources))
