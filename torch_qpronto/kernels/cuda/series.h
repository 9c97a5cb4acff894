// x ← x exp(X) with its exact derivatives, by a Taylor series in the registers of one thread.
//
// engines/cuda/pattern.py gives these macros, beside those of numbers.h:
//   SIZE             of a row
//   ROWS, COLUMNS    the places of the entries of X that may be nonzero, the diagonal included
//   PARTS            which parts of each entry may be, in each of the matrices of `Which`
//   LARGEST_RADIUS   of X, beyond which the result is NaN
#pragma once

#include "numbers.h"

enum Which { EXPONENT, DERIVATIVE, FIRST_OPERATOR };
enum { REAL_PART = 1, IMAGINARY_PART = 2 };

__device__ constexpr int ROW[] = {ROWS}, COLUMN[] = {COLUMNS};
constexpr int ENTRIES = sizeof(ROW) / sizeof(int);
__device__ constexpr char PART[][ENTRIES] = {PARTS};
// Only in unrolled loops can rows stay in registers. Large ones never fit, and compile for long.
constexpr bool IS_SMALL = SIZE <= 12 && ENTRIES <= 100;
constexpr int ALONG_ROW = IS_SMALL ? SIZE : 1, OVER_ENTRIES = IS_SMALL ? ENTRIES : 1;
constexpr Real PART_RADIUS = 2;  // beyond it a series loses digits
constexpr Real ROUNDING = sizeof(Real) == 8 ? 1e-16 : 5e-8;
constexpr int HIGHEST_DEGREE = 24;  // that those two lead to

// A row y with its derivatives, indexed by the set of inputs as bits: y, y_a, y_b, y_ab.
template <int Order>
struct Jet {
  static constexpr int COUNT = 1 << Order;
  Scalar of[COUNT][SIZE];

  template <class Work>
  INLINE void for_entries(Work work) {
#pragma unroll
    for (int s = 0; s < COUNT; s++) {
#pragma unroll ALONG_ROW
      for (int i = 0; i < SIZE; i++) work(of[s][i], s, i);
    }
  }

  INLINE void operator+=(const Jet& y) {
    for_entries([&](Scalar& x, int s, int i) { x += y.of[s][i]; });
  }
  INLINE void operator*=(Scalar factor) {
    for_entries([&](Scalar& x, int, int) { x = x * factor; });
  }
};

template <int Order>
INLINE Jet<Order> constant(const Scalar* row, int stride = 1) {
  Jet<Order> x;
  x.for_entries([&](Scalar& entry, int s, int i) { entry = s ? number(0) : row[i * stride]; });
  return x;
}

INLINE Jet<0> unit_row(int one) {
  Jet<0> x;
  x.for_entries([&](Scalar& entry, int, int i) { entry = number(i == one); });
  return x;
}

INLINE void write(const Scalar* row, Scalar* out, int stride = 1) {
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) out[i * stride] = row[i];
}

// y U, or y Uᵀ, for a dense U whose rows are `stride` apart.
template <bool Transposed>
INLINE Jet<0> times(const Jet<0>& y, const Scalar* U, int stride = SIZE) {
  Jet<0> x = {};
  x.for_entries([&](Scalar& entry, int, int i) {
#pragma unroll ALONG_ROW
    for (int k = 0; k < SIZE; k++)
      entry += y.of[0][k] * U[Transposed ? i * stride + k : k * stride + i];
  });
  return x;
}

// exp(X) = e^{iθ} exp((X − iθ) / parts)^parts. The shift θ centres the diagonal.
struct Series {
  Real shift;
  int parts, degree;  // no parts if X is too large

  // Of term k over term k − 1.
  INLINE Real factor(int k) const { return Real(1) / (k * parts); }
  INLINE Scalar phase() const { return parts ? number(cos(shift), sin(shift)) : number(nan("")); }
};

