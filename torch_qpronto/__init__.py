"""Quantum control pulses by Newton's method on trajectories (Q-PRONTO)."""

from torch_qpronto import _pickles, devices, examples, nn
from torch_qpronto.api.distributed import solve_distributed
from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.api.filter_function import filter_function
from torch_qpronto.api.shortest import shortest
from torch_qpronto.api.solve import solve
from torch_qpronto.calibration.calibration import Calibration
from torch_qpronto.calibration.circuits import Circuits
from torch_qpronto.calibration.fit import Fit, fit
from torch_qpronto.calibration.loop import calibrate
from torch_qpronto.devices.budget import budget
from torch_qpronto.driver.guesses import Curve
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.families.design import family
from torch_qpronto.families.family import Family
from torch_qpronto.model.constraints import (
    AmplitudeLimit,
    Bounds,
    PopulationLimit,
    SlewLimit,
    ZeroEnds,
)
from torch_qpronto.model.costs.builtin import Effort, Population, Smoothness
from torch_qpronto.model.costs.duration import Duration
from torch_qpronto.model.costs.sensitivity import Sensitivity
from torch_qpronto.model.costs.user import RunningCost
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.bases import Basis, Fourier, Splines
from torch_qpronto.model.pulses.free import Free
from torch_qpronto.model.pulses.line import (
    Crosstalk,
    Distortion,
    GaussianFilter,
    Line,
    Lowpass,
    Response,
)
from torch_qpronto.model.pulses.per_sample import PerProblem, PerSample
from torch_qpronto.model.pulses.phase_only import PhaseOnly
from torch_qpronto.model.pulses.sources import Shape
from torch_qpronto.model.regulator import Regulator
from torch_qpronto.model.systems.ensemble import Ensemble, Tail
from torch_qpronto.model.systems.ranges import Range
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import (
    Density,
    Expectation,
    Gate,
    PerfectEntangler,
    StateTransfer,
    TerminalCost,
)
from torch_qpronto.model.targets.per_system import PerSystem
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.record import History, Record
from torch_qpronto.results.solution import Solution, load
from torch_qpronto.results.status import Status
from torch_qpronto.results.warnings import (
    FarFromTargetWarning,
    GradientWarning,
    ReplayWarning,
    SlowBackendWarning,
)

__version__ = "0.2.0"

__all__ = [
    "AmplitudeLimit",
    "Basis",
    "Bounds",
    "Calibration",
    "Circuits",
    "Crosstalk",
    "Curve",
    "Density",
    "Distortion",
    "Duration",
    "Effort",
    "Ensemble",
    "Expectation",
    "Family",
    "FarFromTargetWarning",
    "Fit",
    "Fourier",
    "Free",
    "Gate",
    "GaussianFilter",
    "GradientWarning",
    "History",
    "Integrator",
    "Line",
    "Lowpass",
    "PerProblem",
    "PerSample",
    "PerSystem",
    "PerfectEntangler",
    "PhaseOnly",
    "Population",
    "PopulationLimit",
    "Problem",
    "Pulse",
    "Range",
    "Record",
    "Regulator",
    "ReplayWarning",
    "Response",
    "RunningCost",
    "Sensitivity",
    "Shape",
    "SlewLimit",
    "SlowBackendWarning",
    "Smoothness",
    "Solution",
    "Splines",
    "StateTransfer",
    "Status",
    "System",
    "Tail",
    "TerminalCost",
    "ZeroEnds",
    "budget",
    "calibrate",
    "devices",
    "evaluate",
    "examples",
    "family",
    "filter_function",
    "fit",
    "load",
    "nn",
    "shortest",
    "solve",
    "solve_distributed",
]

_pickles.resolve_pickled_names()
