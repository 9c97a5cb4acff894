"""`qpronto export`: from a run, a solution or a pulse's file to an instrument's file."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from torch_qpronto.cli.folder import SOLUTION
from torch_qpronto.cli.source import read_result
from torch_qpronto.cli.summary import listed
from torch_qpronto.devices import export as devices
from torch_qpronto.plots.labels import Labels
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution

_OPTIONS = ("time_unit", "full_scale", "pairs", "names", "bits", "q_sign")


def export(flags: Namespace) -> list[str]:
    """Write the file, and return what to tell the user."""
    source, out = Path(flags.pulse).expanduser(), Path(flags.out).expanduser()
    source = source / SOLUTION if source.is_dir() else source
    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError(f"'{out}' is the pulse's own file. Name another one to write.")
    found = read_result(source, flags.duration, flags.grid)
    pulse = found if isinstance(found, Pulse) else found.pulse
    if (count := pulse.batch_shape.numel()) != 1:
        raise ValueError(f"'{source}' holds {count} problems. Export one's pulse-*.csv instead.")
    if flags.samples is not None:
        pulse = pulse.resample(flags.samples)
    elif pulse.smooth:
        raise ValueError(f"The pulse in '{source}' is smooth. Add the instrument's --samples N.")
    if isinstance(found, Solution) and (device := _device(found, flags)):
        options = flags.full_scale, flags.bits, flags.q_sign
        written, left = devices.export(found.first(), out, flags.format, device, *options), []
    else:
        own = {name: getattr(flags, name) for name in _OPTIONS}
        written = pulse.export(out, flags.format, **own)
        left = _left_out(found.first()) if isinstance(found, Solution) else []
    samples, inputs = written.controls.shape[-2:]
    change = (written.controls - pulse.controls).abs().max()
    return [
        f"Wrote {samples} samples of {inputs} input(s) to {out}.",
        f"Rounding changed u by at most {change:.2g}.",
        *left,
    ]


def _device(solution: Solution, flags: Namespace) -> str:
    """Its device, which writes the whole gate, unless the flags ask for other waveforms."""
    labels = Labels.of(solution)
    if flags.format not in devices.FORMATS.get(labels.device, ()):
        return ""
    reshaped = any(each is not None for each in (flags.pairs, flags.names, flags.samples))
    other_unit = flags.time_unit not in (None, devices.SECONDS[labels.time])
    is_open = labels.device == "Chip" and not (labels.qubits and flags.q_sign is None)
    return "" if reshaped or other_unit or is_open else labels.device


def _left_out(solution: Solution) -> list[str]:
    """What the reported figures count on, beside the waveforms."""
    lines = []
    if solution.z_angles is not None:
        lines.append(f"The file does not undo the gate's Z angles, {listed(solution.z_angles)}.")
    if solution.local_gates is not None:
        lines.append("The file does not play the solution's local_gates.")
    padding = float(solution.delivered.duration.max() - solution.duration)
    if padding > 1e-6 * solution.duration:
        lines.append(f"The file does not wait for the line's padding of {padding:.6g} in all.")
    return lines
