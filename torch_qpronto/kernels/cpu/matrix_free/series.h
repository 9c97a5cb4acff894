// The series of chebyshev.h, summed on vectors.
#pragma once

#include <math.h>

#include <algorithm>

#include "../support/simd.h"
#include "chebyshev.h"

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace qpronto::matrix_free {

struct Series : Chebyshev {
  // x ← exp(G) x, by Clenshaw's rule. step(a, f, in, out) adds a x + f · 2A in to out.
  template <class Buffer, class Step>
  void apply(Buffer& x, Buffer& nearer, Buffer& further, Step step) const {
    using Real = typename Buffer::Real;
    for (Index part = 0; part < parts; part++) {
      nearer.assign(x, static_cast<Real>(coefficients[degree]));
      further.clear();
      for (Index k = degree - 1; k >= 0; k--) {
        step(static_cast<Real>(coefficients[k]), static_cast<Real>(k ? 1 : 0.5), nearer, further);
        std::swap(nearer, further);
      }
      std::swap(x, nearer);
    }
  }
};

// The far tails of a state are subnormal, and many processors take a hundred cycles for those.
class FlushToZero {
#if defined(__SSE2__)
  const unsigned before = _mm_getcsr();

 public:
  FlushToZero() { _mm_setcsr(before | _MM_FLUSH_ZERO_ON); }
  ~FlushToZero() { _mm_setcsr(before); }
#endif
};

}  // namespace qpronto::matrix_free
