"""The problem of a gate on a chip: its frame, its operators, its limits and its basis."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.devices.chips.circuit import Circuit, State, product_states, state_name
from torch_qpronto.devices.chips.drives import Drive, FluxDrive
from torch_qpronto.devices.chips.guess import first_pulse
from torch_qpronto.devices.chips.modes import flux_at, flux_curve
from torch_qpronto.devices.constants import TAU, Values, ends, scaled, stacked
from torch_qpronto.devices.design import Design, each_problem
from torch_qpronto.model.constraints import AmplitudeLimit, Bounds, Constraint
from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.model.finer import Finer, Tolerance
from torch_qpronto.model.pulses.bases import Fourier, Splines
from torch_qpronto.model.pulses.free import Free
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate

if TYPE_CHECKING:
    from torch_qpronto.devices.chips.chip import Chip

CURVE = ("frequency", "anharmonicity", "max_frequency", "asymmetry")
FUNCTIONS = 24  # of a basis, without sidebands
FARTHEST_FLUX = 0.45  # at ½, the curve of equal junctions has no slope
SHORTEST_T1, FEWEST_GATES = 400, 20  # a T1 under so many ns and so many gates was meant in µs
WIDEST_SIDEBAND = 0.4  # of the sample rate
TRUNCATION = Tolerance(relative=0.02, absolute=1e-10)  # what one more level may change


@dataclass(frozen=True, eq=False, kw_only=True)
class ChipGate(Design):
    """H is written in one frame for all modes, which turns at the drives' mean frequency."""

    chip: Chip
    name: str
    unitary: Tensor
    qubits: tuple[str, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        shortest_t1 = min(SHORTEST_T1, FEWEST_GATES * self.duration)
        for qubit, kind in itertools.product(self.qubits, ("t1", "t2")):
            if (name := f"{qubit}.{kind}") not in self.constants:
                continue
            time = float(ends(self.constants[name])[0].min())
            if time < max(self.duration, shortest_t1 * (kind == "t1")):
                raise ValueError(
                    f"{name} is {time:g} ns, which is too short for a qubit with a gate of "
                    f"{self.duration:g} ns. Give both in ns: 120 µs is 120e3."
                )

    @cached_property
    def tones(self) -> dict[int, Drive]:
        """The microwave drives, by their place among all."""
        return {i: drive for i, drive in enumerate(self.chip.drives) if isinstance(drive, Drive)}

    @cached_property
    def inputs(self) -> list[list[int]]:
        """Of each drive."""
        numbers = itertools.count()
        return [list(itertools.islice(numbers, drive.inputs)) for drive in self.chip.drives]

    @property
    def conserves_quanta(self) -> bool:
        return self.chip.is_ladder and not self.tones

    def levels(self, refinement: int) -> list[int]:
        """Of each mode. Flux alone adds no quanta, so those of the qubits make its model exact."""
        modes, exact = self.chip.modes.values(), len(self.qubits) + 1
        return [
            mode.levels or (exact if self.conserves_quanta else mode.first_levels + refinement)
            for mode in modes
        ]

    @cached_property
    def states(self) -> list[State]:
        """Each refinement adds its states at the end, so that a level keeps its number."""
        models = (self._states_within(self.levels(step)) for step in range(self.refinement + 1))
        return list(dict.fromkeys(itertools.chain.from_iterable(models)))

    def _states_within(self, levels: list[int]) -> list[State]:
        """Where the solver chooses, one mode may reach its top level while the other qubits are
        excited. Beyond the qubits' own quanta, those of a mode that only looks on count twice."""
        qubits = len(self.qubits)
        if self.conserves_quanta:
            return product_states(levels, qubits)
        if any(mode.levels for mode in self.chip.modes.values()):
            return product_states(levels, math.inf)
        active = {*self.qubits, *(drive.mode for drive in self.chip.drives)}
        idle, most = [name not in active for name in self.chip.modes], max(levels) + qubits - 2
        return [
            state
            for state in product_states(levels, most)
            if sum(state) <= qubits or sum(state) + sum(itertools.compress(state, idle)) <= most
        ]

    def finer(self) -> Finer:
        levels = self.levels(self.refinement)
        build = _exact if levels == self.levels(self.refinement + 1) else self.refined
        each = dict(zip(self.chip.modes, levels, strict=True))
        return Finer(build, {"levels": max(levels), "modes": each}, TRUNCATION)

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.chip, self.nominal, self.states)

    @cached_property
    def corners(self) -> list[dict[str, int]]:
        """The qubits' states, in the order of the gate's columns."""
        bits = itertools.product((0, 1), repeat=len(self.qubits))
        return [dict(zip(self.qubits, each, strict=True)) for each in bits]

    @cached_property
    def bits(self) -> Tensor:
        """The same as a table (2^qubits, qubits)."""
        return torch.tensor([list(corner.values()) for corner in self.corners]).double()

    @cached_property
    def subspace(self) -> list[int]:
        return [self.circuit.index(corner) for corner in self.corners]

    @cached_property
    def _at_rest(self) -> Circuit:
        return self.chip.at_rest(1)

    def frequency(self, named: str | Tensor) -> Tensor:
        """A number, or a mode's dressed frequency, which no refinement changes."""
        return self._at_rest.energy({named: 1}) if isinstance(named, str) else named

    @cached_property
    def qubit_frequencies(self) -> Tensor:
        return stacked([self.frequency(qubit) for qubit in self.qubits])

    @cached_property
    def drive_frequencies(self) -> Tensor:
        """Zero for flux."""
        named = [getattr(drive, "frequency", torch.zeros(())) for drive in self.chip.drives]
        return stacked([self.frequency(each) for each in named])

    @cached_property
    def is_modulated(self) -> bool:
        """Whether no frame stops all drives, so that H depends on t."""
        named = [drive.frequency for drive in self.tones.values()]
        same = all(_is_same(named[0], other) for other in named[1:])
        return bool(self.tones) and not (same and self.chip.is_ladder)

    @cached_property
    def frame(self) -> Tensor:
        if not self.chip.is_ladder:
            return torch.zeros((), dtype=torch.float64)
        if not self.tones:
            return self.qubit_frequencies.detach().mean(-1)
        tones = self.drive_frequencies[..., list(self.tones)]
        return (
            (tones.amin(-1) + tones.amax(-1)).detach() / 2 if self.is_modulated else tones[..., 0]
        )

    def system(self, values: Values) -> System:
        nominal = values is self.nominal
        circuit = self.circuit if nominal else Circuit(self.chip, values, self.states)
        for corner in self.corners:
            circuit.index(corner)

        def held(setting: Tensor) -> Tensor:
            return setting if nominal else setting[..., None]

        operators, parameters, kinds = [], dict[str, Tensor](), []
        for i, (drive, name) in enumerate(
            zip(self.chip.drives, self.chip.drive_names, strict=True)
        ):
            gain, own = values[f"{name}.gain"], circuit.of(drive.mode)
            if isinstance(drive, FluxDrive) and "max_frequency" in own:
                kinds.append("curve")
                operators.append(circuit.number(drive.mode))
                parameters |= {f"{key} {i}": own[key] for key in CURVE}
                parameters |= {f"idle {i}": flux_at(own["frequency"], own), f"gain {i}": gain}
            elif isinstance(drive, FluxDrive):
                kinds.append("shift")
                operators.append(scaled(gain, circuit.number(drive.mode)))
            elif self.chip.is_ladder:
                # Re[(I + iQ) e^{iωt}](a + a†) → [(I + iQ) e^{iδt} a + h.c.] / 2, for δ = ω − frame.
                kinds.append("turning" if self.is_modulated else "still")
                a = scaled(gain / 2, circuit.lowering(drive.mode))
                operators += [a + a.mH, 1j * (a - a.mH)]
            else:
                kinds.append("lab")
                operators.append(scaled(gain, circuit.charge(drive.mode)))
            if kinds[-1] in ("turning", "lab"):
                parameters[f"rate {i}"] = held(TAU * (self.drive_frequencies[..., i] - self.frame))

        function: dict[str, Any] = {}
        if parameters:
            function["coefficients"] = DriveCoefficients(tuple(kinds), self.padding[0])
            function |= {"parameters": parameters, "inputs": self.inputs[-1][-1] + 1}
        drift = circuit.hamiltonian - scaled(held(self.frame), circuit.quanta.diag())
        drift = drift.expand(*torch.broadcast_shapes(*(v.shape for v in values.values())), -1, -1)
        jumps = list(circuit.jumps().values()) if self.decay else None
        return System(TAU * drift, [TAU * each for each in operators], jumps=jumps, **function)

    def substeps(self) -> int:
        """A first count, in each of which the fastest drive turns by under a radian.

        In the lab's frame they must also come faster than any transition, or they would drive it.
        """
        if not self.is_modulated:
            return 1
        rates = (self.drive_frequencies - self.frame[..., None])[..., list(self.tones)].detach()
        rate = TAU * float(rates.abs().max())
        if not self.chip.is_ladder:
            tops = (mode.energies(mode.first_levels).detach() for mode in self.chip.modes.values())
            rate = max(rate, 2 * max(float(each.max()) for each in tops))
        return max(1, math.ceil(rate * self.duration / self.samples))

    def jump_names(self) -> list[str]:
        return list(self.circuit.jumps())

    def target(self) -> Gate:
        """The qubits' own frames agree with H's when the padding starts, and then turn away."""
        duration = self.changes.get("duration", self.duration)
        if isinstance(duration, Free):
            raise ValueError(
                "A chip's gate cannot have a Free duration, since the qubits' frames turn with it. "
                "Use qp.shortest(problem, infidelity, keep='dt')."
            )
        span = as_real_tensor(duration, "duration")[..., None] + sum(self.padding)
        detunings = (self.qubit_frequencies - self.frame[..., None]) @ self.bits.T
        turned = (-1j * TAU * span * detunings).exp()
        return Gate(turned[..., None] * self.unitary, self.subspace, phase="virtual-z")

    def gain(self, index: int) -> Tensor:
        return self.nominal[f"{self.chip.drive_names[index]}.gain"]

    def bounds(self, index: int) -> tuple[Tensor, Tensor]:
        """Of a flux drive's input. By default flux stays on its side of the curve, or on both
        sides if the mode idles at the top."""
        drive, infinite = self.chip.drives[index], torch.tensor(math.inf, dtype=torch.float64)
        if drive.bounds is not None:
            return drive.bounds
        own = self.circuit.of(drive.mode)
        if "max_frequency" not in own:
            return -infinite, infinite
        idle = flux_at(own["frequency"], own).detach()
        return -idle.where(idle > 0.01, FARTHEST_FLUX), (FARTHEST_FLUX - idle).clamp(min=0.01)

    def limits(self) -> list[Constraint]:
        limits: list[Constraint] = []
        infinite = torch.tensor(math.inf, dtype=torch.float64)
        bounds: list[tuple[Tensor, Tensor]] = []
        for i, drive in enumerate(self.chip.drives):
            bounds += [(-infinite, infinite)] * 2 if i in self.tones else [self.bounds(i)]
            if isinstance(drive, Drive) and drive.limit is not None:
                first, second = self.inputs[i]
                limits.append(AmplitudeLimit(each_problem(drive.limit[..., None]), (first, second)))
        lower, upper = (stacked(list(side)) for side in zip(*bounds, strict=True))
        if lower.isfinite().any():
            limits.append(Bounds(*map(each_problem, (lower, upper))))
        return limits + self.zero_ends()

    def basis(self) -> Fourier | Splines:
        """Splines for flux alone. Else sines, up to the sidebands that reach all the qubits."""
        if not self.tones:
            return Splines(min(FUNCTIONS, self.samples))
        offsets = self.qubit_frequencies[..., None] - self.drive_frequencies[..., None, :]
        offsets = offsets[..., list(self.tones)].detach().abs()
        widest = float((offsets * self.can_play(offsets)).max())
        return Fourier(min(FUNCTIONS + round(2 * widest * self.duration), self.samples))

    def can_play(self, offset: Tensor) -> Tensor:
        """Whether the samples resolve a tone so far from its drive's frequency."""
        return offset.abs() < WIDEST_SIDEBAND * self.samples / self.duration

    def guess(self) -> Tensor | None:
        return first_pulse(self)

    def level_names(self) -> list[str]:
        return list(map(state_name, self.states))

    def labels(self) -> dict[str, Any]:
        channels = []
        for drive, name, inputs in zip(
            self.chip.drives, self.chip.drive_names, self.inputs, strict=True
        ):
            channel = {"name": name, "inputs": inputs, "unit": "GHz", "port": name}
            if isinstance(drive, Drive):
                follows = drive.frequency if isinstance(drive.frequency, str) else ""
                channel |= {"port": f"{drive.mode}_drive", "follows": follows}
            elif "max_frequency" in self.chip.modes[drive.mode].constants:
                channel["unit"] = "Φ₀"
            channels.append(channel)
        names = self.level_names()
        return {
            "device": "Chip",
            "task": "gate" if "target" in self.changes else self.name,
            "time": "ns",
            "channels": channels,
            "levels": names,
            "kets": [names[level] for level in self.subspace if "target" not in self.changes],
            "modes": list(self.chip.modes),
            "qubits": () if "target" in self.changes else self.qubits,  # whose own frames it has
            "transitions": [f"{qubit} {step}" for step in ("0–1", "1–2") for qubit in self.qubits],
        }

    def sheet(self) -> dict[str, Tensor]:
        bare = [self.chip.modes[qubit].energies(3).diff() for qubit in self.qubits]
        upper = self.qubit_frequencies + stacked(steps[..., 1] - steps[..., 0] for steps in bare)
        return {
            "carriers": self.drive_frequencies,
            "qubits": self.qubit_frequencies,
            "transitions": torch.cat(torch.broadcast_tensors(self.qubit_frequencies, upper), -1),
        }


