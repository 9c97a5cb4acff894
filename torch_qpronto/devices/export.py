"""A device's solution as files that play it."""

from __future__ import annotations

import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_choice, as_real_tensor
from torch_qpronto.plots.labels import Labels
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution
from torch_qpronto.storage.atomic import write_atomically
from torch_qpronto.storage.export import encode_pulse
from torch_qpronto.storage.export.schedule import Carrier, Register, Schedule
from torch_qpronto.storage.notes import Notes

SECONDS = {"ns": 1e-9, "µs": 1e-6, "s": 1.0}
FORMATS = {
    "Chip": ("openpulse", "qua", "qblox", "zurich"),
    "Spins": ("bruker", "pulseq"),
    "Atoms": ("pulser",),
}
WAITING = ("openpulse", "pulseq")  # the other formats wait by playing zeros


def export(
    solution: Solution,
    path: str | PathLike[str],
    format: str,
    device: str,
    full_scale: Any,
    bits: int | None,
    q_sign: int | None = None,
) -> Pulse:
    """Nothing is written unless every problem of the batch can be."""
    format = as_choice(format, "format", FORMATS[device])
    labels = Labels.of(solution) if isinstance(solution, Solution) else None
    if labels is None or labels.device != device:
        raise ValueError(
            f"solution must be the Solution of a problem that {device} made, with its own "
            "system. For any other pulse, pass qp.evaluate(problem, pulse)."
        )
    if device == "Chip" and any(len(channel.inputs) == 2 for channel in labels.channels):
        q_sign = 1  # a drive's inputs are the instrument's own
    best = solution.best().detach().to("cpu")
    scales, files = full_scales(best, full_scale), {}
    written = torch.empty_like(best.controls)
    for index in np.ndindex(*best.shape):
        member = best[index]
        if not (member.controls.isfinite().all() and member.cost.isfinite()):
            raise ValueError(
                f"The pulse{f' of problem {index}' * bool(index)} is not finite, so there is "
                "nothing to play. Check solution.status, and export those that did not fail."
            )
        options = {"full_scale": scales[index].tolist(), "bits": bits, "q_sign": q_sign}
        files[_numbered(path, index)], written[index] = _encode(member, labels, format, options)
    for file, text in files.items():
        write_atomically(file, text.encode())
    return Pulse(written, best.duration, False, best.pulse.variables, best.roles)


def full_scales(solution: Solution, given: Any = None) -> Tensor:
    """Each input's value at the instrument's full output: (..., m).

    It is `given` for all, for each channel or for each input. Or it is the limit, or else the peak.
    """
    controls, labels = solution.controls.detach(), Labels.of(solution)
    if given is not None:
        scales = torch.atleast_1d(as_real_tensor(given, "full_scale"))
        if labels.device and scales.shape[-1] == len(labels.channels):
            counts = torch.tensor([len(channel.inputs) for channel in labels.channels])
            scales = scales.repeat_interleave(counts, -1)
        if scales.shape[-1] not in (1, controls.shape[-1]) or (scales <= 0).any():
            raise ValueError(
                "full_scale must be the value of u at full output: a positive number, or one for "
                f"each drive or input. Got {given!r}."
            )
        return scales.to(controls).expand(*solution.shape, controls.shape[-1])
    peaks, limits = controls.abs().amax(-2), torch.full_like(controls[..., 0, :], math.inf)
    for pair in (list(each.inputs) for each in labels.channels if labels.device):
        peaks[..., pair] = controls[..., pair].norm(dim=-1).amax(-1, keepdim=True)
    if {"lower", "upper"} <= solution.limits.keys():
        sides = (solution.limits[side].detach().abs().amax(-2) for side in ("lower", "upper"))
        limits = torch.maximum(*sides)
    for name, limit in solution.limits.items():
        if name.startswith("amplitude"):
            pair = [int(word) for word in name.split()[1:3]]
            limits[..., pair] = limits[..., pair].minimum(limit.detach().amax(-1, keepdim=True))
    scales = torch.where(limits.isfinite(), limits, peaks)
    return torch.where(scales > 0, scales, 1)


