// Matrix products, in tiles that stay in the registers.
#pragma once

#include "../../common/linalg/matrix.h"

namespace qpronto {

namespace tiles {

constexpr Index WIDEST = LANES == 8 ? 4 : 3;  // vectors; AVX-512 has twice the registers
constexpr Index TALLEST = LANES == 8 ? 6 : 4;
constexpr Index DEPTH = 96;  // so many rows of a band of B stay in the first cache

template <Index Rows, Index Vectors>
[[gnu::always_inline]] inline void tile(double* c, Index c_stride, const double* a, const Factor& A,
                                        const double* b, Index b_stride, Index depth, Into into) {
  Vector sums[Rows][Vectors] = {};
  const Index down = A.row_stride, across = A.column_stride;
  for (Index k = 0; k < depth; k++, a += across, b += b_stride) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; i++) {
#pragma GCC unroll 8
      for (Index j = 0; j < Vectors; j++) sums[i][j] += a[i * down] * load(b + j * LANES);
    }
  }
  const double sign = into == Into::SUBTRACT ? -1 : 1;
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; i++) {
#pragma GCC unroll 8
    for (Index j = 0; j < Vectors; j++) {
      double* to = c + i * c_stride + j * LANES;
      store(to, into == Into::REPLACE ? sums[i][j] : load(to) + sign * sums[i][j]);
    }
  }
}

// The first `rows` rows of one band of C, from the `depth` columns of A that start at `first`.
template <Index Vectors>
void band(const Block& C, const Factor& A, const Block& B, Index rows, Index column, Index first,
          Index depth, Into into) {
  const double *a = A.data + first * A.column_stride, *b = B[first] + column;
  Index row = 0;
  auto cover = [&](auto height) {
    for (; row + height <= rows; row += height) {
      tile<height, Vectors>(C[row] + column, C.stride, a + row * A.row_stride, A, b, B.stride,
                            depth, into);
    }
  };
  cover(std::integral_constant<Index, TALLEST>{});
  if constexpr (TALLEST > 4) cover(std::integral_constant<Index, 4>{});
  cover(std::integral_constant<Index, 2>{});
  cover(std::integral_constant<Index, 1>{});
}

// For two to four levels, whose whole B fits in the registers.
template <Index Depth>
[[gnu::always_inline]] inline void narrow(const Block& C, const Factor& A, const Block& B) {
  Vector b[Depth];
#pragma GCC unroll 8
  for (Index k = 0; k < Depth; k++) b[k] = load(B[k]);
  const Index rows = A.rows, down = A.row_stride, across = A.column_stride, stride = C.stride;
  const double* a = A.data;
  double* const c = C.data;
  for (Index row = 0; row < rows; row++, a += down) {
    Vector sums[2] = {};
#pragma GCC unroll 8
    for (Index k = 0; k < Depth; k++) sums[k % 2] += a[k * across] * b[k];
    store(c + row * stride, sums[0] + sums[1]);
  }
}

template <Index Rows, Index Columns>
[[gnu::always_inline]] inline void dots(const Block& C, const Block& A, const Block& B, Index row,
                                        Index column) {
  Vector sums[Rows][Columns] = {};
  for (Index at = 0; at < A.columns; at += LANES) {
#pragma GCC unroll 4
    for (Index i = 0; i < Rows; i++) {
#pragma GCC unroll 4
      for (Index j = 0; j < Columns; j++)
        sums[i][j] += load(A[row + i] + at) * load(B[column + j] + at);
    }
  }
#pragma GCC unroll 4
  for (Index i = 0; i < Rows; i++) {
#pragma GCC unroll 4
    for (Index j = 0; j < Columns; j++) C[row + i][column + j] += sum(sums[i][j]);
  }
}

template <Index Rows>
void dot_rows(const Block& C, const Block& A, const Block& B, Index row, Index column) {
  constexpr Index WIDTH = LANES == 8 || Rows < 4 ? 4 : 2;
  for (; column + WIDTH <= B.rows; column += WIDTH) dots<Rows, WIDTH>(C, A, B, row, column);
  for (; column < B.rows; column++) dots<Rows, 1>(C, A, B, row, column);
}

}  // namespace tiles

inline void multiply_in_bands(const Block& C, const Factor& A, const Block& B, Into into,
                              Part part) {
  using namespace tiles;
  const Index end = padded(B.columns);
  for (Index first = 0; first < A.columns; first += DEPTH) {
    const Index depth = std::min(DEPTH, A.columns - first);
    for (Index column = 0; column < end;) {
      const Index left = (end - column) / LANES;
      const Index vectors = left == WIDEST + 1 ? WIDEST - 1 : std::min(left, WIDEST);
      const Index rows = part == Part::ALL ? A.rows : std::min(A.rows, column + vectors * LANES);
      const auto multiply_band = vectors == 1   ? band<1>
                                 : vectors == 2 ? band<2>
                                 : vectors == 3 ? band<3>
                                                : band<WIDEST>;
      multiply_band(C, A, B, rows, column, first, depth, into);
      column += vectors * LANES;
    }
    if (into == Into::REPLACE) into = Into::ADD;
  }
}

// B and C must be padded, and A must have a column.
[[gnu::always_inline]] inline void multiply(const Block& C, const Factor& A, const Block& B,
                                            Into into = Into::REPLACE, Part part = Part::ALL) {
  count_multiplications((part == Part::ALL ? 1 : 0.5) * A.rows * A.columns * B.columns);
  if (B.columns <= LANES && into == Into::REPLACE) {
    if (A.columns == 4) return tiles::narrow<4>(C, A, B);
    if (A.columns == 6) return tiles::narrow<6>(C, A, B);
    if (A.columns == 8) return tiles::narrow<8>(C, A, B);
  }
  multiply_in_bands(C, A, B, into, part);
}

// C += ABᵀ. A and B must be padded, and C need not be.
inline void add_dots(const Block& C, const Block& A, const Block& B, Part part = Part::ALL) {
  count_multiplications((part == Part::ALL ? 1 : 0.5) * A.rows * A.columns * B.rows);
  const Index slope = part == Part::UPPER;
  Index row = 0;
  for (; row + 4 <= A.rows; row += 4) tiles::dot_rows<4>(C, A, B, row, slope * row);
  for (; row + 2 <= A.rows; row += 2) tiles::dot_rows<2>(C, A, B, row, slope * row);
  for (; row < A.rows; row++) tiles::dot_rows<1>(C, A, B, row, slope * row);
}

}  // namespace qpronto
