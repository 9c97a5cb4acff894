// Propagators U = exp(X₁) exp(X₂) … of a sample's pieces, and their exact derivatives in its
// inputs.
//
// One thread carries one row through one sample, and threads never meet.
#include "array.h"
#include "series.h"

using Index = long long;

using Scalars = Array<Scalar>;  // (members, times, systems, ...)

// The one argument of every kernel. `Launch` in engines/cuda/program.py is its twin.
struct Launch {
  Scalars exponents;  // X of each piece: (..., ENTRIES)
  Scalars first;      // ∂X/∂u: (..., m, ENTRIES)
  Scalars second;     // ∂²X/∂u²: (..., m, m, ENTRIES), or null for linear controls
  Scalars steps;      // U of each sample: (..., SIZE, SIZE)
  Scalars states, costates, out;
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

INLINE Scalar* at(const Scalars& array, Place place) {
  return array.at(place.member, place.sample, place.system);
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

// out (members, N + 1, systems, rows, SIZE) = x_j, from x_0 in `states`: a thread for each row.
extern "C" __global__ void evolve(const Launch given) {
  Thread thread;
  if (thread.rest >= given.threads) return;
  const Index row = thread.next(given.rows), system = thread.next(given.systems);
  Jet<0> x = constant<0>(given.states.at(thread.rest, 0, system) + row * SIZE);
  for (Index node = 0; node <= given.samples; node++) {
    if (node > 0) x = times<false>(x, given.steps.at(thread.rest, node - 1, system));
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
    if (node < given.samples) x = times<true>(x, given.steps.at(thread.rest, node, system));
    write(x.of[0], given.out.at(thread.rest, node, system) + column, SIZE);
  }
}

// out (members, N, systems, rows, m, SIZE), with a thread for each row and input.
template <bool Adjoint>
INLINE void tangents(const Launch& given, const Scalars& rows) {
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
