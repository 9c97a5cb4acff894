// Propagators U = exp(X₁) exp(X₂) … of a sample's pieces, and their exact derivatives in its
// inputs.
//
// One thread carries one row through one sample, and threads never meet. So a plain loop over the
// threads runs this file on a CPU, which is how tests/gpu/test_cuda_kernels.py checks it.
//
// engines/cuda/program.py puts these in front, so that a small row stays in registers:
//   REAL, IS_COMPLEX    the numbers
//   SIZE                of a row
//   ROWS, COLUMNS       the places of the entries of X that may be nonzero, the diagonal included
//   LARGEST_RADIUS      of X, beyond which the result is NaN

#include "numbers.h"

using Index = long long;

__device__ constexpr int ROW[] = {ROWS}, COLUMN[] = {COLUMNS};
constexpr int ENTRIES = sizeof(ROW) / sizeof(int);
// Only in unrolled loops can rows stay in registers. Large ones never fit, and compile for long.
constexpr bool IS_SMALL = SIZE <= 12 && ENTRIES <= 100;
constexpr int ALONG_ROW = IS_SMALL ? SIZE : 1, OVER_ENTRIES = IS_SMALL ? ENTRIES : 1;
constexpr Real PART_RADIUS = 2;  // beyond it a series loses digits
constexpr Real EPSILON = sizeof(Real) == 8 ? 1e-16 : 5e-8;

// (members, times, systems, ...), whose last axes are contiguous. A shared axis has stride 0.
struct Array {
  Scalar* data;
  Index strides[3];

  INLINE Scalar* at(Index member, Index time, Index system) const {
    return data + member * strides[0] + time * strides[1] + system * strides[2];
  }
};

// The one argument of every kernel. `Launch` in engines/cuda/program.py is its twin.
struct Launch {
  Array exponents;  // X of each piece: (..., ENTRIES)
  Array first;      // ∂X/∂u: (..., m, ENTRIES)
  Array second;     // ∂²X/∂u²: (..., m, m, ENTRIES), or null for linear controls
  Array steps;      // U of each sample: (..., SIZE, SIZE)
  Array states, costates, out;
  Index threads, samples, pieces, systems, rows, inputs;
};

// A thread's number, from which `next` takes its place on each axis, the last axis first.
struct Thread {
  Index rest;

  INLINE Thread() : rest(Index(blockIdx.x) * blockDim.x + threadIdx.x) {}
  INLINE Index next(Index count) {
    const Index place = rest % count;
    rest /= count;
    return place;
  }
};

struct Place {
  Index member, sample, system;
};

INLINE Place place_of(Thread thread, const Launch& given) {
  const Index system = thread.next(given.systems), sample = thread.next(given.samples);
  return {thread.rest, sample, system};
}

INLINE Scalar* at(const Array& array, Place place) {
  return array.at(place.member, place.sample, place.system);
}

// A row y with its derivatives, indexed by the set of inputs as bits: y, y_a, y_b, y_ab.
template <int Order>
struct Jet {
  static constexpr int COUNT = 1 << Order;
  Scalar of[COUNT][SIZE];
};

template <int Order>
INLINE Jet<Order> constant(const Scalar* row) {
  Jet<Order> x = {};
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) x.of[0][i] = row[i];
  return x;
}

// exp(X) = e^{iθ} exp((X − iθ) / parts)^parts. The shift θ centres the diagonal.
struct Series {
  Real shift;
  int parts, degree;  // no parts if X is too large
};

INLINE Series series_for(const Scalar* X) {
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
  int degree = 0;
  for (Real omitted = radius / parts; omitted > EPSILON; omitted *= radius / (parts * (degree + 1)))
    degree++;
  return {shift, parts, degree};
}

// sum += y X, or y X†.
template <bool Adjoint>
INLINE void add_product(Scalar* sum, const Scalar* y, const Scalar* X) {
#pragma unroll OVER_ENTRIES
  for (int e = 0; e < ENTRIES; e++) {
    if (Adjoint) sum[ROW[e]] += y[COLUMN[e]] * conjugate(X[e]);
    if (!Adjoint) sum[COLUMN[e]] += y[ROW[e]] * X[e];
  }
}

// y ← factor · y (X − iθ), by Leibniz's rule: (y X)_s = Σ y_{s − t} X_t over the subsets t of s.
template <int Order, bool Adjoint>
INLINE void next_term(Jet<Order>& y, const Scalar* const* X, Real shift, Real factor) {
#pragma unroll
  for (int s = Jet<Order>::COUNT - 1; s >= 0; s--) {  // downwards, since each reads those below
    Scalar sum[SIZE];
#pragma unroll ALONG_ROW
    for (int i = 0; i < SIZE; i++) sum[i] = y.of[s][i] * number(0, -shift);
#pragma unroll
    for (int t = 0; t < Jet<Order>::COUNT; t++) {
      if ((s & t) == t && X[t]) add_product<Adjoint>(sum, y.of[s ^ t], X[t]);
    }
#pragma unroll ALONG_ROW
    for (int i = 0; i < SIZE; i++) y.of[s][i] = factor * sum[i];
  }
}