INLINE Series series_for(const Scalar* X, Real tolerance) {
  Real least = imaginary(X[0]), most = least, sums[SIZE] = {}, radius = 0;
#pragma unroll OVER_ENTRIES
  for (int e = 0; e < ENTRIES; e++) {
    if (ROW[e] == COLUMN[e])
      least = fmin(least, imaginary(X[e])), most = fmax(most, imaginary(X[e]));
  }
  const Real shift = (least + most) / 2;
#pragma unroll OVER_ENTRIES
  for (int e = 0; e < ENTRIES; e++) {
    sums[ROW[e]] += fabs(real(X[e])) + fabs(imaginary(X[e]) - (ROW[e] == COLUMN[e] ? shift : 0));
  }
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) {
    if (!(sums[i] <= LARGEST_RADIUS)) return {0, 0, 0};
    radius = fmax(radius, sums[i]);
  }
  const int parts = 1 + int(radius / PART_RADIUS);
  int degree = 0;  // the least whose first omitted term, power / (degree + 1)!, is tolerable
  radius /= parts;
  for (Real power = radius, bound = fmax(tolerance, ROUNDING); power > bound; power *= radius)
    bound *= ++degree + 1;
  return {shift, parts, degree};
}

// sum += y X, or y X†. An entry that is purely real or imaginary costs half.
template <bool Adjoint>
INLINE void add_product(Scalar* sum, const Scalar* y, const Scalar* X, Which which) {
#pragma unroll OVER_ENTRIES
  for (int e = 0; e < ENTRIES; e++) {
    const Scalar from = y[Adjoint ? COLUMN[e] : ROW[e]],
                 turned = number(-imaginary(from), real(from));
    Scalar& to = sum[Adjoint ? ROW[e] : COLUMN[e]];
    if (PART[which][e] & REAL_PART) to += real(X[e]) * from;
    if (PART[which][e] & IMAGINARY_PART)
      to += (Adjoint ? -imaginary(X[e]) : imaginary(X[e])) * turned;
  }
}

// From term k − 1 to term k, by Leibniz's rule: (y X)_s = Σ y_{s − t} X_t over the subsets t of s.
template <int Order, bool Adjoint>
INLINE void next_term(Jet<Order>& y, const Scalar* const* X, const Series& series, int k) {
  const Real factor = series.factor(k), shift = Adjoint ? -series.shift : series.shift;
#pragma unroll
  for (int s = Jet<Order>::COUNT - 1; s >= 0; s--) {  // downwards, since each reads those below
    Scalar sum[SIZE];
#pragma unroll ALONG_ROW
    for (int i = 0; i < SIZE; i++)
      sum[i] = shift * number(imaginary(y.of[s][i]), -real(y.of[s][i]));
#pragma unroll
    for (int t = 0; t < Jet<Order>::COUNT; t++) {
      if ((s & t) == t && (t < 3 || X[t]))
        add_product<Adjoint>(sum, y.of[s ^ t], X[t], t ? DERIVATIVE : EXPONENT);
    }
#pragma unroll ALONG_ROW
    for (int i = 0; i < SIZE; i++) y.of[s][i] = factor * sum[i];
  }
}

// One of the parts. Each derivative needs one more term.
template <int Order, bool Adjoint>
INLINE void through_part(Jet<Order>& x, const Scalar* const* X, const Series& series) {
  Jet<Order> term = x;
#pragma unroll 1
  for (int k = 1; k <= series.degree + Order; k++) {
    next_term<Order, Adjoint>(term, X, series, k);
    x += term;
  }
}

// x ← x exp(X), or x exp(X)†. X is indexed as a jet is, and X_ab may be null.
template <int Order, bool Adjoint>
INLINE void through_piece(Jet<Order>& x, const Scalar* const* X, Real tolerance = ROUNDING) {
  const Series series = series_for(X[0], tolerance);
#pragma unroll 1
  for (int part = 0; part < series.parts; part++) through_part<Order, Adjoint>(x, X, series);
  x *= Adjoint ? conjugate(series.phase()) : series.phase();
}
