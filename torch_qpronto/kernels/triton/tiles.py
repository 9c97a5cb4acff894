"""Small matrices as tiles that one program holds, padded with zeros to a power of two."""

import triton
import triton.language as tl


@triton.jit
def load_tile(matrix, rows, columns, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    row, column = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    return tl.load(matrix + row * columns + column, (row < rows) & (column < columns), 0.0)


@triton.jit
def store_tile(matrix, tile, rows, columns):
    row, column = tl.arange(0, tile.shape[0])[:, None], tl.arange(0, tile.shape[1])[None, :]
    tl.store(matrix + row * columns + column, tile, (row < rows) & (column < columns))


@triton.jit
def product(left, right):
    """In the operands' own precision, and never in TF32."""
    return tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)


@triton.jit
def times(matrix, vector):
    return tl.sum(matrix * vector[None, :], 1)


@triton.jit
def transposed_times(matrix, vector):
    return tl.sum(matrix * vector[:, None], 0)


@triton.jit
def inverse_root(matrix, size):
    """L⁻¹ for `matrix` = L Lᵀ. NaN in it shows that the matrix is not positive definite.

    Gauss's elimination in place: L⁻¹ grows in the columns that are done with.
    """
    index = tl.arange(0, matrix.shape[0])
    rows, columns = index[:, None], index[None, :]
    pivots = tl.full([matrix.shape[0]], 1, matrix.dtype)
    k = 0
    while k < size:
        row = tl.sum(tl.where(rows == k, matrix, 0.0), 0)
        column = tl.sum(tl.where(columns == k, matrix, 0.0), 1)
        pivot = tl.sum(tl.where(index == k, row, 0.0), 0)
        pivots = tl.where(index == k, pivot, pivots)
        shares = tl.where(index > k, column * (1 / pivot), 0.0)
        matrix = tl.where(columns == k, 0.0, matrix)
        matrix -= shares[:, None] * tl.where(index == k, 1.0, row)[None, :]
        k += 1
    lower = tl.where(rows > columns, matrix, (rows == columns).to(matrix.dtype))
    return lower * (1 / tl.sqrt(pivots))[:, None]
