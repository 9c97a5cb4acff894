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


def encode(waveforms: Waveforms) -> tuple[str, np.ndarray]:
    values, schedule, frames = waveforms.levels(True), waveforms.schedule, waveforms.frames
    (gate,) = identifiers([schedule.gate], _KEYWORDS.split())
    named = list(dict.fromkeys(frame.port for frame in frames))
    ports = dict(zip(named, identifiers(named, [*_KEYWORDS.split(), gate]), strict=True))
    stems = identifiers((frame.name for frame in frames), [*_KEYWORDS.split(), gate])
    words = identifiers((f"{s}_{kind}" for s in stems for kind in ("frame", "wf")), ports.values())
    lines = ["OPENQASM 3.0;", 'defcalgrammar "openpulse";', ""]
    lines += [f"// {comment}." for comment in waveforms.comments()]
    if not schedule.frames:
        lines.append("// Set each frame's frequency to that of its drive, and $0 to the qubit.")
    lines += ["cal {", *(f"    port {port};" for port in ports.values())]
    for frame, word in zip(frames, words[::2], strict=True):
        lines.append(f"    frame {word} = newframe({ports[frame.port]}, {frame.frequency!r}, 0.0);")
    plays = []
    for channel, word, wave in zip(waveforms.channels, words[::2], words[1::2], strict=False):
        rows = values[:, channel.inputs].tolist()
        samples = ",\n".join(f"        {_number(*row)}" for row in rows)
        lines.append(f"    waveform {wave} = {{\n{samples}\n    }};")
        plays.append(f"play({word}, {wave});")

    every = ", ".join(words[::2])
    before, after = ([f"delay[{t * 1e9:.12g}ns] {every};"] * (t > 0) for t in schedule.delays)
    turns = [
        f"shift_phase({word}, {frame.correction!r});"
        for frame, word in zip(frames, words[::2], strict=True)
        if frame.correction is not None
    ]
    body = [*before, *plays, *[f"barrier {every};"] * bool(after or turns), *after, *turns]
    call = f"{gate} {', '.join(f'${qubit}' for qubit in schedule.qubits)}"
    lines += ["}", f"defcal {call} {{", *(f"    {line}" for line in body), "}", f"{call};", ""]
    return "\n".join(lines), values


def _number(real: float, imaginary: float = 0.0) -> str:
    return f"{real!r} {'-' if imaginary < 0 else '+'} {abs(imaginary)!r}im"
