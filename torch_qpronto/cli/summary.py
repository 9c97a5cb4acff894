"""What the command prints."""

from __future__ import annotations

import shlex
import shutil
import sys
import sysconfig
from collections import Counter
from pathlib import Path

import numpy as np
from torch import Tensor

from torch_qpronto import examples
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status

_MOST_PROBLEMS = 8  # that get a line each
_RESUMABLE = (Status.MAX_ITERATIONS, Status.INTERRUPTED)  # the command has its own advice for these


def catalogue() -> list[str]:
    width = max(map(len, examples.names())) + 2
    return [f"{name:<{width}}{examples.describe(name)}" for name in examples.names()]


def outcome(solution: Solution) -> list[str]:
    """Each problem's best start, how all starts ended, and advice where the best fell short."""
    best, lines = solution.best(), []
    indices = list(np.ndindex(*best.shape))
    for index in indices[:_MOST_PROBLEMS]:
        label = f"Problem {', '.join(map(str, index))}" if index else "Best"
        lines.append(f"{label}: {_member(best[index])}")
    if (hidden := len(indices) - _MOST_PROBLEMS) > 0:
        lines.append(f"... and {hidden} more")
    if solution.shape.numel() > 1:
        counts = Counter(solution.status.flatten().tolist()).most_common()
        endings = ", ".join(f"{count} {_words(status)}" for status, count in counts)
        kind = "kept " * (solution.starts is not None) + ("members" if best.shape else "starts")
        lines.append(f"Of {solution.shape.numel()} {kind}: {endings}")
    if shortfall := "; ".join(solution.shortfall()):
        lines.append(shortfall[0].upper() + shortfall[1:])
    lines.append(f"Backend: {solution.backend}")
    unfinished = best.status[~(best.converged | best.reached)].unique().tolist()
    return lines + [Status(status).advice for status in unfinished if status not in _RESUMABLE]


def board_command(folder: Path) -> str:
    """One that works as it stands, though this Python's environment may not be active."""
    beside = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    if shutil.which("tensorboard"):
        program = ["tensorboard"]
    else:
        program = [beside] if beside else [sys.executable, "-m", "tensorboard.main"]
    return shlex.join([*program, "--logdir", str(folder)])


def listed(values: Tensor) -> str:
    numbers = " ".join(f"{each:.8g}" for each in values.flatten().tolist())
    return f"[{numbers}]" if values.ndim else numbers


def _member(member: Solution) -> str:
    facts = [f"cost {member.cost.item():.6e}"]
    if member.infidelity is not None:
        facts.append(f"infidelity {member.infidelity.item():.3e}")
    facts += [f"{name} {listed(x)}" for name, x in member.variables.items() if name != "weights"]
    if member.z_angles is not None:
        facts.append(f"Z angles {listed(member.z_angles)}")
    facts.append(f"{_words(int(member.status))} after {int(member.iterations)} iteration(s)")
    if member.starts is not None:
        facts.append(f"start {int(member.starts)}")
    return ", ".join(facts)


def _words(status: int) -> str:
    if status == Status.MAX_ITERATIONS:
        return "out of iterations"
    return Status(status).name.lower().replace("_", " ")
