"""Ready-made problems, each with its guess and options: `examples.qubit().solve()`.

Every function takes `samples`. The paper's six run in continuous time unless it is given.
"""

from torch_qpronto.examples.catalogue import describe, get, names
from torch_qpronto.examples.devices import (
    decaying_flip,
    decaying_x_gate,
    limited_x_gate,
    limited_x_gate_capped,
    nmr_inversion,
    robust_lambda,
    transmon_cz,
)
from torch_qpronto.examples.example import Example
from torch_qpronto.examples.large import cavity_cat, coupled_cnot, spin_ring
from torch_qpronto.examples.paper import (
    beam_splitter,
    lambda_avoid,
    lambda_transfer,
    qubit,
    x_gate,
    x_gate_avoid,
)
from torch_qpronto.examples.shapes import (
    drag,
    filtered_cz,
    fourier_x_gate,
    free_detuning,
    rydberg_cz,
    spline_cnot,
)
from torch_qpronto.examples.sheets import (
    atoms_cz,
    coupler_cz,
    cross_resonance_cnot,
    fluxonium_x,
    nmr_rotation,
)

__all__ = [
    "Example",
    "atoms_cz",
    "beam_splitter",
    "cavity_cat",
    "coupled_cnot",
    "coupler_cz",
    "cross_resonance_cnot",
    "decaying_flip",
    "decaying_x_gate",
    "describe",
    "drag",
    "filtered_cz",
    "fluxonium_x",
    "fourier_x_gate",
    "free_detuning",
    "get",
    "lambda_avoid",
    "lambda_transfer",
    "limited_x_gate",
    "limited_x_gate_capped",
    "names",
    "nmr_inversion",
    "nmr_rotation",
    "qubit",
    "robust_lambda",
    "rydberg_cz",
    "spin_ring",
    "spline_cnot",
    "transmon_cz",
    "x_gate",
    "x_gate_avoid",
]
