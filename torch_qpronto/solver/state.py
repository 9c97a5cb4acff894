"""Everything that a member carries from one iteration to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_qpronto.results.status import Status

FIRST_DAMPING = 1e-3


@dataclass(frozen=True)
class Barrier:
    """The variables of the interior-point method."""

    multipliers: Tensor  # λ: (members, count)
    weight: Tensor  # μ: (members, 1)
    penalty: Tensor  # ρ: (members, 1)
    tail_duals: Tensor | None = None  # (members, systems), of a worst case

    @classmethod
    def unset(cls, count: int, controls: Tensor) -> Barrier:
        """Room for so many limits of pulses that have yet to be scored."""
        zeros = controls.new_zeros(len(controls), 1)
        return cls(controls.new_zeros(len(controls), count), zeros, zeros)


@dataclass(frozen=True)
class SolverState:
    """One row per member. Checkpoints store these fields by name."""

    controls: Tensor  # (members, values, m), padded with zeros where members' grids differ
    intervals: Tensor  # of the member's grid
    smooth: Tensor  # whether that grid is the continuous engine's
    fresh: Tensor  # whether the pulse has yet to be scored on that grid
    status: Tensor
    iterations: Tensor
    cost: Tensor
    infidelity: Tensor  # NaN if the target has none
    feasible: Tensor
    dg: Tensor  # −Dg. This and the next two describe the last iteration
    step_size: Tensor
    newton: Tensor
    damping: Tensor
    wants_newton: Tensor
    probes: Tensor  # how often it has tried to leave a saddle point or a plateau
    barrier: Barrier | None
    error: Tensor  # the relative error that the next derivatives may have
    rough: Tensor  # whether its rollouts may still be in single precision
    phase: Tensor  # which global phase its systems share for now, if not zero: `shared_phase`
    pace: Tensor  # above zero while it takes cheap steps: `opening`
    memory: Tensor | None  # of those steps, if the problem may take any

    @classmethod
    def first(
        cls, controls: Tensor, smooth: bool, barrier: Barrier | None, intervals: int | None = None
    ) -> SolverState:
        def full(value: float, dtype: torch.dtype = controls.dtype) -> Tensor:
            return torch.full((len(controls),), value, dtype=dtype, device=controls.device)

        unknown, no = full(math.nan), full(False, torch.bool)
        return cls(
            controls=controls,
            intervals=full(intervals or controls.shape[1] - smooth, torch.int64),
            smooth=full(smooth, torch.bool),
            fresh=~no,
            status=full(Status.RUNNING, torch.int64),
            iterations=full(0, torch.int64),
            cost=unknown,
            infidelity=unknown,
            feasible=~no,
            dg=unknown,
            step_size=unknown,
            newton=no,
            damping=full(FIRST_DAMPING),
            wants_newton=no,
            probes=full(0, torch.int64),
            barrier=barrier,
            error=full(0.0),
            rough=no,
            phase=full(0, torch.int64),
            pace=full(0.0),
            memory=None,
        )

    def with_values(self, count: int) -> SolverState:
        """With `controls` padded or cut to `count` values."""
        missing = count - self.controls.shape[1]
        if not missing:
            return self
        return replace(self, controls=torch.nn.functional.pad(self.controls, (0, 0, 0, missing)))
