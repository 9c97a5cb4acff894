"""Where the search for a chip's gate starts: the flat-top pulses that a lab would try first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.devices.chips.drives import Drive
from torch_qpronto.devices.chips.modes import flux_at, flux_curve
from torch_qpronto.devices.constants import TAU, flat_top, scaled, stacked
from torch_qpronto.linalg.eigen import eigh

if TYPE_CHECKING:
    from torch_qpronto.devices.chips.gate import ChipGate

RAMP = 0.15  # of a microwave pulse's duration, at least
SLOWEST_RISE = 15.0  # ns. Shorter pulses are all ramp, which keeps them out of level 2
ECHO = 0.12  # of the duration, for each π pulse
TUNING = (".frequency", ".flux")  # the constants whose errors an echo undoes
USUAL_REACH = 0.1  # GHz, of a drive without a limit
HEADROOM = 0.9  # of a limit
RAMP_STEPS, HOLDS = 10, 48  # of the flux pulses that are tried
ROUNDS, KEPT = (384, 96, 96), 6  # how many are tried in each round, and around how many next
MARGIN = 0.05  # GHz beyond the farthest resonance


@torch.no_grad()
def first_pulse(design: ChipGate) -> Tensor | None:
    """The samples (..., N, m), or `None` where no simple pulse comes near the gate."""
    quanta = design.bits.sum(1)
    keeps_quanta = bool((design.unitary * (quanta[:, None] != quanta)).abs().max() < 1e-9)
    if keeps_quanta and len(design.qubits) > 1 and len(design.tones) < len(design.chip.drives):
        columns = _flux_pulses(design)
    elif design.tones and not keeps_quanta:
        columns = _resonant_pulses(design)
    elif len(design.qubits) == 1 and keeps_quanta and not design.ranges:
        columns = {}  # a virtual Z is the whole gate
    else:
        return None
    inputs = range(design.inputs[-1][-1] + 1)
    silent = torch.zeros(design.samples, dtype=torch.float64)
    return stacked(columns.get(i, silent) for i in inputs)


def _resonant_pulses(design: ChipGate) -> dict[int, Tensor]:
    """Each drive plays a tone at each qubit's frequency, with the areas that give i log(gate).

    A qubit that the gate does not flip, and whose frequency is uncertain, gets an echo: a π pulse
    halfway and one at the end. The other tones then play before and between those.
    """
    duration, times = design.duration, design.middles
    count, indices = len(design.qubits), torch.arange(len(design.bits))
    weights = [
        1 << (count - 1 - qubit) for qubit in range(count)
    ]  # of each qubit's bit in an index
    lows = [indices[indices & weight == 0] for weight in weights]
    flips = [_flips(design.unitary, low, low + w) for low, w in zip(lows, weights, strict=True)]
    echoed = [
        qubit
        for qubit in range(count)
        if flips[qubit].abs().max() < 1e-9 and _can_echo(design, qubit)
    ]
    length, width = ((0.5 - ECHO) * duration, ECHO * duration) if echoed else (duration, 0)
    ramp = min(length / 2, max(RAMP * length, SLOWEST_RISE))
    turned = sum(weights[qubit] for qubit in echoed)
    stretches = [(0.0, 0), (duration / 2, turned)][: 1 + bool(echoed)]  # start, and flipped bits
    signals: dict[int, Tensor] = dict.fromkeys(design.tones, 0j * times)
    for qubit, low in enumerate(lows):
        if qubit in echoed:
            pulses = sum(
                flat_top(times - t - length - width / 2, width / 2, 0) for t, _ in stretches
            )
            plays, wanted = [(pulses, low)], torch.full((len(low),), math.pi + 0j)
        else:
            tops = (flat_top(times - t - length / 2, ramp, length - 2 * ramp) for t, _ in stretches)
            plays = [(top, low ^ bits) for top, (_, bits) in zip(tops, stretches, strict=True)]
            wanted = flips[qubit]
        for i, tone in _tones(design, qubit, weights[qubit], plays, wanted):
            signals[i] = signals[i] + tone
    columns: dict[int, Tensor] = {}
    for i, signal in signals.items():
        if (limit := design.tones[i].limit) is not None:
            signal = signal / (signal.abs() / (HEADROOM * limit[..., None])).clamp(min=1)
        columns |= dict(zip(design.inputs[i], (signal.real, signal.imag), strict=True))
    return columns


def _tones(
    design: ChipGate, qubit: int, weight: int, plays: list[tuple[Any, Tensor]], wanted: Tensor
) -> Iterator[tuple[int, Tensor]]:
    """The weakest tones that flip a qubit by the `wanted` angles, one for each state of the others.

    Each of `plays` is an envelope, and the states with this qubit at 0 as they then are. To first
    order a tone z on the charge c gives π z ⟨0|c|1⟩ ∫ envelope dt. That element depends on the
    other qubits, which is how cross-resonance entangles.
    """
    places, step = torch.tensor(design.subspace), design.duration / design.samples
    offsets = design.qubit_frequencies[..., qubit, None] - design.drive_frequencies
    effects, tones = [], []
    for i, drive in design.tones.items():
        size = _reach(drive) * design.can_play(offsets[..., i])
        carrier = (1j * TAU * offsets[..., i, None] * (design.middles + design.padding[0])).exp()
        charge = scaled(size * design.gain(i), design.circuit.charge(drive.mode))
        for envelope, low in plays:
            elements = charge[..., places[low], places[low + weight]]
            effects.append(math.pi * step * envelope.sum() * elements)
            tones.append((i, size[..., None] * envelope * carrier))
    shares = torch.linalg.pinv(stacked(effects), rtol=1e-3) @ wanted[..., None].to(torch.complex128)
    return ((i, share * tone) for (i, tone), share in zip(tones, shares.unbind(-2), strict=True))


def _reach(drive: Drive) -> Tensor:
    return torch.tensor(USUAL_REACH, dtype=torch.float64) if drive.limit is None else drive.limit


def _can_echo(design: ChipGate, qubit: int) -> bool:
    """Whether its frequency is uncertain, and one of its own drives can flip it in time."""
    name = design.qubits[qubit]
    offsets = design.qubit_frequencies[..., qubit, None] - design.drive_frequencies
    return any(
        key.rpartition(".")[0] == name for key in design.ranges if key.endswith(TUNING)
    ) and any(
        (design.can_play(offsets[..., i]) & (_reach(drive) * ECHO * design.duration > 1)).all()
        for i, drive in design.tones.items()
        if drive.mode == name
    )


def _flips(unitary: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """⟨low|i log U|high⟩, between the states of one qubit. If U acts on that qubit by itself, the
    logarithm is that of its own factor."""
    order = torch.cat([low, high])
    blocks = unitary[..., order[:, None], order].unflatten(-1, (2, -1)).unflatten(-3, (2, -1))
    factors, sizes, _ = torch.linalg.svd(blocks.transpose(-2, -3).flatten(-2).flatten(-3, -2))
    own = _generator(factors[..., 0].unflatten(-1, (2, 2)), centred=True)[..., 0, 1, None]
    own = torch.where(own.real < 1e-6 - math.pi / 2, -own, own)  # a turn by −π is one by π
    alone = sizes[..., 1:].sum(-1, keepdim=True) < 1e-9
    return torch.where(alone, own, _generator(unitary, centred=False)[..., low, high])


def _generator(unitary: Tensor, centred: bool) -> Tensor:
    """i log U, with the cut just beside −1, so that all eigenvalues there get the same angle."""
    values, vectors = map(torch.from_numpy, np.linalg.eig(unitary.numpy(force=True)))
    values = values / values[..., :1] if centred else values  # drops an arbitrary global phase
    angles = 1e-3 - (values * np.exp(1e-3j)).angle()
    return (vectors * angles[..., None, :]) @ torch.linalg.inv(vectors)


def _flux_pulses(design: ChipGate) -> dict[int, Tensor]:
    """The best of some hundred flat tops, which bring the tuned modes near the qubits."""
    chip, times = design.chip, design.middles - design.duration / 2
    circuit = chip.at_rest(len(design.qubits))
    tuned = {i: drive.mode for i, drive in enumerate(chip.drives) if i not in design.tones}
    windows = [end for i in tuned for end in _window(design, i)]
    matrices = [circuit.hamiltonian, *map(circuit.number, tuned.values())]
    matrices = [matrix.real if chip.is_ladder else matrix + 0j for matrix in matrices]
    shape = torch.broadcast_shapes(
        *(matrix.shape[:-2] for matrix in (*matrices, design.unitary)), *(w.shape for w in windows)
    )
    terms = torch.stack([matrix.expand(*shape, -1, -1) for matrix in matrices], -3)
    ends = torch.stack([end.expand(shape) for end in windows], -1).unflatten(-1, (-1, 2))
    unitary = design.unitary.expand(*shape, -1, -1)
    places = [circuit.index(corner) for corner in design.corners]
    found = [
        _FlatTops(design, terms[member], unitary[member], places).best(ends[member])
        for member in np.ndindex(*shape)
    ]
    *shifts, ramp, hold = torch.stack(found).view(*shape, -1, 1).unbind(-2)
    columns = {}
    for (i, mode), shift in zip(tuned.items(), shifts, strict=True):
        values = shift * flat_top(times, ramp, hold)
        own = {name: value[..., None] for name, value in circuit.of(mode).items()}
        if "max_frequency" in own:
            values = flux_at(own["frequency"] + values, own) - flux_at(own["frequency"], own)
        gain = design.gain(i)[..., None]
        columns[design.inputs[i][0]] = values / gain.where(gain > 0, 1)
    return columns


def _window(design: ChipGate, index: int) -> tuple[Tensor, Tensor]:
    """The shifts in GHz that take a mode past its resonances with the qubits, within its limits."""
    mode = design.chip.drives[index].mode
    own, reach = design.circuit.of(mode), [torch.zeros(())]
    for qubit in (name for name in design.qubits if name != mode):
        gap = design.frequency(qubit) - design.frequency(mode)
        other = design.circuit.of(qubit).get("anharmonicity", 0)
        reach += [gap + other, gap - own["anharmonicity"]]
    shifts = torch.stack(torch.broadcast_tensors(*reach))
    gain = design.gain(index)
    lower, upper = ((gain * bound).nan_to_num(0.0, 1e3, -1e3) for bound in design.bounds(index))
    if "max_frequency" in own:
        idle = flux_at(own["frequency"], own)
        fluxes = (idle + upper).clamp(max=0.5), (idle + lower).clamp(min=0)
        lower, upper = (flux_curve(flux, own) - own["frequency"] for flux in fluxes)
    return (shifts.amin(0) - MARGIN).maximum(lower), (shifts.amax(0) + MARGIN).minimum(upper)


class _FlatTops:
    """Scores flat tops on one chip. One diagonalisation of the top serves all its lengths."""

    def __init__(self, design: ChipGate, terms: Tensor, unitary: Tensor, places: list[int]) -> None:
        self.duration, self.bits = design.duration, design.bits
        self.terms, self.unitary, self.places = terms, unitary, places

    def best(self, windows: Tensor) -> Tensor:
        """Each mode's shift, then the ramp and the hold. The search closes in on the best tries."""
        ramps = windows.new_tensor([[0.1, 0.3]]) * self.duration
        low, high = torch.cat([windows, ramps]).T
        points = torch.quasirandom.SobolEngine(len(low)).draw(sum(ROUNDS), dtype=torch.float64)
        tries, scores, holds = points[:0], points[:0, 0], points[:0, 0]
        for stage, offsets in enumerate(points.split(ROUNDS)):
            if stage:
                centres = tries[scores.topk(KEPT).indices].repeat_interleave(
                    len(offsets) // KEPT, 0
                )
                offsets = (centres + (offsets - 0.5) * 0.3**stage / 4).clamp(0, 1)
            score, hold = self._score(low + offsets * (high - low))
            tries, scores, holds = map(
                torch.cat, ([tries, offsets], [scores, score], [holds, hold])
            )
        best = scores.argmax()
        return torch.cat([low + tries[best] * (high - low), holds[best, None]])

    def _score(self, tries: Tensor) -> tuple[Tensor, Tensor]:
        """The overlap with the gate, up to Z rotations, at the best hold, and that hold."""
        shifts, ramp = tries[:, :-1].to(self.terms.dtype), tries[:, -1:]
        moved = torch.einsum("cd,dij->cij", shifts, self.terms[1:])
        rising = falling = torch.eye(len(moved[0]), dtype=torch.complex128)[:, self.places]
        for step in range(RAMP_STEPS):
            height = math.sin(math.pi / 2 * (step + 0.5) / RAMP_STEPS) ** 2
            energies, kets = eigh(self.terms[0] + height * moved)
            turns, kets = (-1j * TAU * energies * ramp / RAMP_STEPS).exp()[..., None], kets + 0j
            rising = kets @ (turns * (kets.mH @ rising))
            falling = kets @ (turns.conj() * (kets.mH @ falling))  # from the end, backwards
        energies, kets = eigh(self.terms[0] + moved)
        kets = kets + 0j
        weights = (kets.mH @ rising @ self.unitary.mH) * (kets.mH @ falling).conj()
        holds = (self.duration - 2 * ramp) * torch.linspace(0, 1, HOLDS)
        diagonals = (-1j * TAU * holds[..., None] * energies[:, None]).exp() @ weights
        singles = diagonals[..., self.bits.sum(1) == 1].flip(-1)
        angles = (singles * diagonals[..., :1].conj()).angle() @ self.bits.T
        scores, chosen = (diagonals * (-1j * angles).exp()).mean(-1).abs().max(1)
        return scores, holds.gather(1, chosen[:, None])[:, 0]
