"""Quantum control pulses by Newton's method on trajectories (Q-PRONTO).

ħ = 1, so Hamiltonians are angular frequencies. Use any unit of time: the default method takes the
same steps for 2π·10⁴ over 10⁻⁴ as for 2π over 1. Systems, targets, costs and problems copy their
arguments, and cannot be changed afterwards.

## Shapes

There are n levels, k kets, m inputs and N samples. The meaning of an axis never depends on its
size.

| Argument | Shape |
|---|---|
| A matrix | `(..., n, n)` |
| `operators`, `jumps` | A sequence of matrices. The first axis of an array counts them |
| Kets | `(n,)`, columns `(..., n, k)`, or a list of `Qobj`s. A batch of kets is `(B, n, 1)` |
| A density matrix | `Density(rho)`. A bare matrix is columns of kets |
| Levels or kets | Integers are levels: `[0, 1]` is two levels, and `[0.0, 1.0]` is a ket |
| A weight or limit | A number, `(..., m)` or a function of t. One for each problem is `(B, 1)` |
| A value for each sample | `PerSample(values)` |
| A duration, or a value in `parameters` | `(...)`, or a `Free` |

The axes `...` are batch axes. They broadcast to `problem.batch_shape`, and results have the shape
`(starts, *batch_shape, ...)`, without the first axis unless you ask for starts. A **member** is one
start of one problem.

Values may be tensors, NumPy arrays, nested lists, SciPy sparse matrices or QuTiP `Qobj`s, real or
complex, in any precision. Rounding to three decimals or more, as in 0.707, is accepted and
corrected: kets are normalised, gates made unitary and operators Hermitian.

## Functions

A function of `t` alone (a weight, limit or guess) may be any Python. It is called with a float, and
returns what the constant would be.

A function of `u` or `psi` is written in torch, for one member at one time. `u` is `(m,)`, `t` has
no axes, and `psi` is complex `(n, k)`, or `(k, n, n)` if density matrices are propagated.
`torch.func` batches and differentiates it. So use `torch.where` for `if`, use `torch.stack` or a
list for `torch.tensor`, and keep NumPy, `math` and `.item()` away from the arguments. Matrices that
it closes over must be tensors, of any precision and on any device: it runs in double precision on
the solve's device.

Each call that takes such a function also takes `parameters={name: values}`. The function then gets
a dict of one member's values, real or complex, as its last argument, as in `f(u, t, p)`.

## Errors

Bad input raises a `ValueError` or `TypeError` in the first call that can see it. The message names
the argument and a remedy. Numerical trouble never raises: it is one member's `Status`.
"""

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
    EnergyLimit,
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
    "EnergyLimit",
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