// x ← x exp(X), or x exp(X)†, by the Taylor series. Each derivative needs one more term.
template <int Order, bool Adjoint>
INLINE void through_piece(Jet<Order>& x, const Scalar* const* X) {
  const Series series = series_for(X[0]);
  const Real shift = Adjoint ? -series.shift : series.shift;
  for (int part = 0; part < series.parts; part++) {
    Jet<Order> term = x;
    for (int k = 1; k <= series.degree + Order; k++) {
      next_term<Order, Adjoint>(term, X, shift, Real(1) / (k * series.parts));
#pragma unroll
      for (int s = 0; s < Jet<Order>::COUNT; s++) {
#pragma unroll ALONG_ROW
        for (int i = 0; i < SIZE; i++) x.of[s][i] += term.of[s][i];
      }
    }
  }
  const Scalar phase = series.parts ? number(cos(shift), sin(shift)) : number(nan(""));
#pragma unroll
  for (int s = 0; s < Jet<Order>::COUNT; s++) {
#pragma unroll ALONG_ROW
    for (int i = 0; i < SIZE; i++) x.of[s][i] = x.of[s][i] * phase;
  }
}

// x ← x U, or x U†, with the derivatives in the inputs a and b.
template <int Order, bool Adjoint>
INLINE void through_sample(Jet<Order>& x, const Launch& given, Place place, Index a, Index b) {
  for (Index count = 0; count < given.pieces; count++) {
    Place piece = place;
    piece.sample = place.sample * given.pieces + (Adjoint ? given.pieces - 1 - count : count);
    const Scalar* X[4] = {at(given.exponents, piece), nullptr, nullptr, nullptr};
    if (Order > 0) X[1] = at(given.first, piece) + a * ENTRIES;
    if (Order > 1) X[2] = at(given.first, piece) + b * ENTRIES;
    if (Order > 1 && given.second.data)
      X[3] = at(given.second, piece) + (a * given.inputs + b) * ENTRIES;
    through_piece<Order, Adjoint>(x, X);
  }
}

INLINE void write(const Scalar* row, Scalar* out, Index stride = 1) {
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) out[i * stride] = row[i];
}

INLINE Jet<0> unit_row(Index one) {
  Jet<0> x;
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) x.of[0][i] = number(i == one);
  return x;
}

// out (members, N, systems, SIZE, SIZE) = U_j, with a thread for each row.
extern "C" __global__ void exponentials(const Launch given) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index row = thread.next(SIZE);
  const Place place = place_of(thread, given);
  Jet<0> x = unit_row(row);
  through_sample<0, false>(x, given, place, 0, 0);
  write(x.of[0], at(given.out, place) + row * SIZE);
}

// x ← x U, or x Uᵀ.
template <bool Transposed>
INLINE void multiply(Jet<0>& x, const Scalar* U) {
  const Jet<0> y = x;
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) {
    x.of[0][i] = number(0);
#pragma unroll ALONG_ROW
    for (int k = 0; k < SIZE; k++)
      x.of[0][i] += y.of[0][k] * U[Transposed ? i * SIZE + k : k * SIZE + i];
  }
}

// out (members, N + 1, systems, rows, SIZE) = x_j, from x_0 in `states`: a thread for each row.
extern "C" __global__ void evolve(const Launch given) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index row = thread.next(given.rows), system = thread.next(given.systems);
  Jet<0> x = constant<0>(given.states.at(thread.rest, 0, system) + row * SIZE);
  for (Index node = 0; node <= given.samples; node++) {
    if (node > 0) multiply<false>(x, given.steps.at(thread.rest, node - 1, system));
    write(x.of[0], given.out.at(thread.rest, node, system) + row * SIZE);
  }
}

// out (members, N + 1, systems, SIZE, SIZE) = U_j U_{j+1} …, with a thread for each column.
extern "C" __global__ void frames(const Launch given) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index column = thread.next(SIZE), system = thread.next(given.systems);
  Jet<0> x = unit_row(column);
  for (Index node = given.samples; node >= 0; node--) {
    if (node < given.samples) multiply<true>(x, given.steps.at(thread.rest, node, system));
    write(x.of[0], given.out.at(thread.rest, node, system) + column, SIZE);
  }
}

// out (members, N, systems, rows, m, SIZE), with a thread for each row and input.
template <bool Adjoint>
INLINE void tangents(const Launch& given, const Array& rows) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index a = thread.next(given.inputs), row = thread.next(given.rows);
  const Place place = place_of(thread, given);
  Jet<1> x = constant<1>(at(rows, place) + row * SIZE);
  through_sample<1, Adjoint>(x, given, place, a, 0);
  write(x.of[1], at(given.out, place) + (row * given.inputs + a) * SIZE);
}

// x_j ∂U_j.
extern "C" __global__ void push(const Launch given) { tangents<false>(given, given.states); }

// χ_{j+1} ∂U_j†.
extern "C" __global__ void pull(const Launch given) { tangents<true>(given, given.costates); }

// out (members, N, systems, rows, m, m) = ⟨χ_{j+1}, x_j ∂²U_j⟩, with a thread for each row and b ≤
// a.
extern "C" __global__ void curvature(const Launch given) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index m = given.inputs;
  Index a = 0, b = thread.next(m * (m + 1) / 2);
  while (b > a) b -= ++a;
  const Index row = thread.next(given.rows);
  const Place place = place_of(thread, given);
  Jet<2> x = constant<2>(at(given.states, place) + row * SIZE);
  through_sample<2, false>(x, given, place, a, b);
  const Scalar* costate = at(given.costates, place) + row * SIZE;
  Scalar sum = number(0);
#pragma unroll ALONG_ROW
  for (int i = 0; i < SIZE; i++) sum += conjugate(costate[i]) * x.of[3][i];
  Scalar* out = at(given.out, place) + row * m * m;
  out[a * m + b] = out[b * m + a] = sum;
}
