"""Write a pulse in an instrument's own format."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from torch_qpronto.storage.atomic import write_atomically
from torch_qpronto.storage.export import bruker, openpulse, pulseq, pulser, qblox, qua, zurich
from torch_qpronto.storage.export.schedule import Schedule
from torch_qpronto.storage.export.waveforms import Waveforms
from torch_qpronto.storage.notes import Notes
from torch_qpronto.storage.roles import Roles

# Each module's `encode` returns the file's text, and the values that the text stands for.
FORMATS = {
    "openpulse": openpulse,
    "bruker": bruker,
    "qblox": qblox,
    "zurich": zurich,
    "qua": qua,
    "pulser": pulser,
    "pulseq": pulseq,
}
SHAPES = ("bruker", "pulser", "pulseq")  # they hold the field itself, and no mixer's inputs


def export_pulse(
    path: str | PathLike[str],
    format: str,
    controls: np.ndarray,
    duration: float,
    notes: Notes,
    **options: Any,
) -> np.ndarray:
    """Write `controls` (N, m), and return them as the file rounds them."""
    text, written = encode_pulse(format, controls, duration, notes, Schedule(), **options)
    write_atomically(path, text.encode())
    return written


def encode_pulse(
    format: str,
    controls: np.ndarray,
    duration: float,
    notes: Notes,
    schedule: Schedule,
    **options: Any,
) -> tuple[str, np.ndarray]:
    """The file's text, and `controls` as it rounds them."""
    is_shape = format in SHAPES
    _check_fields(notes.roles, is_shape)
    if options["pairs"] is None:
        options["pairs"] = _default_pairs(format, controls.shape[1], notes.roles)
    kind = {"is_shape": is_shape, "turns_about_y": format == "pulseq"}
    waveforms = Waveforms.checked(controls, duration, notes, **options, **kind)
    text, values = FORMATS[format].encode(replace(waveforms, schedule=schedule))
    return text, values * waveforms.signs * waveforms.full_scale + 0.0


def _default_pairs(format: str, inputs: int, roles: Roles) -> list[tuple[int, int]]:
    """Written apart, the quadratures of a drive would lose the sign of Q."""
    pairs = [(i, q) for i, q, _ in roles.ladders]
    if inputs == 2 and (format == "bruker" or (format == "pulseq" and not pairs)):
        if roles.apart:
            raise ValueError(
                "The two inputs drive no transition in common, as X and Z do, but the shape would "
                "play them as the x and y of one field. Solve for I and Q, export each channel to "
                "a file of its own, or pass pairs=[(0, 1)] (--pairs) if they are x and y."
            )
        return [(0, 1)]
    if len({index for pair in pairs for index in pair}) < 2 * len(pairs):
        raise ValueError(
            f"The inputs {pairs!s:.200} are each in quadrature, so it is open which are the I "
            "and Q of one drive. Pass pairs (--pairs), or pairs=[] to write each input as it is."
        )
    return pairs


def _check_fields(roles: Roles, is_shape: bool) -> None:
    """A generator's output may act as it likes, as a flux does. A shape is the field itself."""
    if wrong := roles.phases or (is_shape and roles.nonlinear):
        what = "is a phase" if roles.phases else "is not proportional to the field that it drives"
        raise ValueError(
            f"Input {wrong[0]} {what}, and the file would play it as an amplitude. Solve for I and "
            "Q: with basis=qp.PhaseOnly(amplitude) if their magnitude is fixed, and with a Line "
            "for an amplifier's distortion. Or export qp.Pulse(field, pulse.duration), where field "
            "holds the values to play."
        )
