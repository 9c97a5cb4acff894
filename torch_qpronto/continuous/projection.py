"""The projection operator: integrate x' = x G(u) under the feedback u = μ − K (x − α)."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.continuous.table import Table
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.instance import Instance
from torch_qpronto.model.trajectory import Trajectory

LENIENCY = 30  # an error here only bends the search path: the pulse is propagated anew after it


def project_step(
    instance: Instance,
    integrator: Integrator,
    origin: Trajectory,
    step: Tensor,
    response: Tensor,
    gains: Tensor,
) -> Tensor:
    """The controls that follow `origin` + (z, v).

    What is integrated is the error e = x − x_old − z, in the trajectory's own frame if it has one,
    which removes the first term. With ΔG = G(u) − G(u_old),

        e' = e G(u_old) + (e + z) ΔG + x_old (ΔG − ∂G v).

    The forcing is of second order in the step, so the integration's own error vanishes with the
    step, and cannot move the optimum.
    """
    generator, grid, like = instance.generator, instance.grid, origin.states
    frames = origin.frame.matrices
    slopes = generator.slopes(origin.controls, grid.times)
    first_order = None if slopes is None else (step[:, :, None, None] @ slopes)[..., 0, :]
    moved = origin.frame.inverse().native(states_as_native(response, like))
    # Complex columns go first, where they stay aligned.
    rows = as_real(moved), as_real(like), None if frames is None else as_real(frames)
    columns = *rows, origin.controls, step, first_order, gains.mT
    table = Table(*(c if c is None else c.transpose(0, 1).unsqueeze(2) for c in columns))
    length = grid.step[:, None, None]

    def field(time: float, error: Tensor) -> Tensor:
        moved, states, frame, old, planned, first_order, gain = table(time)
        change = torch.baddbmm(planned, error, gain[:, 0], alpha=-1)
        if first_order is None:
            before, change, first_order = old[:, None], change[:, None], planned[:, None]
        else:
            both = generator.amplitudes(torch.cat([old, old + change], 1), time * length[:, 0])
            before, change = both[:, :1], both[:, 1:] - both[:, :1]
        drives = generator.drive(torch.cat([change, change - first_order], 1))
        rows = as_native(error.view(states.shape), like)
        if frame is not None:
            frame = as_native(frame, like)
            rows = rows @ frame.mH
        pushed = torch.cat([rows + as_native(moved, like), as_native(states, like)], 1)
        rate = (pushed @ drives).sum(1, keepdim=True)
        if frame is None:
            rate = rate + rows @ (generator.drift[:, None] + generator.drive(before))
        else:
            rate = rate @ frame
        return as_real(rate).reshape(error.shape) * length

    start = torch.zeros_like(response[:, :1])
    size = LENIENCY * response.abs().amax((1, 2), keepdim=True)
    errors = integrator.integrate(field, start, grid.intervals, size)
    return origin.controls + step - (gains * errors.transpose(0, 1)).sum(-1)


def project_curve(
    instance: Instance, integrator: Integrator, curve: Trajectory, gains: Tensor
) -> Tensor:
    """The controls that follow states and controls which need not belong together."""
    generator, grid, like = instance.generator, instance.grid, curve.states
    gains, wanted = curve.frame.inverse().states(gains), as_real(like).flatten(2)
    table = Table(*(column.transpose(0, 1) for column in (curve.controls, wanted, gains)))

    def field(time: float, state: Tensor) -> Tensor:
        planned, aim, gain = table(time)
        controls = planned - (gain * (state - aim)[:, None]).sum(-1)
        matrices = generator.at(controls[:, None], time * grid.step[:, None])
        rate = as_real(states_as_native(state[:, None], like) @ matrices).flatten(1)
        return rate * per_member(grid.step, rate)

    start = as_real(instance.initial.expand_as(like[:, 0])).flatten(1)
    states = integrator.integrate(field, start, grid.intervals, start.norm(dim=1, keepdim=True))
    return curve.controls - (gains * (states.transpose(0, 1) - wanted)[:, :, None]).sum(-1)
