// The products, factorisations and transposes that common/ asks for.
#pragma once

#include "linalg/cholesky.h"

namespace qpronto {

inline Matrix transpose(const Block& source) {
  Matrix result = Matrix::unset(source.columns, source.rows);
  for (Index row = 0; row < source.rows; row += LANES) {
    for (Index at = 0; at < source.columns; at += LANES) {
      Vector square[LANES];
      for (Index i = 0; i < LANES; i++) {
        square[i] = row + i < source.rows ? load(source[row + i] + at) : Vector{};
      }
      transpose(square);
      for (Index i = 0; i < LANES && at + i < source.columns; i++)
        store(result[at + i] + row, square[i]);
    }
  }
  return result;
}

// Each matrix of a stack, transposed.
inline Matrix transpose_each(const Block& matrices) {
  const Index width = matrices.columns;
  Matrix result = Matrix::unset(matrices.rows, width);
  for (Index row = 0; row < matrices.rows; row += width)
    copy(result.part(row, width), transpose(matrices.part(row, width)));
  return result;
}

// Completes the real form of a complex matrix, whose odd rows are i times the even ones.
inline void fill_odd_rows(const Block& matrix) {
  for (Index row = 0; row < matrix.rows; row += 2) {
    for (Index at = 0; at < matrix.columns; at += LANES)
      store(matrix[row + 1] + at, times_i(load(matrix[row] + at)));
  }
}

// to = diag(factors) · from.
inline void scale_rows(const Block& to, const double* factors, const Block& from) {
  for (Index row = 0; row < from.rows; row++) {
    for (Index at = 0; at < from.columns; at += LANES)
      store(to[row] + at, factors[row] * load(from[row] + at));
  }
}

// Each row times its own matrix of a stack.
inline Matrix multiply_each(const Block& rows, const Block& matrices) {
  Matrix result = Matrix::unset(rows.rows, rows.columns);
  for (Index row = 0; row < rows.rows; row++)
    multiply(result.part(row, 1), rows.part(row, 1),
             matrices.part(row * rows.columns, rows.columns));
  return result;
}

// rows ← rows · A, where `matrices` stacks the A of each system, and a state has `size` entries.
inline void transport(const Block& rows, const Block& matrices, Index size) {
  const Index width = matrices.columns, each = size / (matrices.rows / width);
  const Matrix moved = Matrix::unset(rows.rows, width);
  for (Index first = 0; first < size; first += width) {
    multiply(moved, rows.band(first, first + width), matrices.part(first / each * width, width));
    for (Index row = 0; row < rows.rows; row++) std::copy_n(moved[row], width, rows[row] + first);
  }
}

}  // namespace qpronto
