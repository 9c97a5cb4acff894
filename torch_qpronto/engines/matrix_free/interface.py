"""The two things that are asked of one member's propagators U_j. States are real here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from torch_qpronto.engines.matrix_free.couplings import Couplings

EXACT = 1e-16


@dataclass(frozen=True)
class Sweep:
    """For each of several cases, with `None` for zero:

        z_0 = start + source_0,    z_{j+1} = z_j U_j + Σ_a step_ja push_ja + source_{j+1}.

    Readout j is ⟨probe_j, z_j⟩. The `adjoint` sweep starts at the last node, and goes back with
    U_jᵀ: it reads z_{j+1}, and pushes z_j.
    """

    adjoint: bool = False
    start: Tensor | None = None  # (cases, systems or 1, rows, w)
    sources: Tensor | None = None  # (cases, N + 1, systems, rows, w)
    steps: Tensor | None = None  # (cases, N, m)
    pushes: Tensor | None = None  # (N, m, systems, rows, w)
    probes: Tensor | None = None  # (N, count, systems, rows, w)
    keeps_nodes: bool = False
    tolerance: float = EXACT  # of each U_j

    @property
    def cases(self) -> int:
        return next(len(t) for t in (self.start, self.sources, self.steps) if t is not None)

    @property
    def state(self) -> Tensor:
        """One of its tensors that end in (rows, w)."""
        return next(t for t in (self.start, self.sources, self.pushes) if t is not None)


class Swept(NamedTuple):
    final: Tensor  # (cases, systems, rows, w)
    nodes: Tensor  # (cases, N + 1, systems, rows, w), if they were kept
    readouts: Tensor  # (cases, N, count, systems, rows), if there were probes


class Propagators(Protocol):
    def sweep(self, sweep: Sweep) -> Swept: ...

    def jets(
        self,
        start: Tensor,
        couplings: Couplings,
        adjoint: bool = False,
        probes: Tensor | None = None,
        tolerance: float = EXACT,
    ) -> tuple[Tensor, Tensor]:
        """Derivatives of x_j U_j or x_j U_jᵀ, for `start` and `probes` (N, systems, rows, w).

        The first derivatives (N, m, systems, rows, w), and the inner product of every part of the
        jet with the probes: (N, size, systems, rows).
        """
