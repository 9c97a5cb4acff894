"""The feedback that keeps the projection close to the curve that it is given."""

from __future__ import annotations

from dataclasses import dataclass

from torch_qpronto.model.convert import as_choice, as_number

TRACKING = ("global", "phase-free")
KINDS = (*TRACKING, "optimal", "none")


@dataclass(frozen=True)
class Regulator:
    """The feedback of the projection operator, which keeps a step near its plan.

    | Kind | Feedback |
    |---|---|
    | `"global"` | Minimises ½ ∫ (‖δψ‖² + c_R ‖δu‖²) dt + ½ c_P ‖δψ(T)‖², as in the paper |
    | `"phase-free"` | The same, but blind to the global phase |
    | `"optimal"` | Minimises the quasi-Newton model, and so reuses its factorisation |
    | `"none"` | The pulse is propagated open-loop |

    Args:
        kind: One of these. Only the first two take weights.
        control_weight: c_R.
        terminal_weight: c_P.
    """

    kind: str
    control_weight: float = 1.0
    terminal_weight: float = 1.0

    def __post_init__(self) -> None:
        as_choice(self.kind, "regulator", KINDS)
        control = as_number(self.control_weight, "control_weight")
        terminal = as_number(self.terminal_weight, "terminal_weight", zero=True)
        if self.kind not in TRACKING and (control, terminal) != (1, 1):
            raise ValueError(
                f"The {self.kind!r} regulator has no control_weight or terminal_weight. Drop them, "
                "or choose 'global' or 'phase-free'."
            )
