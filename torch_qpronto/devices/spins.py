"""Nuclear spins for NMR and MRI, in Hz and s."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.devices.constants import (
    ANGLE,
    GAIN,
    MOST_SAMPLES,
    Constant,
    Quantity,
    ends,
    middle,
    read_coherence,
)
from torch_qpronto.devices.design import DeviceProblem
from torch_qpronto.devices.export import export
from torch_qpronto.devices.spin_pulse import PAULI, SpinPulse
from torch_qpronto.model.convert import as_choice, as_count, as_real_tensor, as_tensor
from torch_qpronto.model.systems.ranges import Range
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution

OFFSET = Quantity(-1e10, 1e10, "Hz", "10 kHz is 10e3")
RF = Quantity(1, 1e9, "Hz", "10 kHz is 10e3")
RELAXATION = Quantity(1e-9, math.inf, "s", "80 ms is 0.08")
DURATION = Quantity(1e-10, 100, "s", "300 µs is 300e-6")
LARMOR = Quantity(1e4, 1e12, "Hz", "600 MHz is 600e6")
SHIFT = Quantity(-1e5, 1e5, "ppm", "the aromatic carbons are near 130")
POSITION = Quantity(-2, 2, "m", "5 mm is 0.005")
MOST_TURNS = 2e4  # of the fastest spin in one pulse

DIRECTIONS = {
    sign + name: [size * (name == axis) for axis in "xyz"]
    for sign, size in {"": 1.0, "+": 1.0, "-": -1.0}.items()
    for name in "xyz"
}


def ppm(low: float, high: float, larmor: float, carrier: float | None = None) -> Range:
    """A band of chemical shifts, as the `Range` of its offsets in Hz.

    Args:
        low: One edge, in ppm.
        high: The other.
        larmor: The nucleus's frequency in Hz, such as 150.9e6 for ¹³C in a 600 MHz magnet.
        carrier: Where the transmitter is, in ppm. By default in the middle of this band, so give
            it if there are several.

    Returns:
        A `Range` for the `offsets` of `Spins`.
    """
    edges = sorted(float(SHIFT.read_exact(edge, "A band's edge")) for edge in (low, high))
    centre = sum(edges) / 2 if carrier is None else float(SHIFT.read_exact(carrier, "carrier"))
    hertz = LARMOR.read_number(larmor, "larmor") * 1e-6
    return Range((edges[0] - centre) * hertz, (edges[1] - centre) * hertz)


class Spins:
    """Uncoupled spins ½ that share one pulse, in Hz and s.

    H / 2π = offset · Iz + b1 (u_x Ix + u_y Iy) in the transmitter's frame, and the inputs u are
    Rabi frequencies. The spins relax towards +z.

    Args:
        offsets: From the transmitter, in Hz: a `Range`, a list of them for several bands, or the
            spins' own values. `ppm` makes a band from chemical shifts.
        rf: The largest Rabi frequency, in Hz. A tensor gives a batch of problems.
        b1: The field's strength against its nominal value: a number, a `Range`, or a list of
            values, each of which is taken at every offset.
        t1: The time of longitudinal relaxation, in s.
        t2: The time of transverse relaxation, in s.
    """

    def __init__(self, offsets: Any, rf: Any, b1: Any = 1, t1: Any = None, t2: Any = None) -> None:
        self.bands: tuple[Range, ...] = ()
        if isinstance(offsets, list | tuple) and any(isinstance(each, Range) for each in offsets):
            if not all(isinstance(band, Range) for band in offsets):
                raise TypeError("offsets mixes Ranges and numbers. List only one kind.")
            self.bands, offsets = tuple(OFFSET.read(band, "offsets") for band in offsets), 0.0  # type: ignore[misc]
        self.rf = RF.read_exact(rf, "rf")
        self.constants: dict[str, Constant] = {
            "offsets": OFFSET.read(offsets, "offsets"),
            "b1": GAIN.read(b1, "b1"),
            **read_coherence(t1, t2, RELAXATION, "Spins"),
        }
        for name in "offsets", "b1":
            if (axes := middle(self.constants[name]).ndim) > 1:
                raise ValueError(
                    f"{name} must be a list of values, but has {axes} axes. For an image, use "
                    "Spins.from_maps."
                )
        self.mask: Tensor | None = None
        self.positions: Tensor | None = None

    @classmethod
    def from_maps(
        cls,
        b0: Any,
        b1: Any,
        rf: Any,
        positions: Any = None,
        mask: Any = None,
        t1: Any = None,
        t2: Any = None,
    ) -> Spins:
        """One spin for each voxel of an image.

        Args:
            b0: The map of offsets in Hz, of any shape.
            b1: The map of the field against its nominal value, which may be complex. A further last
                axis counts transmit channels, each of which has its own two inputs.
            rf: The largest Rabi frequency of each channel, in Hz.
            positions: Of the voxels in m, with a last axis for x, y and z. Gradients need them.
            mask: Which voxels count. By default all. The others may hold NaN.
            t1: The time of longitudinal relaxation, in s.
            t2: The time of transverse relaxation, in s.

        Returns:
            The `Spins`.
        """
        spins = cls(0.0, rf, t1=t1, t2=t2)
        shape = tuple(np.shape(b0))
        spins.mask = _image(np.ones(shape) if mask is None else mask) != 0
        if spins.mask.shape != shape or not spins.mask.any() or not shape:
            raise ValueError(
                f"b0 has shape {shape}, and mask has {tuple(spins.mask.shape)}. Give both the "
                "image's shape, with at least one voxel that counts."
            )
        spins.constants["offsets"] = OFFSET.read_exact(spins._voxels(b0, "b0"), "b0")
        field = as_tensor(spins._voxels(b1, "b1", spare=1), "b1")
        GAIN.read(field.abs(), "The size of b1")
        spins.constants["b1"] = field.reshape(len(field), -1) + 0j
        if positions is not None:
            spins.positions = POSITION.read_exact(
                spins._voxels(positions, "positions", spare=1), "positions"
            )
            if spins.positions.shape[1:] != (3,):
                raise ValueError(f"positions must have shape {(*shape, 3)}. Give x, y and z.")
        return spins

    def transfer(
        self,
        initial: Any,
        final: Any,
        duration: float,
        samples: int,
        *,
        gradients: Any = None,
        decay: bool = False,
        combine: Any = "mean",
        **parts: Any,
    ) -> DeviceProblem:
        """The problem of taking the magnetisation from one direction to another.

        Its infidelity is (1 − M · final) / 2.

        Args:
            initial: "z", "-y" and so on, or a vector (x, y, z).
            final: The same. It may also list one for each band, offset or voxel.
            duration: In s.
            samples: How many constant pieces.
            gradients: For maps: the waveform `(samples, 3)` in Hz/m that plays with the pulse. It
                becomes three more inputs, which the solver leaves as they are.
            decay: Whether T1 and T2 enter the design. `qp.budget` counts them either way.
            combine: How the spins' errors add up, as for an `Ensemble`.
            **parts: `basis`, `line`, `costs` and `constraints`, as for a `Problem`.

        Returns:
            The `Problem`.
        """
        start = _direction(initial, "initial")
        if start.ndim > 1:
            raise ValueError(
                "initial must be one direction, such as 'z'. Only final may be a list."
            )
        goal = self._for_each(final, "final")
        return self._problem(start, goal, duration, samples, gradients, decay, combine, parts)

    def rotation(
        self,
        angle: float,
        duration: float,
        samples: int,
        axis: Any = "x",
        *,
        gradients: Any = None,
        decay: bool = False,
        combine: Any = "mean",
        **parts: Any,
    ) -> DeviceProblem:
        """The problem of a universal rotation, which turns any magnetisation about `axis`.

        All spins must share the sign of the unitary, since those between two signs would fail.
        `angle − 2π` is the same rotation with the other sign.

        Args:
            angle: In radians. It may also list one for each band, offset or voxel.
            duration: In s.
            samples: How many constant pieces.
            axis: "x", "-y" and so on, or a vector (x, y, z).
            gradients: As for `transfer`.
            decay: Whether T1 and T2 enter the design. `qp.budget` counts them either way.
            combine: How the spins' errors add up, as for an `Ensemble`.
            **parts: `basis`, `line`, `costs` and `constraints`, as for a `Problem`.

        Returns:
            The `Problem`.
        """
        turn = ANGLE.read_exact(angle, "angle")[..., None] * _direction(axis, "axis")
        goal = self._for_each(turn, "angle", unit=False)
        return self._problem(None, goal, duration, samples, gradients, decay, combine, parts)

    def profile(self, pulse: Pulse | Solution, offsets: Any, initial: Any = "z") -> Tensor:
        """The magnetisation that a pulse leaves at each offset, in the nominal field.

        Args:
            pulse: One pulse of two inputs, or its solution, which plays through its line. T1 and
                T2 act if the spins have them.
            offsets: In Hz.
            initial: The direction before the pulse.

        Returns:
            (Mx, My, Mz) as `(offsets, 3)`.
        """
        pulse = pulse.best().delivered if isinstance(pulse, Solution) else pulse
        times = {key: middle(value) for key, value in self.constants.items() if key[0] == "t"}
        points = torch.atleast_1d(OFFSET.read_exact(offsets, "offsets"))
        problem = Spins(points, self.rf.max(), **times).transfer(
            initial, "z", float(pulse.duration), pulse.controls.shape[-2], decay=bool(times)
        )
        final = evaluate(problem, pulse).final_states
        density = final[..., 0, :, :] if times else final @ final.mH
        return torch.einsum("...ij,aji->...a", density, PAULI).real

    def export(
        self,
        solution: Solution,
        path: str | PathLike[str],
        format: str,
        *,
        full_scale: Any = None,
        bits: int | None = None,
        q_sign: int | None = None,
    ) -> Pulse:
        """Write the pulse for a spectrometer or a scanner.

        Args:
            solution: Of one of these spins' problems. Its best start is written. Each problem of a
                batch gets a file with its index in the name.
            path: The file.
            format: "bruker", or "pulseq", which also holds any gradients.
            full_scale: The Rabi frequency at 100%, in Hz. By default it is `rf`, or the amplitude
                of a `PhaseOnly` basis.
            bits: Round to a converter of this resolution.
            q_sign: −1 negates the phases, for an instrument on which they turn the other way.

        Returns:
            The pulse as the file rounds it.
        """
        return export(solution, path, format, "Spins", full_scale, bits, q_sign)

    def _problem(
        self,
        initial: Tensor | None,
        goal: Tensor,
        duration: Any,
        samples: Any,
        gradients: Any,
        decay: bool,
        combine: Any,
        parts: dict[str, Any],
    ) -> DeviceProblem:
        duration, samples = DURATION.read_number(duration, "duration"), as_count(samples, "samples")
        reach = [end for each in (self.constants["offsets"], *self.bands) for end in ends(each)]
        fastest = max(float(each.detach().abs().max()) for each in (self.rf, *reach))
        if fastest * duration > MOST_TURNS or samples > MOST_SAMPLES:
            raise ValueError(
                f"A spin at {fastest:g} Hz turns {fastest * duration:g} times in {samples} samples "
                f"and duration={duration:g}, beyond the {MOST_TURNS:g} turns and {MOST_SAMPLES:,} "
                "samples that a pulse may have. Give offsets and rf in Hz, and duration in s."
            )
        if gradients is not None:
            gradients = as_real_tensor(gradients, "gradients").cpu()
            if self.positions is None or gradients.shape != (samples, 3):
                raise ValueError(
                    f"gradients must have shape ({samples}, 3), and needs the positions of "
                    f"Spins.from_maps. Got shape {tuple(gradients.shape)}."
                )
        design = SpinPulse(
            spins=self,
            bands=self.bands,
            initial=initial,
            goal=goal,
            gradients=gradients,
            constants=self.constants,
            duration=duration,
            samples=samples,
            decay=decay,
            combine=combine,
            parts=parts,
        )
        return design.problem()

    def _for_each(self, value: Any, name: str, unit: bool = True) -> Tensor:
        """One vector (3,), or one for each band, offset or voxel."""
        if self.mask is not None and getattr(value, "ndim", 0) > 1:
            value = self._voxels(value, name, spare=1)
        vectors = _direction(value, name) if unit else value
        count = len(self.bands) or middle(self.constants["offsets"]).numel()
        if vectors.shape[:-1] not in ((), (count,)):
            raise ValueError(
                f"{name} lists {tuple(vectors.shape[:-1])} entries, but offsets has {count}. Give "
                "one for all, or one for each."
            )
        return vectors[0] if vectors.shape == (1, 3) else vectors

    def _voxels(self, image: Any, name: str, spare: int = 0) -> Tensor:
        """Those that count, along the first axis. So many `spare` axes may follow the image's."""
        assert self.mask is not None
        values = _image(image)
        values, shape = values if values.ndim else values.expand(self.mask.shape), self.mask.shape
        if values.shape[: len(shape)] != shape or values.ndim > len(shape) + spare:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but b0 has {tuple(shape)}. Give it an "
                "entry for each voxel."
            )
        return values[self.mask]


def _image(values: Any) -> Tensor:
    """Unchecked, since it may hold NaN where the mask is false."""
    if isinstance(values, Tensor):
        return values.cpu()
    return torch.from_numpy(np.array(values, complex if np.iscomplexobj(values) else float))


def _direction(value: Any, name: str) -> Tensor:
    """Unit vectors (..., 3), from names or vectors."""

    def numbers(item: Any) -> Any:
        return DIRECTIONS[as_choice(item, name, DIRECTIONS)] if isinstance(item, str) else item

    listed = [*map(numbers, value)] if isinstance(value, list | tuple) else numbers(value)
    vectors = as_real_tensor(listed, name).cpu()
    if vectors.shape[-1:] != (3,) or (vectors.norm(dim=-1) == 0).any():
        raise ValueError(
            f"{name} must be a direction such as 'z' or (0, 1, 0), but got {value!r:.60}."
        )
    return vectors / vectors.norm(dim=-1, keepdim=True)
