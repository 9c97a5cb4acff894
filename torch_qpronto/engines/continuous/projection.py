"""The projection operator: integrate x' = x G(u) under the feedback u = μ − K (x − α)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.pieces import Coefficients
from torch_qpronto.engines.continuous.segments import by_segment
from torch_qpronto.engines.continuous.shooting import LARGEST_SHOT, ErrorEquation, shoot
from torch_qpronto.engines.continuous.table import NodeTable
from torch_qpronto.engines.trajectory import DenseTrajectory
from torch_qpronto.linalg.batch import (
    is_empty,
    map_tensors,
    members_where,
    not_finite,
    per_member,
    put,
    take,
)
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.systems.generator import Generator


def project_step(
    instance: BoundProblem,
    integrator: Integrator,
    origin: DenseTrajectory,
    step: Tensor,
    response: Tensor,
    gains: Tensor,
) -> Tensor:
    """The controls that follow `origin` + (z, v).

    What is integrated is the error e = x − x_old − z, in the trajectory's own frame if it has one,
    which removes the first term. With ΔG = G(u) − G(u_old),

        e' = e G(u_old) + (e + z) ΔG + x_old (ΔG − ∂G v).

    The forcing is of second order in the step, so the integration's own error vanishes with the
    step, and cannot move the optimum. The feedback is of that order too, so G is tabulated as
    linear in it, which keeps the user's functions out of the right-hand side.
    """
    origin, gains = map_tensors(lambda t: t.expand(len(step), *t.shape[1:]), (origin, gains))
    generator, like = instance.generator, origin.states
    before, change, excess, jacobian = _amplitudes(instance, origin.controls, step)
    moved = origin.frame.inverse().native(states_as_native(response, like))
    frames = origin.frame.matrices
    # Complex columns go first, where they stay aligned.
    columns = (
        as_real(torch.stack([moved, like], 2)),
        None if frames is None else as_real(frames).unsqueeze(2),
        before.unsqueeze(2) if frames is None else None,
        torch.stack([change, excess], 2),
        gains.mT,
        None if jacobian is None else jacobian.unsqueeze(2),
    )
    size = response.abs().amax((1, 2))[:, None]
    ode = _Ode(integrator, generator, instance.grid.step[:, None], columns, response, size)
    if response.shape[-1] > LARGEST_SHOT:
        errors = ode.in_sequence()
    else:
        drive = _in_frame(instance, origin, generator.drive(change))
        own, rows = origin.frame.native(like), states_as_native(response, like)
        forcing = rows @ drive
        if jacobian is not None:
            forcing = forcing + own @ _in_frame(instance, origin, generator.drive(excess))
        directions = _in_frame(instance, origin, generator.directions(jacobian))
        parts = forcing, drive, own + rows, directions, gains, origin.transitions()
        errors = shoot(ErrorEquation(*parts, size), _Ode.in_pieces, ode, integrator.tolerance)
        failed = not_finite(errors[:, -1].sum(1)) & ~not_finite(size[:, 0] + gains.sum((1, 2, 3)))
        if not is_empty(members := members_where(failed)):
            errors = put(errors, members, take(ode, members).in_sequence())
    return origin.controls + step - (gains * errors[:, :, None]).sum(-1)


@dataclass(frozen=True)
class _Ode:
    integrator: Integrator
    generator: Generator
    length: Tensor  # of an interval: (members, 1)
    columns: tuple[Tensor | None, ...]  # (members, nodes, ...): the arguments of `_rate`
    response: Tensor  # z
    size: Tensor

    def in_sequence(self) -> Tensor:
        table = NodeTable(*map_tensors(lambda column: column.transpose(0, 1), self.columns))
        errors = self.integrator.integrate(
            lambda time, error: _rate(error, self._constants, *table(time)),
            torch.zeros_like(self.response[:, 0]),
            table.intervals,
            self.size,
        )
        return errors.transpose(0, 1)

    def in_pieces(self, starts: Tensor) -> Tensor:
        pieces = Coefficients(*map_tensors(by_segment, self.columns))
        return pieces.integrate(self.integrator, _rate, starts, self.size, self._constants)

    @property
    def _constants(self) -> tuple[Generator, Tensor]:
        """Each piece gets a copy, so the parameters of the user's function stay out."""
        return replace(self.generator, function=None), self.length


def _rate(
    error: Tensor,
    constants: tuple[Generator, Tensor],
    curves: Tensor,
    frame: Tensor | None,
    before: Tensor,
    changes: Tensor,
    gain: Tensor,
    jacobian: Tensor | None,
) -> Tensor:
    generator, length = constants
    like = generator.drift
    feedback = torch.bmm(error.unsqueeze(1), gain).unsqueeze(1)
    if jacobian is not None:
        feedback = (feedback[..., None] * jacobian).sum(-2)
    rows = as_native(error.view(-1, 1, *curves.shape[2:]), like)
    if frame is not None:
        frame = as_native(frame, like)
        rows = rows @ frame.mH
    pushed = as_native(curves, like)
    pushed[:, :1].add_(rows)
    rate = (pushed @ generator.drive(changes - feedback)).sum(1, keepdim=True)
    if frame is None:
        rate = rate + rows @ (like[:, None] + generator.drive(before))
    else:
        rate = rate @ frame
    return as_real(rate).reshape(error.shape) * length


def _in_frame(instance: BoundProblem, origin: DenseTrajectory, rates: Tensor) -> Tensor:
    """Generators (members, nodes, systems, ..., d, d) in the frame of `origin`, per interval."""
    rates = rates * per_member(instance.grid.step, rates)
    rates = rates.expand(*origin.states.shape[:3], *rates.shape[3:])
    return origin.frame.native(origin.frame.native(rates).mH).mH.resolve_conj()


def _amplitudes(
    instance: BoundProblem, controls: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """G's amplitudes, their change with `step`, its nonlinear part, and their Jacobian after it."""
    generator, times = instance.generator, instance.grid.times
    before, jacobian = generator.amplitudes(controls, times), generator.jacobian(controls, times)
    if jacobian is None:
        return before, step[:, :, None], torch.zeros_like(before), None
    change = generator.amplitudes(controls + step, times) - before
    excess = change - (step[:, :, None, :, None] * jacobian).sum(-2)
    return before, change, excess, generator.jacobian(controls + step, times)


def project_curve(
    instance: BoundProblem, integrator: Integrator, curve: DenseTrajectory, gains: Tensor
) -> Tensor:
    """The controls that follow states and controls which need not belong together."""
    generator, grid, like = instance.generator, instance.grid, curve.states
    gains, wanted = curve.frame.inverse().states(gains), as_real(like).flatten(2)
    table = NodeTable(*(column.transpose(0, 1) for column in (curve.controls, wanted, gains)))

    def field(time: Tensor, state: Tensor) -> Tensor:
        planned, aim, gain = table(time)
        controls = planned - (gain * (state - aim)[:, None]).sum(-1)
        matrices = generator.at(controls[:, None], time * grid.step[:, None])
        rate = as_real(states_as_native(state[:, None], like) @ matrices).flatten(1)
        return rate * per_member(grid.step, rate)

    start = as_real(instance.initial.expand_as(like[:, 0])).flatten(1)
    states = integrator.integrate(field, start, grid.intervals, start.norm(dim=1, keepdim=True))
    return curve.controls - (gains * (states.transpose(0, 1) - wanted)[:, :, None]).sum(-1)
