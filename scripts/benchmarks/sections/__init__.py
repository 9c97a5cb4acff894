"""The sections, in the order they run.

A section is a function from `Settings` to a `Report`, named here as "module:function". The first
line of its docstring is its caption.
"""

from collections.abc import Callable
from pkgutil import resolve_name

from benchmarks.report import Report
from benchmarks.settings import Settings

DEFAULT = {  # together under ten minutes
    "speed": "peers:speed",
    "spins": "spins:broadband",
    "transmit": "spins:transmit",
    "bounded": "peers:bounded",
    "decay": "peers:decay",
    "starts": "starts:many_starts",
    "threads": "starts:two_threads",
    "lbfgs": "peers:lbfgs",
    "qtrl": "peers:qtrl",
    "tail": "examples:tail",
}

ON_REQUEST = {
    "features": "features:small",
    "features-large": "features:large",
    "jax": "peers:jax",
    "rydopt": "peers:rydopt",
    "spin-growth": "spins:growth",
    "first-order": "first_order:against_lbfgsb",
    "geope": "peers:geope",
    "memory": "memory:large_runs",
    "card-kernels": "card_kernels:compiled",
    "scaling": "scaling:tenfold",
    "gradients": "gradients:backward",
    "training": "training:steps",
    "continuous": "continuous:against_cnot",
    "examples": "examples:most_examples",
    "slow-examples": "examples:slow_examples",
    "logging": "watching:logged_cnot",
    "profile": "profile:by_phase",
    "curves": "curves:curves",
    "shapes": "shapes:against_lbfgsb",
    "filter-growth": "shapes:filter_growth",
    "checks": "checks:overhead",
    "worst-case": "worst_case:broadband",
    "devices": "devices:from_the_sheet",
    "large": "large:against_sparse_grape",
    "large-growth": "large:growth",
    "large-decay": "large:with_decay",
    "campaign": "campaign:campaign",
    "coarse-grids": "campaign:coarse_grids",
    "beam-splitter": "paper_choices:beam_splitter",
    "beam-splitter-continuous": "paper_choices:beam_splitter_continuous",
    "x-gate-avoid": "paper_choices:x_gate_avoid",
    "crossover": "large:crossover",
    "calibration": "calibration:against_cma",
    "fit": "calibration:nine_constants",
    "families": "calibration:families",
}

SECTIONS: dict[str, Callable[[Settings], Report]] = {
    name: resolve_name(f"{__name__}.{path}") for name, path in (DEFAULT | ON_REQUEST).items()
}
