"""Neutral atoms under one Rydberg laser, in µm, µs and rad/µs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.devices.atom_pulse import AtomPulse
from torch_qpronto.devices.constants import GAIN, Constant, Quantity, count_samples
from torch_qpronto.devices.design import DeviceProblem
from torch_qpronto.devices.export import export
from torch_qpronto.devices.gates import count_qubits, read_gate
from torch_qpronto.model.convert import as_tensor
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution

POSITION = Quantity(-1e4, 1e4, "µm", "5 µm is 5")
C6 = Quantity(-1e11, math.inf, "rad µm⁶/µs", "rubidium's 60S has 865,723")
RABI = Quantity(1e-3, 1e4, "rad/µs", "2 MHz is 2 * math.tau")
DETUNING = Quantity(1e-3, 1e5, "rad/µs", "20 MHz is 20 * math.tau")
SHIFT = Quantity(-1e4, 1e4, "rad/µs", "50 kHz is 0.05 * math.tau")
LIFETIME = Quantity(0.1, math.inf, "µs", "100 µs is 100")
RADIUS = Quantity(0.1, 1e4, "µm", "8 µm is 8")
DURATION = Quantity(1e-3, 100, "µs", "700 ns is 0.7")
SAMPLE_RATE = Quantity(0.1, 1e5, "samples in each µs", "one in 4 ns is 250")
NEAREST = 0.1  # µm


class Atoms:
    """Rydberg atoms under one laser, in Pulser's units: µm, µs and rad/µs.

    H = Σ [Ω (|g⟩⟨r| + |r⟩⟨g|) / 2 − δ n] + Σ C6 n n / R⁶, where n = |r⟩⟨r|. The two inputs are
    Ω ≥ 0 and δ. In a gate, g is the qubit's 1, and the laser does not touch its 0. Constants may be
    tensors, which give gradients and batches, and `c6`, `lifetime`, `gain` and `shift` may be a
    `Range`, which gives a robust pulse.

    Args:
        positions: `(atoms, 2)` or `(atoms, 3)`, in µm.
        c6: C6, in rad µm⁶/µs. `math.inf` is a perfect blockade of all the atoms.
        rabi: The largest Ω.
        detuning: The largest |δ|.
        lifetime: Of r, in µs. It decays to g.
        blockade: A distance in µm, within which two atoms are never both in r. That is a perfect
            blockade for those pairs, and makes the model far smaller.
        gain: Multiplies Ω on its way.
        shift: Adds to δ, as a Doppler shift does.
    """

    def __init__(
        self,
        positions: Any,
        c6: Any,
        rabi: Any = None,
        detuning: Any = None,
        lifetime: Any = None,
        *,
        blockade: float | None = None,
        gain: Any = 1.0,
        shift: Any = 0.0,
    ) -> None:
        self.positions = POSITION.read_exact(positions, "positions")
        if self.positions.ndim < 2 or self.positions.shape[-1] not in (2, 3):
            raise ValueError(
                f"positions must have shape (atoms, 2) or (atoms, 3), but has "
                f"{tuple(self.positions.shape)}. Pass rows such as [(0, 0), (4, 0)]."
            )
        self.count = self.positions.shape[-2]
        self.pairs = torch.triu_indices(self.count, self.count, 1)
        first, second = (self.positions[..., atoms, :] for atoms in self.pairs)
        self.distances = (first - second).norm(dim=-1)
        if (self.distances < NEAREST).any():
            raise ValueError(
                f"positions puts two atoms {float(self.distances.detach().min()):g} µm apart, "
                "closer than any trap can. Give them in µm."
            )
        self.rabi = None if rabi is None else RABI.read_exact(rabi, "rabi")
        self.detuning = None if detuning is None else DETUNING.read_exact(detuning, "detuning")
        self.constants: dict[str, Constant] = {
            "c6": C6.read(c6, "c6"),
            "gain": GAIN.read(gain, "gain"),
            "shift": SHIFT.read(shift, "shift"),
        }
        if lifetime is not None:
            self.constants["lifetime"] = LIFETIME.read(lifetime, "lifetime")
        radius = 0.0 if blockade is None else RADIUS.read_number(blockade, "blockade")
        if isinstance(given := self.constants["c6"], Tensor) and given.isinf().any():
            if given.ndim or blockade is not None:
                raise ValueError("c6=inf blockades all pairs. Pass it alone, or a finite c6.")
            radius, self.constants["c6"] = math.inf, torch.zeros((), dtype=torch.float64)
        near = (self.distances <= radius).reshape(self.positions.shape[:-2].numel(), -1)
        if (near != near[0]).any():
            raise ValueError(
                "blockade covers other pairs in some problems of the batch than in others, which "
                "gives them other levels. Solve those apart."
            )
        self.blockaded = self.pairs[:, near[0]]

    def gate(
        self,
        gate: Any,
        duration: float,
        sample_rate: float = 250,
        *,
        decay: bool = False,
        combine: Any = "mean",
        **parts: Any,
    ) -> DeviceProblem:
        """The problem of a diagonal gate on all the atoms, up to virtual Z.

        Ω starts and ends at zero. The problem brings a guess and a smooth basis.

        Args:
            gate: "CZ", "CCZ" or a diagonal unitary.
            duration: In µs.
            sample_rate: Samples in each µs.
            decay: Whether the `lifetime` enters the design. `qp.budget` counts it either way.
            combine: How the errors over any `Range` add up, as for an `Ensemble`.
            **parts: `basis`, `line`, `costs` and `constraints`, as for a `Problem`.

        Returns:
            The `Problem`.
        """
        name, unitary = read_gate(gate)
        if count_qubits(unitary) != self.count:
            raise ValueError(
                f"gate acts on {count_qubits(unitary)} qubit(s), but there are {self.count} atoms. "
                "List only the gate's atoms in positions."
            )
        if (unitary.diagonal(dim1=-2, dim2=-1).abs() < 1 - 1e-9).any():
            raise ValueError(
                "The Rydberg laser never turns 0 into 1, so gate must be diagonal. Use 'CZ', and "
                "single-qubit gates around it."
            )
        task = {"name": name, "unitary": unitary}
        return self._problem(duration, sample_rate, decay, combine, parts, task)

    def transfer(
        self,
        initial: Any,
        final: Any,
        duration: float,
        sample_rate: float = 250,
        *,
        decay: bool = False,
        combine: Any = "mean",
        **parts: Any,
    ) -> DeviceProblem:
        """The problem of preparing a state of g and r.

        Ω starts and ends at zero. The problem brings a guess and a smooth basis.

        Args:
            initial: A letter for each atom, as in "gggg". A list of such words is their even sum,
                and a dict gives each its amplitude.
            final: The same, as in ["rgrg", "grgr"].
            duration: In µs.
            sample_rate: Samples in each µs.
            decay: Whether the `lifetime` enters the design. `qp.budget` counts it either way.
            combine: How the errors over any `Range` add up, as for an `Ensemble`.
            **parts: `basis`, `line`, `costs` and `constraints`, as for a `Problem`.

        Returns:
            The `Problem`.
        """
        task = {"ends": (self._state(initial, "initial"), self._state(final, "final"))}
        return self._problem(duration, sample_rate, decay, combine, parts, task)

    def export(
        self,
        solution: Solution,
        path: str | PathLike[str],
        format: str = "pulser",
        *,
        bits: int | None = None,
    ) -> Pulse:
        """Write a Pulser sequence with the register, the pulse and a gate's Z corrections.

        Args:
            solution: Of one of these atoms' problems. Its best start is written. Each problem of a
                batch gets a file with its index in the name.
            path: The file, for `pulser.Sequence.from_abstract_repr`.
            format: "pulser".
            bits: Round to a converter of this resolution, whose range is `rabi` and `detuning`.

        Returns:
            The pulse as the file rounds it.
        """
        return export(solution, path, format, "Atoms", None, bits)

    def _problem(
        self,
        duration: Any,
        sample_rate: Any,
        decay: bool,
        combine: Any,
        parts: dict[str, Any],
        task: dict[str, Any],
    ) -> DeviceProblem:
        duration = DURATION.read_number(duration, "duration")
        design = AtomPulse(
            atoms=self,
            constants=self.constants,
            duration=duration,
            samples=count_samples(duration, SAMPLE_RATE.read_number(sample_rate, "sample_rate")),
            decay=decay,
            combine=combine,
            parts=parts,
            **task,
        )
        return design.problem()

    def _state(self, value: Any, name: str) -> dict[str, Tensor]:
        words = [value] if isinstance(value, str) else value
        spelt = isinstance(words, list | tuple | Mapping) and all(
            isinstance(word, str) and len(word) == self.count and not word.strip("gr")
            for word in words
        )
        if not (spelt and words):
            raise ValueError(
                f"{name} must have a g or an r for each of the {self.count} atoms, or be a list or "
                f"dict of such words, but got {value!r:.80}."
            )
        amplitudes = words if isinstance(words, Mapping) else dict.fromkeys(words, 1)
        return {word: as_tensor(size, name) + 0j for word, size in amplitudes.items()}
