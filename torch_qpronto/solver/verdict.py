"""The termination tests, which give each member its status after an iteration."""

import math

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.results.status import Status
from torch_qpronto.solver.ledger import Ledger, Settings
from torch_qpronto.solver.tolerances import UNRESOLVABLE

LARGEST_DAMPING = 1e8
POLISHED = 1e-11  # −Dg before a last Newton step, after which it is of the order of its square
POLISHED_SHARE = 1e-8  # of the cost: small weights make a flat minimum, which needs more


@kernel(_nrt=False)
def judge(ledger: Ledger, settings: Settings) -> None:
    """A member that is `fresh` has only been scored. Meeting the goal does not hide convergence."""
    for i in range(len(ledger)):
        m = ledger[i]
        stationary = stalled = False
        if not m.fresh:
            m.iterations, m.probes = m.iterations + 1, m.probes + m.escapes
            stationary = m.dg < m.small and not m.escapes
            stalled = m.damping > LARGEST_DAMPING if settings.damped else m.step_size == 0
            stalled &= m.step_size == 0 or not settings.has_barrier  # whose multipliers may lag
        if not m.fresh and m.step_size == 0:
            # A failed search shows a minimum if it tried to escape, or if rounding hides the gain.
            # On a plateau it shows nothing, and a longer probe follows.
            probing = m.escapes and m.on_plateau
            stationary |= not probing if m.escapes else m.dg < UNRESOLVABLE * m.noise
            stalled &= not probing
        stationary &= m.may_end
        if settings.polishes and not (m.fresh or settings.has_barrier):
            short = m.dg < min(POLISHED_SHARE * abs(m.cost), POLISHED)
            stationary |= short and m.newton and m.step_size == 1

        if not math.isfinite(m.cost):
            m.status = Status.NOT_FINITE
        elif stationary and m.feasible and not m.bad_gradient:
            m.status = Status.CONVERGED
        elif m.feasible and m.infidelity <= settings.goal:
            m.status = Status.REACHED
        elif m.bad_gradient:
            m.status = Status.NOT_FINITE
        elif (stationary and m.infeasible) or (stalled and not m.feasible):
            m.status = Status.INFEASIBLE
        elif stalled:
            m.status = Status.STALLED
        m.fresh = False
