"""The LQ algebra on a card: kernels for what runs along the samples, and torch for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.kernels.triton import MOST_STATES, effects, gramian, recurrences, riccati
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.lq.dynamics import Factorisation, Hessian
from torch_qpronto.linalg.lq.gramian import FinalCost
from torch_qpronto.linalg.lq.problem import LQProblem, TorchAlgebra
from torch_qpronto.linalg.real import identity
from torch_qpronto.linalg.square import Square
from torch_qpronto.linalg.trust import made_up, trusted


@dataclass(frozen=True)
class TritonAlgebra(TorchAlgebra):
    """It leaves to the reference what is too large for the kernels, or fails their check."""

    def response(self, step: Tensor) -> Tensor:
        return self._response(step) if self._trusts("response") else super().response(step)

    def final_response(self, step: Tensor) -> Tensor:
        fine = self.transitions is None and self._trusts("final_response")
        return self._final_response(step) if fine else super().final_response(step)

    def costates(self, sources: Tensor) -> Tensor:
        fine = self.transitions is not None and self._trusts("costates")
        return self._costates(sources) if fine else super().costates(sources)

    def gradient(self, costates: Tensor) -> Tensor:
        return self._gradient(costates) if self._trusts("gradient") else super().gradient(costates)

    def strengths(self) -> Tensor:
        return self._strengths() if self._trusts("strengths") else super().strengths()

    def effects(self) -> Tensor:
        fine = self.transitions is not None and self._trusts("effects")
        return self._effects() if fine else super().effects()

    def gramian(self, control: Tensor | None, shift: Tensor, final: FinalCost) -> Factorisation:
        fits = self.inputs.shape[3] <= MOST_STATES
        fine = fits and self._trusts("gramian", control is None)
        return (self._gramian if fine else super().gramian)(control, shift, final)

    def riccati(self, problem: LQProblem, shift: Tensor) -> Factorisation:
        hessian = problem.hessian
        absent = [each is None for each in (hessian.state, hessian.cross, hessian.link)]
        fine = self._sweeps(hessian) and self._trusts("riccati", *absent)
        return (self._riccati if fine else super().riccati)(problem, shift)

    def block_length(self, problem: LQProblem) -> int:
        _, samples, count, size = self.inputs.shape
        if 2 * size < samples * count and self._sweeps(problem.hessian):
            return riccati.BLOCK.value // count
        return super().block_length(problem)

    def _response(self, step: Tensor) -> Tensor:
        if self.transitions is None:
            return effects.respond(self.inputs, step, every=True)
        pushes = torch.linalg.vecdot(step.unsqueeze(3), self.inputs, dim=2)
        return self._accumulated(pad(pushes, (0, 0, 1, 0)), backward=False)

    def _final_response(self, step: Tensor) -> Tensor:
        return effects.respond(self.inputs, step, every=False)

    def _costates(self, sources: Tensor) -> Tensor:
        missing = self.nodes - sources.shape[1]
        return self._accumulated(pad(sources, (0, 0, missing, 0)), backward=True)

    def _gradient(self, costates: Tensor) -> Tensor:
        return effects.read_out(self.inputs, costates)

    def _strengths(self) -> Tensor:
        return effects.read_out(self.inputs, None).sum(1)

    def _effects(self) -> Tensor:
        assert self.transitions is not None
        return recurrences.carry_to_end(self._columns(self.inputs), self.transitions).flatten(3)

    def _gramian(self, control: Tensor | None, shift: Tensor, final: FinalCost) -> Factorisation:
        if control is None:
            inverse = shift.reciprocal().unsqueeze(1)
        else:
            inverse = Square.of(control + torch.diag_embed(shift).unsqueeze(1)).inverse()
        matrix = final.hessian @ gramian.gramian(self.inputs, inverse)
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        return _Gramian(self.inputs, final, inverse, matrix)

    def _riccati(self, problem: LQProblem, shift: Tensor) -> Factorisation:
        hessian, terminal = problem.hessian, problem.hessian.terminal
        stages = riccati.Stages(self.inputs, hessian.control, hessian.cross)
        if any(each is not None for each in (self.transitions, hessian.state, hessian.link)):
            path = problem.condensed
            stages = riccati.Stages(*(getattr(path, name) for name in riccati.Stages._fields))
            terminal = path.terminal
        factors = riccati.factorise(stages, terminal.dense(), shift)
        return _Riccati(stages.inputs, stages.transitions, *factors)

    def _accumulated(self, offsets: Tensor, backward: bool) -> Tensor:
        assert self.transitions is not None
        return recurrences.accumulate(self._columns(offsets), self.transitions, backward).flatten(2)

    def _sweeps(self, hessian: Hessian) -> bool:
        """Whether the kernel holds a sample's inputs, and the states with any linked inputs."""
        count, size = self.inputs.shape[2:]
        states = size + count * (hessian.link is not None)
        return states <= MOST_STATES and count <= riccati.BLOCK.value

    def _trusts(self, method: str, *absent: bool) -> bool:
        like, steps = self.inputs, self.transitions
        shape = None if steps is None else steps.shape[2:]
        if shape and method in ("response", "costates", "effects"):
            columns = like.shape[3] // shape[:2].numel()
            if max(columns, shape[1]) > MOST_STATES:
                return False
        key = method, like.shape[2:], shape, absent, like.dtype, like.device
        return trusted(key, partial(self.rehearsed, method, *absent))

    def rehearsed(self, method: str, *absent: bool) -> tuple[Tensor, Tensor]:
        """The kernel's result and the reference's, on made-up numbers of the same sizes.

        Real ones may be too ill-conditioned for a comparison.
        """
        like, (count, size) = self.inputs, self.inputs.shape[2:]
        samples = 2 * (size + 8) // count + 1 if method == "riccati" else 3

        def small(*shape: int) -> Tensor:
            return made_up(like, 2, *shape) / (samples + size + count)

        def definite(*shape: int) -> Tensor:
            return identity(shape[-1], like) + small(*shape) @ small(*shape).mT

        steps = None
        if self.transitions is not None:
            shape = self.transitions.shape[2:]
            steps = identity(shape[-1], like) + small(samples, *shape)
        own, shift = TritonAlgebra(small(samples, count, size), steps), 1 + small(count)
        step, control = made_up(like, 2, samples, count), definite(samples, count, count)
        reference = TorchAlgebra(own.inputs, steps)
        if method == "gramian":
            final = FinalCost(definite(size, size), small(1, size), step / 2)
            given = None if absent[0] else control, shift, final
            return own._gramian(*given).solve(step), reference.gramian(*given).solve(step)
        if method == "riccati":
            width = size if steps is None else size // steps.shape[2]
            state = definite(samples + 1, size // width, width, width)
            parts = state, small(samples, count, size), small(samples - 1, count)
            optional = [None if gone else part for gone, part in zip(absent, parts, strict=True)]
            hessian = Hessian(control, Curvature(state[:, 0]), *optional)
            found = own._riccati(LQProblem(own, hessian, shift), shift)
            expected = reference.riccati(LQProblem(reference, hessian, shift), shift)
            return found.solve(step) * found.definite.view(2, 1, 1), expected.solve(step)
        nodes = [made_up(like, 2, samples + 1, size)]
        arguments = {"costates": nodes, "gradient": nodes, "effects": [], "strengths": []}
        taken = arguments.get(method, [step])
        return getattr(own, f"_{method}")(*taken), getattr(reference, method)(*taken)


@dataclass(frozen=True)
class _Gramian:
    """As `Gramian`, but R⁻¹B is never stored."""

    inputs: Tensor
    final: FinalCost
    inverse: Tensor  # R⁻¹, or its diagonal
    matrix: Tensor  # I + PG

    @property
    def definite(self) -> Tensor:
        return self.matrix.new_ones(len(self.matrix), dtype=torch.bool)

    def solve(self, gradient: Tensor) -> Tensor:
        rest, final = self.final.in_inputs - gradient, self.final
        if gradient is final.in_inputs:  # the usual case, which spares a pass over B
            reach = torch.zeros_like(final.gradient)
        else:
            reach = effects.respond(self.inputs, self._divided(rest), every=False)
        pull = gramian.solve(self.matrix, final.hessian, final.gradient, reach)
        return self._divided(rest - effects.read_out(self.inputs, pull))

    def _divided(self, step: Tensor) -> Tensor:
        if self.inverse.ndim == 3:
            return self.inverse * step
        return (self.inverse * step.unsqueeze(2)).sum(3)


@dataclass(frozen=True)
class _Riccati:
    inputs: Tensor
    transitions: Tensor | None
    roots: Tensor  # L⁻¹
    gains: Tensor
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        return riccati.solve(self.inputs, self.transitions, self.roots, self.gains, gradient)
