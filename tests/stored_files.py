"""The solves behind tests/data/, whose files every later release must still open.

After raising a FORMAT_VERSION, run `python tests/stored_files.py` to add that version's files.
Those of released versions are never written again, and these solves never change.
"""

import math
from pathlib import Path

import numpy as np

import torch_qpronto as qp
from torch_qpronto.driver import checkpoint
from torch_qpronto.results import solution

DATA = Path(__file__).parent / "data"
ITERATIONS = 1  # that each file has behind it

_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
_FLIP = qp.StateTransfer([1, 0], [0, 1])


def _sampled():
    system = qp.System(np.multiply.outer([0.4, 0.5], _Z), [_X / 2, _Y / 2])
    limits = [qp.Bounds(-1.5, 1.5), qp.SlewLimit(3.0), qp.PopulationLimit([1], lambda t: 0.3 + t)]
    costs = [qp.Effort(0.01)]
    problem = qp.Problem(
        qp.Ensemble(system), _FLIP, 3.0, samples=6, costs=costs, constraints=limits
    )
    return {"problem": problem, "starts": 2}


def _continuous():
    system = qp.System(_Z / 4, [_X / 2], jumps=[[[0, 0.1], [0, 0]]])
    problem = qp.Problem(system, _FLIP, 2.0, costs=[qp.Effort(0.05)])
    return {"problem": problem, "guess": lambda t: [math.sqrt(1 + t)], "method": "paper"}


SOLVES = {"sampled": _sampled, "continuous": _continuous}


def windowed(level=0.4):
    """Release 0.2 wrote `windowed-v2.qpc` when it had converged, and read no window between its
    grid's times."""

    def coefficients(u, t):
        return [u[0], u[1], 3.0 * ((t > 1.1) & (t < 1.2)) + 0.1 * t]

    system = qp.System(0 * _Z, [_X / 2, _Y / 2, _Z], coefficients=coefficients, inputs=2)
    parts = {
        "costs": [qp.Effort(lambda t: 0.01 + (0.3 < t < 0.31))],
        "constraints": [qp.Bounds(-2, lambda t: 2 if t < 2.3 else level)],
        "line": qp.Line(qp.Response([0.5, 0.3, 0.2], 0.07), oversample=1),
    }
    return qp.Problem(system, _FLIP, 3.0, samples=6, **parts)


def traceless():
    """Release 0.2 wrote `traceless-v2.qpc` after two iterations, and scored the distance."""
    system = qp.System(_Z / 2, [_X / 2, _Y / 2], jumps=[0.3 * _Z])
    target = qp.StateTransfer(qp.Density(_Z), qp.Density(_X))
    return qp.Problem(system, target, 2.0, samples=6, constraints=[qp.Bounds(-2, 2)])


def write_current_versions():
    for name, arguments in SOLVES.items():
        path = DATA / f"{name}-v{checkpoint.FORMAT_VERSION}.qpc"
        path = None if path.exists() else path
        result = qp.solve(**arguments(), max_iterations=ITERATIONS, checkpoint=path)
        result.save(DATA / f"{name}-v{solution.FORMAT_VERSION}.qps")


if __name__ == "__main__":
    write_current_versions()
