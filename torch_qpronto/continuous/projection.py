"""The projection operator: integrate x' = x G(u) under the feedback u = μ − K (x − α)."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.continuous.sweeps import Gains
from torch_qpronto.continuous.table import Table
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.frame import Frame, states_as_native
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.instance import Instance
from torch_qpronto.model.trajectory import Trajectory


def project_step(
    instance: Instance, origin: Trajectory, step: Tensor, response: Tensor, regulator: Gains
) -> Tensor:
    """The controls that follow `origin` + (z, v).

    What is integrated is the error e = x − x_old − z, whose forcing is of second order in the step:

        e' = e G(u) + (x_old + z) (G(u) − G(u_old)) − x_old ∂G v

    So the integration's own error vanishes with the step, and cannot move the optimum.
    """
    generator, duration, like = instance.generator, instance.grid.duration, origin.states
    slopes = generator.slopes(origin.controls, instance.grid.times)
    linear = step[:, :, None] if slopes is None else (step[:, :, None, None] @ slopes)[..., 0, :]
    moved = origin.frame.inverse().native(states_as_native(response, like))
    columns = origin.controls, step, linear, as_real(like), as_real(moved)
    curve = Table(regulator.flow.mesh.times, *columns)
    gains = _laboratory_gains(origin, regulator)
    feedback = Table(regulator.mesh.times, gains)

    def field(time: float, error: Tensor) -> Tensor:
        old, planned, first_order, states, change = curve(time)
        controls = torch.stack([old + planned - _apply(feedback(time)[0], error), old], 1)
        new, before = generator.amplitudes(controls, time * duration[:, None]).unbind(1)
        drives = generator.drive(torch.stack([new, new - before, new - before - first_order], 1))
        rows = as_native(torch.stack([error, change, states], 1), like)
        rate = as_real((rows @ drives).sum(1) + rows[:, 0] @ generator.drift)
        return rate * per_member(duration, rate)

    start, size = torch.zeros_like(as_real(like[:, 0])), response.abs().amax((1, 2))
    errors = regulator.flow.integrator.integrate(field, start, regulator.mesh.times, size)
    nodes = regulator.mesh.nodes
    return origin.controls + step - _apply(gains[:, nodes], errors[:, nodes])


def project_curve(instance: Instance, curve: Trajectory, regulator: Gains) -> Tensor:
    """The controls that follow states and controls which need not belong together."""
    generator, duration, like = instance.generator, instance.grid.duration, curve.states
    reference = Table(regulator.flow.mesh.times, curve.controls, as_real(like))
    gains = _laboratory_gains(curve, regulator)
    feedback = Table(regulator.mesh.times, gains)

    def field(time: float, state: Tensor) -> Tensor:
        planned, wanted = reference(time)
        controls = planned - _apply(feedback(time)[0], state - wanted)
        matrices = generator.at(controls[:, None], time * duration[:, None])[:, 0]
        rate = as_real(as_native(state, like) @ matrices)
        return rate * per_member(duration, rate)

    start = as_real(instance.initial.expand_as(like[:, 0]))
    size = torch.ones_like(curve.cost)
    states = regulator.flow.integrator.integrate(field, start, regulator.mesh.times, size)
    nodes = regulator.mesh.nodes
    return curve.controls - _apply(gains[:, nodes], states[:, nodes] - as_real(like))


def _laboratory_gains(curve: Trajectory, regulator: Gains) -> Tensor:
    frame = curve.frame
    if frame.matrices is not None:
        matrices = as_native(regulator.mesh.spread(as_real(frame.matrices)), frame.matrices)
        frame = Frame(matrices)
    return frame.inverse().states(regulator.feedback())


def _apply(gains: Tensor, errors: Tensor) -> Tensor:
    """Gains (..., m, D) on errors (..., systems, rows, w)."""
    return (gains @ errors.flatten(-3)[..., None])[..., 0]
