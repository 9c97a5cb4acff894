"""Where a generator may be nonzero. The dense kernels are compiled for that, but for no value."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qpronto.model.systems.generator import Generator

LARGEST_RADIUS = 1000  # of an exponent, since a thread's time grows with it
REAL, IMAGINARY = 1, 2


class Pattern(NamedTuple):
    size: int
    places: tuple[int, ...]  # in a flattened matrix: the diagonal and the nonzeros, rising
    parts: tuple[tuple[int, ...], ...]  # REAL | IMAGINARY there, for G, any ∂G and each operator

    @classmethod
    def of(cls, generator: Generator) -> Pattern:
        """That of all members and systems together."""
        drift, operators, size = generator.drift, generator.operators, generator.drift.shape[-1]
        if operators is None:  # H is any function
            anything = REAL | IMAGINARY * drift.is_complex()
            return cls(size, tuple(range(size**2)), ((anything,) * size**2,) * 2)
        own = _nonzero(operators.transpose(0, 1))
        driven = own.any(0, keepdim=True)
        real, imaginary = torch.cat([driven | _nonzero(drift[None]), driven, own]).unbind(1)
        parts = (REAL * real + IMAGINARY * imaginary).tolist()
        places = [at for at, used in enumerate(parts[0]) if used or at % (size + 1) == 0]
        return cls(size, tuple(places), tuple(tuple(row[at] for at in places) for row in parts))

    def macros(self, dtype: torch.dtype) -> dict[str, object]:
        """Those of kernels/cuda/series.h."""
        return {
            "REAL": "double" if dtype.to_real() == torch.float64 else "float",
            "IS_COMPLEX": int(dtype.is_complex),
            "SIZE": self.size,
            "ROWS": ", ".join(str(place // self.size) for place in self.places),
            "COLUMNS": ", ".join(str(place % self.size) for place in self.places),
            "PARTS": ", ".join("{" + ", ".join(map(str, row)) + "}" for row in self.parts),
            "LARGEST_RADIUS": LARGEST_RADIUS,
        }


def _nonzero(terms: Tensor) -> Tensor:
    """(terms, real or imaginary, entries), from (terms, members, systems, d, d)."""
    entries = terms.detach().flatten(1, 2).flatten(2)
    imaginary = entries.imag if entries.is_complex() else torch.zeros_like(entries)
    return torch.stack([entries.real.any(1), imaginary.any(1)], 1)
