"""An OpenQASM 3 program that defines a gate, which plays each channel on a port of its own."""

from __future__ import annotations

import numpy as np

from torch_qpronto.storage.export.waveforms import Waveforms, identifiers

_KEYWORDS = """
    OPENQASM U angle array barrier bit bool box break cal case complex const continue creg ctrl def
    default defcal defcalgrammar delay duration durationof else end euler extern false float for
    frame gate gphase if im in include input int inv let measure mutable negctrl newframe nop output
    pi play port pow pragma qreg qubit readonly reset return stretch switch tau true uint void
    waveform while
"""
GATE = "pulse"


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    values, channels = waveforms.levels(by_magnitude=True), waveforms.channels
    ports = identifiers((channel.name for channel in channels), [*_KEYWORDS.split(), GATE])
    words = identifiers((f"{port}_{kind}" for port in ports for kind in ("frame", "wf")), ports)
    lines = ["OPENQASM 3.0;", 'defcalgrammar "openpulse";', ""]
    lines += [f"// {comment}." for comment in waveforms.comments()]
    lines += ["// Set each frame's frequency to that of its drive, and $0 to the qubit.", "cal {"]
    plays = []
    for channel, port, frame, wave in zip(channels, ports, words[::2], words[1::2], strict=True):
        samples = ",\n".join(
            f"        {_number(*row)}" for row in values[:, channel.inputs].tolist()
        )
        lines += [f"    port {port};", f"    frame {frame} = newframe({port}, 0.0, 0.0);"]
        lines.append(f"    waveform {wave} = {{\n{samples}\n    }};")
        plays.append(f"    play({frame}, {wave});")
    return "\n".join([*lines, "}", f"defcal {GATE} $0 {{", *plays, "}", f"{GATE} $0;", ""]), values


def _number(real: float, imaginary: float = 0.0) -> str:
    return f"{real!r} {'-' if imaginary < 0 else '+'} {abs(imaginary)!r}im"
