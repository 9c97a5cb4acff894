"""Run the command: read the flags, solve, save and report."""

from __future__ import annotations

import shlex
import signal
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import Any

import torch
from tqdm import tqdm

from torch_qpronto.api.distributed import is_first_rank, join_team, solve_distributed
from torch_qpronto.cli import summary
from torch_qpronto.cli.export import export
from torch_qpronto.cli.flags import parser
from torch_qpronto.cli.folder import RunFolder, claim_folder
from torch_qpronto.cli.mistakes import describe_mistake, one_line
from torch_qpronto.cli.source import solve_arguments
from torch_qpronto.report.reporting import as_callbacks
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status
from torch_qpronto.runtime.communicator import RankError
from torch_qpronto.runtime.interrupts import SignalGuard

FAILED, BAD_INPUT = 1, 2  # exit codes
SIGNALLED = 128  # plus the signal's number, as a shell reports it


def main(words: Sequence[str] | None = None) -> int:
    """Run `qpronto` with these words, or those of the command line, and return its exit code."""
    flags = Namespace(source="")
    with SignalGuard(holding=False, sigterm=True) as signals, warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            parser().parse_args(words, flags)
            if flags.verb == "run":
                return _run(flags, signals)
            _say(*(summary.catalogue() if flags.verb == "list" else export(flags)))
            return 0
        except KeyboardInterrupt:
            _complain("stopped. Add --resume to continue from the last checkpoint.")
            return SIGNALLED + (signals.received or signal.SIGINT)
        except Exception as error:
            if (mistake := describe_mistake(error, flags.source)) is None:
                raise
            _complain(f"error: {mistake}")
            return FAILED if isinstance(error, RankError) else BAD_INPUT


def _run(flags: Namespace, signals: SignalGuard) -> int:
    with ExitStack() as held:
        communicator = join_team()
        with communicator.together():
            arguments = solve_arguments(flags)
            folder = held.enter_context(claim_folder(flags)) if communicator.rank == 0 else None
        folder = communicator.gather(folder, torch.device("cpu"))[0]
        assert folder is not None
        # Not before the first iteration, so that bad input leaves its one line and nothing else.
        announce = cache(partial(_say, *_opening(flags, arguments, folder)))
        callbacks = [lambda _: announce(), *as_callbacks(arguments.get("callbacks", ()))]
        arguments.update(tensorboard=folder.path, checkpoint=folder.checkpoint, callbacks=callbacks)
        began = time.monotonic()
        with torch.no_grad():
            solution = solve_distributed(**arguments)
        signals.holding = True  # until the files are saved
        # With --keep, the best starts may all have ended before the search was stopped.
        stopped = bool((solution.status == Status.INTERRUPTED).any())
        stopped |= solution.starts is not None and signals.received is not None
        if communicator.rank == 0:
            announce()
            _report(solution, folder, time.monotonic() - began, stopped)
    if signals.received is not None and stopped:
        return SIGNALLED + signals.received
    return 0 if solution.best().cost.isfinite().all() else FAILED


def _opening(flags: Namespace, arguments: dict[str, Any], folder: RunFolder) -> list[str]:
    samples = arguments["problem"].samples
    facts = [
        "continuous time" if samples is None else f"{samples} samples",
        f"{arguments.get('method', 'damped')} method",
    ]
    if flags.resume:
        facts.append("resumed" if folder.resumed else "begun anew (no run to resume)")
    return [f"{flags.source}: {', '.join(facts)}", f"Curves: {summary.board_command(folder.path)}"]


def _report(solution: Solution, folder: RunFolder, took: float, stopped: bool) -> None:
    try:
        files = folder.save(solution)
    finally:  # the figures are worth having even if the disk is full
        _say(*summary.outcome(solution))
    _say(f"Took {took:.1f} s. Saved in {shlex.quote(str(folder.path))}: {', '.join(files)}")
    if stopped:
        _say("To continue, repeat the command with --resume.")
    elif (solution.best().status == Status.MAX_ITERATIONS).any():
        _say("To continue, repeat the command with --resume and a larger --max-iterations.")


def _say(*lines: str) -> None:
    if is_first_rank():
        encoding = sys.stdout.encoding or "utf-8"  # a pipe on Windows has no Greek letters
        with suppress(OSError):  # the files must not depend on a terminal that may have gone
            tqdm.write("\n".join(lines).encode(encoding, "replace").decode(encoding))
            sys.stdout.flush()


def _complain(text: str) -> None:
    if is_first_rank():
        tqdm.write(f"qpronto: {text}", file=sys.stderr)


def _show_warning(message: Warning | str, *origin: Any, **more: Any) -> None:
    _complain(f"warning: {one_line(message)}")
