"""Quantum control pulses by Newton's method on trajectories (Q-PRONTO)."""

from torch_qpronto import examples, nn
from torch_qpronto.checks import FarFromTargetWarning, GradientWarning, ReplayWarning
from torch_qpronto.continuous.integrator import Integrator
from torch_qpronto.distributed import solve_distributed
from torch_qpronto.evaluate import evaluate
from torch_qpronto.model.constraints import (
    AmplitudeLimit,
    Bounds,
    PopulationLimit,
    SlewLimit,
    ZeroEnds,
)
from torch_qpronto.model.costs import Effort, Population, Smoothness
from torch_qpronto.model.ensemble import Ensemble
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.regulator import Regulator
from torch_qpronto.model.system import System
from torch_qpronto.model.targets import Density, Expectation, Gate, StateTransfer, TerminalCost
from torch_qpronto.model.user_cost import RunningCost
from torch_qpronto.pulse import Pulse
from torch_qpronto.shortest import shortest
from torch_qpronto.solution import Solution, load
from torch_qpronto.solve import solve
from torch_qpronto.solver.guesses import Curve
from torch_qpronto.solver.record import History, Record
from torch_qpronto.solver.status import Status

__all__ = [
    "AmplitudeLimit",
    "Bounds",
    "Curve",
    "Density",
    "Effort",
    "Ensemble",
    "Expectation",
    "FarFromTargetWarning",
    "Gate",
    "GradientWarning",
    "History",
    "Integrator",
    "Population",
    "PopulationLimit",
    "Problem",
    "Pulse",
    "Record",
    "Regulator",
    "ReplayWarning",
    "RunningCost",
    "SlewLimit",
    "Smoothness",
    "Solution",
    "StateTransfer",
    "Status",
    "System",
    "TerminalCost",
    "ZeroEnds",
    "evaluate",
    "examples",
    "load",
    "nn",
    "shortest",
    "solve",
    "solve_distributed",
]
