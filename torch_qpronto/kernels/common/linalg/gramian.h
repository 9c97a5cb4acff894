// The LQ problem when only the final state costs anything, and A = I: no sweep is needed.
//
// With G = BᵀR⁻¹B, P = CᵀC and γ = B g + r, Woodbury's identity gives
//
//   v = −R⁻¹ (r + B Cᵀ (I + C G Cᵀ)⁻¹ (C⁻ᵀg − C BᵀR⁻¹r)).
//
// That holds for any g. With the terminal gradient for it, nothing cancels however small R is.
#pragma once

#include "lq.h"

namespace qpronto {

class Gramian {
 public:
  bool definite;  // whether the problem has a unique minimum

  // `shift` is added to the diagonal of every R. `final_gradient` is g, and `in_inputs` is B g.
  OUTLINE Gramian(const Dynamics& dynamics, const Hessian& hessian, const Reals& shift,
                  const Block& final_gradient, Reals in_inputs)
      : B(dynamics.effects),
        m(dynamics.inputs),
        root(hessian.terminal),
        in_inputs(std::move(in_inputs)),
        residual(Matrix::copy(final_gradient)) {
    invert_control(hessian.control, shift);
    root.solve_transposed(residual);
    factor = gramian();
    root.apply(factor);
    root.apply(factor = transpose(factor));
    // Rounding leaves G an error of this size, which must not make the sum look indefinite.
    for_each(factor.rows, [&](Index at) { factor[at][at] += 1 + ROUNDING * factor[at][at]; });
    definite = factorise(factor);
  }

  OUTLINE Reals solve(const Reals& gradient) const {
    const Reals rest = moved(in_inputs, -1, gradient);  // −r
    const bool has_rest = any_of(rest.size(), [&](Index at) { return rest[at] != 0; });
    const Matrix pull = has_rest ? product(over_control(rest), B) : Matrix::zeros(1, B.columns);
    root.apply(pull);
    add(pull, 1, residual);
    solve_lower(factor, pull.data);
    solve_upper(factor, pull.data);
    root.apply_transposed(pull);
    for_each(B.columns, [&](Index at) { pull[0][at] *= -1; });
    add_dots(rest.data(), pull, B);
    return over_control(rest);
  }

 private:
  static constexpr double ROUNDING = 8 * EPSILON;
  static constexpr Index ROWS_AT_ONCE = 96;  // of R⁻¹B, which then never leaves the first cache

  Block B;
  Index m;
  CurvatureRoot root;
  Reals in_inputs;
  Matrix residual;  // C⁻ᵀg
  bool diagonal;
  Reals inverse;  // R⁻¹: (N, m) if it is diagonal, and else (N, m, m)
  Matrix factor;

  void invert_control(const Reals& control, const Reals& shift) {
    const Index samples = B.rows / m;
    diagonal = m == 1 || !any_of(samples, [&](Index j) {
                 bool coupled = false;
                 for (Index a = 1; a < m; a++) {
                   for (Index b = 0; b < a; b++) coupled |= control[(j * m + a) * m + b] != 0;
                 }
                 return coupled;
               });
    inverse = diagonal ? Reals::unset(B.rows) : control;
    for_each(samples, [&](Index j) {
      for (Index a = 0, row = j * m; a < m; a++, row++) {
        if (diagonal) inverse[row] = 1 / (control[row * m + a] + shift[a]);
        if (!diagonal) inverse[row * m + a] += shift[a];
      }
      if (!diagonal) invert({&inverse[j * m * m], m, m, m});
    });
  }

  // Gauss–Jordan, by one thread. Unless R is positive definite, NaN spoils it and so the Gramian.
  static void invert(const Block& R) {
    for (Index a = 0; a < R.rows; a++) {
      const double over_pivot = R[a][a] > 0 ? 1 / R[a][a] : NAN;
      R[a][a] = 1;
      for (Index b = 0; b < R.rows; b++) R[a][b] *= over_pivot;
      for (Index row = 0; row < R.rows; row++) {
        if (row != a) alone::add(R[row], -std::exchange(R[row][a], 0), R[a], R.rows);
      }
    }
  }

  Reals over_control(const Reals& values) const {
    if (diagonal) return Reals::of(B.rows, [&](Index row) { return inverse[row] * values[row]; });
    return Reals::of(B.rows, [&](Index row) {
      return alone::dot(&inverse[row * m], &values[row - row % m], m);
    });
  }

  Matrix gramian() const {
    const Index batch = m * std::max<Index>(1, ROWS_AT_ONCE / m);
    Matrix G = Matrix::zeros(B.columns, B.columns);
    const Matrix scaled = Matrix::unset(batch, B.columns);
    for (Index first = 0; first < B.rows; first += batch) {
      const Block own = B.part(first, std::min(batch, B.rows - first));
      if (diagonal) {
        scale_rows(scaled, &inverse[first], own);
      } else {
        fill(scaled.data, own.rows * scaled.stride, 0.0);
        for_each(own.rows / m, m, [&](Index j, Index a) {
          for (Index b = 0, row = j * m + a; b < m; b++)
            alone::add(scaled[row], inverse[(first + row) * m + b], own[j * m + b], own.stride);
        });
      }
      multiply(G, Factor(own).transposed(), scaled, Into::ADD, Part::UPPER);
    }
    for_each(G.rows, [&](Index row) {
      for (Index at = 0; at < row; at++) G[row][at] = G[at][row];
    });
    return G;
  }
};

}  // namespace qpronto
