"""Save a running solve, and continue it.

A checkpoint is an archive of the kind `checkpoint`, in version 3. Its members are flattened, with
starts in front of the problem's batch axes.

- `state.controls` is `(members, values, m)`, padded with zeros where the members' grids differ.
  With a basis, a line or a `Free` it is `(members, unknowns, 1)`, in the solver's coordinates.
- `state.*` are the other fields of `SolverState`, by name, and `state.barrier.*` the multipliers.
- `history.*` are as in a solution, with spare columns.
- `starts`, with `keep`, has each member's index. The last is the latest that was begun.
- `signature.*` digest the duration, the limits, the `Free` constants and the guess, in three
  numbers each. Functions of time are read at `facts.probe_samples` samples.
- `response.*` digest how the system, the target, each cost, the basis and the line answer fixed
  states and pulses of 1, 5 and 25 times `response_unit`. A file without them is judged by the rest.
- `facts.settings` are the sizes, the starts and the options that decide the path, and
  `facts.defaults` those that had their default values.
- `facts.refinement` says how often each grid was refined, and `facts.rounds` is the last step of
  TensorBoard's curves.

Signatures and responses must agree to 1e-10, and a guess's to 1e-6. The stored pulses are scored
anew too, so an edit inside a user's function shows, though no code is stored. The scores must agree
to 1e-9 for a sampled member that has ended, to 1e-4 for any other (and 5e-7 more for each sample
while it runs in single precision), and to 1e-3 in float32.

A field of the state that a file lacks starts as in a new solve, an unknown one is ignored, and a
setting left to its default follows the new default. So a newer release may take other steps from a
checkpoint than the one that wrote it. Versions 1 and 2 have more signatures and a `probe`, which
are passed over. They read functions of t on the grid alone and a `Response` at the middles,
scored a traceless `Density` by its distance, and are checked that way. If their figures or limits
differ today, the members start again from their stored pulses.
"""

from __future__ import annotations

import os
import re
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_qpronto.driver.fingerprint import Fingerprint
from torch_qpronto.driver.grids import Grids
from torch_qpronto.driver.loop import LoopState
from torch_qpronto.driver.parametrised.grids import grids_for
from torch_qpronto.driver.rescoring import changed_scores
from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.warnings import warn
from torch_qpronto.runtime.memory import Budget
from torch_qpronto.solver.options import Options
from torch_qpronto.storage.archive import Archive, flatten_tensors, read_archive, write_archive

FORMAT_VERSION = 3
LAST_LEGACY = 2  # the last version whose pulses were scored otherwise
LEAST_INTERVAL = 0.25  # seconds
WRITING_SHARE = 0.05  # of the run's time, at most
# The tensors that every checkpoint holds, by their prefix. Later fields take their first values.
STORED = {
    "state.": "controls intervals smooth fresh status iterations cost infidelity feasible dg "
    "step_size newton damping wants_newton probes",
    "state.barrier.": "multipliers weight penalty",  # only with limits
    "history.": "cost dg step_size newton",
}
# The digests that are compared. Versions 1 and 2 hold others too.
DIGEST = re.compile(r"signature\.((?:guess|duration|constants|constraints (?!occupied)).*)")


class Checkpoint:
    """A file that belongs to one problem, guess and set of options. Any other is refused."""

    def __init__(
        self, path: Any, given: Problem, grids: Grids, options: Options, guess: Any, starts: Any
    ) -> None:
        """The `grids` are those on which the solve of the `given` problem begins."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, such as 'run.qpc', but got {path!r}.")
        self.path = Path(path).expanduser().absolute()  # a callback may change the folder
        if self.path.is_dir():
            raise ValueError(f"checkpoint '{path}' is a folder. Name a file, such as 'run.qpc'.")
        self.resumed = os.path.exists(self.path)
        self._saved = read_archive(path, "checkpoint", FORMAT_VERSION) if self.resumed else None
        theirs = None if self._saved is None else _fingerprint_in(self._saved)
        self.fingerprint = Fingerprint.of(grids, options, guess, starts, like=theirs)
        self.differences = "" if theirs is None else self.fingerprint.differences(theirs)
        self.legacy: Grids | None = None  # those that score the pulses as an older file did
        if self._saved is None or self._saved.version > LAST_LEGACY or theirs is None:
            self._refuse_if(self.differences)
        else:
            self.legacy = grids_for(given.with_grid(is_legacy=True), options)
            then = Fingerprint.of(self.legacy, options, guess, starts, like=theirs)
            self._refuse_if(then.differences(theirs))
        # Which finer grids the solve has moved to, if any.
        self.refinement: Any = self._saved.facts.get("refinement") if self._saved else None
        self._due, self._warned = 0.0, False

    def read(self, first: LoopState) -> LoopState | None:
        """The saved run, if there is one. A field that the file predates is as in `first`."""
        saved, self._saved = self._saved, None
        if saved is None:
            return None
        held = flatten_tensors(first)
        prefixes = [prefix for prefix in STORED if any(key.startswith(prefix) for key in held)]
        required = [prefix + name for prefix in prefixes for name in STORED[prefix].split()]
        if missing := [key for key in required if key not in saved.tensors]:
            raise ValueError(
                f"checkpoint '{self.path}' is damaged: it lacks {', '.join(missing)}. "
                "Choose another path, or delete that file."
            )
        tensors = (saved.tensors.get(key, tensor).to(tensor.device) for key, tensor in held.items())
        return replace(map_tensors(lambda _: next(tensors), first), rounds=saved.facts["rounds"])

    def check_scores(self, saved: LoopState, grids: Grids, budget: Budget) -> None:
        """Refuse a `saved` run whose pulses score otherwise now, on the `grids` that it had."""
        self._refuse_if(changed_scores(saved.state, grids, budget))

    def _refuse_if(self, differing: str) -> None:
        if differing:
            raise ValueError(
                f"checkpoint '{self.path}' belongs to another solve, which differs in {differing}. "
                "Choose another path, or delete that file."
            )

    def write_if_due(self, run: LoopState) -> None:
        if time.monotonic() >= self._due:
            self.write(run)

    def write(self, run: LoopState) -> None:
        """A failure is a warning: the solve is worth more than its checkpoint."""
        began, fingerprint = time.monotonic(), self.fingerprint
        tensors = flatten_tensors(
            {
                "signature": fingerprint.digests,
                "response": fingerprint.responses,
                "response_unit": fingerprint.unit,
            }
        )
        facts = {
            "settings": fingerprint.settings,
            "defaults": fingerprint.defaults,
            "probe_samples": fingerprint.samples,
            "rounds": run.rounds,
            "refinement": self.refinement,
        }
        try:
            tensors |= flatten_tensors(run)
            write_archive(self.path, "checkpoint", FORMAT_VERSION, tensors, facts)
        except OSError as error:
            if not self._warned:
                warn(
                    f"checkpoint '{self.path}' could not be written ({error}). The solve goes on, "
                    "but save its result elsewhere.",
                    RuntimeWarning,
                )
            self._warned = True
        ended = time.monotonic()
        self._due = ended + max(LEAST_INTERVAL, (ended - began) / WRITING_SHARE)


def _fingerprint_in(archive: Archive) -> Fingerprint:
    facts, tensors = archive.facts, archive.tensors
    digests = {match[1]: tensors[match[0]] for match in map(DIGEST.fullmatch, tensors) if match}
    responses = {
        key.partition(".")[2]: tensors[key] for key in tensors if key.startswith("response.")
    }
    settings = facts["settings"], facts["defaults"], facts["probe_samples"]
    return Fingerprint(*settings, digests, responses, tensors.get("response_unit"))
