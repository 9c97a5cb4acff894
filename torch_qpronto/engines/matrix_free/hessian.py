"""One member's Hessian in its inputs, with the states eliminated by z_{j+1} = z_j U_j + v_j B_j.

It is the problem of `linalg.lq`. A product with it is one sweep forward and one back. Its matrix
takes one sweep for every unknown or, if they are fewer, for every level. Those fill the SIMD lanes
and need no more digits than the damping lets through, so they are often the cheaper way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_qpronto.engines.matrix_free.flow import SparseFlow
from torch_qpronto.engines.matrix_free.interface import EXACT, Sweep
from torch_qpronto.engines.matrix_free.routes import Route, StepSizes
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.condense import block_length, condense
from torch_qpronto.linalg.lq.dynamics import Dynamics, Factorisation, Hessian
from torch_qpronto.linalg.lq.riccati import sweep as riccati_sweep
from torch_qpronto.linalg.real import as_real, identity
from torch_qpronto.model.expansion import Expansion

_SIDES = slice(None, -1), slice(1, None)  # the nodes of each sample


@dataclass(frozen=True)
class SweptHessian:
    flow: SparseFlow
    inputs: Tensor  # B: (members, N, m, systems, rows, w)
    control: Tensor  # R: (members, N or 1, m, m)
    link: Tensor | None
    terminal: Curvature
    running: Expansion  # for its terms in the states
    cross: Tensor | None = None  # S of the dynamics, in the shape of B
    final: tuple[Tensor, Tensor] | None = None  # the terminal gradient g and Jg, for Gauss–Newton

    # The methods are for one member.

    def product(self, steps: Tensor, tolerance: float) -> Tensor:
        """vH for each v of `steps` (cases, N, m)."""
        if self.running.weighs_states and len(steps) > (most := self.shape(False).cases_at_once):
            return torch.cat([self.product(part, tolerance) for part in steps.split(most)])
        product = self._through_states(steps, tolerance) + (self.control * steps[:, :, None]).sum(
            -1
        )
        if self.link is not None:
            product[:, 1:] += self.link * steps[:, :-1]
            product[:, :-1] += self.link * steps[:, 1:]
        return product

    def factoriser(self, route: Route, tolerance: float) -> Callable[[Tensor], Factorisation]:
        """What factorises it with any shift (1, m) added to R."""
        _, samples, count, *_ = self.inputs.shape
        hessian = Hessian(self.control, self.terminal, link=self.link)
        if route is Route.PRODUCTS:
            steps = identity(samples * count, self.inputs).view(-1, samples, count)
            return partial(_Cholesky.of, self.product(steps, tolerance).flatten(1), samples)
        if route is Route.INWARD:
            nothing = self.inputs.new_zeros(1, samples, count, 1)
            banded = condense(Dynamics(nothing), hessian, samples).control[0, 0]
            return partial(_Cholesky.of, banded + self._inward(tolerance), samples)
        if route is Route.BACKWARD:
            jacobian, cross = self._backward(tolerance)
            hessian = replace(hessian, cross=cross)
            length = block_length(samples, count, jacobian.shape[-1])
            lower = None
        else:
            (jacobian, lower), length = self._forward(tolerance), samples
        rows = jacobian.view(1, samples * count, -1)
        if self.final is not None and tolerance > EXACT:
            _match_gradient(rows[0], self.final[0][0], self.final[1].flatten())
        condensed = condense(Dynamics(jacobian), hessian, length)
        if length < samples:
            return partial(riccati_sweep, condensed)
        matrix = torch.baddbmm(condensed.control[:, 0], self.terminal.apply(rows), rows.mT)[0]
        return partial(_Cholesky.of, matrix if lower is None else matrix + lower, samples)

    def effects(self, steps: Tensor, tolerance: float) -> Tensor:
        """The change (cases, D) of the final state for each of `steps`."""
        shape, flat = self.shape(newton=False), steps.flatten(1)
        if shape.prices().get(Route.BACKWARD, math.inf) < shape.price_of_sweeps(len(steps)):
            rows = flat @ self._backward(tolerance)[0].flatten(0, 2)
        else:
            request = Sweep(steps=steps, pushes=self.inputs[0], tolerance=tolerance)
            rows = self.flow.propagators.sweep(request).final.flatten(1)
        if self.final is not None:
            _match_gradient(rows, self.final[0][0], flat @ self.final[1].flatten())
        return rows

    def preconditioner(self, control: Tensor, shift: Tensor) -> Factorisation:
        """The factors of the banded part: `control`, the links and the shift."""
        nothing = self.inputs.new_zeros(*self.inputs.shape[:3], 1)
        if self.link is None:
            inverse, failures = torch.linalg.inv_ex(control + torch.diag_embed(shift)[:, None])
            return _Blocks(inverse, ~failures.bool().any(1))
        hessian = Hessian(control, Curvature(nothing[:, :1, :1]), link=self.link)
        length = block_length(*nothing.shape[1:])
        return riccati_sweep(condense(Dynamics(nothing), hessian, length), shift)

    def shape(self, newton: bool) -> StepSizes:
        _, samples, count, systems, rows, width = self.inputs.shape
        space = self.flow.generator.space
        backward = not newton or space.unitary
        weighs = self.running.weighs_states
        curved = (
            self.terminal.lowered is not None or self.terminal.terms or self.terminal.blocks.any()
        )
        inward = newton and samples > 1 and not curved
        sizes = samples, count, systems, rows, width
        return StepSizes(*sizes, not space.mixed, weighs, backward, inward)

    def _through_states(self, steps: Tensor, tolerance: float) -> Tensor:
        sweep, inputs = self.flow.propagators.sweep, self.inputs[0]
        cross = None if self.cross is None else self.cross[0]
        nodes = self.running.weighs_states
        ahead = sweep(Sweep(False, None, None, steps, inputs, cross, nodes, tolerance))
        product = torch.zeros_like(steps) if cross is None else ahead.readouts.sum((3, 4))
        start = self.terminal.apply(ahead.final.flatten(1)[None]).reshape(ahead.final.shape)
        sources = None
        if nodes:
            changes = ahead.nodes.flatten(2)
            sources = self.running.state_product(changes.transpose(0, 1)[None])[0].transpose(0, 1)
            if self.running.cross is not None:  # the trapezoid rule has a term for each side
                for side, own in zip(_SIDES, self.running.cross[0].unbind(1), strict=True):
                    product += torch.einsum("jad,cjd->cja", own, changes[:, side])
                    sources[:, side] += torch.einsum("jad,cja->cjd", own, steps)
            sources = sources.reshape(ahead.nodes.shape)
        back = sweep(Sweep(True, start, sources, steps, cross, inputs, False, tolerance))
        return product + back.readouts.sum((3, 4))

    def _forward(self, tolerance: float) -> tuple[Tensor, Tensor | None]:
        """J (1, N, m, D), each unknown's effect at the last node, and S z below the diagonal."""
        final, pairs = self._from_each_unknown(slice(None), False, tolerance)
        return final.view(*self.inputs.shape[:3], -1), None if pairs is None else pairs.T

    def _inward(self, tolerance: float) -> Tensor:
        """S z below the diagonal. Each B goes forward and each S back, as far as the middle."""
        middle = self.inputs.shape[1] // 2
        changes, early = self._from_each_unknown(slice(middle), False, tolerance)
        costates, late = self._from_each_unknown(slice(middle, None), True, tolerance)
        assert early is not None
        lower = torch.block_diag(early.T, late)
        lower[len(early) :, : len(early)] = costates @ changes.T
        return lower

    def _from_each_unknown(
        self, samples: slice, adjoint: bool, tolerance: float
    ) -> tuple[Tensor, Tensor | None]:
        """Sweep each B of `samples` and probe it with every S, or the reverse if `adjoint`."""
        inputs, cross = (
            self.inputs[0, samples],
            None if self.cross is None else self.cross[0, samples],
        )
        steps = identity(inputs.shape[:2].numel(), inputs).view(-1, *inputs.shape[:2])
        pushes, probes = (cross, inputs) if adjoint else (inputs, cross)
        flow = replace(self.flow, amplitudes=self.flow.amplitudes[:, samples])
        request = Sweep(adjoint, steps=steps, pushes=pushes, probes=probes, tolerance=tolerance)
        final, _, readouts = flow.propagators.sweep(request)
        return final.flatten(1), None if cross is None else readouts.sum((3, 4)).flatten(1)

    def _backward(self, tolerance: float) -> tuple[Tensor, Tensor | None]:
        """J and S in the frame of the last node, from one adjoint sweep for each level.

        Only a unitary U_j lets S_j, which is a costate at node j, be moved there.
        """
        moved = [self.inputs[0]]
        if self.cross is not None:
            moved.append(self.cross[0].roll(-1, 0))  # a sweep reads at node j + 1, and z_0 = 0
        vectors = torch.stack(moved, 1).transpose(3, 4)  # (N, parts, m, rows, systems, w)
        probes, levels = vectors, identity(vectors.shape[-1], vectors)
        if not self.flow.generator.space.mixed:  # U is complex-linear, and ⟨iχ, b⟩ = ⟨χ, −ib⟩
            turned = as_real(-1j * torch.view_as_complex(vectors.unflatten(-1, (-1, 2))))
            probes, levels = torch.stack([vectors, turned], 4), levels[::2]
        probes = probes.flatten(1, -3).unsqueeze(3)
        request = Sweep(True, levels[:, None, None], probes=probes, tolerance=tolerance)
        read = self.flow.propagators.sweep(request).readouts
        # From (levels, N, parts, m, rows, 1 or 2, systems) to (parts, N, m, D).
        read = read.view(len(levels), *vectors.shape[:4], -1, vectors.shape[4])
        jacobian, *cross = read.permute(2, 1, 3, 6, 4, 0, 5).contiguous().flatten(3).split(1)
        return jacobian, cross[0].roll(1, 1) if cross else None


