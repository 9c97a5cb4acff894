"""What can be typed on the command line."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError
from typing import NoReturn

from torch_qpronto.model.regulator import KINDS

_BYTES = re.compile(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise, where argparse would print its whole usage."""
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def parser() -> ArgumentParser:
    command = _Parser(prog="qpronto", description="Optimise quantum control pulses.")
    verbs = command.add_subparsers(dest="verb", required=True, metavar="{run,list}")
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
    return command


def _add_search_flags(run: ArgumentParser) -> None:
    add = run.add_argument_group("the search").add_argument
    add("--starts", type=_starts, metavar="N", help="a count, or a range such as 100:200")
    add("--seed", type=int, metavar="N", help="of the random starts (default: 0)")
    add("--guess", metavar="FILE", help="start from a pulse CSV or a saved solution")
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
