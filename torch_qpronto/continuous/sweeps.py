"""The continuous LQ problem: z' = z A + v B with running cost γ·v + ½ vRvᵀ + v S zᵀ + ½ zQzᵀ.

With R = L Lᵀ, write B̂ = L⁻¹B, Ŝ = L⁻¹S and γ̂ = L⁻¹γ. Then

    −P' = A P + P Aᵀ + Q − ĈᵀĈ        Ĉ = B̂ P + Ŝ        (Riccati)
    −p' = p Aᵀ − ĥ Ĉ                  ĥ = γ̂ + B̂ p        (the costate's share from feedback)
     z' = z A − (ĥ + Ĉ z) B̂           v = −L⁻ᵀ (ĥ + Ĉ z)  (update)
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.continuous.table import Mesh, Table
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.blocks import dense
from torch_qpronto.linalg.condense import transport
from torch_qpronto.linalg.lq import Hessian

ESCAPE = 1e4  # a Riccati solution this much larger than its sources is on its way to infinity


@dataclass(frozen=True)
class Flow:
    """The linearised dynamics on the even nodes, per unit of s."""

    integrator: Integrator
    inputs: Tensor  # B: (members, nodes, m, D)
    drift: Tensor | None  # A: (members, nodes, systems, w, w); none in the trajectory's own frame
    shares: Tensor  # (1, nodes): the quadrature weights

    @property
    def mesh(self) -> Mesh:
        return Mesh.even(self.inputs.shape[1] - 1)

    def density(self, weighted: Tensor) -> Tensor:
        """Undo the quadrature weights of a tensor (members, nodes, ...)."""
        return weighted / self.shares.view(1, -1, *[1] * (weighted.ndim - 2))

    def response(self, step: Tensor) -> Tensor:
        pushes = step.unsqueeze(-2) @ self.inputs
        table = Table(self.mesh.times, pushes, self.drift)

        def field(time: float, state: Tensor) -> Tensor:
            push, drift = table(time)
            return push if drift is None else push + transport(state, drift)

        start = torch.zeros_like(pushes[:, 0])
        return self.integrator.integrate(field, start, self.mesh.times, _largest(pushes))[:, :, 0]

    def costates(self, sources: Tensor) -> Tensor:
        """−λ' = λ Aᵀ + q, for densities q (members, nodes, D) and λ(1) = 0."""
        table = Table(self.mesh.times, sources[:, :, None], self.drift)

        def field(to_go: float, costate: Tensor) -> Tensor:
            source, drift = table(1 - to_go)
            return source if drift is None else source + transport(costate, drift.mT)

        start, size = torch.zeros_like(sources[:, :1]), _largest(sources)
        return self.integrator.integrate(field, start, self.mesh.backward, size).flip(1)[:, :, 0]


