"""What can be typed on the command line."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError
from typing import NoReturn

from torch_qpronto import __version__
from torch_qpronto.engines.backend import BACKENDS
from torch_qpronto.model.regulator import KINDS
from torch_qpronto.storage.export import FORMATS
from torch_qpronto.storage.pulse_file import GRIDS

_BYTES = re.compile(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise, where argparse would print its whole usage."""
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def parser() -> ArgumentParser:
    command = _Parser(prog="qpronto", description="Optimise quantum control pulses.")
    command.add_argument("--version", action="version", version=f"qpronto {__version__}")
    verbs = command.add_subparsers(dest="verb", required=True, metavar="{run,export,list}")
    verbs.add_parser("list", help="show the examples")
    run = verbs.add_parser(
        "run",
        help="solve an example or a Python file",
        description="Solve a problem, and leave the results in one folder.",
        allow_abbrev=False,
    )
    run.add_argument(
        "source",
        metavar="NAME_OR_FILE.py",
        help="an example from 'qpronto list', or a file that defines problem, and perhaps guess "
        "and a dict of options for solve",
    )
    _add_search_flags(run)
    _add_machine_flags(run)
    export = verbs.add_parser(
        "export",
        help="write a pulse for an instrument",
        description="Write a pulse in an instrument's own format.",
        allow_abbrev=False,
    )
    _add_export_flags(export)
    return command


def _add_search_flags(run: ArgumentParser) -> None:
    add = run.add_argument_group("the search").add_argument
    add("--starts", type=_starts, metavar="N", help="a count, or a range such as 100:200")
    add("--keep", type=int, metavar="K", help="save only the best K starts, in bounded memory")
    add("--seed", type=int, metavar="N", help="of the random starts (default: 0)")
    add("--guess", metavar="FILE", help="start from a pulse's file or a saved solution")
    add("--grid", choices=GRIDS, help="what the times in that file are (default: edges)")
    add(
        "--method",
        choices=("damped", "paper"),
        help="default: damped, but the paper's examples run as they were published",
    )
    add("--regulator", choices=KINDS, help="default: chosen by method and problem")
    add("--tol", type=float, metavar="X", help="a start converges when -Dg is below this")
    add("--infidelity", type=float, metavar="X", help="a goal at which a start stops")
    add("--max-iterations", type=int, metavar="N", help="resumed ones included (default: 200)")
    add = run.add_argument_group("the pulse").add_mutually_exclusive_group().add_argument
    add("--samples", type=int, metavar="N", help="make it N constant pieces")
    add("--continuous", action="store_true", help="make it a smooth function of time")


def _add_machine_flags(run: ArgumentParser) -> None:
    add = run.add_argument_group("the machine").add_argument
    add("--device", help="such as cpu or cuda:0. Under torchrun, each rank takes its own GPU")
    add("--backend", choices=BACKENDS, help="default: auto, the kernels where they can run")
    add("--dtype", choices=("float64", "float32"), help="default: float64")
    add("--batch-size", type=int, metavar="N", help="members to work on at once")
    add(
        "--memory", type=_bytes, metavar="SIZE", help="a budget such as 4GB (default: what is free)"
    )
    add = run.add_argument_group("the folder").add_argument
    add("--out", metavar="FOLDER", help="default: a new one under runs/")
    add(
        "--resume",
        action="store_true",
        help="continue the run in --out, or else the latest under runs/ with the same flags",
    )


def _add_export_flags(export: ArgumentParser) -> None:
    add = export.add_argument
    add("pulse", metavar="PULSE", help="a run's folder, a saved solution or a pulse's file")
    add("out", metavar="OUT", help="the file to write")
    add("--format", required=True, choices=FORMATS)
    add("--time-unit", type=float, metavar="SECONDS", help="the problem's, such as 1e-9 for ns")
    add("--full-scale", type=float, nargs="+", metavar="U", help="the value of u at full output")
    add("--pairs", type=_pair, nargs="*", metavar="I,Q", help="the inputs of each drive, as 0,1")
    add("--q-sign", type=int, nargs="+", metavar="SIGN", help="-1 if a pair's second input is -Q")
    add("--names", nargs="+", metavar="NAME", help="of the channels")
    add("--bits", type=int, metavar="N", help="round to a converter of this resolution")
    add("--samples", type=int, metavar="N", help="resample first, which may change the gate")
    add("--duration", type=float, metavar="T", help="of a pulse whose file has no times")
    add("--grid", choices=GRIDS, help="what the times in that file are (default: edges)")


def _pair(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+),(\d+)", text)):
        raise ArgumentTypeError(f"expected two inputs such as 0,1, but got {text!r}")
    return int(match[1]), int(match[2])


def _starts(text: str) -> int | range:
    first, colon, end = text.partition(":")
    try:
        return range(int(first), int(end)) if colon else int(text)
    except ValueError:
        message = f"expected a count such as 64 or a range such as 100:200, but got {text!r}"
        raise ArgumentTypeError(message) from None


def _bytes(text: str) -> float:
    if not (match := _BYTES.fullmatch(text.strip())):
        raise ArgumentTypeError(f"expected a size such as 4GB, 512MiB or 4e9, but got {text!r}")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return float(number) * (1024 if binary else 1000) ** power
