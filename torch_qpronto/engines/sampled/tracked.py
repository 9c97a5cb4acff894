"""A rollout on the kernels that autograd can follow, to any order.

The backward pass is the stepper's adjoint. Higher derivatives need no more: with x' = x X, a change
δx obeys δx' = δx X + x δX, so the pair (x, δx) is the state of a system of twice the size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto._torch_private import is_batched
from torch_qpronto.engines.sampled.stepper import TorchStepper
from torch_qpronto.linalg.batch import join, per_member, take
from torch_qpronto.linalg.frame import states_as_native
from torch_qpronto.linalg.real import as_real
from torch_qpronto.model.space import Space
from torch_qpronto.model.systems.generator import Generator

SLIGHT = 1e-2  # the norm to which δX is scaled, so that it does not lengthen the series
STEPS_AT_ONCE = {"cpu": 5e5, "cuda": 2e8}  # numbers of the propagators that a backward pass holds


def tracked_states(
    stepper: TorchStepper, weights: Tensor, initial: Tensor, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The states (members, N + 1, systems, rows, d), which may be `known`, and the last alone.

    A loss of the last alone spares the backward pass a gradient on every node.
    """
    if not stepper.is_compiled:
        states = stepper.propagate(weights, initial)
        return states, states[:, -1]
    generator, length = stepper.generator, stepper.length
    assert generator.operators is not None
    drift, operators = (
        each * per_member(length, each) for each in (generator.drift, generator.operators)
    )
    rollout = Rollout(type(stepper), stepper.pieces, generator.space, stepper)
    return _States.apply(rollout, [known], weights, drift, operators, initial)


class WeightedTerms(NamedTuple):
    """Each piece takes x to x exp(drift + Σ weights_c operators_c)."""

    weights: Tensor  # (members, N · pieces, systems or 1, C)
    drift: Tensor  # (members or 1, systems, d, d)
    operators: Tensor  # (members or 1, C, systems, d, d)
    initial: Tensor  # (members or 1, systems or 1, rows, d)

    def norm(self) -> float:
        """A rough bound on the exponents that are finite."""
        with torch.no_grad():
            peaks = self.weights.abs().nan_to_num(0.0, 0.0).amax((0, 1, 2))
            return float(_norms(self.drift).max() + peaks @ _norms(self.operators).amax((0, 2)))


@dataclass(frozen=True)
class Rollout:
    kind: type[TorchStepper]
    pieces: int  # in a sample
    space: Space
    prepared: TorchStepper | None = None  # one that has the motion's terms already

    def stepper(
        self, motion: WeightedTerms, kind: type[TorchStepper] | None = None
    ) -> TorchStepper:
        if kind is None and self.prepared is not None:
            return self.prepared
        terms = Generator(
            self.space, motion.drift, motion.operators, None, False, motion.weights.shape[3]
        )
        return (kind or self.kind)(terms, motion.weights.new_ones(1), self.pieces)

    def by_torch(self, motion: WeightedTerms, last: bool) -> Tensor:
        """The states by torch's operations, whose backward pass can take a batch of gradients."""
        states = self.stepper(motion, TorchStepper).propagate(motion.weights, motion.initial)
        return states[:, -1:] if last else states

    def changes(self, motion: WeightedTerms, change: list[Tensor | None]) -> tuple[Tensor, Tensor]:
        """The first-order change of the states, when the motion's tensors `change`."""
        doubled, scale = _doubled(motion, change)
        size, rollout = (
            motion.drift.shape[-1],
            Rollout(self.kind, self.pieces, replace(self.space, unitary=False)),
        )
        states, final = _States.apply(rollout, [None], *doubled)
        return states[..., size:] / scale, final[..., size:] / scale

    def gradients(
        self, motion: WeightedTerms, states: Tensor, incoming: Tensor, in_terms: bool
    ) -> Any:
        """Of ⟨incoming, states⟩: in the weights, the terms and the first states of each member."""
        stepper, numbers = self.stepper(motion), 4 * states[0, :, :, 0].numel() * states.shape[-1]
        count = max(1, int(STEPS_AT_ONCE.get(states.device.type, 5e5) / numbers))

        def of_some(stepper: TorchStepper, weights: Tensor, states: Tensor, sources: Tensor) -> Any:
            steps = stepper.steps(weights)
            no_inputs = sources.new_empty(*steps.shape[:2], 0, sources.shape[2])
            costates = states_as_native(stepper.algebra(no_inputs, steps).costates(sources), states)
            return *stepper.adjoint(weights, states, costates, in_terms), costates[:, 0].clone()

        whole = stepper, motion.weights, states, as_real(incoming).flatten(2)
        chunks = torch.arange(len(states), device=states.device).split(count)
        return join([of_some(*take(whole, None if len(chunks) == 1 else own)) for own in chunks])


