"""The examples under the names that the command line uses."""

from __future__ import annotations

from collections.abc import Callable

from torch_qpronto.examples import devices, large, paper, shapes, sheets
from torch_qpronto.examples.example import Example

_BUILDERS: dict[str, Callable[..., Example]] = {
    "qubit": paper.qubit,
    "lambda": paper.lambda_transfer,
    "lambda-avoid": paper.lambda_avoid,
    "x-gate": paper.x_gate,
    "x-gate-avoid": paper.x_gate_avoid,
    "beam-splitter": paper.beam_splitter,
    "cross-resonance-cnot": sheets.cross_resonance_cnot,
    "coupler-cz": sheets.coupler_cz,
    "fluxonium-x": sheets.fluxonium_x,
    "nmr-rotation": sheets.nmr_rotation,
    "atoms-cz": sheets.atoms_cz,
    "limited-x-gate": devices.limited_x_gate,
    "limited-x-gate-capped": devices.limited_x_gate_capped,
    "transmon-cz": devices.transmon_cz,
    "robust-lambda": devices.robust_lambda,
    "nmr-inversion": devices.nmr_inversion,
    "decaying-flip": devices.decaying_flip,
    "decaying-x-gate": devices.decaying_x_gate,
    "cavity-cat": large.cavity_cat,
    "spin-ring": large.spin_ring,
    "coupled-cnot": large.coupled_cnot,
    "drag": shapes.drag,
    "fourier-x-gate": shapes.fourier_x_gate,
    "spline-cnot": shapes.spline_cnot,
    "filtered-cz": shapes.filtered_cz,
    "free-detuning": shapes.free_detuning,
    "rydberg-cz": shapes.rydberg_cz,
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_BUILDERS)


def get(name: str, **arguments: int | None) -> Example:
    """Build an example by name. `samples=` replaces its own count, and None means continuous."""
    return _builder(name)(**arguments)


def describe(name: str) -> str:
    """What an example is about, in one line."""
    return (_builder(name).__doc__ or "").partition("\n")[0]


def _builder(name: str) -> Callable[..., Example]:
    if name not in _BUILDERS:
        raise ValueError(f"name {name!r} is not an example. Choose from {', '.join(names())}.")
    return _BUILDERS[name]