@dataclass(frozen=True)
class DynamicsCurvature:
    """What Newton's model adds: S̃_j = χ_{j+1} ∂U_jᵀ and R̃_j = ⟨χ_{j+1}, x_j ∂²U_j⟩."""

    states: Tensor  # x: (members, N + 1, systems, rows, w)
    costates: Tensor  # χ, of the closed loop
    jacobian: Tensor  # ∂c/∂u: (members, N, pieces, systems or 1, m, C)
    hessian: Tensor  # ∂²c/∂u∂u
    free: Tensor  # (members, N, m): zero for the pinned inputs, and otherwise one

    def added_to(self, costs: SweptHessian, tolerance: float) -> SweptHessian:
        couplings, free = costs.flow.couplings(self.jacobian, self.hessian), self.free
        cross, products = costs.flow.propagators.jets(
            self.costates[0, 1:], couplings, True, self.states[0, :-1], tolerance
        )
        control = couplings.second_derivatives(products.sum((2, 3)))
        control = costs.control + control * free[..., None] * free[..., None, :]
        return replace(costs, control=control, cross=cross[None].mul_(free[..., None, None, None]))


def _match_gradient(jacobian: Tensor, g: Tensor, exact: Tensor) -> None:
    """Make Jg `exact` by Broyden's update.

    Otherwise J's errors leave a part of the gradient outside its range, which only damping resists.
    """
    jacobian.addr_(exact - jacobian @ g, (g / g.square().sum()).nan_to_num(0.0, 0.0, 0.0))


@dataclass(frozen=True)
class _Cholesky:
    root: Tensor
    definite: Tensor

    @classmethod
    def of(cls, lower: Tensor, samples: int, shift: Tensor) -> _Cholesky:
        shifted = lower.clone()
        shifted.diagonal().add_(shift[0].repeat(samples))
        root, failure = torch.linalg.cholesky_ex(shifted)
        return cls(root, ((failure == 0) & root[-1, -1].isfinite())[None])

    def solve(self, gradient: Tensor) -> Tensor:
        return -torch.cholesky_solve(gradient.reshape(-1, 1), self.root).view(gradient.shape)


@dataclass(frozen=True)
class _Blocks:
    inverse: Tensor  # (1, N or 1, m, m)
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        return -(self.inverse * gradient[:, :, None]).sum(-1)
