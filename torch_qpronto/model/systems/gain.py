"""Systems whose states grow. Every fidelity assumes a norm of at most one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.model.convert import COMPUTED_ROUNDING
from torch_qpronto.model.systems.reading import hermitian_operator

if TYPE_CHECKING:
    from torch_qpronto.model.systems.system import System

LARGEST_DIAGONALISED = 512  # levels. Of a larger matrix only the diagonal is read
# The rise of ‖ψ‖² that errors explain, by whether the propagators are exact.
ROUNDING = {True: 1e-10, False: 1e-6}
REMEDY = (
    "For decay at the rate γ the sign is minus: add −0.5j * γ to that level's energy. If the gain "
    "is meant, minimise a qp.TerminalCost or qp.Expectation."
)


def refuse_gain(system: System) -> None:
    """For a target with a fidelity. In a batch or under a function, each member is judged later."""
    drift = system.terms.drift
    if drift is None or system.of_hamiltonian is not None:
        return
    for index, operator in enumerate(system.terms.operators):
        remedy = "One sign of its input would gain norm. Drive A + A† and i(A − A†) instead."
        hermitian_operator(operator, f"For a fidelity, operators[{index}]", remedy)
    if drift.values.shape[: -drift.axes].numel() > 1:
        return
    # d‖ψ‖²/dt = 2 ⟨Im H⟩, so no eigenvalue of Im H = (H − H†) / 2i may be positive.
    if drift.levels > LARGEST_DIAGONALISED:
        rates = (drift.diagonal().detach() + 0j).imag
    else:
        matrix = drift.dense().detach()
        rates = eigvalsh((matrix - matrix.mH) / 2j)
    if rates.max() > COMPUTED_ROUNDING * rates.abs().max() + 1e-14 * drift.norm_bound().max():
        raise ValueError(
            f"drift makes the system gain norm, at a rate of up to {2 * float(rates.max()):.3g}, "
            f"and such a state has no fidelity. {REMEDY}"
        )


def gains_norm(states: Tensor, mixed: bool, exact: bool) -> Tensor:
    """Where the norm ever rises, of kets (..., nodes, n, k) or densities (..., nodes, k, n, n)."""
    if not mixed:
        norms = states.detach().abs().square().sum(-2)
    else:  # the trace is a norm only of a state, and not of any operator
        norms = states.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
        norms = norms * ((norms[..., :1, :] - 1).abs() < 0.01)
    return (norms - norms.cummin(-2).values > ROUNDING[exact]).flatten(-2).any(-1)


def never_negative(infidelity: Tensor) -> Tensor:
    """Zero where rounding took it below. Only an overlap that decay has enhanced is truly less."""
    below = infidelity.detach().clamp(max=0)
    return infidelity - below * (below > -ROUNDING[False])
