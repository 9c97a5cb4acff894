// Small dense matrices, stored by rows. Each row is padded with zeros to a whole number of vectors,
// so that no loop over a row has a remainder.
#pragma once

#include "buffer.h"

namespace qpronto {

// Rows of a matrix that is owned elsewhere.
struct Block {
  double* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  explicit operator bool() const { return data != nullptr; }
  double* operator[](Index row) const { return data + row * stride; }
  Block part(Index first, Index count) const { return {(*this)[first], count, columns, stride}; }
  Block even_rows() const { return {data, rows / 2, columns, 2 * stride}; }

  // The columns from `first` to `end`. Only where both are multiples of LANES is it padded.
  Block band(Index first, Index end) const { return {data + first, rows, end - first, stride}; }

  // All of it as one row, padding included.
  Block flat() const { return {data, 1, rows * stride, rows * stride}; }
};

// The next three take whole rows, of blocks that have one shape.
inline void copy(const Block& to, const Block& from) {
  copy(to.data, from.data, from.rows * from.stride);
}

inline double dot(const Block& a, const Block& b) { return dot(a.data, b.data, a.rows * a.stride); }

inline void add(const Block& y, double factor, const Block& x) {
  add(y.data, factor, x.data, x.rows * x.stride);
}

// This one takes any rows, and leaves the padding alone.
inline void copy_columns(const Block& to, const Block& from) {
  for_each(from.rows, from.columns, [=](Index row, Index at) { to[row][at] = from[row][at]; });
}

class Matrix : public Block {
 public:
  Matrix() = default;
  Matrix(Matrix&& other) noexcept { *this = std::move(other); }
  Matrix& operator=(Matrix&& other) noexcept {
    std::swap<Block>(*this, other);
    memory.swap(other.memory);
    return *this;
  }

  // For a result that will be overwritten, padding included.
  static Matrix unset(Index rows, Index columns) { return Matrix(rows, columns); }

  static Matrix zeros(Index rows, Index columns) {
    Matrix matrix(rows, columns);
    fill(matrix.data, rows * matrix.stride, 0.0);
    return matrix;
  }

  // A stack of `count` identity matrices.
  static Matrix identities(Index count, Index size) {
    Matrix matrix = zeros(count * size, size);
    for_each(count, size, [&](Index index, Index at) { matrix[index * size + at][at] = 1; });
    return matrix;
  }

  static Matrix copy(const Block& source) {
    Matrix matrix(source.rows, source.columns);
    qpronto::copy(matrix, source);
    return matrix;
  }

  // From rows that have no padding.
  static Matrix from(const double* compact, Index rows, Index columns) {
    Matrix matrix = zeros(rows, columns);
    copy_columns(matrix, {const_cast<double*>(compact), rows, columns, columns});
    return matrix;
  }

 private:
  Memory memory;

  // Aligned by hand, since malloc's own aligned blocks are slow to come by.
  Matrix(Index rows, Index columns)
      : memory(allocate(std::int64_t(rows) * padded(columns) + LANES - 1)) {
    const auto skipped = -reinterpret_cast<std::uint64_t>(memory.get()) / sizeof(double) % LANES;
    static_cast<Block&>(*this) = {memory.get() + skipped, rows, columns, padded(columns)};
  }
};

// Drops the padding.
inline void write_compact(const Block& source, double* compact) {
  copy_columns({compact, source.rows, source.columns, source.columns}, source);
}

// A left factor. Its entries are read one at a time, so it needs no padding, and may be transposed.
struct Factor {
  const double* data;
  Index rows, columns, row_stride, column_stride;

  Factor(const double* data, Index rows, Index columns, Index row_stride, Index column_stride = 1)
      : data(data),
        rows(rows),
        columns(columns),
        row_stride(row_stride),
        column_stride(column_stride) {}
  Factor(const Block& block) : Factor(block.data, block.rows, block.columns, block.stride) {}
  Factor(const Reals& row) : Factor(row.data(), 1, row.size(), 0) {}

  Factor transposed() const { return {data, columns, rows, column_stride, row_stride}; }
};

// What becomes of the product AB: C = AB, C += AB or C −= AB.
enum class Into { REPLACE, ADD, SUBTRACT };

// With UPPER, entries below the diagonal may be left out.
enum class Part { ALL, UPPER };

}  // namespace qpronto