class _States(torch.autograd.Function):
    @staticmethod
    def forward(rollout: Rollout, known: list[Tensor | None], *given: Any) -> tuple[Tensor, Tensor]:
        motion, (states,) = WeightedTerms(*given), known
        if states is None:
            states = rollout.stepper(motion).propagate(motion.weights, motion.initial)
        return states.detach(), states[:, -1].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rollout = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:], output[0])

    @staticmethod
    def backward(ctx: Any, along: Tensor | None, final: Tensor | None) -> tuple[Tensor | None, ...]:
        if along is None and final is None:
            return (None,) * 6
        incoming = along if final is None else final[:, None]
        if along is not None and final is not None:
            incoming = torch.cat([along[:, :-1], along[:, -1:] + final[:, None]], 1)
        wanted, (*motion, states) = ctx.needs_input_grad[2:], ctx.saved_tensors
        if is_batched(incoming):
            with torch.enable_grad():
                given = _aliases(motion)
                states = ctx.rollout.by_torch(WeightedTerms(*given), last=along is None)
            return None, None, *_gradients([states], given, wanted, [incoming])
        return (
            None,
            None,
            *_Gradients.apply(ctx.rollout, [wanted, states.detach()], incoming, *motion),
        )


class _Gradients(torch.autograd.Function):
    """Of ⟨incoming, states⟩ in the motion's tensors. `incoming` may be for the last node alone."""

    @staticmethod
    def forward(rollout: Rollout, known: list[Any], incoming: Tensor, *given: Any) -> Any:
        motion, (wanted, states) = WeightedTerms(*given), known
        weights, terms, initial = rollout.gradients(motion, states, incoming, any(wanted[1:3]))
        in_terms = (
            (None, None) if terms is None else (terms[:, :, 0], terms[:, :, 1:].transpose(1, 2))
        )
        found = zip((weights, *in_terms, initial), given, wanted, strict=True)
        return tuple(
            each.sum_to_size(like.shape) if needed else None for each, like, needed in found
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rollout = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *change: Tensor | None) -> tuple[Tensor | None, ...]:
        """⟨change, gradients⟩ is ⟨incoming, δx⟩, so this is the gradient of that."""
        if all(each is None for each in change):
            return (None,) * 7
        needed, places = ctx.needs_input_grad[2:], [i for i in range(4) if change[i] is not None]
        with torch.enable_grad():
            incoming, *given = _aliases(ctx.saved_tensors)
            last = incoming.shape[1] == 1
            if batched := any(is_batched(change[place]) for place in places):
                states = ctx.rollout.by_torch(WeightedTerms(*given), last)
                first = _gradients([states], [given[i] for i in places], [True] * 4, [incoming])
            else:
                along, final = ctx.rollout.changes(WeightedTerms(*given), [*change])
                moved = final[:, None] if last else along
        if batched:
            vectors = [change[place] for place in places]
            return None, None, *_gradients(first, [incoming, *given], needed, vectors)
        return None, None, moved, *_gradients([moved], given, needed[1:], [ctx.saved_tensors[0]])


def _aliases(tensors: Sequence[Any]) -> list[Any]:
    """So that autograd does not go on from one of them to another."""
    return [each.view_as(each) for each in tensors]


def _gradients(outputs: Any, inputs: list[Any], wanted: Sequence[bool], vectors: Any) -> list[Any]:
    pairs, keeps = list(zip(inputs, wanted, strict=False)), torch.is_grad_enabled()
    tracked = [each for each, needed in pairs if needed]
    found = iter(
        torch.autograd.grad(outputs, tracked, vectors, create_graph=keeps, allow_unused=True)
    )
    return [next(found) if needed else None for _, needed in pairs]


def _doubled(motion: WeightedTerms, change: list[Tensor | None]) -> tuple[WeightedTerms, float]:
    """The motion of (x, s δx), whose exponent is [[X, s δX], [0, X]], and that scale s."""
    pairs = zip(motion, change, strict=True)
    delta = WeightedTerms._make(torch.zeros_like(t) if d is None else d for t, d in pairs)
    norm = delta._replace(operators=motion.operators).norm()
    if change[2] is not None:
        norm += delta._replace(weights=motion.weights).norm()
    scale = SLIGHT / norm if 1e-200 < norm < 1e200 else 1.0
    drift = _blocks(motion.drift, scale * delta.drift)
    initial = torch.cat([motion.initial, scale * delta.initial], -1)
    size = motion.operators.shape[-1]
    own = _blocks(motion.operators, scale * delta.operators)
    operators = torch.cat([own, pad(motion.operators, (size, 0, 0, size))], 1)
    weights = torch.cat([motion.weights, scale * delta.weights], -1)
    return WeightedTerms(weights, drift, operators, initial), scale


def _blocks(diagonal: Tensor, corner: Tensor) -> Tensor:
    size = diagonal.shape[-1]
    return torch.cat([torch.cat([diagonal, corner], -1), pad(diagonal, (size, 0))], -2)


def _norms(matrices: Tensor) -> Tensor:
    return as_real(matrices).abs().nan_to_num(0.0, 0.0).sum(-1).amax(-1)
