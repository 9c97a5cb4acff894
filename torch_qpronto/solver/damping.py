"""Levenberg–Marquardt steps: quasi-Newton while those cut the cost well, and then exact Newton."""

import math

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.solver.ledger import Ledger, Settings

NEWTON_BELOW = 0.05  # of the cost: with a smaller −Dg, quasi-Newton steps have run their course
AT_ANY_PRICE = 100  # iterations, up to which a dear Newton step waits for a smaller −Dg
HELD_BACK = 3.0  # unless they gain this many times their prediction: then damping was the limit
NEWTON_UP_TO = 0.5  # of the cost: with a larger −Dg in a valley, quasi-Newton gets another turn
FASTEST_EASING = 0.1  # of the damping, after a step that met its prediction
NEWTON_EASING = 1e-3
LEAST_REMAINDER = 1e-2  # of the cost, where the merit can fall by more than all of it
BLOCKED = 0.3  # a first trial that was cut below this raises the damping
LEAST_SHARE = 1e-2  # of the first size, that a search is taken to have ended at


@kernel(_nrt=False)
def adapt_damping(ledger: Ledger, settings: Settings) -> None:
    """Nielsen's rule λ ← λ (1 − (2ρ − 1)³) in the gain ratio ρ, times √(new cost / old).

    The ledger still has the cost before the step.
    """
    for i in range(len(ledger)):
        m = ledger[i]
        size, before = m.step_size, abs(m.cost)
        ratio = m.fall / (size * (m.dg - size * m.curvature / 2))
        ratio = 1.0 if math.isnan(ratio) else ratio
        if size != m.first_size:
            factor = 2 / max(size / m.first_size, LEAST_SHARE)
        elif size <= BLOCKED:
            factor = 3.0
        else:
            factor = max(1 - (2 * min(max(ratio, 0.0), 1.0) - 1) ** 3, FASTEST_EASING)
            if m.newton:  # λ must fall as fast as |ρ − 1|, or convergence is linear
                error = max(10 * abs(ratio - 1), NEWTON_EASING)
                factor = error if error < FASTEST_EASING else factor
            remainder = 1 - m.fall / before if m.fall > 0 else 1.0
            if remainder < (LEAST_REMAINDER if settings.has_barrier else 0):
                remainder = LEAST_REMAINDER
            factor *= math.sqrt(remainder)
        m.damping = max(m.shift * factor, settings.eps)
        due = (
            NEWTON_BELOW * min(max(1 / settings.newton_price, m.iterations / AT_ANY_PRICE), 1) ** 2
        )
        m.wants_newton = m.dg < due * before and (m.newton or ratio <= HELD_BACK)
        if m.creeping and not settings.unitary and not m.escapes:
            # With decay, the quasi-Newton model promises to undo the loss, which no input can.
            m.wants_newton |= m.dg < NEWTON_UP_TO * before if m.newton else size < m.first_size
