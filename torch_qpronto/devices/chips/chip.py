"""A superconducting chip, as its data sheet gives it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.devices.chips.circuit import Circuit, product_states
from torch_qpronto.devices.chips.drives import Drive, FluxDrive
from torch_qpronto.devices.chips.gate import ChipGate
from torch_qpronto.devices.chips.modes import Fluxonium, Mode
from torch_qpronto.devices.constants import Constant, Quantity, count_samples, middle, stacked
from torch_qpronto.devices.design import DeviceProblem
from torch_qpronto.devices.export import export
from torch_qpronto.devices.gates import count_qubits, read_gate
from torch_qpronto.model.convert import as_choice, as_count, as_items, broadcast_batches
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution

COUPLING = Quantity(-1, 1, "GHz", "3 MHz is 0.003")
DURATION = Quantity(0.1, 1e6, "ns", "0.2 µs is 200")
SAMPLE_RATE = Quantity(1e-3, 1e3, "GS/s", "two samples in each ns is 2")
FLUXONIUM_QUANTA = 8  # its charge does not conserve quanta, so this many more dress a state


class Chip:
    """Coupled modes and their drives, in GHz and ns.

    H / 2π = Σ [f n + α n(n − 1) / 2] + Σ J(a†b + ab†), with the drives in the rotating-wave
    approximation. Any constant may be a tensor, which gives gradients and batches, or a `Range`,
    which gives a robust pulse. Drives, frames and Z angles then stay those of the middle values.

    Args:
        modes: Each `Transmon`, `Coupler`, `Resonator` or `Fluxonium` by its name.
        couplings: J in GHz, for pairs of names.
        drives: Each `Drive` and `FluxDrive`, in the order of the pulse's inputs.

    Attributes:
        frequencies: Each mode's dressed frequency in GHz, with the others in their ground states.

    Raises:
        ValueError: If a constant is one that no device has, or a qubit's dressed state cannot be
            labelled.
    """

    def __init__(
        self,
        modes: Mapping[str, Mode],
        couplings: Mapping[tuple[str, str], Any] | None = None,
        drives: Sequence[Drive | FluxDrive] = (),
    ) -> None:
        self.modes = _as_modes(modes)
        self.drives = as_items(drives, "drives", Drive | FluxDrive, "Drive('a')")  # type: ignore[arg-type]
        self.is_ladder = all(mode.is_ladder for mode in self.modes.values())
        self.constants: dict[str, Constant] = {
            f"{name}.{key}": value
            for name, mode in self.modes.items()
            for key, value in mode.constants.items()
        }
        self.coupling_names: dict[tuple[str, str], str] = {}
        self._add_couplings({} if couplings is None else couplings)
        self.drive_names: list[str] = []
        for drive in self.drives:
            self._add_drive(drive)
        broadcast_batches({name: middle(value).shape for name, value in self.constants.items()})
        with torch.no_grad():
            circuit = self.at_rest(1)
            for name in (name for name, mode in self.modes.items() if mode.is_qubit):
                circuit.index({name: 1})
            for drive in self.drives if self.is_ladder else ():
                if isinstance(drive, Drive) and isinstance(drive.frequency, Tensor):
                    self._check_carrier(drive.mode, drive.frequency)

    @property
    def frequencies(self) -> dict[str, Tensor]:
        circuit = self.at_rest(1)
        return {name: circuit.energy({name: 1}) for name in self.modes}

    def energy(self, levels: Mapping[str, int]) -> Tensor:
        """The energy of a dressed state above the ground state.

        Args:
            levels: The level of each excited mode, as in `{"a": 2}`.

        Returns:
            It in GHz, with the chip's batch axes.
        """
        for name, level in levels.items():
            own = self.modes[as_choice(name, "A name in levels", self.modes)].levels
            if as_count(level, f"The level of {name!r}", 0) >= (own or level + 1):
                raise ValueError(f"{name!r} has no level {level}, since it has levels={own}.")
        return self.at_rest(sum(levels.values())).energy(levels)

    def zz(self, first: str, second: str) -> Tensor:
        """E₁₁ − E₁₀ − E₀₁ + E₀₀: how far one qubit's frequency moves when the other is excited.

        Args:
            first: The name of one mode.
            second: That of another.

        Returns:
            It in GHz, with the chip's batch axes.
        """
        names = self._as_names([first, second], "zz")
        circuit = self.at_rest(2)
        alone = sum(circuit.energy({name: 1}) for name in names)
        return circuit.energy(dict.fromkeys(names, 1)) - alone

    def gate(
        self,
        gate: Any,
        duration: float,
        sample_rate: float,
        on: str | Sequence[str] | None = None,
        *,
        decay: bool = False,
        combine: Any = "mean",
        **parts: Any,
    ) -> DeviceProblem:
        """The problem of a gate on dressed qubits, in their own frames and up to virtual Z.

        Its pulses start and end at zero, and keep the drives' limits. It brings a guess and a
        smooth basis. Modes that the gate is not on start and end in their ground states.

        Args:
            gate: A unitary, a name, or a list of names for qubit after qubit. The names are "I",
                "X", "Y", "Z", "H", "SX", "SY", "CNOT" or "CX", "CZ", "ZX90", "SWAP", "ISWAP",
                "SQRT_ISWAP", "CCZ" and "TOFFOLI".
            duration: In ns.
            sample_rate: The generator's, in GS/s.
            on: The qubits' names, the most significant first. By default all modes but couplers and
                resonators. If those are too many, a mode that has only a `FluxDrive` and joins two
                others counts as a coupler.
            decay: Whether T1 and T2 enter the design. `qp.budget` counts them either way.
            combine: How the errors over any `Range` add up, as for an `Ensemble`.
            **parts: `basis`, `line`, `costs` and `constraints`, as for a `Problem`. `basis=None`
                frees every sample. A line's padding is rounded up to whole samples.

        Returns:
            A `Problem`, whose levels are the dressed states that its `level_names` list.
        """
        if not self.drives:
            raise ValueError("This chip has no drives. Pass some, as in drives=[Drive('a')].")
        name, unitary = read_gate(gate)
        duration = DURATION.read_number(duration, "duration")
        samples = count_samples(duration, SAMPLE_RATE.read_number(sample_rate, "sample_rate"))
        design = ChipGate(
            chip=self,
            name=name,
            unitary=unitary,
            qubits=self._qubits(on, count_qubits(unitary)),
            constants=self.constants,
            duration=duration,
            samples=samples,
            decay=decay,
            combine=combine,
            parts=parts,
        )
        return design.problem()

    def export(
        self,
        solution: Solution,
        path: str | PathLike[str],
        format: str,
        *,
        full_scale: Any = None,
        bits: int | None = None,
    ) -> Pulse:
        """Write a playable gate: its waveforms, frequencies, delays and Z corrections.

        Args:
            solution: Of one of this chip's gates. Its best start is written. Each problem of a
                batch gets a file with its index in the name, as in `x-0.qasm`.
            path: The file.
            format: "openpulse" or "qua". Or "qblox" or "zurich", whose files give the frequencies
                and corrections as text.
            full_scale: The input at the instrument's full output: one for all drives, or one for
                each. By default it is each drive's limit, or without one its pulse's peak.
            bits: Round to a converter of this resolution.

        Returns:
            The pulse as the file rounds it.
        """
        return export(solution, path, format, "Chip", full_scale, bits)

    def at_rest(self, quanta: int) -> Circuit:
        """The undriven chip at its middle values, exact for states of up to so many quanta."""
        most = max(quanta, 1) + (0 if self.is_ladder else FLUXONIUM_QUANTA)
        levels = [mode.levels or most + 1 for mode in self.modes.values()]
        values = {name: middle(constant) for name, constant in self.constants.items()}
        return Circuit(self, values, product_states(levels, most))

    def _add_couplings(self, couplings: Any) -> None:
        if not isinstance(couplings, Mapping):
            raise TypeError(
                f"couplings must be a dict such as {{('a', 'b'): 0.003}}, but got {couplings!r}."
            )
        for pair, value in couplings.items():
            if not (isinstance(pair, tuple) and len(pair) == 2):
                raise TypeError(f"A key of couplings must be two names, but got {pair!r}.")
            first, second = self._as_names(pair, "couplings")
            if (second, first) in self.coupling_names:
                raise ValueError(f"couplings has {pair} in both orders. Give it once.")
            name = self.coupling_names[first, second] = f"{first}-{second}.coupling"
            self.constants[name] = COUPLING.read(value, f"The coupling of {pair}")

    def _add_drive(self, drive: Drive | FluxDrive) -> None:
        mode = self.modes[as_choice(drive.mode, f"{type(drive).__name__}'s mode", self.modes)]
        if isinstance(drive, Drive) and isinstance(drive.frequency, str):
            as_choice(drive.frequency, "Drive's frequency, as a name,", self.modes)
        if isinstance(drive, FluxDrive) and isinstance(mode, Fluxonium):
            raise ValueError(
                f"A FluxDrive shifts levels, but flux also mixes those of the Fluxonium "
                f"{drive.mode!r}. Use a Drive, or write a qp.System."
            )
        if isinstance(drive, FluxDrive) and drive.name in self.drive_names:
            raise ValueError(f"{drive.mode!r} has two FluxDrives. Give it one.")
        name = drive.name
        while name in self.drive_names:
            name += "_"
        self.drive_names.append(name)
        self.constants[f"{name}.gain"] = drive.gain

    def _check_carrier(self, mode: str, carrier: Tensor) -> None:
        """The rotating-wave approximation holds only near a transition."""
        ratios = stacked(carrier / middle(self.constants[f"{k}.frequency"]) for k in self.modes)
        if (far := ratios.log2().abs().amin(-1) > 1).any():
            raise ValueError(
                f"The Drive on {mode!r} has frequency={float(carrier.expand_as(far)[far][0]):g}, "
                "which is over an octave from every mode. Give the carrier in GHz, in the lab's "
                "frame and without 2π, or the name of a mode."
            )

    def _qubits(self, on: Any, count: int) -> tuple[str, ...]:
        if on is not None:
            names = self._as_names([on] if isinstance(on, str) else on, "on")
        else:
            names = tuple(name for name, mode in self.modes.items() if mode.is_qubit)
            if len(names) > count:
                names = tuple(name for name in names if not self._is_coupler(name))
        if len(names) != count:
            raise ValueError(
                f"gate acts on {count} qubit(s), but would be on {names}. Name its qubits, as in "
                f"on={tuple(self.modes)[:count]}."
            )
        return names

    def _is_coupler(self, name: str) -> bool:
        """Whether it has only flux, and joins two modes more strongly than they are joined."""
        if {type(drive) for drive in self.drives if drive.mode == name} != {FluxDrive}:
            return False
        sizes = {
            frozenset(pair): float(middle(self.constants[key]).detach().abs().max())
            for pair, key in self.coupling_names.items()
        }
        own = {pair - {name}: size for pair, size in sizes.items() if name in pair}
        return any(
            min(own[first], own[second]) > sizes.get(first | second, 0)
            for first in own
            for second in own.keys() - {first}
        )

    def _as_names(self, names: Any, argument: str) -> tuple[str, ...]:
        listed = as_items(names, argument, str, "'a'", "Pass the modes' names.")
        if len(set(listed)) < len(listed):
            raise ValueError(f"{argument} names a mode twice, in {listed}. Name different modes.")
        return tuple(as_choice(name, f"A name in {argument}", self.modes) for name in listed)

    def __repr__(self) -> str:
        return f"Chip(modes={list(self.modes)}, drives={self.drive_names})"


def _as_modes(modes: Any) -> dict[str, Mode]:
    named = isinstance(modes, Mapping) and all(isinstance(name, str) and name for name in modes)
    if not (named and modes and all(isinstance(mode, Mode) for mode in modes.values())):
        raise TypeError(
            "modes must be a dict of modes by name, such as {'a': Transmon(5.0, -0.3)}, but got "
            f"{modes!r:.200}."
        )
    return dict(modes)
