"""Hard limits, one to a file."""

from torch_qpronto.model.constraints.amplitude import AmplitudeLimit
from torch_qpronto.model.constraints.base import Constraint, Limit
from torch_qpronto.model.constraints.bounds import Bounds
from torch_qpronto.model.constraints.ends import ZeroEnds
from torch_qpronto.model.constraints.population import PopulationLimit
from torch_qpronto.model.constraints.slew import SlewLimit

__all__ = [
    "AmplitudeLimit",
    "Bounds",
    "Constraint",
    "Limit",
    "PopulationLimit",
    "SlewLimit",
    "ZeroEnds",
]
