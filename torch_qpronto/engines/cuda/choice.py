"""Which CUDA kernels take a problem.

The dense ones work on all members at once, and the matrix-free ones on one after the other. So the
dense ones take all that they can.
"""

from __future__ import annotations

from torch_qpronto.engines.cuda.stepper import LARGEST_SIZE, LARGEST_TURN, check_size
from torch_qpronto.engines.matrix_free.choice import Sizes
from torch_qpronto.engines.matrix_free.series import LARGEST_RADIUS
from torch_qpronto.model.problem import Problem


def needs_sweeps(problem: Problem, tracks: bool) -> bool:
    """It refuses what neither can take, before the memory of dense propagators is blamed."""
    space = problem.space
    cause = problem.needs_matrices or ("the paper's regulators or a Curve" if tracks else None)
    if cause is None:
        sizes = Sizes.of(problem)
        if space.levels ** (1 + space.mixed) <= LARGEST_SIZE and _turn(sizes) <= LARGEST_TURN:
            return False
        if sizes.angle <= LARGEST_RADIUS:
            return True
        cause = f"a drift that turns the state by over {LARGEST_RADIUS:,.0f} radians in a sample"
    check_size(space, cause)
    return False


def _turn(sizes: Sizes) -> float:
    """A bound on the row sums of the dense drift in one piece, which is not centred."""
    problem, terms = sizes.problem, sizes.problem.plant.terms
    assert terms.drift is not None
    rate = float(terms.drift.norm_bound().max())
    if problem.space.mixed:  # twice for the two sides of ρ, and √2 for its real coordinates
        rate = 8**0.5 * (rate + sum(float(jump.norm_bound().max()) ** 2 for jump in terms.jumps))
    return rate * float(problem.duration.detach().max()) / (sizes.shape.samples * sizes.pieces)
