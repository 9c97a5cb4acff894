// The one file that is compiled. The kernels share most of their templates, which are slow to
// compile and would else be compiled once for each.
#include "backward.cpp"
#include "optimum.cpp"
#include "solver.cpp"
#include "stepper.cpp"
#include "support/arguments.h"

QPRONTO_EXPORT const char* qpronto_last_error() { return qpronto::last_error.c_str(); }

#ifdef QPRONTO_COUNT
QPRONTO_EXPORT double qpronto_multiplications() { return qpronto::multiplications; }

// Independent multiply-adds on full vectors, as fast as the core can. Returns how many it did.
QPRONTO_EXPORT double qpronto_peak(int rounds) {
  using namespace qpronto;
  constexpr int CHAINS = 12;
  Vector chains[CHAINS];
  for (int chain = 0; chain < CHAINS; chain++) chains[chain] = broadcast(chain);
  for (int round = 0; round < rounds; round++) {
#pragma GCC unroll 12
    for (Vector& chain : chains) chain = in_register(0.5 * chain + 1);
  }
  Vector total{};
  for (const Vector& chain : chains) total += chain / 2;  // each has settled at 2
  return rounds * sum(total);
}
#endif
