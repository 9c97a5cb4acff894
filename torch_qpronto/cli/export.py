"""`qpronto export`: from a run, a solution or a pulse's file to an instrument's file."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from torch_qpronto.cli.folder import SOLUTION
from torch_qpronto.cli.source import read_result
from torch_qpronto.results.pulse import Pulse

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
    written = pulse.export(out, flags.format, **{name: getattr(flags, name) for name in _OPTIONS})
    samples, inputs = written.controls.shape[-2:]
    change = (written.controls - pulse.controls).abs().max()
    return [
        f"Wrote {samples} samples of {inputs} input(s) to {out}.",
        f"Rounding changed u by at most {change:.2g}.",
    ]
