// LANES states or jets, which one block of threads carries through a sample together.
//
// A thread owns the same few rows of each vector, so threads meet once for each term of the series.
// engines/cuda/sweeps.py puts these in front:
//   REAL      in which the series is summed
//   LANES     how many columns share each load of the matrix
//   SHARED    the bytes of shared memory that hold the series' two vectors, or 0 if they cannot
#pragma once

#include "../../cpu/matrix_free/chebyshev.h"
#include "arguments.h"

namespace qpronto::matrix_free {

struct alignas(LANES * sizeof(Real)) Pack {
  Real of[LANES];

  INLINE void add(Real factor, const Pack other) {
#pragma unroll
    for (int lane = 0; lane < LANES; lane++) of[lane] += factor * other.of[lane];
  }
};

INLINE Pack operator*(Real factor, const Pack other) {
  Pack scaled{};
  scaled.add(factor, other);
  return scaled;
}

// ⟨probe, a vector's lane⟩, and where it goes.
struct Reading {
  const double* probe;
  int vector, lane;
  double* result;
};

// All threads of the block must make the same calls.
template <bool IS_JET>
class Block {
 public:
  INLINE Block(const Launch& given, int system)
      : given(given),
        system(system),
        size(IS_JET ? given.size : 1),
        x(reinterpret_cast<Pack*>(given.scratch.at(blockIdx.x))) {
    each_entry([&](Index at, int) { x[at] = Pack{}; });
  }

  INLINE void add(int lane, const double* from, double factor = 1) {
    each_row([&](int row) { x[row].of[lane] += static_cast<Real>(factor * from[row]); });
  }

  INLINE void write(int vector, int lane, double* to) const {
    each_row([&](int row) { to[row] = x[offset(vector) + row].of[lane]; });
  }

  // One warp takes each `reading(index)`.
  template <class Describe>
  INLINE void read(int count, Describe reading) const {
    const int warp = threadIdx.x / WARP, place = threadIdx.x % WARP;
    __syncthreads();
    for (int first = 0; first < count; first += blockDim.x / WARP) {
      const bool busy = first + warp < count;
      const Reading own = reading(busy ? first + warp : 0);
      double total = 0;
      for (int row = busy ? place : given.width; row < given.width; row += WARP) {
        total += own.probe[row] * x[offset(own.vector) + row].of[own.lane];
      }
      for (int gap = WARP / 2; gap; gap /= 2) total += __shfl_xor_sync(~0u, total, gap);
      if (busy && place == 0) *own.result = total;
    }
    __syncthreads();
  }

  // x ← U x, or Uᵀ x. It ends at a barrier.
  INLINE void propagate(int sample) {
    __shared__ Exponential exponential;
    for (int step = 0; step < given.pieces; step++) {
      const int piece = given.in_order(step, given.pieces);
      if (threadIdx.x == 0) fit(exponential, given.amplitudes.at(sample, piece, system));
      __syncthreads();
      const double* weights = (IS_JET ? given.weights : given.amplitudes).at(sample, piece, system);
      for (int part = exponential.series.parts; part > 0; part--) apply(exponential, weights);
    }
  }

 private:
  struct Exponential {
    Chebyshev series;
    double cosine, sine;  // of the phase that centring the drift took from each part
  };

  const Launch& given;
  const int system, size;
  Pack* const x;

  INLINE Index offset(Index vector) const { return vector * given.width; }

  template <class Work>
  INLINE void each_row(Work work) const {
#pragma unroll 1
    for (int row = threadIdx.x; row < given.width; row += blockDim.x) work(row);
  }

  template <class Work>
  INLINE void each_entry(Work work) const {
#pragma unroll 1
    for (int vector = 0; vector < size; vector++) {
      each_row([&](int row) { work(offset(vector) + row, row); });
    }
  }

  INLINE void fit(Exponential& exponential, const double* amplitudes) const {
    double radius = 0, loss = 0;
    for (int term = 0; term < given.terms; term++) {
      radius += fabs(amplitudes[term]) * given.norms.at(system)[term];
      loss += fabs(amplitudes[term]) * given.losses.at(system)[term];
    }
    exponential.series.fit(radius, loss, given.tolerance, !IS_JET ? 0 : given.probes.data ? 2 : 1);
    const double angle = amplitudes[0] * *given.energies.at(system) / exponential.series.parts;
    exponential.cosine = cos(angle), exponential.sine = sin(given.adjoint ? angle : -angle);
  }

  // One part, by Clenshaw's rule. It ends at a barrier.
  INLINE void apply(const Exponential& exponential, const double* weights) {
#if SHARED
    __shared__ Pack room[SHARED / sizeof(Pack)];
#else
    Pack* const room = x + offset(size);
#endif
    const Chebyshev& series = exponential.series;
    Pack *nearer = room, *further = room + offset(size);
    const Real highest = series.coefficients[series.degree];
    each_entry([&](Index at, int) { nearer[at] = highest * x[at], further[at] = Pack{}; });
    __syncthreads();
    for (int k = series.degree - 1; k >= 0; k--) {
      const Real coefficient = series.coefficients[k];
      each_entry([&](Index at, int) { further[at].add(coefficient, x[at]); });
      const double scale = k ? series.scale : series.scale / 2;
      each_row([&](int row) { add_rates(scale, weights, nearer, further, row); });
      Pack* const newest = further;
      further = nearer, nearer = newest;
      __syncthreads();
    }
    const Real cosine = exponential.cosine, sine = exponential.sine;
    each_entry([&](Index at, int row) {  // a ket has its real and imaginary parts in turn
      Pack turned = nearer[at];
      if (given.kets) turned = cosine * turned, turned.add(row % 2 ? sine : -sine, nearer[at ^ 1]);
      x[at] = turned;
    });
    __syncthreads();
  }

  // to_target += scale · weight · G_term from_source for each coupling. A state has one a term.
  INLINE void add_rates(double scale, const double* weights, const Pack* from, Pack* to,
                        int row) const {
    Pack sum{};
    Index target = 0;
#pragma unroll 1
    for (int index = 0; index < (IS_JET ? given.coupling_count : given.terms); index++) {
      Index source = 0, term = index;
      if constexpr (IS_JET) {
        const Index* coupling = given.couplings.at(index);
        if (coupling[0] != target) to[offset(target) + row].add(1, sum), sum = Pack{};
        target = coupling[0], source = coupling[1], term = coupling[2];
      }
      sum.add(scale * weights[index], product(term, from + offset(source), row));
    }
    to[offset(target) + row].add(1, sum);
  }

  // (G_term from)[row]. A warp reads each layer of its slice in one piece.
  INLINE Pack product(int term, const Pack* from, int row) const {
    const int* layers = given.starts.data + Index(row / WARP) * given.terms + term;
    const Index first = Index(layers[0]) * WARP + row % WARP;
    const int* column = given.columns.data + first;
    const Real* value = given.values.at(system) + first;
    Pack sum{};
#pragma unroll 4
    for (int left = layers[1] - layers[0]; left > 0; left--, column += WARP, value += WARP) {
      sum.add(*value, from[*column]);
    }
    return sum;
  }
};

}  // namespace qpronto::matrix_free
