"""Checked operators, kets and subspaces. Typed-in rounding is accepted, and corrected.

Corrections are always applied, and differentiably, so that a gradient describes what a change of
the input would really do.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.linalg.eigen import eigvalsh
from torch_qpronto.linalg.real import identity, squared_norm
from torch_qpronto.model.convert import COMPUTED_ROUNDING, as_scalar, as_tensor, is_qobj

MOST_MADE_DENSE = 4096  # levels of a sparse matrix
TYPED_ROUNDING = 2e-3  # three decimals, as in 0.707
DOUBLE_ROUNDING = 1e-12  # of the largest entry


def as_operator(value: Any, name: str) -> Tensor:
    _refuse_large_sparse(value, name)
    matrix = as_tensor(value, name).to(torch.complex128)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(
            f"{name} must be a square matrix (..., n, n), but has shape {tuple(matrix.shape)}. "
            "Pass one matrix, with any batch axes in front."
        )
    return matrix


def _refuse_large_sparse(value: Any, name: str) -> None:
    scattered = getattr(value, "layout", torch.strided) != torch.strided
    if not (scattered or hasattr(value, "tocoo") or is_qobj(value)):
        return
    if (levels := min(getattr(value, "shape", ())[-2:], default=0)) > MOST_MADE_DENSE:
        raise ValueError(
            f"{name} is stored dense, where its {levels:,} levels would take "
            f"{16e-9 * levels**2:,.1f} GB. The limit is {MOST_MADE_DENSE:,} levels. Use fewer, or "
            "parts that stay small: a StateTransfer, a Gate on a subspace, an Ensemble."
        )


def as_operators(values: Any, name: str) -> list[Tensor]:
    single = getattr(values, "ndim", 3) < 3 and getattr(values, "dtype", None) != np.dtype(object)
    single = single or is_qobj(values) or isinstance(values, str | Mapping)
    matrices = []
    if not single and isinstance(values, Iterable):
        matrices = [as_tensor(value, f"{name}[{index}]") for index, value in enumerate(values)]
        single = bool(matrices) and all(matrix.shape == (len(matrices),) for matrix in matrices)
    if single or not isinstance(values, Iterable):
        raise TypeError(
            f"{name} must be a sequence of matrices, but got one {type(values).__name__}. "
            f"Wrap a single matrix in a list: {name}=[matrix]."
        )
    return [as_operator(matrix, f"{name}[{index}]") for index, matrix in enumerate(matrices)]


def hermitian_part(matrix: Tensor, name: str, remedy: str = "Check its entries.") -> Tensor:
    own = matrix.detach()
    if not own.equal(own.mH):
        diagonal = identity(own.shape[-1], own.real).flatten() > 0
        check_hermitian(own.flatten(-2), own.mH.flatten(-2), diagonal, name, remedy)
    return (matrix + matrix.mH) / 2


def check_hermitian(
    entries: Tensor, mirrored: Tensor, diagonal: Tensor, name: str, remedy: str
) -> None:
    """Allow what rounding could leave. Decay at kHz or a coupling must not pass for it beside GHz.

    The last axis lists the `entries` of A, those of A† in their places, and which are `diagonal`.
    """

    def peak(values: Tensor) -> Tensor:
        return values.amax(-1, keepdim=True)

    sizes, asymmetry = entries.abs(), (entries - mirrored).abs()
    couplings, largest = sizes * ~diagonal, peak(sizes)
    narrow = entries.to(torch.complex64 if entries.is_complex() else torch.float32)
    single = (narrow == entries).all(-1, keepdim=True)
    computed = COMPUTED_ROUNDING * torch.where(single, largest, peak(couplings))
    rounding = TYPED_ROUNDING * couplings + computed + DOUBLE_ROUNDING * largest
    # Arithmetic that leaves an imaginary part on the diagonal also leaves traces beside it: an
    # asymmetry, or at least entries that are neither real nor imaginary.
    mixed = peak((entries.real != 0) & (entries.real != entries) & ~diagonal)
    unit = torch.where(single, COMPUTED_ROUNDING, DOUBLE_ROUNDING)
    traces = 100 * peak(asymmetry * ~diagonal) + (mixed * unit + 1e-14) * largest
    if (excess := asymmetry > torch.where(diagonal, rounding.minimum(traces), rounding)).any():
        raise ValueError(
            f"{name} must be Hermitian, but differs from its conjugate transpose by up to "
            f"{float(asymmetry[excess].max()):.3g}. {remedy}"
        )


def as_columns(value: Any, name: str) -> Tensor:
    """(..., n, k), from (n,), (..., n, k) or lists of `Qobj` kets, the innermost as columns."""
    kets = as_tensor(value, name).to(torch.complex128)
    if kets.ndim > 2 and kets.shape[-1] == 1 and _holds_qobjs(value):
        return kets[..., 0].mT
    return kets[:, None] if kets.ndim == 1 else kets


def _holds_qobjs(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return _holds_qobjs(value[0]) if objects or isinstance(value, list | tuple) else is_qobj(value)


def as_kets(value: Any, name: str) -> Tensor:
    """`as_columns`, normalised."""
    kets = as_columns(value, name)
    if kets.ndim == 0:
        raise ValueError(
            f"{name} must be a ket (n,) or columns of kets (..., n, k), but got {value!r}. "
            "For a level, pass its basis vector, such as [0, 1] for level 1 of a qubit."
        )
    norms = squared_norm(kets.mT, 1)
    errors = (norms.detach() - 1).abs()
    if errors.max() > TYPED_ROUNDING:
        worst = float(norms.detach().flatten()[errors.argmax()].sqrt())
        raise ValueError(
            f"{name} must hold normalised kets as columns, but one has norm {worst:.6g}. Divide it "
            "by its norm. Several kets are the columns of (n, k), a batch of single kets is "
            "(..., n, 1), and a density matrix is Density(rho)."
        )
    return kets / norms.sqrt().unsqueeze(-2)


def orthonormalised(columns: Tensor, name: str, wanted: str) -> Tensor:
    """The nearest orthonormal columns, by Newton–Schulz steps, which square the error."""
    unit = identity(columns.shape[-1], columns)
    error = float((columns.mH @ columns - unit).detach().abs().max())
    if error > TYPED_ROUNDING:
        raise ValueError(
            f"{name} must be {wanted}, but its columns' overlaps are off by {error:.3g}. "
            "Check its entries and its normalisation."
        )
    for _ in range(4):
        columns = columns @ (3 * unit - columns.mH @ columns) / 2
    return columns


def as_indices(value: Any) -> list[int] | None:
    """The integers in a flat list of them, or `None` if `value` is something else."""
    if isinstance(value, Tensor | np.ndarray):
        if value.ndim > 1:
            return None
        value = value.tolist()
    items = [as_scalar(item) for item in (value if isinstance(value, Sequence) else [value])]
    if all(isinstance(item, Integral) and not isinstance(item, bool) for item in items):
        return [int(item) for item in items]
    return None


def as_pair(pair: Any) -> list[int]:
    """The two inputs that are I and Q."""
    indices = as_indices(pair) or []
    if len(indices) != 2 or indices[0] == indices[1]:
        raise ValueError(f"pair must be two different inputs, as in (0, 1), but got {pair!r}.")
    return indices


def check_indices(indices: Sequence[int], count: int | None, name: str, noun: str) -> None:
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(
            f"{name} must list at least one {noun}, and each once, but got {list(indices)}. "
            f"A flat list of integers means {noun}s."
        )
    if min(indices) < 0 or (count is not None and max(indices) >= count):
        last = "" if count is None else f" to {count - 1}"
        one = f"an {noun}" if noun[0] in "aeiou" else f"a {noun}"
        raise ValueError(
            f"{name} has {one} out of range: {list(indices)}. Count {noun}s from 0{last}."
        )


def check_levels(tensor: Tensor, levels: int, name: str) -> None:
    if tensor.shape[-2] != levels:
        raise ValueError(
            f"{name} has {tensor.shape[-2]} levels (shape {tuple(tensor.shape)}), but the system "
            f"has {levels}. Give both the same size."
            + " Pass a density matrix as qp.Density(rho), not as a vector."
            * (tensor.shape[-2:] == (levels**2, 1))
        )


class Subspace:
    """Levels or kets. The number of levels is not known until a problem is made."""

    def __init__(self, value: Any, name: str) -> None:
        self.name, self.indices = name, as_indices(value)
        self.kets = as_kets(value, name) if self.indices is None else None
        if self.indices is not None:
            check_indices(self.indices, None, name, "level")

    @property
    def size(self) -> int:
        return len(self.indices or ()) if self.kets is None else self.kets.shape[-1]

    @property
    def tensors(self) -> dict[str, tuple[Tensor, int]]:
        return {} if self.kets is None else {self.name: (self.kets, 2)}

    def columns(self, levels: int) -> Tensor:
        if self.kets is not None:
            check_levels(self.kets, levels, self.name)
            return self.kets
        check_indices(self.indices or (), levels, self.name, "level")
        chosen = np.arange(levels)[:, None] == np.array(self.indices)
        return torch.from_numpy(chosen.astype(complex))

    def basis(self, levels: int) -> Tensor:
        """Orthonormal columns with the same span."""
        columns = self.columns(levels)
        overlaps = columns.mH @ columns
        if eigvalsh(overlaps.detach()).min() < 1e-9:
            raise ValueError(f"{self.name} holds linearly dependent kets. Drop the redundant ones.")
        # Not LU, which can fail as `linalg.square` tells, nor that module's QR: it has no gradient.
        root = torch.linalg.cholesky(overlaps)
        return torch.linalg.solve_triangular(root, columns.mH, upper=False).mH

    def projector(self, levels: int) -> Tensor:
        basis = self.basis(levels)
        return basis @ basis.mH
