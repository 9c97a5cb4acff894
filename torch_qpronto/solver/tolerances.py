"""The stopping tolerances of an iteration, and the precision that the next one needs.

Far from a minimum, a step needs no exact derivatives, and a cost no double precision. Both follow
from a member's own numbers, so it ends the same alone, in any batch and after a resume.
"""

import math

from torch_qpronto.kernels.jit import inlined, kernel
from torch_qpronto.linalg.host import Array
from torch_qpronto.solver.ledger import Ledger, Settings

CLOSING_IN = 1e-5  # of the infidelity: a member that gains more than this may yet reach its goal
FINAL_GAP = 1e-2  # of the tolerance
LEAST_SHIFT = 0.01  # of the last −Dg: a Newton model rarely turns definite with less damping
PLATEAU = 1 - 1e-4  # an infidelity at which the cost may be flat to a high order
PLATEAU_PROBES = 5
UNRESOLVABLE = 30  # roundings of the cost: a search may fail on those alone below this −Dg
LARGEST_ERROR = 1e-2
NEARLY_SMALL = 1e3  # times the tolerance: the next −Dg may decide, so it must be exact
WARM_START = 1e-4  # of the cost: a guess with a smaller −Dg is near a minimum
ROUGH_MARGIN = 100  # roundings in single precision, that the next gain must exceed


@inlined
def _noise(cost: float, scale: float, rounding: float, settings: Settings) -> float:
    """An error δ in the states moves a squared distance g = ½ s ‖e‖² by δ √(g s), others by δ s."""
    exposure = math.sqrt(max(cost * scale, rounding * rounding)) if settings.squared else scale
    return rounding * exposure + cost * max(rounding, settings.cost_precision)


@inlined
def _tolerance(infidelity: float, settings: Settings) -> float:
    if math.isnan(settings.goal):
        return settings.tol
    return min(max(CLOSING_IN * infidelity, 0.0), settings.tol)


@kernel(_nrt=False)
def set_tolerances(ledger: Ledger, settings: Settings, scales: Array) -> None:
    """Set each member's stopping threshold and least damping, given the `scales` of its cost."""
    for i in range(len(ledger)):
        m, scale = ledger[i], scales[i]
        cost, tolerance = abs(m.cost), _tolerance(m.infidelity, settings)
        m.noise = _noise(
            cost, scale, settings.roughness if m.rough else settings.rounding, settings
        )
        m.small, m.final_gap = max(tolerance, m.noise), max(FINAL_GAP * tolerance, m.noise)
        m.at_floor = cost < m.small and settings.never_negative and not math.isnan(m.infidelity)
        m.may_end = m.at_floor or m.weight * m.count <= 2 * m.final_gap
        m.on_plateau = m.probes < PLATEAU_PROBES and m.infidelity > PLATEAU
        m.creeping = m.iterations >= settings.patience
        m.damping = m.shift = max(m.damping, settings.least_damping) if settings.damped else 0.0
        if settings.damped and LEAST_SHIFT * m.dg / scale > m.shift:
            m.shift = LEAST_SHIFT * m.dg / scale


@kernel(_nrt=False)
def choose_precision(ledger: Ledger, settings: Settings, sharpened: Array) -> None:
    """Set the next derivatives' `error`, and mark those that are done with `rough` costs.

    Derivatives that are off by e move −Dg by about e² ‖χ‖² / λ, for the costate χ and damping λ.
    """
    for i in range(len(ledger)):
        m = ledger[i]
        cost, scale = abs(m.cost), max(abs(m.cost), 1.0)
        m.excess = cost * (1 - settings.goal / m.infidelity)
        gain = cost if m.fresh or cost < m.dg else m.dg
        squared = settings.squared and not math.isnan(m.infidelity)
        error = settings.step_error * math.sqrt(gain * m.damping / (cost if squared else scale))
        stuck = m.step_size == 0 or not gain > NEARLY_SMALL * _tolerance(m.infidelity, settings)
        exact = stuck or not error > 0
        m.error = 0.0 if exact else min(error, LARGEST_ERROR)
        blurred = not gain > ROUGH_MARGIN * _noise(cost, scale, settings.roughness, settings)
        sharpened[i] = m.rough and (exact or blurred or m.infidelity <= settings.goal)
        m.rough = m.rough and not sharpened[i]