def _numbered(path: str | PathLike[str], index: tuple[int, ...]) -> Path:
    """x.qasm for one problem, and x-0.qasm, x-1.qasm, … for a batch."""
    path = Path(path)
    return path.with_stem("-".join([path.stem, *map(str, index)])) if index else path


def _encode(
    member: Solution, labels: Labels, format: str, options: dict[str, Any]
) -> tuple[str, Tensor]:
    controls, duration = member.controls.double().numpy(), float(member.duration)
    step, before, after = duration / len(controls), 0, 0
    if member.line:
        start, length = member.line["span"].tolist()
        before, after = round(-start / step), round((start + length - duration) / step)
        if abs(length / step - len(controls) - before - after) > 1e-4:
            raise ValueError(
                "The line's padding is not whole samples, so no instrument can wait for it. Make "
                "the problem anew with this duration, and solve it from this pulse."
            )
    seconds, delays = SECONDS[labels.time], (0.0, 0.0)
    if format in WAITING:
        delays, before, after = (before * step * seconds, after * step * seconds), 0, 0
    variables = {name: value.tolist() for name, value in (member.pulse.variables or {}).items()}
    try:
        text, written = encode_pulse(
            format,
            np.pad(controls, ((before, after), (0, 0))),
            duration + (before + after) * step,
            Notes(variables),
            _schedule(member, labels, delays),
            time_unit=seconds,
            pairs=[channel.inputs for channel in labels.channels if len(channel.inputs) == 2],
            names=[channel.name for channel in labels.channels],
            **options,
        )
    except ValueError as error:
        if not before + after:
            raise
        padding = f"{(before + after) * step:g} {labels.time}"
        raise ValueError(f"{error} Lengths here include the line's padding of {padding}.") from None
    return text, torch.from_numpy(written[before : before + len(controls)])


def _schedule(member: Solution, labels: Labels, delays: tuple[float, float]) -> Schedule:
    angles = [] if member.z_angles is None else member.z_angles.tolist()
    name = "pulse" if labels.task == "gate" else labels.task.lower()
    if labels.device == "Atoms":
        places = member.sheet["positions"].view(-1, 3).tolist()
        return Schedule(name, register=Register(places, float(member.sheet["c6"]), angles))
    if labels.device == "Spins":
        return Schedule(name, delays=delays)
    if not labels.qubits:
        raise ValueError(
            "This problem's target was replaced, so the qubits' Z corrections are unknown. Pass "
            "the unitary to chip.gate, or write the waveforms alone by solution.pulse.export."
        )
    # The gate leaves exp(iθn) on a qubit. That turns a into e^{−iθ} a, so later φ fall by θ.
    turns = {qubit: -angle for qubit, angle in zip(labels.qubits, angles, strict=True)}
    hertz = {key: (1e9 * member.sheet[key].double()).tolist() for key in ("carriers", "qubits")}
    qubits = dict(zip(labels.qubits, hertz["qubits"], strict=True))
    resolution = 1e9 / float(member.duration)
    frames = []
    for each, frequency in zip(labels.channels, hertz["carriers"], strict=True):
        is_mixed, follows = len(each.inputs) == 2, each.follows
        if is_mixed and not follows:  # a typed frequency is a qubit's, if the pulse cannot tell
            gap, nearest = min((abs(own - frequency), qubit) for qubit, own in qubits.items())
            follows = nearest if gap < resolution else ""
        frames.append(Carrier(each.name, each.port, frequency, turns.get(follows), is_mixed))
    own = {each.follows for each in labels.channels if each.port == f"{each.follows}_drive"}
    for qubit, frequency in qubits.items():
        if qubit not in own:  # later gates will play on it
            taken = any(frame.name == qubit for frame in frames)
            frames.append(
                Carrier(qubit + "_own" * taken, f"{qubit}_drive", frequency, turns[qubit])
            )
    return Schedule(name, tuple(map(labels.modes.index, labels.qubits)), tuple(frames), delays)
