"""The update of each member's barrier parameter μ and penalty ρ.

A barrier that shrinks too early leaves the pulse to creep along its limits, each step cut short by
the next one. So it waits until its own problem is well solved, and grows again if the pulse creeps.
"""

import math

from torch_qpronto.kernels.jit import kernel
from torch_qpronto.linalg.host import Array
from torch_qpronto.solver.ledger import Ledger

SOLVED = 0.05  # of the gap: a barrier problem with less left to gain is solved
NEARLY_SOLVED = 0.3  # that will do if only the barrier keeps the member from its goal
HIDDEN_STEP = 2.0  # radians: the gain over such a step counts, even if damping held it back
FULL_STEP = 0.9
SHORT_STEP = 0.3
FASTEST, SLOWEST = 1e-2, 0.2  # the range of the gap's factor, √(gap / cost)
REGROWTH = 0.1  # of −Dg: the least gap after a short step
LARGEST_GAP = 0.5  # of the cost, which it must lead on the way to zero
SETTLED = 1e-3  # of the cost: with no more to gain beside the penalty, a broken limit stays so
PENALTY_GROWTH = 10.0
LARGEST_PENALTY = 1e4  # times the cost, if that exceeds 1


@kernel(_nrt=False)
def tighten(ledger: Ledger, penalties: Array, gives_way: Array, grown: Array) -> None:
    """Shrink μ once its own problem is nearly solved, and raise ρ if that solution is infeasible.

    `penalties` are what broken limits add to the costs. It marks whose gap has `grown`.
    """
    for i in range(len(ledger)):
        m = ledger[i]
        gap, cost = m.weight * m.count, abs(m.cost)
        size = cost + penalties[i]
        # Under a damping λ the gradient's norm is about √(λ (−Dg)).
        left = m.dg + HIDDEN_STEP * math.sqrt(m.dg * m.damping)
        solved = (left < SOLVED * gap and m.step_size >= FULL_STEP) or m.dg < m.small
        in_reach = m.excess < gap and m.dg < NEARLY_SOLVED * gap and m.step_size >= FULL_STEP
        if solved or (in_reach and m.feasible):
            factor = math.sqrt(gap / size)
            gap *= max(factor, FASTEST) if factor < SLOWEST else SLOWEST
        elif m.step_size < SHORT_STEP and REGROWTH * m.dg > gap:
            gap = REGROWTH * m.dg
        # A cost without an infidelity may pass through zero, which then says nothing of its scale.
        gap = min(gap, LARGEST_GAP * (max(size, 1.0) if math.isnan(m.infidelity) else size))
        grown[i], m.weight = gap > 2 * m.weight * m.count, max(gap, m.final_gap) / m.count

        m.infeasible = not m.feasible and m.penalty > LARGEST_PENALTY * max(cost, 1.0)
        settled = solved or left < SETTLED * cost + penalties[i]
        if settled and gives_way[i] and not (m.feasible or m.infeasible):
            m.penalty *= PENALTY_GROWTH
