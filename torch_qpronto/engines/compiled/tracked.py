"""A rollout on the kernels that autograd can follow, to any order.

The backward pass is a kernel of its own. Higher derivatives need no more: with x' = x X, a change
δx obeys δx' = δx X + x δX, so the pair (x, δx) is the state of a system of twice the size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto import kernels
from torch_qpronto._torch_private import is_batched
from torch_qpronto.linalg.batch import per_member
from torch_qpronto.linalg.expm.taylor import exponential
from torch_qpronto.linalg.real import as_native, as_real
from torch_qpronto.linalg.scan import prefix_products
from torch_qpronto.model.systems.generator import Generator

LARGEST_NORM = 200.0  # of an exponent: the backward kernel splits it in parts, where torch squares
SLIGHT = 1e-2  # the norm to which δX is scaled, so that it does not lengthen the series


class Motion(NamedTuple):
    """Each piece takes x to x exp(drift + Σ amplitudes_c operators_c)."""

    amplitudes: Tensor  # (members, N · pieces, systems or 1, C)
    drift: Tensor  # (members or 1, systems, d, d)
    operators: Tensor | None  # (members or 1, C, systems, d, d); without, amplitudes are entries
    initial: Tensor  # (members or 1, systems or 1, rows, d)

    @classmethod
    def of(
        cls, amplitudes: Tensor, generator: Generator, length: Tensor, initial: Tensor
    ) -> Motion:
        """For pieces of this `length` (members,)."""
        drift, operators = (
            generator.drift * per_member(length, generator.drift),
            generator.operators,
        )
        amplitudes = amplitudes * per_member(length, amplitudes)
        return cls(amplitudes, drift, operators, initial)

    def norm(self) -> float:
        """A rough bound on the exponents that are finite."""
        with torch.no_grad():
            peaks, drift = self.amplitudes.abs().nan_to_num(0.0, 0.0), _norms(self.drift)
            if self.operators is None:
                return float(drift.max() + peaks.max() * self.drift.shape[-1])
            return float(drift.max() + peaks.amax((0, 1, 2)) @ _norms(self.operators).amax((0, 2)))


@dataclass(frozen=True)
class Rollout:
    pieces: int  # in a sample
    unitary: bool

    def __call__(self, motion: Motion, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The states (members, N + 1, systems, rows, d), which may be `known`, and the last alone.

        A loss of the last alone spares the backward pass a gradient on every node.
        """
        return _States.apply(self, [known], *motion)

    def run(self, kernel: str, motion: Motion, **more: Tensor | None) -> None:
        members, points, _, _ = motion.amplitudes.shape
        sizes = {"problems": members, "samples": points // self.pieces, "pieces": self.pieces}
        kind = {"complex": motion.drift.is_complex(), "unitary": self.unitary, "linear": False}
        rest = {"inputs": 1, "length": motion.amplitudes.new_ones(1)}
        named = motion._asdict() | sizes | kind | rest | more
        kernels.call(kernel, kernels.Arguments(**named, threads=torch.get_num_threads()))

    def by_torch(self, motion: Motion, last: bool) -> Tensor:
        """The states by torch's operations, whose backward pass can take a batch of gradients."""
        amplitudes, drift, operators, initial = motion
        if operators is None:
            driven = as_native(amplitudes.unflatten(-1, (drift.shape[-1], -1)), drift)
        else:
            driven = (amplitudes.mT[..., None, None] * operators[:, None]).sum(2)
        products = prefix_products(exponential(drift[:, None] + driven, False))
        return initial[:, None] @ (products[:, -1:] if last else products[:, :: self.pieces])

    def changes(self, motion: Motion, change: list[Tensor | None]) -> tuple[Tensor, Tensor]:
        """The first-order change of the states, when the motion's tensors `change`."""
        doubled, scale = _doubled(motion, change)
        size = motion.drift.shape[-1]
        states, final = replace(self, unitary=False)(doubled)
        return states[..., size:] / scale, final[..., size:] / scale


class _OfRollout(torch.autograd.Function):
    """Its arguments are a `Rollout`, one more that is no tensor, and the tensors."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rollout = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[2:])


class _States(_OfRollout):
    @staticmethod
    def forward(rollout: Rollout, known: list[Tensor | None], *given: Any) -> tuple[Tensor, Tensor]:
        motion, (states,) = Motion(*given), known
        if states is None:
            members, points, _, _ = motion.amplitudes.shape
            nodes, systems = points // rollout.pieces + 1, motion.drift.shape[1]
            states = motion.drift.new_empty(members, nodes, systems, *motion.initial.shape[2:])
            rollout.run("propagate", motion, states=states)
        return states.detach(), states[:, -1].clone()

    @staticmethod
    def backward(ctx: Any, along: Tensor | None, final: Tensor | None) -> tuple[Tensor | None, ...]:
        if along is None and final is None:
            return (None,) * 6
        incoming = along if final is None else final[:, None]
        if along is not None and final is not None:
            incoming = torch.cat([along[:, :-1], along[:, -1:] + final[:, None]], 1)
        wanted = ctx.needs_input_grad[2:]
        if is_batched(incoming):
            with torch.enable_grad():
                given = _aliases(ctx.saved_tensors)
                states = ctx.rollout.by_torch(Motion(*given), last=along is None)
            return None, None, *_gradients([states], given, wanted, [incoming])
        return None, None, *_Gradients.apply(ctx.rollout, wanted, incoming, *ctx.saved_tensors)


class _Gradients(_OfRollout):
    """Of ⟨incoming, states⟩ in the motion's tensors. `incoming` may be for the last node alone."""

    @staticmethod
    def forward(rollout: Rollout, wanted: tuple[bool, ...], incoming: Tensor, *given: Any) -> Any:
        motion = Motion(*given)
        (members, points, _, terms), (_, systems, *square) = given[0].shape, motion.drift.shape
        tails = [(points, systems, terms), (systems, *square), (terms, systems, *square)]
        tails.append((systems, *motion.initial.shape[2:]))
        found = [
            like.new_zeros(members, *tail) if needed else None
            for like, tail, needed in zip(given, tails, wanted, strict=True)
        ]
        named = {f"by_{name}": each for name, each in zip(Motion._fields, found, strict=True)}
        rollout.run("backward", motion, incoming=incoming, **named)
        pairs = zip(found, given, strict=True)
        return tuple(None if each is None else each.sum_to_size(t.shape) for each, t in pairs)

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
                states = ctx.rollout.by_torch(Motion(*given), last)
                first = _gradients([states], [given[i] for i in places], [True] * 4, [incoming])
            else:
                along, final = ctx.rollout.changes(Motion(*given), [*change])
                moved = final[:, None] if last else along
        if batched:
            vectors = [change[place] for place in places]
            return None, None, *_gradients(first, [incoming, *given], needed, vectors)
        return None, None, moved, *_gradients([moved], given, needed[1:], [ctx.saved_tensors[0]])


def _aliases(tensors: Sequence[Any]) -> list[Any]:
    """So that autograd does not go on from one of them to another."""
    return [None if each is None else each.view_as(each) for each in tensors]


def _gradients(outputs: Any, inputs: list[Any], wanted: Sequence[bool], vectors: Any) -> list[Any]:
    pairs, keeps = list(zip(inputs, wanted, strict=False)), torch.is_grad_enabled()
    tracked = [each for each, needed in pairs if needed]
    found = iter(
        torch.autograd.grad(outputs, tracked, vectors, create_graph=keeps, allow_unused=True)
    )
    return [next(found) if needed else None for _, needed in pairs]


def _doubled(motion: Motion, change: list[Tensor | None]) -> tuple[Motion, float]:
    """The motion of (x, s δx), whose exponent is [[X, s δX], [0, X]], and that scale s."""
    pairs = zip(motion, change, strict=True)
    delta = Motion._make(
        torch.zeros_like(t) if d is None and t is not None else d for t, d in pairs
    )
    norm = delta._replace(operators=motion.operators).norm()
    if change[2] is not None:
        norm += delta._replace(amplitudes=motion.amplitudes).norm()
    scale = SLIGHT / norm if 1e-200 < norm < 1e200 else 1.0
    drift = _blocks(motion.drift, scale * delta.drift)
    initial = torch.cat([motion.initial, scale * delta.initial], -1)
    if motion.operators is None:
        size = motion.drift.shape[-1]
        own, moved = (
            as_native(each.unflatten(-1, (size, -1)), drift) for each in (motion[0], delta[0])
        )
        entries = as_real(_blocks(own, scale * moved)).flatten(-2)
        return Motion(entries, drift, None, initial), scale
    size = motion.operators.shape[-1]
    own = _blocks(motion.operators, scale * cast(Tensor, delta.operators))
    operators = torch.cat([own, pad(motion.operators, (size, 0, 0, size))], 1)
    amplitudes = torch.cat([motion.amplitudes, scale * delta.amplitudes], -1)
    return Motion(amplitudes, drift, operators, initial), scale


def _blocks(diagonal: Tensor, corner: Tensor) -> Tensor:
    size = diagonal.shape[-1]
    return torch.cat([torch.cat([diagonal, corner], -1), pad(diagonal, (size, 0))], -2)


def _norms(matrices: Tensor) -> Tensor:
    return as_real(matrices).abs().nan_to_num(0.0, 0.0).sum(-1).amax(-1)
