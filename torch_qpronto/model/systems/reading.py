"""Users' matrices as `Operator`s. A sparse one is never made dense, unless it is small."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.convert import as_tensor, common_device, is_qobj, refuse_superspace
from torch_qpronto.model.operators import (
    as_operator,
    as_operators,
    check_hermitian,
    hermitian_part,
)
from torch_qpronto.model.systems.operator import DenseOperator, Operator, Pattern, SparseOperator

LEAST_SPARSE = 32  # levels: below them a dense matrix is smaller than its pattern's bookkeeping
FULLEST = 0.25  # the share of nonzeros up to which a dense matrix counts as sparse


def read_operator(value: Any, name: str) -> Operator:
    """A dense tensor that requires grad stays dense, since its zeros have gradients too."""
    if isinstance(value, DenseOperator | SparseOperator):
        return value
    refuse_superspace(value, name)
    if not _may_be_sparse(value):
        return DenseOperator(as_operator(value, name))
    if _is_list(value):
        return _stacked([read_operator(item, name) for item in value], name)
    if is_qobj(value):
        value = value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.full()
    if value.shape[-1] == value.shape[-2] and (entries := _entries(value)) is not None:
        return _from_entries(*entries, value.shape, name)
    if hasattr(value, "tocoo") or getattr(value, "layout", torch.strided) != torch.strided:
        raise ValueError(
            f"{name} must be a square matrix (..., n, n), but has shape {tuple(value.shape)}. "
            "Pass one matrix, with any batch axes in front."
        )
    return DenseOperator(as_operator(value, name))


def read_operators(values: Any, name: str) -> list[Operator]:
    values = list(values) if isinstance(values, Iterator) else values
    several = _is_list(values) or getattr(values, "ndim", 0) > 2
    if several and any(map(_may_be_sparse, values)):
        return [read_operator(value, f"{name}[{index}]") for index, value in enumerate(values)]
    return [DenseOperator(matrix) for matrix in as_operators(values, name)]


def hermitian_operator(operator: Operator, name: str, remedy: str) -> Operator:
    """`hermitian_part`, for either storage."""
    if not isinstance(operator, SparseOperator):
        return DenseOperator(hermitian_part(operator.dense(), name, remedy))
    if not operator.values.numel():
        return operator
    both = SparseOperator.stack([operator, operator.adjoint()])
    (matrix, mirrored), pattern = both.values.detach(), both.pattern
    check_hermitian(matrix, mirrored, pattern.rows == pattern.columns, name, remedy)
    return both.with_values(both.values.mean(0))


def _is_list(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return objects or isinstance(value, list | tuple)


def _may_be_sparse(value: Any) -> bool:
    """A large matrix, an `Operator`, or a list of them. Nested lists of numbers are none."""
    if _is_list(value):
        return bool(getattr(value, "ndim", 1) and len(value)) and _may_be_sparse(value[0])
    shape = getattr(value, "shape", ())
    large = len(shape) > 1 and min(shape[-2:]) >= LEAST_SPARSE
    return large or isinstance(value, DenseOperator | SparseOperator)


def _entries(value: Any) -> tuple[Tensor, Any] | None:
    """Indices (axes, count) and values of the nonzeros, or `None` if it should stay dense."""
    if hasattr(value, "tocoo"):  # SciPy
        value = value.tocoo()
        indices = np.stack(getattr(value, "coords", None) or (value.row, value.col))
        return torch.from_numpy(indices.astype(np.int64)), value.data
    if isinstance(value, Tensor) and value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce()
        return (
            _entries(value.to_dense()) if value.dense_dim() else (value.indices(), value.values())
        )
    if isinstance(value, Tensor):
        if value.requires_grad or value.is_meta or value.count_nonzero() > FULLEST * value.numel():
            return None
        return value.nonzero().T, value[value != 0]
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or np.count_nonzero(array) > FULLEST * array.size:
        return None
    return torch.from_numpy(np.stack(array.nonzero())), array[array.nonzero()]


def _from_entries(indices: Tensor, values: Any, shape: Any, name: str) -> SparseOperator:
    *batch, _, levels = shape
    if not len(values):  # a zero matrix
        nowhere = indices.new_zeros(1)
        zeros = torch.zeros(*batch, 1, dtype=torch.complex128, device=indices.device)
        return SparseOperator(Pattern(nowhere, nowhere, levels), as_tensor(zeros, name))
    values = as_tensor(values, name).to(torch.complex128)
    indices = indices.to(values.device)
    places, slots = (indices[-2] * levels + indices[-1]).unique(return_inverse=True)
    for axis in range(len(batch)):
        slots = slots + indices[axis] * math.prod([*batch[axis + 1 :], len(places)])
    sums = values.new_zeros(math.prod(batch) * len(places)).index_add(0, slots, values)
    pattern = Pattern(places // levels, places % levels, levels)
    return SparseOperator(pattern, sums.view(*batch, -1))


def _stacked(operators: list[Operator], name: str) -> Operator:
    shapes = {(*o.values.shape[: o.values.ndim - o.axes], o.levels, o.levels) for o in operators}
    if len(shapes) > 1:
        raise TypeError(
            f"{name} must be an array of numbers with rows of equal length, but lists matrices of "
            f"shapes {sorted(shapes)}. Give them one size."
        )
    device = common_device(each.values for each in operators)
    operators = [each.with_values(each.values.to(device)) for each in operators]
    if all(isinstance(each, SparseOperator) for each in operators):
        return SparseOperator.stack([each.sparse() for each in operators])
    return DenseOperator(torch.stack([each.dense() for each in operators]))
