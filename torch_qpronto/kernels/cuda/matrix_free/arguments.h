// What the kernels are given. engines/matrix_free/interface.py has the arrays' shapes and meanings.
#pragma once

#include "../array.h"

namespace qpronto::matrix_free {

using Index = long long;

constexpr int WARP = 32;

// `Launch` in engines/cuda/sweeps.py is its twin.
struct Launch {
  Array<const int> starts, columns;  // of G's terms, as engines/cuda/slices.py lays them out
  Array<const Real> values;
  Array<const double> amplitudes, norms, losses, energies;
  Array<const double> start, sources, steps, pushes, probes, weights;
  Array<const Index> couplings;
  Array<double> final, nodes, derivatives, readouts;
  Array<Real> scratch;  // for each block
  double tolerance;
  Index tasks;
  int adjoint, kets, width, systems, rows, cases, samples, pieces, terms;
  int inputs, probe_count, coupling_count, size;  // the last counts the vectors of a jet

  INLINE int in_order(int step, int count) const { return adjoint ? count - 1 - step : step; }
};

}  // namespace qpronto::matrix_free
