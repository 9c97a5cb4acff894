"""One member's ensemble about its pulse: first derivatives, and products with the Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.ensemble.subset import JacobianRows
from torch_qpronto.engines.ensemble.sweeps import Sweeps
from torch_qpronto.engines.sampled.pieces import Pieces
from torch_qpronto.kernels.ensemble.whiten import split_hessians
from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.host import Array, as_array
from torch_qpronto.model.expansion import TerminalExpansion
from torch_qpronto.model.systems.generator import Generator

LEAST_PIVOT = 0.03  # of a system's largest curvature: the model leaves out softer directions
# The steps of differences, in radians: forward in float32, forward in float64, and central.
ROUGH_STEP, FORWARD_STEP, CENTRAL_STEP = 1e-2, 1e-7, 2e-5


class Motion:
    """One member's sweeps, as functions of its controls (N, m). `single` means in float32."""

    def __init__(self, sweeps: Sweeps, generator: Generator, pieces: Pieces) -> None:
        self.sweeps, self.pieces = sweeps, pieces
        self.generator = None if generator.function is None else generator

    def amplitudes(self, controls: Array, single: bool = False) -> Array:
        if self.generator is not None:
            given = torch.from_numpy(controls)[None]
            controls = self.pieces.read(self.generator.amplitudes, given)[0, :, 0].numpy(force=True)
        return np.ascontiguousarray(controls, np.float32 if single else np.float64)

    def final(self, controls: Array, single: bool = False) -> Array:
        return self.sweeps.final(self.amplitudes(controls, single))

    def gradient(self, controls: Array, final: Array, slopes: Array, single: bool = False) -> Array:
        """(N, m), of a function of the `final` states that has these `slopes`."""
        pulls = self.sweeps.gradient(self.amplitudes(controls, single), final, slopes)
        return self.in_controls(controls, pulls[..., None])[..., 0]

    def in_controls(self, controls: Array, pulls: Array) -> Array:
        """Gradients (pieces, C, count) in the amplitudes, as (N, m, count)."""
        if self.generator is None:
            return pulls
        jacobian = self.pieces.slopes(self.generator, torch.from_numpy(controls)[None])
        by_piece = jacobian[0, :, 0].numpy(force=True).astype(pulls.dtype) @ pulls
        return by_piece.reshape(len(controls), -1, *by_piece.shape[1:]).sum(1)


@dataclass
class Linearisation:
    motion: Motion
    controls: Array
    final: Array  # (systems, D)
    terminal: TerminalExpansion  # of this member alone
    unit: Array  # (m,)
    single: bool  # whether its first derivatives may be in float32

    @cached_property
    def slopes(self) -> Array:
        return as_array(self.terminal.gradient).reshape(self.final.shape)

    def gradient(self, slopes: Array) -> Array:
        return self.motion.gradient(self.controls, self.final, slopes, self.single)

    @cached_property
    def weights(self) -> Array:
        """How much curvature each system has."""
        return np.einsum("sgii->s", self._blocks).clip(0)

    @cached_property
    def _blocks(self) -> Array:
        blocks = as_array(self.terminal.convex.blocks[0])
        return blocks.reshape(len(self.final), -1, *blocks.shape[1:])

    def rows(self, systems: Array) -> JacobianRows:
        """The rows b (N, m, count) of these systems, whose Gauss–Newton Hessian is Σ bᵀb."""
        rows, owners = self._split(systems)
        size, amplitudes = (
            self.motion.sweeps.rank,
            self.motion.amplitudes(self.controls, self.single),
        )
        pulls = self.motion.sweeps.gradients(amplitudes, owners, rows[:, :size].copy())
        return JacobianRows(self.motion.in_controls(self.controls, pulls), owners, rows[:, size:])

    def rest(self) -> Array | None:
        """The curvature (q, q) in any shared variables that no system's rows account for."""
        if self.terminal.convex.lowered is None:
            return None
        free = self._split(np.arange(len(self.final)))[0][:, self.motion.sweeps.rank :]
        return np.eye(free.shape[1]) - free.T @ free

    def _split(self, systems: Array) -> tuple[Array, Array]:
        """The systems' terminal Hessians as sums of squares: each costate with its factors of the
        shared variables, and its system."""
        blocks, convex = self._blocks[systems], self.terminal.convex
        tangents = self.motion.sweeps.tangents(self.final[systems])
        grouped = tangents.reshape(*tangents.shape[:2], blocks.shape[1], -1).swapaxes(1, 2)
        hessians, size = (grouped @ blocks @ grouped.swapaxes(2, 3)).sum(1), tangents.shape[1]
        if convex.lowered is not None:
            lowered = as_array(convex.lowered[0]).T.reshape(*self.final.shape, -1)
            hessians = np.concatenate([hessians, tangents @ lowered[systems]], 2)
        plain = self.terminal.metric.blocks[0].numpy(force=True)  # without a worst case's barrier
        plain = plain.reshape(len(self.final), -1, *plain.shape[1:])[systems]
        least = LEAST_PIVOT * np.einsum("sgii->sgi", plain).max((1, 2)).astype(float)
        rows = np.empty((len(systems) * size, hessians.shape[2]))
        owners = np.empty(len(rows), int)
        count = split_hessians(hessians, least, rows, owners)
        return rows[:count], systems[owners[:count]]

    def response(self, step: Array) -> Array:
        """The first-order change of the final states."""
        single = self.single and self._turn(step) > 30 * ROUGH_STEP
        size = (ROUGH_STEP if single else FORWARD_STEP) / self._turn(step)
        before = self.final if single else self._precise_final
        return (self.motion.final(self.controls + size * step, single) - before) / size

    def product(self, step: Array, central: bool) -> Array:
        """With the exact Hessian of the terminal cost, as a difference of exact gradients."""
        size = (CENTRAL_STEP if central else FORWARD_STEP) / self._turn(step)
        ahead = self._gradient_at(size * step)
        if central:
            return (ahead - self._gradient_at(-size * step)) / (2 * size)
        return (ahead - self._precise_gradient) / size

    def _gradient_at(self, change: Array) -> Array:
        """Of the terminal cost's quadratic model."""
        final = self.motion.final(self.controls + change)
        moved = torch.from_numpy(final - self._precise_final).view(1, 1, -1)
        slopes = self.slopes + as_array(self._exact.apply(moved)).reshape(final.shape)
        return self.motion.gradient(self.controls + change, final, slopes)

    @cached_property
    def _exact(self) -> Curvature:
        return map_tensors(Tensor.double, self.terminal.exact)

    @cached_property
    def _precise_final(self) -> Array:
        return self.motion.final(self.controls)

    @cached_property
    def _precise_gradient(self) -> Array:
        return self.motion.gradient(self.controls, self._precise_final, self.slopes)

    def _turn(self, step: Array) -> float:
        """About the largest angle by which `step` can turn a state."""
        return float(np.linalg.norm(step / self.unit)) / len(step) ** 0.5 or 1.0
