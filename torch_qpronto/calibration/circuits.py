"""Experiments that amplify a gate's errors by repeating it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_count, as_real_tensor, as_tensor
from torch_qpronto.model.operators import orthonormalised
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution


class Circuits:
    """Each starts in |0…0⟩, applies `before`, plays the pulse `repeats` times, applies `after`, and
    is measured.

    The single-qubit gates are taken as ideal. They act on the gate's subspace, with the first qubit
    as the most significant, in the frame in which H is written, or for a `Chip` in the qubits' own.

    Args:
        pulse: A `Solution`, one `Pulse`, or a batch with a pulse for each circuit.
        repeats: How often each circuit plays it.
        before: Each circuit's gate on each qubit, (count, qubits, 2, 2). Qudits have larger ones.
        after: The same, before the measurement.
        between: The gates (qubits, 2, 2) after every repetition. By default they undo a
            `Solution`'s `z_angles`, as its export does, and a `Pulse` has none.

    The arguments are its attributes too, with the `Pulse` as `pulse` and the others as tensors.
    """

    def __init__(
        self, pulse: Pulse | Solution, repeats: Any, before: Any, after: Any, between: Any = None
    ) -> None:
        if not isinstance(pulse, Pulse | Solution):
            raise TypeError(
                f"pulse must be a qp.Pulse or a qp.Solution, but is {type(pulse).__name__}. Wrap "
                "samples in qp.Pulse(controls, duration)."
            )
        solution = pulse.best().detach() if isinstance(pulse, Solution) else None
        self.pulse = pulse if isinstance(pulse, Pulse) else pulse.best().detach().pulse
        self.sheet = getattr(solution, "sheet", {})  # a chip's frequencies, as they are played
        self.before, self.after = _gates(before, "before", 4), _gates(after, "after", 4)
        count, qubits, size, _ = self.before.shape
        idle = torch.eye(size).expand(qubits, size, size)
        if between is None and (angles := getattr(solution, "z_angles", None)) is not None:
            between = (-1j * angles.cpu()[..., None] * torch.arange(size)).exp().diag_embed()
        self.between = _gates(idle if between is None else between, "between", 3)
        if self.after.shape != self.before.shape or self.between.shape != idle.shape:
            raise ValueError(
                f"before has shape {tuple(self.before.shape)}, so after must too, and between "
                f"{tuple(idle.shape)}. They have {tuple(self.after.shape)} and "
                f"{tuple(self.between.shape)}."
            )
        given = as_real_tensor(repeats, "repeats").cpu()
        if given.shape not in ((), (count,)) or (given != given.round().clamp(min=0)).any():
            raise ValueError(
                f"repeats must be a whole number from 0, or one for each of the {count} circuits, "
                f"but got {repeats!r:.60}."
            )
        self.repeats = given.long().expand(count).clone()
        if self.pulse.batch_shape not in ((), (count,)):
            raise ValueError(
                f"pulse must be one pulse, or one for each of the {count} circuits, but has the "
                f"batch shape {tuple(self.pulse.batch_shape)}."
            )

    @classmethod
    def random(
        cls,
        pulse: Pulse | Solution,
        count: int,
        qubits: int,
        repeats: Sequence[int] = (1, 3, 7),
        between: Any = None,
        seed: int = 0,
    ) -> Circuits:
        """`count` circuits with uniformly random single-qubit gates, which show every error.

        Args:
            repeats: The circuits take these in turn. The few repetitions tell roughly where the
                constants lie, and the many tell them precisely.
            between: As for `Circuits`.
            seed: Decides the gates.
        """
        shape = 2, as_count(count, "count"), as_count(qubits, "qubits"), 4
        points = np.random.default_rng(as_count(seed, "seed", 0)).normal(size=shape)
        a, b = np.moveaxis((points / np.linalg.norm(points, axis=3)[..., None]).view(complex), 3, 0)
        gates = np.stack([a, -b.conj(), b, a.conj()], 3).reshape(*shape[:3], 2, 2)
        turns = np.resize(as_real_tensor(repeats, "repeats").numpy(force=True), count)
        return cls(pulse, turns, gates[0], gates[1], between)

    def __len__(self) -> int:
        return len(self.repeats)

    def __repr__(self) -> str:
        repeats = self.repeats.unique().tolist()
        return f"Circuits(count={len(self)}, qubits={len(self.between)}, repeats={repeats})"


def _gates(value: Any, name: str, axes: int) -> Tensor:
    gates = as_tensor(value, name).detach().to("cpu", torch.complex128)
    if gates.ndim != axes or gates.shape[-1] != gates.shape[-2]:
        raise ValueError(
            f"{name} must have shape ({'count, ' * (axes - 3)}qubits, 2, 2), but has "
            f"{tuple(gates.shape)}. Give each qubit its own gate."
        )
    return orthonormalised(gates, name, "unitary")
