"""A unitary moving frame, in which the linearised dynamics have A = I.

A change δx_j of the state at node j is written as the change z_j = δx_j F_j that it causes at the
last node. There the frame is the laboratory's, so terminal costs need no transformation.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_qpronto.linalg.real import as_native, as_real


@dataclass(frozen=True)
class Frame:
    """Without `matrices` it is the laboratory frame, and changes nothing."""

    matrices: Tensor | None  # F: (members, nodes, systems, d, d)

    def at(self, nodes: slice) -> Frame:
        return self if self.matrices is None else Frame(self.matrices[:, nodes])

    def inverse(self) -> Frame:
        return self if self.matrices is None else Frame(self.matrices.mH)

    def native(self, rows: Tensor) -> Tensor:
        """Rows (members, nodes, systems, ..., d) in this frame."""
        if self.matrices is None:
            return rows
        moved = rows.flatten(3, -2) @ self.matrices
        return moved.view(*moved.shape[:3], *rows.shape[3:])

    def states(self, states: Tensor) -> Tensor:
        """Real states or gradients (members, nodes, ..., D) in this frame."""
        if self.matrices is None:
            return states
        systems = self.matrices.shape[2]
        by_system = states.unflatten(-1, (systems, -1)).movedim(-2, 2)
        return self._reals(by_system).movedim(2, -2).flatten(-2)

    def blocks(self, blocks: Tensor) -> Tensor:
        """Symmetric blocks (members, nodes, groups, width, width) in this frame."""
        if self.matrices is None:
            return blocks
        by_system = blocks.unflatten(2, (self.matrices.shape[2], -1))
        return self._reals(self._reals(by_system).mT).flatten(2, 3)

    def _reals(self, reals: Tensor) -> Tensor:
        assert self.matrices is not None
        rows = as_native(reals, self.matrices).unflatten(-1, (-1, self.matrices.shape[-1]))
        return as_real(self.native(rows)).flatten(-2)


def inputs_as_reals(tangents: Tensor) -> Tensor:
    """(members, N, systems, rows, m, d) to (members, N, m, D)."""
    return as_real(tangents).movedim(4, 2).flatten(3)


def states_as_native(states: Tensor, like: Tensor) -> Tensor:
    """(members, nodes, D) to the layout of `like`, (members, nodes, systems, rows, d)."""
    return as_native(states, like).unflatten(-1, like.shape[2:])
