"""From an example or a user's file, and the flags, to the arguments of one solve."""

from __future__ import annotations

import os
import runpy
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torch_qpronto import examples
from torch_qpronto.driver.guesses import Curve, as_pulse
from torch_qpronto.examples import Example
from torch_qpronto.model.convert import suggest
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution, load
from torch_qpronto.storage.archive import is_archive
from torch_qpronto.storage.columns import NoDurationError

_SOLVE_FLAGS = (
    "starts seed method regulator tol infidelity max_iterations device dtype batch_size memory "
    "backend keep"
)


def is_file(source: str) -> bool:
    return source.lower().endswith(".py")


def solve_arguments(flags: Namespace) -> dict[str, Any]:
    """The source's problem, guess and options, overridden by the flags that were given."""
    values = {name: getattr(flags, name) for name in _SOLVE_FLAGS.split()}
    values["device"] = _own_device(flags.device)
    given = {name: value for name, value in values.items() if value is not None}
    if is_file(flags.source):
        example = _read_file(Path(flags.source).expanduser())
    else:
        example = _named_example(flags.source)
    if flags.continuous or flags.samples is not None:
        example = _with_samples(example, flags.samples)
    if flags.guess is not None:
        given["guess"] = _read_guess(flags.guess, flags.grid, example.problem)
    elif flags.grid is not None:
        raise ValueError("--grid says what the times in a file are. Add --guess FILE, or drop it.")
    return example.arguments(**given)


def _named_example(name: str) -> Example:
    if name not in examples.names():
        hint = suggest(name, examples.names()) or " 'qpronto list' shows the examples."
        raise ValueError(f"{name!r} is neither an example nor a .py file.{hint}")
    return examples.get(name)


def _read_file(path: Path) -> Example:
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'. Check the path, or name an example.")
    sys.path.insert(0, str(path.resolve().parent))  # it may import its neighbours, as a script may
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
    except SystemExit as stop:
        raise ValueError(
            f"'{path}' exited ({stop.code}) while it was read. Keep what only a script should do "
            "under if __name__ == '__main__'."
        ) from None
    problem, options = names.get("problem"), names.get("options", {})
    if not isinstance(problem, Problem):
        found = "does not" if problem is None else f"makes it a {type(problem).__name__}"
        raise TypeError(f"'{path}' must define problem = qp.Problem(...), but {found}.")
    if not isinstance(options, dict):
        raise TypeError(
            f"options in '{path}' must be a dict of solve's options, but is a "
            f"{type(options).__name__}. Rename it if it means something else."
        )
    if taken := sorted({"checkpoint", "tensorboard"} & set(options)):
        raise ValueError(f"options in '{path}' sets {taken[0]}. Drop it: --out says where it goes.")
    return Example(problem, names.get("guess"), options)


def _with_samples(example: Example, samples: int | None) -> Example:
    problem, guess, options = example.problem, example.guess, dict(example.options)
    if guess is not None and not isinstance(guess, Curve | Pulse | Solution):
        guess = as_pulse(guess, problem, "guess") or guess  # an array must be resampled too
    if samples is None:
        return replace(example, problem=problem.replace(samples=None, substeps=1), guess=guess)
    options.pop("integrator", None)
    return Example(problem.replace(samples=samples), guess, options)


def read_result(path: str | Path, duration: float | None, grid: str | None) -> Pulse | Solution:
    """A saved solution's best starts, or the pulse in any other file."""
    if not is_archive(path):
        return Pulse.load(path, duration, grid)
    if duration is not None or grid is not None:
        flag = "--duration" if grid is None else "--grid"
        raise ValueError(f"'{path}' is a solution, which knows its own times. Drop {flag}.")
    return load(path).best()


def _read_guess(path: str, grid: str | None, problem: Problem) -> Pulse | Solution:
    try:
        guess = read_result(path, None, grid)
    except NoDurationError:
        guess = read_result(path, problem.duration.max().item(), grid)
    if (inputs := guess.controls.shape[-1]) != problem.inputs:
        raise ValueError(
            f"--guess '{path}' has {inputs} input(s), but the problem has {problem.inputs}. "
            "Give a time column, and then one column for each input."
        )
    if guess.duration.numel() == problem.duration.numel() == 1:
        theirs, ours = guess.duration.item(), problem.duration.item()
        if abs(theirs - ours) > 1e-4 * ours:
            message = f"--guess '{path}' lasts {theirs:g}, and is stretched to last {ours:g}."
            warnings.warn(message, stacklevel=1)
    return guess


def _own_device(asked: str | None) -> str | None:
    """Under `torchrun`, a GPU for each rank, unless the user has named another device."""
    if "LOCAL_RANK" not in os.environ or asked not in (None, "cuda"):
        return asked
    if not torch.cuda.is_available():
        return asked
    index = int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
    torch.cuda.set_device(index)  # so that a user's file that says "cuda" means this one
    return f"cuda:{index}"
