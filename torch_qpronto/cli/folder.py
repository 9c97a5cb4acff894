"""The folder of one run. No other run ever writes to it."""

from __future__ import annotations

import itertools
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from torch_qpronto.cli.source import is_file
from torch_qpronto.results.solution import Solution
from torch_qpronto.storage.atomic import check_local, write_atomically

RUNS = Path("runs")
LOCK = ".lock"
RECORD, CHECKPOINT, SOLUTION, PLOT = "run.json", "checkpoint.qpc", "solution.qps", "plot.png"
_WRITTEN = (RECORD, CHECKPOINT, SOLUTION, PLOT, "pulse.csv", "pulse-*.csv", "events.out.tfevents.*")
# These decide what is computed. The others may change when a run is resumed.
_DEFINING_FLAGS = (
    "starts keep seed guess grid method regulator tol infidelity samples continuous dtype"
)


@dataclass(frozen=True)
class RunFolder:
    path: Path
    resumed: bool

    @property
    def checkpoint(self) -> Path:
        return self.path / CHECKPOINT

    def save(self, solution: Solution) -> list[str]:
        """Write and name the solution, each problem's best pulse and the first one's plot."""
        solution.save(self.path / SOLUTION)
        best, pulses = solution.best(), []
        for index in np.ndindex(*best.shape):
            if (member := best[index]).cost.isfinite():
                pulses.append("-".join(["pulse", *map(str, index)]) + ".csv")
                member.pulse.save(self.path / pulses[-1])
        write_atomically(self.path / PLOT, best.first().plot().png())
        return [SOLUTION, *(pulses if len(pulses) < 2 else ["pulse-*.csv"]), PLOT]


@contextmanager
def claim_folder(flags: Namespace) -> Iterator[RunFolder]:
    """Find or make the run's folder, and hold it. A run that never begins leaves nothing behind."""
    check_local(flags.out or RUNS, "--out")
    record = _record(flags)
    path = _latest_match(flags, record) if flags.out is None else Path(flags.out).expanduser()
    if path is None:
        path, made = _new_folder(Path(flags.source).stem), True
    else:
        made = _make_or_check(path, record, flags.resume)
    lock = FileLock(path / LOCK, timeout=0)  # the system frees it however the process ends
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"A run in '{path}' is still going. Stop it first, or choose another --out."
        ) from None
    except (OSError, NotImplementedError):
        pass  # some network file systems have no locks
    try:
        if not (path / RECORD).exists():
            write_atomically(path / RECORD, record.encode())
        yield RunFolder(path, resumed=(path / CHECKPOINT).exists())
    finally:
        lock.release()
        if _run_files(path) == [path / RECORD]:
            with suppress(OSError):
                (path / RECORD).unlink()
                (path / LOCK).unlink(missing_ok=True)
                if made:
                    path.rmdir()


def _record(flags: Namespace) -> str:
    facts = {"source": _absolute(flags.source) if is_file(flags.source) else flags.source}
    for name in _DEFINING_FLAGS.split():
        if (value := getattr(flags, name)) is not None and value is not False:
            facts[name] = _absolute(value) if name == "guess" else value
    return json.dumps(facts, indent=2, default=str) + "\n"


def _absolute(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def _holds_record(path: Path, record: str) -> bool:
    try:
        return (path / RECORD).read_bytes() == record.encode()
    except OSError:
        return False


def _run_files(path: Path) -> list[Path]:
    return [file for pattern in _WRITTEN for file in path.glob(pattern)]


def _latest_match(flags: Namespace, record: str) -> Path | None:
    found = RUNS.iterdir() if flags.resume and RUNS.is_dir() else ()
    matches = [path for path in found if _holds_record(path, record) and _can_resume(path, record)]
    return max(matches, key=lambda path: (path / RECORD).stat().st_mtime_ns, default=None)


def _can_resume(path: Path, record: str) -> bool:
    """A checkpoint speaks for itself. Without one, the run must have died before it began."""
    if (path / CHECKPOINT).exists():
        return True
    return _run_files(path) == [path / RECORD] and _holds_record(path, record)


def _new_folder(name: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    path, numbers = RUNS / name, itertools.count(2)
    while True:
        try:
            path.mkdir()  # of two commands that start together, only one succeeds
            return path
        except FileExistsError:
            path = RUNS / f"{name}-{next(numbers)}"


def _make_or_check(path: Path, record: str, resume: bool) -> bool:
    """Whether the folder had to be made."""
    if not path.exists():
        path.mkdir(parents=True, exist_ok=True)
        return True
    if not path.is_dir():
        raise ValueError(f"--out '{path}' is a file. Name a folder.")
    if (files := _run_files(path)) and not (resume and _can_resume(path, record)):
        remedy = "Add --resume to continue that run" if _can_resume(path, record) else "Remove it"
        raise ValueError(
            f"--out '{path}' already holds {files[0].name}. {remedy}, or choose another folder."
        )
    return False
