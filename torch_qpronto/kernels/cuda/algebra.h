// The products, factorisations and transposes that common/ asks for, by a team.
//
// Matrices stay in global memory, and neighbouring threads take neighbouring columns. So a warp
// reads whole cache lines of one factor, and shares what it reads of the other.
#pragma once

#include "../common/linalg/matrix.h"

namespace qpronto {

namespace products {

constexpr Index TILE = 4;

inline void put(double& entry, double product, Into into) {
  entry = into == Into::REPLACE ? product : into == Into::ADD ? entry + product : entry - product;
}

// Each thread sums TILE × TILE entries in its registers.
OUTLINE inline void in_tiles(Block C, Factor A, Factor B, Into into) {
  const Index down = (A.rows + TILE - 1) / TILE, apart = (B.columns + TILE - 1) / TILE;
  for_each(down, apart, [&](Index top, Index left) {
    Index a[TILE], b[TILE];  // past an edge they repeat it
    double sums[TILE][TILE] = {};
#pragma unroll
    for (Index i = 0; i < TILE; i++) {
      a[i] = std::min(top * TILE + i, A.rows - 1) * A.row_stride;
      b[i] = std::min(left + i * apart, B.columns - 1) * B.column_stride;
    }
#pragma unroll 2
    for (Index k = 0; k < A.columns; k++) {
      const double *column = A.data + k * A.column_stride, *row = B.data + k * B.row_stride;
#pragma unroll
      for (Index at = 0; at < TILE * TILE; at++)
        sums[at / TILE][at % TILE] += column[a[at / TILE]] * row[b[at % TILE]];
    }
#pragma unroll
    for (Index at = 0; at < TILE * TILE; at++) {
      const Index row = top * TILE + at / TILE, column = left + at % TILE * apart;
      if (row < A.rows && column < B.columns) put(C[row][column], sums[at / TILE][at % TILE], into);
    }
  });
}

// For few entries. Several threads share the sum of each, if they would else be idle, or would
// each read a cache line of their own.
OUTLINE inline void by_entries(Block C, Factor A, Factor B, Into into) {
  const Index entries = A.rows * B.columns;
  const Index wanted = std::max(TEAM / std::max(entries, 1), B.row_stride == 1 ? 4 : 1);
  Index ways = 1;
  while (2 * ways <= std::min(std::min(wanted, WARP), A.columns / 4)) ways *= 2;
  __syncthreads();
  for (Index first = 0; first < entries; first += TEAM / ways) {
    const Index entry = first + thread() / ways, row = entry / B.columns,
                column = entry % B.columns;
    double own = 0;
#pragma unroll 8
    for (Index k = entry < entries ? thread() % ways : A.columns; k < A.columns; k += ways) {
      own += A.data[row * A.row_stride + k * A.column_stride] *
             B.data[k * B.row_stride + column * B.column_stride];
    }
    own = across(ways, own, [](double x, double y) { return x + y; });
    if (entry < entries && thread() % ways == 0) put(C[row][column], own, into);
  }
  __syncthreads();
}

}  // namespace products

// The threads that a triangle would spare have nothing else to do, so all parts are computed.
inline void multiply(const Block& C, const Factor& A, const Factor& B, Into into = Into::REPLACE,
                     Part = Part::ALL) {
  if (A.rows >= products::TILE && A.rows * B.columns > 4 * TEAM)
    return products::in_tiles(C, A, B, into);
  products::by_entries(C, A, B, into);
}

// C += ABᵀ.
inline void add_dots(const Block& C, const Block& A, const Block& B, Part = Part::ALL) {
  multiply(C, A, Factor(B).transposed(), Into::ADD);
}

// A matrix whose entries are entry_at(row, column).
template <class Function>
Matrix tabulated(Index rows, Index columns, Function entry_at) {
  Matrix result = Matrix::unset(rows, columns);
  for_each(rows, columns,
           [&, to = Block(result)](Index row, Index at) { to[row][at] = entry_at(row, at); });
  return result;
}

inline Matrix transpose(const Block& source) {
  return tabulated(source.columns, source.rows,
                   [=](Index row, Index at) { return source[at][row]; });
}

// Each matrix of a stack, transposed.
inline Matrix transpose_each(const Block& matrices) {
  const Index w = matrices.columns;
  return tabulated(matrices.rows, w,
                   [=](Index row, Index at) { return matrices[row - row % w + at][row % w]; });
}

// Completes the real form of a complex matrix, whose odd rows are i times the even ones.
inline void fill_odd_rows(const Block& matrix) {
  for_each(matrix.rows / 2, matrix.columns / 2, [=](Index pair, Index at) {
    const double* entry = matrix[2 * pair] + 2 * at;
    matrix[2 * pair + 1][2 * at] = -entry[1], matrix[2 * pair + 1][2 * at + 1] = entry[0];
  });
}

// to = diag(factors) · from.
inline void scale_rows(const Block& to, const double* factors, const Block& from) {
  for_each(from.rows, from.columns,
           [=](Index row, Index at) { to[row][at] = factors[row] * from[row][at]; });
}

// The entry `column` of x · M, by one thread.
inline double times_column(const double* x, const Block& M, Index column) {
  double total = 0;
#pragma unroll 4
  for (Index k = 0; k < M.rows; k++) total += x[k] * M[k][column];
  return total;
}

// Each row times its own matrix of a stack.
inline Matrix multiply_each(const Block& rows, const Block& matrices) {
  const Index w = rows.columns;
  return tabulated(rows.rows, w, [=](Index row, Index at) {
    return times_column(rows[row], matrices.part(row * w, w), at);
  });
}

// rows ← rows · A, where `matrices` stacks the A of each system, and a state has `size` entries.
OUTLINE inline void transport(Block rows, Block matrices, Index size) {
  const Index w = matrices.columns, each = size / (matrices.rows / w);
  copy_columns(rows, tabulated(rows.rows, size, [=](Index row, Index at) {
                 return times_column(rows[row] + at - at % w, matrices.part(at / each * w, w),
                                     at % w);
               }));
}

// M = UᵀU, in place, from and to the upper triangle. False if M is not positive definite.
//
// Here and in the solves below, every thread works out a step's pivot for itself. It is stored
// only after the step's barrier, when nobody reads its place any more.
OUTLINE inline bool factorise(Block U) {
  __syncthreads();
  for (Index row = 0; row < U.rows; row++) {
    auto remainder = [=](Index column) {
      double value = U[row][column];
#pragma unroll 8
      for (Index above = 0; above < row; above++) value -= U[above][row] * U[above][column];
      return value;
    };
    const double pivot = std::sqrt(remainder(row));
    if (!(pivot > 0 && std::isfinite(pivot))) return __syncthreads(), false;
    for (Index at = row + 1 + thread(); at < U.rows; at += TEAM) U[row][at] = remainder(at) / pivot;
    __syncthreads();
    if (thread() == 0) U[row][row] = pivot;
  }
  return __syncthreads(), true;
}

// Y ← U⁻ᵀY.
OUTLINE inline void solve_lower(Block U, Block Y) {
  for_each(Y.columns, [=](Index at) {
    for (Index row = 0; row < U.rows; row++) {
      double value = Y[row][at];
#pragma unroll 8
      for (Index above = 0; above < row; above++) value -= U[above][row] * Y[above][at];
      Y[row][at] = value / U[row][row];
    }
  });
}

// y ← U⁻ᵀy.
OUTLINE inline void solve_lower(Block U, double* y) {
  __syncthreads();
  for (Index row = 0; row < U.rows; row++) {
    const double value = y[row] / U[row][row];
    for (Index at = row + 1 + thread(); at < U.rows; at += TEAM) y[at] -= value * U[row][at];
    __syncthreads();
    if (thread() == 0) y[row] = value;
  }
  __syncthreads();
}

// y ← U⁻¹y.
OUTLINE inline void solve_upper(Block U, double* y) {
  __syncthreads();
  for (Index row = U.rows; row-- > 0;) {
    const double value = y[row] / U[row][row];
    for (Index at = thread(); at < row; at += TEAM) y[at] -= value * U[at][row];
    __syncthreads();
    if (thread() == 0) y[row] = value;
  }
  __syncthreads();
}

}  // namespace qpronto