@dataclass(frozen=True)
class Gains:
    """A solved Riccati equation."""

    flow: Flow
    mesh: Mesh
    root: Tensor  # L on the nodes
    inputs: Tensor  # B̂ on the mesh
    gains: Tensor  # Ĉ on the mesh
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        _, offsets = self._backward(gradient)
        table = Table(self.mesh.times, offsets, self.gains, self.inputs, self._drift())

        def field(time: float, state: Tensor) -> Tensor:
            offset, gain, inputs, drift = table(time)
            push = -torch.bmm(torch.baddbmm(offset, state, gain.mT), inputs)
            return push if drift is None else push + transport(state, drift)

        start = torch.zeros_like(self.inputs[:, 0, :1])
        states = self.flow.integrator.integrate(field, start, self.mesh.times, self._size(offsets))
        whitened = (offsets + states @ self.gains.mT)[:, self.mesh.nodes]
        return -solve_triangular(self.root.mT, whitened.mT, upper=True)[..., 0]

    def costate_shift(self, gradient: Tensor) -> Tensor:
        """What closing the loop adds to the costate: (members, nodes, D)."""
        return self._backward(gradient)[0][:, self.mesh.nodes, 0]

    def feedback(self) -> Tensor:
        """K on the mesh: (members, times, m, D)."""
        return solve_triangular(self.mesh.spread(self.root).mT, self.gains, upper=True)

    def _backward(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """p and ĥ on the mesh."""
        whitened = solve_triangular(self.root, self.flow.density(gradient)[..., None], upper=False)
        linear = self.mesh.spread(whitened.mT)
        table = Table(self.mesh.times, linear, self.gains, self.inputs, self._drift())

        def field(to_go: float, costate: Tensor) -> Tensor:
            own, gain, inputs, drift = table(1 - to_go)
            pull = -torch.bmm(torch.baddbmm(own, costate, inputs.mT), gain)
            return pull if drift is None else pull + transport(costate, drift.mT)

        start = _unless(~self.definite, torch.zeros_like(self.inputs[:, 0, :1]))
        size = self._size(linear)
        costates = self.flow.integrator.integrate(field, start, self.mesh.backward, size).flip(1)
        return costates, linear + costates @ self.inputs.mT

    def _size(self, linear: Tensor) -> Tensor:
        """Of a p or z whose effect on the step is as large as that of `linear`."""
        return _largest(linear) / _largest(self.inputs).maximum(_largest(self.gains))

    def _drift(self) -> Tensor | None:
        return None if self.flow.drift is None else self.mesh.spread(self.flow.drift)


def solve_riccati(flow: Flow, hessian: Hessian, hopeful: Tensor | None = None) -> Gains:
    """`hessian` holds densities on the nodes. Members that are not `hopeful` are left out."""
    members, nodes, _, size = flow.inputs.shape
    root, failures = cholesky_ex(hessian.control.expand(members, nodes, -1, -1))
    hopeful = ~failures.any(1) if hopeful is None else hopeful & ~failures.any(1)
    inputs = solve_triangular(root, flow.inputs, upper=False)
    cross = None if hessian.cross is None else solve_triangular(root, hessian.cross, upper=False)
    final = hessian.terminal.dense().expand(members, size, size)
    rates = (inputs[:, -1] @ final * inputs[:, -1]).sum((1, 2)).abs().nan_to_num(0.0, 0.0)
    mesh = Mesh.graded(nodes - 1, 1 / max(float(torch.where(hopeful, rates, 0).max()), 1.0))
    table = Table(flow.mesh.times, inputs, cross, hessian.state, flow.drift)

    def field(to_go: float, value: Tensor) -> Tensor:
        inputs, cross, state, drift = table(1 - to_go)
        gain = torch.bmm(inputs, value) if cross is None else torch.baddbmm(cross, inputs, value)
        change = -torch.bmm(gain.mT, gain)
        if drift is not None:
            carried = transport(value, drift.mT)
            change = change + carried + carried.mT
        return change if state is None else change + dense(state)

    on_mesh = mesh.spread(inputs)
    backward = on_mesh.flip(1)
    sources = _largest(final) + (0 if hessian.state is None else _largest(hessian.state))
    if cross is not None:
        sources = sources + _largest(cross).square()
    gains = flow.integrator.integrate(
        field,
        _unless(~hopeful, final),
        mesh.backward,
        size=sources.minimum(_largest(inputs) ** -2),
        keep=lambda values, times: backward[:, times] @ values,
        ceiling=ESCAPE * sources + torch.finfo(sources.dtype).tiny,
    ).flip(1)
    if cross is not None:
        gains = gains + mesh.spread(cross)
    return Gains(flow, mesh, root, on_mesh, gains, gains.sum((1, 2, 3)).isfinite())


def _largest(tensor: Tensor) -> Tensor:
    return tensor.abs().flatten(1).amax(1)


def _unless(excluded: Tensor, start: Tensor) -> Tensor:
    """A start of NaN keeps a member out of an integration."""
    return torch.where(per_member(excluded, start), torch.nan, start)