@dataclass(frozen=True)
class DriveCoefficients:
    """From the inputs to the operators' coefficients, drive after drive."""

    kinds: tuple[str, ...]
    lead: float  # from the frames' common zero of phase to the first sample
    is_analytic = True  # in u, so a complex step gives its slopes

    def __call__(self, u: Tensor, t: Tensor, p: dict[str, Tensor]) -> list[Tensor]:
        inputs, signals = iter(u), []
        for i, kind in enumerate(self.kinds):
            if kind == "shift":
                signals.append(next(inputs))
            elif kind == "still":
                signals += [next(inputs), next(inputs)]
            elif kind == "curve":
                own = {key: p[f"{key} {i}"] for key in CURVE}
                flux = p[f"idle {i}"] + p[f"gain {i}"] * next(inputs)
                signals.append(flux_curve(flux, own) - own["frequency"])
            else:
                x, y, angle = next(inputs), next(inputs), p[f"rate {i}"] * (t + self.lead)
                signals.append(x * angle.cos() - y * angle.sin())
                if kind == "turning":
                    signals.append(x * angle.sin() + y * angle.cos())
        return signals


def _exact() -> None:
    """There is no finer model."""


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return bool((first == second).all()) and not (first.requires_grad or second.requires_grad)
    return isinstance(first, str) and isinstance(second, str) and first == second
