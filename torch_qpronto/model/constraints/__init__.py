"""Hard limits on a sampled pulse and on its states.

They combine freely. A limit may be a function of t or a `PerSample`, and an infinite entry is no
limit. Leading axes are batch axes, so one limit for each problem is `(B, 1)`.

- Any returned pulse, even of a solve that was cut short, obeys the limits on its inputs exactly.
- A guess outside the limits or on them is moved just inside. One with slack stays as it is.
- If the target is out of reach, the best feasible pulse is `converged` but not `reached`.
- Where limits just touch, the inputs that have one value left are pinned to it.
- Limits that contradict each other get a `ValueError` that names them.
- `evaluate` never clips a pulse, and reports whether it is `feasible`.
"""

from torch_qpronto.model.constraints.amplitude import AmplitudeLimit
from torch_qpronto.model.constraints.base import Constraint, Limit
from torch_qpronto.model.constraints.bounds import Bounds
from torch_qpronto.model.constraints.ends import ZeroEnds
from torch_qpronto.model.constraints.energy import EnergyLimit
from torch_qpronto.model.constraints.population import PopulationLimit
from torch_qpronto.model.constraints.slew import SlewLimit

__all__ = [
    "AmplitudeLimit",
    "Bounds",
    "Constraint",
    "EnergyLimit",
    "Limit",
    "PopulationLimit",
    "SlewLimit",
    "ZeroEnds",
]
