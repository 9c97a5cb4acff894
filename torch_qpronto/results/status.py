"""How each member's solve ended."""

from enum import IntEnum

from torch import Tensor

from torch_qpronto.model.systems import gain


class Status(IntEnum):
    """The values of `Solution.status`. Files store the numbers, so they never change.

    Attributes:
        CONVERGED: At a feasible local minimum.
        REACHED: Stopped at the goal.
        MAX_ITERATIONS: Out of iterations.
        STALLED: No step lowers the cost.
        NOT_FINITE: The cost or its gradient is NaN or infinite.
        INTERRUPTED: Stopped by a callback or Ctrl-C, with the pulse of its last whole iteration.
        INFEASIBLE: No pulse nearby keeps a `PopulationLimit`.
        UNRESOLVED: The figures still move on the finest grid within the size limit.
        GAINED_NORM: With `hermitian=False`, a state grew. It has no fidelity, and is not feasible.
        KINK: At a kink of a user's function, as abs(u) has at zero. It need not be a minimum.
        EVALUATED: Scored by `evaluate`.
        RUNNING: Not ended. No solution holds it.
    """

    RUNNING = 0
    CONVERGED = 1
    REACHED = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    NOT_FINITE = 5
    INTERRUPTED = 6
    INFEASIBLE = 7
    UNRESOLVED = 8
    EVALUATED = 9
    GAINED_NORM = 10
    KINK = 11

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """So that `Status(solution.status)` works for one member."""
        return cls(int(value)) if isinstance(value, Tensor) and value.numel() == 1 else None

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return _ADVICE[self]


def decide_status(
    status: Tensor,
    *,
    stalled: Tensor | None = None,
    infeasible: Tensor | None = None,
    converged: Tensor | None = None,
    kinked: Tensor | None = None,
    bad_gradient: Tensor | None = None,
    reached: Tensor | None = None,
    unresolved: Tensor | None = None,
    bad_cost: Tensor | None = None,
    gained: Tensor | None = None,
    otherwise: Status = Status.RUNNING,
) -> Tensor:
    """The one place that ends a member. Of the masks that hold, the last in this list decides.

    Meeting the goal does not hide that a member has converged. Those left running get `otherwise`.
    """
    for mask, verdict in (
        (stalled, Status.STALLED),
        (infeasible, Status.INFEASIBLE),
        (converged, Status.CONVERGED),
        (kinked, Status.KINK),
        (bad_gradient, Status.NOT_FINITE),
        (reached, Status.REACHED),
        (unresolved, Status.UNRESOLVED),
        (bad_cost, Status.NOT_FINITE),
        (gained, Status.GAINED_NORM),
    ):
        if mask is not None:
            mask = mask & (status != Status.CONVERGED) if verdict == Status.REACHED else mask
            status = status.masked_fill(mask, verdict)
    return status.masked_fill(status == Status.RUNNING, otherwise) if otherwise else status


_ADVICE = {
    Status.RUNNING: "The solve is under way.",
    Status.CONVERGED: "The pulse is a feasible local minimum.",
    Status.REACHED: "The pulse meets the infidelity goal.",
    Status.MAX_ITERATIONS: "Out of iterations. Raise max_iterations, or solve again from here.",
    Status.STALLED: "No step lowers the cost. Check that costs are smooth, or loosen tol.",
    Status.NOT_FINITE: "The cost or its gradient is NaN or infinite. Check the system's functions "
    "and the guess, that no rate of decay is negative, and that no state grows without bound.",
    Status.INTERRUPTED: "The solve was stopped early. Solve again from here to continue.",
    Status.INFEASIBLE: "No pulse nearby keeps the population limit. Loosen it, or try more starts.",
    Status.UNRESOLVED: "The figures still move on the finest grid within the size limit: see "
    "solution.resolution. Move to a rotating frame, narrow a Range, or limit the pulse or raise "
    "its Effort weight. In a Line, drop a filter that is far shorter than a sample, or choose an "
    "oversample that puts a Response's taps on the edges of pieces. A stiff continuous problem "
    "needs samples=N, whose propagators are exact.",
    Status.EVALUATED: "The pulse was scored as given, not optimised.",
    Status.KINK: "The cost has a kink here, as abs, relu or max make, and the pulse need not be a "
    "minimum. Smooth it, as in sqrt(x**2 + eps**2), or write u as the difference of two inputs "
    "with Bounds(0), whose sum is then |u|.",
    Status.GAINED_NORM: f"A state gains norm, and so has no fidelity. {gain.REMEDY}",
}
