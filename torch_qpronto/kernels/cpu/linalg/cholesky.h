// M = UᵀU with an upper triangular U, and solves with U.
#pragma once

#include <cmath>

#include "tiles.h"

namespace qpronto {

namespace cholesky {

constexpr Index PANEL = 8;  // a multiple of every LANES

// Y ← U⁻ᵀY, a panel of rows at a time. If Y is U itself, this is the factorisation.
template <bool Factorising>
bool substitute(const Block& U, const Block& Y) {
  const Index end = padded(Y.columns);
  for (Index top = 0; top < U.rows; top += PANEL) {
    const Index height = std::min(PANEL, U.rows - top), left = Factorising ? top : 0;
    const Block rest = Y.band(left, Y.columns);
    multiply(rest.part(top, height), Factor(U.data + top, height, top, 1, U.stride), rest,
             Into::SUBTRACT);
    for (Index row = top; row < top + height; row++) {
      double pivot = U[row][row];
      if constexpr (Factorising) {
        for (Index above = top; above < row; above++) pivot -= U[above][row] * U[above][row];
        if (!(pivot > 0 && std::isfinite(pivot))) return false;
        pivot = std::sqrt(pivot);
      }
      const double inverse = 1 / pivot;
      for (Index at = left; at < end; at += LANES) {
        Vector value = load(Y[row] + at);
        for (Index above = top; above < row; above++) value -= U[above][row] * load(Y[above] + at);
        store(Y[row] + at, value * inverse);
      }
      if constexpr (Factorising) U[row][row] = pivot;
    }
  }
  return true;
}

}  // namespace cholesky

// In place, from and to the upper triangle. False if M is not positive definite.
inline bool factorise(const Block& M) { return cholesky::substitute<true>(M, M); }

// Y ← U⁻ᵀY.
inline void solve_lower(const Block& U, const Block& Y) { cholesky::substitute<false>(U, Y); }

// y ← U⁻ᵀy.
inline void solve_lower(const Block& U, double* y) {
  for (Index row = 0; row < U.rows; row++) {
    y[row] /= U[row][row];
    add(y + row + 1, -y[row], U[row] + row + 1, U.rows - row - 1);
  }
}

// y ← U⁻¹y.
inline void solve_upper(const Block& U, double* y) {
  for (Index row = U.rows; row-- > 0;) {
    y[row] = (y[row] - dot(U[row] + row + 1, y + row + 1, U.rows - row - 1)) / U[row][row];
  }
}

}  // namespace qpronto
