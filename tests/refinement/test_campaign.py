"""Random problems on coarse grids, judged by an ODE solver."""

import pytest
from benchmarks.sections.campaign import Verdict, judged_on_no_grid


# In 422 a population peaks just beside a node, and in 515 two grids agree by a cancellation.
@pytest.mark.parametrize("seed", [*range(8), 422, 515])
def test_the_figures_are_true_and_the_limits_hold(seed):
    verdict = judged_on_no_grid(seed)
    assert verdict == Verdict(seed, verdict.iterations)
