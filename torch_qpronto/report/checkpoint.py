"""Save a running solve, and continue it."""

from __future__ import annotations

import os
import time
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.report.archive import flatten_tensors, read_archive, write_archive
from torch_qpronto.report.identity import Identity
from torch_qpronto.solver.barrier import Barrier
from torch_qpronto.solver.grids import Grids
from torch_qpronto.solver.loop import Run
from torch_qpronto.solver.options import Options
from torch_qpronto.solver.record import History
from torch_qpronto.solver.state import State

FORMAT_VERSION = 1
LEAST_INTERVAL = 0.25  # seconds
WRITING_SHARE = 0.05  # of the run's time, at most


class Checkpoint:
    """A file that belongs to one problem, guess and set of options."""

    def __init__(self, path: Any, grids: Grids, options: Options, guess: Tensor) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, such as 'run.qpc', but got {path!r}.")
        self.path, self.device = Path(path).expanduser(), options.device
        if self.path.is_dir():
            raise ValueError(f"checkpoint '{path}' is a folder. Name a file, such as 'run.qpc'.")
        self.identity = Identity.of(grids, options, guess)
        self.resumed = False
        self._due, self._warned = 0.0, False

    def read(self) -> Run | None:
        """The saved run, if there is one. A file of anything else is refused."""
        if not os.path.exists(self.path):
            return None
        archive = read_archive(self.path, "checkpoint", FORMAT_VERSION)
        groups: dict[str, dict[str, Any]] = {"state.barrier": {}}
        for name, tensor in archive.tensors.items():
            group, _, key = name.rpartition(".")
            groups.setdefault(group, {})[key] = tensor
        theirs = Identity(archive.facts["settings"], groups["signature"])
        if differing := self.identity.differences(theirs):
            raise ValueError(
                f"checkpoint '{self.path}' belongs to another solve, which differs in {differing}. "
                "Choose another path, or delete that file."
            )
        self.resumed = True
        barrier = Barrier(**groups["state.barrier"]) if groups["state.barrier"] else None
        state, history = State(**groups["state"], barrier=barrier), History(**groups["history"])
        run = Run(state, history, archive.facts["rounds"])
        return map_tensors(lambda tensor: tensor.to(self.device), run)

    def write_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.write(run)

    def write(self, run: Run) -> None:
        """A failure is a warning: the solve is worth more than its checkpoint."""
        began = time.monotonic()
        tensors = flatten_tensors(run) | flatten_tensors({"signature": self.identity.signatures})
        facts = {"settings": self.identity.settings, "rounds": run.rounds}
        try:
            write_archive(self.path, "checkpoint", FORMAT_VERSION, tensors, facts)
        except OSError as error:
            if not self._warned:
                message = (
                    f"checkpoint {self.path} could not be written, and the solve goes on: {error}"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._warned = True
        ended = time.monotonic()
        self._due = ended + max(LEAST_INTERVAL, (ended - began) / WRITING_SHARE)
