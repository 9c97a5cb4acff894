"""Functions of a pulse as sparse tables, which a file can hold without any code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # functions import it themselves, which keeps the package quick to import
    import scipy

Function = Callable[[np.ndarray], np.ndarray]  # from rows (count, inputs) to (count, outputs)

ENTRIES_AT_ONCE = 2**20
EXACT = 1e-10  # of the largest value: a table that errs by less only rounds


@dataclass(frozen=True)
class Parabolas:
    """f(origin + δ) = value + slope δ + bend δ², with δ squared entry by entry."""

    origin: np.ndarray
    value: np.ndarray
    slope: scipy.sparse.csr_array
    bend: scipy.sparse.csr_array

    @classmethod
    def of(cls, function: Function, origin: np.ndarray, steps: np.ndarray | float) -> Parabolas:
        """By central differences, whose steps may be long if `function` has this form."""
        import scipy

        value, steps = function(origin[None])[0], np.broadcast_to(steps, origin.shape)
        chunks = 1 + len(origin) * max(len(origin), len(value)) // ENTRIES_AT_ONCE
        slopes, bends = [], []
        for chosen in np.array_split(np.arange(len(origin)), min(chunks, len(origin))):
            step = steps[chosen, None]
            moves = step * (chosen[:, None] == np.arange(len(origin)))
            ahead, behind = np.split(function(origin + np.vstack([moves, -moves])), 2)
            slopes.append(scipy.sparse.csr_array((ahead - behind) / (2 * step)))
            bends.append(scipy.sparse.csr_array((ahead - value + (behind - value)) / (2 * step**2)))
        slope, bend = (
            scipy.sparse.csr_array(scipy.sparse.vstack(each).T) for each in (slopes, bends)
        )
        return cls(origin, value, slope, bend)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        change = (rows - self.origin).T
        return self.value + (self.slope @ change + self.bend @ change**2).T

    def equals(self, function: Function, steps: np.ndarray | float) -> bool:
        """Whether it is `function`, judged at random points about `steps` away."""
        rows = self.origin + steps * np.random.default_rng(0).normal(size=(4, len(self.origin)))
        exact = function(rows)
        return bool(
            np.abs(self(rows) - exact).max(initial=0) <= EXACT * np.abs(exact).max(initial=1e-300)
        )

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        arrays = {f"{name}.origin": self.origin, f"{name}.value": self.value}
        arrays |= matrix_arrays(self.slope, f"{name}.slope")
        return arrays | matrix_arrays(self.bend, f"{name}.bend")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], name: str) -> Parabolas:
        matrices = (matrix_from(arrays, f"{name}.{part}") for part in ("slope", "bend"))
        return cls(arrays[f"{name}.origin"], arrays[f"{name}.value"], *matrices)


def matrix_arrays(matrix: scipy.sparse.csr_array, name: str) -> dict[str, np.ndarray]:
    entries = matrix.tocoo()
    parts = {"data": entries.data, "row": entries.row, "col": entries.col, "shape": matrix.shape}
    return {f"{name}.{part}": np.asarray(values) for part, values in parts.items()}


def matrix_from(arrays: Mapping[str, np.ndarray], name: str) -> scipy.sparse.csr_array:
    import scipy

    data, row, col, shape = (arrays[f"{name}.{part}"] for part in ("data", "row", "col", "shape"))
    return scipy.sparse.csr_array((data, (row, col)), tuple(shape))
